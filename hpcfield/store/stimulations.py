"""The arrays of a store of stimulations. All fields in them are for 1 A/µs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpcfield.analysis.regional import LEVELS, MEASURES, QUANTITIES
from hpcfield.anatomy import rendering
from hpcfield.arrays import A_PER_US, Bools, Floats, Ints, from_mm, in_mm
from hpcfield.coils.coil import Coil, PlacedCoil
from hpcfield.coils.poses import are_tracked
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.store import Store

_VIEW = {"layer": 4, "height": rendering.PIXELS, "width": rendering.PIXELS}


@dataclass(frozen=True, eq=False)
class StoredPoses:
    """The poses of all stimulations, one stimulation after the other."""

    names: list[str]
    owners: Ints
    matrices: Floats
    is_planned: Bools
    plans: Ints
    intensities: Floats
    middles: Ints

    def variables(self) -> dict[str, Variable]:
        """Describe the arrays that keep the poses."""
        return {
            "pose_name": constant_variable(self.names, "pose", "its name in its file"),
            "pose_stimulation": constant_variable(
                self.owners, "pose", "the zero-based row of its stimulation"
            ),
            "matrix_mm": constant_variable(
                in_mm(self.matrices), "pose row column", "coil to head; NaN if not tracked"
            ),
            "is_planned": constant_variable(self.is_planned, "pose", "a target, and no pulse"),
            "plan": constant_variable(self.plans, "pose", "the row of its planned pose, or -1"),
            "intensity": constant_variable(
                self.intensities, "pose", "as recorded, in its stimulation's intensity_units"
            ),
            "middle": constant_variable(
                self.middles, "stimulation", "the row of its most typical pulse"
            ),
        }

    @classmethod
    def read(cls, store: Store) -> "StoredPoses":
        """Read the poses."""
        return cls(
            names=store.read("pose_name").tolist(),
            owners=store.read("pose_stimulation"),
            matrices=from_mm(store.read("matrix_mm")),
            is_planned=store.read("is_planned"),
            plans=store.read("plan"),
            intensities=store.read("intensity"),
            middles=store.read("middle"),
        )

    @property
    def tracked(self) -> Bools:
        """Which rows have a pose."""
        return are_tracked(self.matrices)

    def placed(self, row: int, coils: Sequence[Coil]) -> PlacedCoil:
        """Return a pose's coil at 1 A/µs, reversed if its recorded intensity is negative."""
        didt = -A_PER_US if self.intensities[row] < 0 else A_PER_US
        return PlacedCoil(coils[self.owners[row]], self.matrices[row], didt)


def measured_variables(
    sizes: Mapping[str, int], poses_per_file: int, quantiles: int
) -> dict[str, Variable]:
    """Describe the measures and the pictures; with `quantiles`, also the errors of placement."""
    poses = {"pose": sizes["poses"]}
    stimulations = {"stimulation": sizes["stimulations"]}
    regions = {"region": sizes["regions"]}
    by_task = {"pose": poses_per_file}
    arrays = {
        "value": Variable(poses | regions | {"measure": len(MEASURES)}, "at 1 A/µs", by_task),
        "share": Variable(
            poses | {"part": sizes["regions"] + 1, "level": LEVELS},
            "at or above even levels of ‖E‖: up to a region's maximum, or twice the cortex's peak",
            by_task,
            dtype="float16",
        ),
        "view": Variable(
            stimulations | _VIEW,
            "through the coil at the most typical pulse: ‖E‖, light, coil and regions",
            {"stimulation": 1},
            dtype="float16",
        ),
    }
    if quantiles:
        arrays["placement"] = Variable(
            stimulations | regions | {"statistic": 2 + quantiles},
            "of ⟨‖E‖⟩ under errors of placement: the mean, the deviation and the quantiles",
            {"stimulation": 1},
        )
    return arrays


def map_variable(sizes: Mapping[str, int], dimension: str, count: int) -> Variable:
    """Describe all stimulations' maps at the points of one space."""
    dims = {"stimulation": sizes["stimulations"], "weighting": sizes["weightings"]}
    return Variable(
        dims | {"quantity": len(QUANTITIES), dimension: count},
        "‖E‖ and its normal part, averaged over pulses evenly and then by recorded intensity",
        chunk={"stimulation": 1},
    )


def read_map(store: Store, space: str, stimulation: int, *, own_intensities: bool) -> Floats:
    """Read a stimulation's mean maps, (quantity, point), with its pulses weighted as dosed."""
    weighting = store.sizes["weightings"] - 1 if own_intensities else 0
    return store.read(space, stimulation, weighting).astype(np.float32)
