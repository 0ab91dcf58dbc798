"""The numerical error of a search's best value, and the refinement of a head for a target."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcfield.analysis.measures import finite_or_none
from hpcfield.anatomy.regions import Region
from hpcfield.arrays import Bools, Floats
from hpcfield.coils.coil import Coil as Windings
from hpcfield.coils.coil import PlacedCoil
from hpcfield.conventions import SCORES
from hpcfield.kernels.simd import LANES
from hpcfield.model.numerical_error import errors_of_averages
from hpcfield.model.solving import Solving
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.solvers.fem.levels import Level
from hpcfield.solvers.quantities import (
    COMPONENT,
    MEAN_MAGNITUDE,
    VECTOR_MEAN,
    Averaging,
    RegionMeans,
)
from hpcfield.targeting.landscape import Setting
from hpcfield.targeting.objective import Goal
from hpcfield.targeting.optimum import SearchResult

_MEANS = {
    "magnitude": VECTOR_MEAN,
    "direction": COMPONENT,
    "normal": COMPONENT,
    **dict.fromkeys(("mean-magnitude", *SCORES), MEAN_MAGNITUDE),
}
_NEAR_BEST = 0.9  # of the best trial pose's value, from which a pose's error counts


@dataclass(frozen=True, eq=False)
class RefinedTarget:
    """The level at which a head is solved for a target, and the errors that are left."""

    level: Level
    errors: Floats  # (2,): of the objective, and of ⟨‖E‖⟩


def target_errors(
    solving: Solving, coil: Windings, pose: Floats, goal: Goal, region: Region | None
) -> Floats:
    """Estimate the errors of the target's objective and of its ⟨‖E‖⟩ at one pose, (2,)."""
    errors = errors_of_averages(solving, coil, pose[None], [_averaging(goal)], [region])
    return errors[0, 0, [_MEANS[goal.kind], MEAN_MAGNITUDE]]


def refined_for(
    goal: Goal, setting: Setting, solving: Solving, options: AccuracyOptions
) -> RefinedTarget | None:
    """Refine round a target, if an accuracy is wanted and any level fits in the memory.

    The best pose is not known yet. So the errors are the largest among the best of some trial
    poses, which lie above the target at all allowed angles.
    """
    if options.accuracy is None:
        return None
    means = RegionMeans([_averaging(goal)])
    kinds = [_MEANS[goal.kind], MEAN_MAGNITUDE]

    def counted(fields: Floats) -> Bools:
        values = np.abs(means.values(fields)[..., kinds[:1]])
        return (values >= _NEAR_BEST * values.max()) & np.isin(np.arange(3), kinds)

    sources = [PlacedCoil(setting.coil, pose) for pose in _trial_poses(setting)]
    found = solving.refine(sources, means, options, counted)
    if found is None:
        return None
    errors = np.max(found.errors, axis=(0, 1), where=counted(found.fields), initial=0)
    return RefinedTarget(found.level, errors[kinds])


def with_errors(result: SearchResult, errors: Floats, options: AccuracyOptions) -> SearchResult:
    """Add the errors of the objective and of ⟨‖E‖⟩, and a warning if the first is too large."""
    error = finite_or_none(errors[0])
    best = replace(result.best, error=error, region_mean_error=finite_or_none(errors[1]))
    return replace(result, best=best, warnings=result.warnings + options.shortfall(error))


def _averaging(goal: Goal) -> Averaging:
    rows = goal.weights > 0
    directions = goal.directions[rows] if _MEANS[goal.kind] == COMPONENT else None
    return Averaging(goal.points[rows], goal.weights[rows], directions)


def _trial_poses(setting: Setting) -> Floats:
    space = setting.space
    allowed = space.angles[space.handle_permits(space.angles)]
    stride = math.ceil(len(allowed) / LANES)  # so that one block of solves holds them all
    angles = allowed[::stride]
    candidates = setting.candidates_on(setting.chart(space.radius))
    return candidates.poses(candidates.frames(np.zeros((len(angles), 2))), angles)[0]
