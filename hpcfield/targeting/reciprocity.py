"""A goal's functionals as currents, which give its value for any coil and pose without a solve."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from hpcfield.analysis.hot_spot import SIZES, CortexValues, HotSpotScore
from hpcfield.arrays import A_PER_US, MM, Bools, Floats, Ints, blocks
from hpcfield.bases.huygens import HuygensSurfaces, functional_values
from hpcfield.bases.modes import combine, gram
from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.solvers.contract import Currents, Solver
from hpcfield.targeting.landscape import Setting
from hpcfield.targeting.objective import Goal, Objective
from hpcfield.targeting.search import survey_offsets

LEADING_MODES = 128  # which tell where a hot spot may lie

_ERROR_MARGIN = 20 * MM  # beyond the search, where errors of placement lead
_TYPICAL = 500  # poses
_SAMPLES = 10_000  # points, from which the least field in a hot spot is estimated
_POINTS_AT_ONCE = 512
_NEARLY_HOT = 0.75  # of the least field in the largest hot spot
_TRUNCATION = 2e-3  # relative error of the fields in a region; that of their norms is far less


def from_solves(
    goals: Sequence[Goal], solver: Solver, surfaces: HuygensSurfaces, least_block: int = 0
) -> list[Currents]:
    """Return each goal's currents, by an adjoint solve for each of its functionals.

    Zeros fill the block of solves up to `least_block`.
    """
    points = np.concatenate([goal.points for goal in goals])
    rows = _consecutive([len(goal.points) for goal in goals])
    columns = _consecutive([goal.functional_count for goal in goals])
    functionals = np.zeros((max(columns[-1].stop, least_block), len(points), 3))
    for goal, own_rows, own_columns in zip(goals, rows, columns, strict=True):
        functionals[own_columns, own_rows], _ = goal.functionals()
    potentials = surfaces.potentials(solver.at(points).adjoint(functionals))
    return [surfaces.fit(potentials[own_columns]) for own_columns in columns]


def _consecutive(lengths: list[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise([0, *accumulate(lengths)])]


def from_basis(
    goal: Goal, currents: Currents, modes: Floats, setting: Setting
) -> tuple[Currents, Objective]:
    """Mix a basis's currents, given its modes at the goal's points, (mode, point, 3).

    In a region, the candidates' fields span far fewer dimensions than the basis has.
    """
    if goal.needs_fields:
        weights = goal.weights + goal.penalties
        principal, mixing = _principal(_typical(currents, setting), modes, weights)
        objective = goal.on(np.tensordot(principal, modes, 1))
    else:
        functionals, objective = goal.functionals()
        mixing = np.tensordot(modes, functionals, ((1, 2), (1, 2)))
    return _mixed(currents, mixing), objective


def of_hot_spot(
    goal: Goal,
    rows: Ints,
    cortex: CortexValues,
    currents: Currents,
    leading: Floats,
    modes_at: Callable[[Ints], Floats],
    setting: Setting,
) -> tuple[Currents, Objective]:
    """Mix a basis's currents for a score of the hot spot.

    The goal's points are some `rows` of the cortex's. Of the others, only those are kept that come
    near to the hot spot of some typical pose. The `leading` modes all over the cortex tell that;
    they are set to zero at the points that have no weight. `modes_at` gives all modes at some rows.
    """
    leading[:, cortex.weights == 0] = 0
    typical = _typical(currents, setting)
    kept = np.flatnonzero(_may_be_hot(typical, leading, cortex.weights))
    both = np.union1d(kept, rows)
    modes = modes_at(both)
    modes[:, cortex.weights[both] == 0] = 0
    principal, mixing = _principal(typical, modes, cortex.weights[both])
    mixed = combine(principal, modes)
    fields = mixed[:, np.searchsorted(both, kept)].transpose(0, 2, 1)
    score = HotSpotScore(
        goal.kind, np.ascontiguousarray(fields), cortex.weights[kept], cortex.values[kept]
    )
    objective = goal.on(np.tensordot(principal, modes[:, np.searchsorted(both, rows)], 1))
    return _mixed(currents, mixing), replace(objective, hot_spot=score)


def _typical(currents: Currents, setting: Setting) -> Floats:
    """Return the modes' weights, (pose, mode), for poses all over the search and beyond."""
    candidates = setting.candidates_on(setting.chart(setting.space.radius + _ERROR_MARGIN))
    frames = candidates.frames(survey_offsets(candidates.chart.radius, _TYPICAL))
    poses = candidates.poses(frames, np.arange(_TYPICAL, dtype=float))[0]
    return functional_values(currents, candidates.coil, poses, np.ones(_TYPICAL)).astype("f8")


def _may_be_hot(typical: Floats, modes: Floats, weights: Floats) -> Bools:
    """Mark the points that come near to some pose's hot spot, given the leading modes."""
    mixing = (A_PER_US * typical[:, : len(modes)]).astype(np.float32)

    def squares(points: slice | Ints) -> Floats:
        by_axis = np.ascontiguousarray(modes[:, points].transpose(2, 0, 1))
        return np.square(mixing @ by_axis).sum(axis=0)

    few = np.arange(0, len(weights), 1 + len(weights) // _SAMPLES)
    sampled = np.hstack([squares(few[part]) for part in blocks(len(few), _POINTS_AT_ONCE)])
    limits = _NEARLY_HOT**2 * np.quantile(
        sampled, 1 - SIZES[-1], axis=1, weights=weights[few], method="inverted_cdf"
    )
    found = np.empty(len(weights), np.bool_)

    def mark(start: int, stop: int) -> None:
        found[start:stop] = (squares(slice(start, stop)) >= limits[:, None]).any(axis=0)

    with single_threaded_blas():
        in_parallel(mark, len(weights), _POINTS_AT_ONCE)
    return found


def _principal(typical: Floats, modes: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Find the few mixtures of the modes that span the typical fields at weighted points.

    The result is those mixtures, (k, mode), and the map, (mode, k), to their weights.
    """
    scaled = np.sqrt(weights).astype(modes.dtype)[:, None] * modes
    products = gram(scaled)
    values, vectors = np.linalg.eigh(typical @ products @ typical.T)
    kept = np.cumsum(values.clip(0)) > _TRUNCATION**2 * values.sum()
    principal = (vectors[:, kept] / np.sqrt(values[kept])).T @ typical
    return principal, products @ principal.T


def _mixed(currents: Currents, mixing: Floats) -> Currents:
    return Currents(currents.positions, (currents.moments @ mixing).astype("f4"))
