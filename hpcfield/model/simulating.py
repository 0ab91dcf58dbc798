"""A simulation in memory: its checked inputs, and then its fields as a Dataset."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcfield.analysis.plausibility.doubts import untrusted
from hpcfield.arrays import Floats
from hpcfield.cache import LastValue
from hpcfield.coils.coil import Coil as Windings
from hpcfield.formats.memory import points_file
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.datasets import as_dataset, error_variable
from hpcfield.model.method import require_memory
from hpcfield.model.numerical_error import fields_with_errors, largest, refined_at_points
from hpcfield.model.points import (
    PointsInput,
    area_variables,
    checked_points,
    names_cortex,
    points_input,
)
from hpcfield.model.poses import CheckedPoses, PosesLike, checked_poses, poses_file
from hpcfield.model.solving import BLOCK, Solving, fields_at_poses
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.store import variables

if TYPE_CHECKING:
    import xarray

PointsCache = LastValue[tuple[Floats, list[str]]]  # what `checked_points` returned last


@dataclass(frozen=True, eq=False)
class Simulation:
    """A coil, its poses and the points, all checked against one head."""

    coil: Windings
    placed: CheckedPoses
    points: PointsInput
    points_key: str | None  # by which the positions and the response at them are cached
    positions: Floats  # (point, 3), m
    notes: list[str]  # the warnings about these inputs

    @classmethod
    def checked(
        cls, anatomy: Anatomy, coil: Windings, poses: PosesLike, points: Any, cache: PointsCache
    ) -> "Simulation":
        """Read and check the arguments of `Subject.simulate`."""
        wanted = points_input(None if points is None else points_file(points), anatomy.source)
        key = wanted.fingerprint() if wanted else None
        placed = checked_poses(poses_file(poses), anatomy.site_finder(), coil, anatomy.scalp)
        positions, notes = cache.get(key, lambda: checked_points(wanted, anatomy))
        notes = untrusted(notes + placed.notes, anatomy.source.trust)
        return cls(coil, placed, wanted, key, positions, notes)

    def solve(
        self, solving: Solving, options: AccuracyOptions
    ) -> tuple["xarray.Dataset", tuple[str, ...]]:
        """Return the fields, and a warning if they miss the accuracy that is wanted."""
        layout = variables.field_variable(len(self.placed.gaps), len(self.positions), BLOCK)["E"]
        require_memory(
            layout.bytes,
            "the field",
            "Take fewer poses or points, or let `hpcfield.simulate` write a store.",
        )
        if names_cortex(self.points):
            solving = solving.with_recovery()
        fields, errors = self._fields_and_errors(solving, options)
        shortfall = options.shortfall(largest(errors))
        data = {
            "E": layout.holding(fields),
            "error": error_variable(len(errors), BLOCK).holding(errors.astype(np.float32)),
        }
        coordinates = (
            variables.point_variables(self.positions)
            | area_variables(self.points, solving.anatomy)
            | variables.pose_variables(self.placed.poses, self.placed.gaps)
        )
        attributes = {
            "head": solving.anatomy.source.source,
            "coil": self.coil.name,
            "warnings": [*self.notes, *shortfall],
        }
        return as_dataset(data, coordinates, attributes), shortfall

    def _fields_and_errors(
        self, solving: Solving, options: AccuracyOptions
    ) -> tuple[Floats, Floats]:
        """Return E, (pose, point, 3), and each pose's numerical error, which is NaN if unknown."""
        matrices = self.placed.poses.matrices
        didt = self.placed.poses.didt
        if options.accuracy:
            return refined_at_points(solving, self.coil, matrices, didt, self.positions, options)
        response = solving.response(self.points_key, lambda: self.positions)
        if options.estimate_error:
            return fields_with_errors(solving, response, self.coil, matrices, didt, self.positions)
        fields = fields_at_poses(response, self.coil, matrices, didt, len(self.positions))
        return fields, np.full(len(fields), np.nan)
