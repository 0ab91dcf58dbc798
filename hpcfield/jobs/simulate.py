"""The field of one coil at given poses, with a solve for each."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcfield.arrays import blocks
from hpcfield.engine.job import Findings, Footprint, Layout, Sizes, Task
from hpcfield.formats.points import read_points
from hpcfield.formats.poses import count_poses
from hpcfield.jobs.resident import resident_coil, resident_subject
from hpcfield.jobs.solving import VECTOR_BYTES, PointsJob, refined_footprint, solver_footprint
from hpcfield.kernels.threads import meanwhile
from hpcfield.model import accuracy_costs
from hpcfield.model.coil import CoilInput
from hpcfield.model.datasets import error_variable
from hpcfield.model.numerical_error import fields_with_errors, largest, refined_at_points
from hpcfield.model.points import area_variables
from hpcfield.model.poses import checked_poses
from hpcfield.model.solving import BLOCK, fields_at_poses
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.inputs import FileInput
from hpcfield.store import variables
from hpcfield.store.store import Store

_CORTEX_CELLS = 20_000  # that points all over the cortex occupy


class SimulateJob(PointsJob, AccuracyOptions):
    """Solves a head for each pose of a file."""

    kind = "simulate"
    always_keyed = frozenset({"cap"})
    coil: CoilInput
    poses: FileInput
    cap: FileInput | None = None
    warp: FileInput | None = None  # only for poses in MNI space

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Estimate the nodes, the points and the poses."""
        sizes = {**super().estimate_sizes(upstream), "poses": count_poses(self.poses.path)}
        if self.accuracy and isinstance(self.points, FileInput):
            sizes["cells"] = accuracy_costs.occupied_cells(read_points(self.points.path))
        return sizes

    def layout(self) -> Layout:
        """Check the coil, the head, the points and the poses."""
        self.solver_method.check_accuracy(self)
        coil = resident_coil(self.coil)
        checked, _ = meanwhile(self.checked_points, coil.prepare)
        points, notes = checked
        anatomy = resident_subject(self.head, cap=self.cap, warp=self.warp).anatomy
        placed = checked_poses(self.poses.path, anatomy.site_finder(), coil, anatomy.scalp)
        count = len(placed.gaps)
        sizes = {"nodes": self.head.count_nodes(), "points": len(points), "poses": count}
        if self.accuracy:
            sizes["cells"] = accuracy_costs.occupied_cells(points)
        return Layout(
            sizes,
            variables.point_variables(points)
            | area_variables(self.points, anatomy)
            | variables.pose_variables(placed.poses, placed.gaps)
            | variables.field_variable(count, len(points), BLOCK)
            | {"error": error_variable(count, BLOCK)},
            notes=notes + placed.notes + anatomy.warp_notes(self.warp),
        )

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List a task for each block of poses."""
        count = len(blocks(sizes["poses"], BLOCK))
        each = self._refinement_cost(sizes).seconds if self.accuracy else self.block_seconds(sizes)
        first = each + accuracy_costs.estimate_seconds(self.solver_method, self, sizes["nodes"])
        return [Task(_solve, index, seconds=each if index else first) for index in range(count)]

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the solver and of a block of fields."""
        field = VECTOR_BYTES * sizes["points"]
        needs = solver_footprint(
            self.solver_method,
            sizes["nodes"],
            memory=3 * BLOCK * field,
            disk=field * sizes["poses"],
        )
        if self.accuracy:
            refined = self._refinement_cost(sizes).memory
            return refined_footprint(needs, self.solver_method, sizes["nodes"], refined)
        return needs

    @classmethod
    def findings(cls, store: Store) -> Findings:
        """Read the largest error of any pose, and warn if that is more than was wanted."""
        error = largest(store.read("error")) if store.has("error") else None
        warnings = [f"{store.path}: {text}" for text in cls.recorded(store).shortfall(error)]
        return Findings({"error": error}, warnings=warnings)

    def _refinement_cost(self, sizes: Sizes) -> accuracy_costs.RefinementCost:
        cells = sizes.get("cells", _CORTEX_CELLS)
        sources = min(sizes["poses"], BLOCK)
        return accuracy_costs.refinement_cost(
            self.solver_method, self, sizes["nodes"], cells, sources, of_means=False
        )


def _solve(job: SimulateJob, store: Store, index: int) -> None:
    job.check_inputs(store, "coil")
    rows = blocks(store.sizes["poses"], BLOCK)[index]
    matrices, didt = variables.read_poses(store, rows)
    coil = resident_coil(job.coil)
    solving = job.solving_subject(store, job.head).solving
    if job.accuracy:
        points = variables.read_points(store)
        fields, errors = refined_at_points(solving, coil, matrices, didt, points, job)
    else:
        response, _ = meanwhile(lambda: job.response(store), coil.prepare)
        if job.estimate_error and index == 0:
            points = variables.read_points(store)
            fields, errors = fields_with_errors(solving, response, coil, matrices, didt, points)
        else:
            fields = fields_at_poses(response, coil, matrices, didt, store.sizes["points"])
            errors = np.full(len(matrices), np.nan)
    store.write("E", fields, rows)
    if store.has("error"):  # A store that an earlier release began has none.
        store.write("error", errors, rows)
