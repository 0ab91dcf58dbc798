"""The numerical error of stimulations' regional means: its estimate, or a refinement."""

from collections.abc import Sequence

import numpy as np

from hpcfield.analysis.regional import Patch
from hpcfield.arrays import Floats
from hpcfield.coils.coil import PlacedCoil
from hpcfield.model.numerical_error import errors_of_averages
from hpcfield.model.solving import Solving
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.solvers.fem.levels import Level
from hpcfield.solvers.quantities import MEAN_MAGNITUDE, Averaging, RegionMeans


def estimated_errors(
    solving: Solving, pulses: Sequence[PlacedCoil], regions: Sequence[Patch]
) -> Floats:
    """Estimate the relative error of ⟨‖E‖⟩, (pulse, region), as `SolvedFields` gives that."""
    errors = np.full((len(pulses), len(regions)), np.nan)
    for coil in dict.fromkeys(pulse.coil for pulse in pulses):
        rows = [row for row, pulse in enumerate(pulses) if pulse.coil is coil]
        matrices = np.array([pulses[row].matrix for row in rows])
        for on_surface in (False, True):
            columns = [at for at, region in enumerate(regions) if region.on_surface == on_surface]
            given = [Averaging(regions[at].points, regions[at].weights) for at in columns]
            shapes = [regions[at].shape for at in columns]
            found = errors_of_averages(solving, coil, matrices, given, shapes, recovered=on_surface)
            errors[np.ix_(rows, columns)] = found[..., MEAN_MAGNITUDE]
    return errors


def refined_errors(
    solving: Solving,
    pulses: Sequence[PlacedCoil],
    regions: Sequence[Patch],
    options: AccuracyOptions,
) -> tuple[Level | None, Floats]:
    """Refine until every ⟨‖E‖⟩ has the accuracy. Return the level, if any fits, and the errors."""
    means = RegionMeans([Averaging(region.points, region.weights) for region in regions])
    found = solving.refine(pulses, means, options, lambda _: np.arange(3) == MEAN_MAGNITUDE)
    if found is None:
        return None, estimated_errors(solving, pulses, regions)
    return found.level, found.errors[..., MEAN_MAGNITUDE]


def at_level(solving: Solving, regions: Sequence[Patch], level: Level | None) -> Solving:
    """Return the head as it was refined round some regions."""
    return solving.at_level(np.vstack([region.points for region in regions]), level)
