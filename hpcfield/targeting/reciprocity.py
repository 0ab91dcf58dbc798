"""A goal's functionals as currents, which give its value for any coil and pose without a solve."""

import numpy as np

from hpcfield.arrays import MM, Floats
from hpcfield.bases.huygens import HuygensSurfaces, functional_values
from hpcfield.solvers.contract import Currents, Solver
from hpcfield.targeting.landscape import Setting
from hpcfield.targeting.objective import Goal, Objective
from hpcfield.targeting.search import survey_offsets

_ERROR_MARGIN = 20 * MM  # beyond the search, where errors of placement lead
_TYPICAL = 500  # poses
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
        candidates = setting.candidates_on(setting.chart(setting.space.radius + _ERROR_MARGIN))
        frames = candidates.frames(survey_offsets(candidates.chart.radius, _TYPICAL))
        poses = candidates.poses(frames, np.arange(_TYPICAL, dtype=float))[0]
        typical = functional_values(currents, candidates.coil, poses, np.ones(_TYPICAL)).astype(
            "f8"
        )
        scale = np.sqrt(goal.weights + goal.penalties)[:, None]
        flat = (scale * modes).reshape(len(modes), -1)
        products = flat @ flat.T
        values, vectors = np.linalg.eigh(typical @ products @ typical.T)
        kept = np.cumsum(values.clip(0)) > _TRUNCATION**2 * values.sum()
        principal = (vectors[:, kept] / np.sqrt(values[kept])).T @ typical
        mixing, objective = products @ principal.T, goal.on(np.tensordot(principal, modes, 1))
    else:
        functionals, objective = goal.functionals()
        mixing = np.tensordot(modes, functionals, ((1, 2), (1, 2)))
    return Currents(currents.positions, (currents.moments @ mixing).astype("f4")), objective
