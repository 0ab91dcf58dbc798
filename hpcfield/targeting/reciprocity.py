"""A goal's functionals as currents, which give its value for any coil and pose without a solve."""

from dataclasses import replace

import numpy as np

from hpcfield.analysis.hot_spot import SIZES, CortexValues, HotSpotScore
from hpcfield.analysis.measures import magnitudes_of
from hpcfield.analysis.regional import shares_above
from hpcfield.arrays import A_PER_US, MM, Bools, Floats, Ints, blocks
from hpcfield.bases.huygens import HuygensSurfaces, functional_values
from hpcfield.bases.modes import combine, gram
from hpcfield.solvers.contract import Currents, Solver
from hpcfield.targeting.landscape import Setting
from hpcfield.targeting.objective import Goal, Objective
from hpcfield.targeting.search import survey_offsets

_ERROR_MARGIN = 20 * MM  # beyond the search, where errors of placement lead
_TYPICAL = 500  # poses
_AT_ONCE = 50  # of those
_NEARLY_HOT = 0.8  # of the least field in the largest hot spot
_TRUNCATION = 2e-3  # relative error of the fields in a region; that of their norms is far less


def from_solves(
    goal: Goal, solver: Solver, surfaces: HuygensSurfaces
) -> tuple[Currents, Objective]:
    """One adjoint solve for each of three or four functionals."""
    functionals, objective = goal.functionals()
    currents = solver.at(goal.points).adjoint(functionals)
    return surfaces.fit(surfaces.potentials(currents)), objective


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
    modes: Floats,
    setting: Setting,
) -> tuple[Currents, Objective]:
    """Do the same for a score of the hot spot, given the modes all over the cortex.

    The goal's points are some `rows` of those. Of the others, only those are kept that come near
    to the hot spot of some typical pose.
    """
    modes[:, cortex.weights == 0] = 0
    typical = _typical(currents, setting)
    kept = np.flatnonzero(_may_be_hot(typical, modes, cortex.weights))
    both = np.union1d(kept, rows)
    principal, mixing = _principal(typical, modes[:, both], cortex.weights[both])
    fields = combine(principal, modes[:, kept]).transpose(0, 2, 1)
    score = HotSpotScore(
        goal.kind, np.ascontiguousarray(fields), cortex.weights[kept], cortex.values[kept]
    )
    objective = goal.on(np.tensordot(principal, modes[:, rows], 1))
    return _mixed(currents, mixing), replace(objective, hot_spot=score)


def _typical(currents: Currents, setting: Setting) -> Floats:
    """Return the modes' weights, (pose, mode), for poses all over the search and beyond."""
    candidates = setting.candidates_on(setting.chart(setting.space.radius + _ERROR_MARGIN))
    frames = candidates.frames(survey_offsets(candidates.chart.radius, _TYPICAL))
    poses = candidates.poses(frames, np.arange(_TYPICAL, dtype=float))[0]
    return functional_values(currents, candidates.coil, poses, np.ones(_TYPICAL)).astype("f8")


def _may_be_hot(typical: Floats, modes: Floats, weights: Floats) -> Bools:
    found = np.zeros(len(weights), np.bool_)
    for poses in blocks(len(typical), _AT_ONCE):
        for field in combine(A_PER_US * typical[poses], modes):
            magnitudes = magnitudes_of(field)
            top = float(magnitudes.max())
            shares = shares_above(magnitudes, weights, top)
            least = top * np.count_nonzero(shares[1:] >= SIZES[-1]) / (len(shares) - 1)
            found |= magnitudes >= _NEARLY_HOT * least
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
