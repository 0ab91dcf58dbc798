"""The field of one coil at given poses, with a solve for each."""

from collections.abc import Mapping
from pathlib import Path

from hpcfield.arrays import blocks
from hpcfield.engine.job import Footprint, Layout, Sizes, Task, parallel_tasks
from hpcfield.formats.poses import count_poses
from hpcfield.jobs.resident import resident_coil, resident_subject
from hpcfield.jobs.solving import VECTOR_BYTES, PointsJob, solver_footprint
from hpcfield.model.coil import CoilInput
from hpcfield.model.points import area_variables
from hpcfield.model.poses import checked_poses
from hpcfield.model.solving import BLOCK, fields_at_poses
from hpcfield.options.inputs import FileInput
from hpcfield.store import variables
from hpcfield.store.store import Store


class SimulateJob(PointsJob):
    """Solves a head for each pose of a file."""

    kind = "simulate"
    always_keyed = frozenset({"cap"})
    coil: CoilInput
    poses: FileInput
    cap: FileInput | None = None
    warp: FileInput | None = None  # only for poses in MNI space

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Estimate the nodes, the points and the poses."""
        return {**super().estimate_sizes(upstream), "poses": count_poses(self.poses.path)}

    def layout(self) -> Layout:
        """Check the coil, the head, the points and the poses."""
        coil = resident_coil(self.coil)
        points, notes = self.checked_points()
        anatomy = resident_subject(self.head, cap=self.cap, warp=self.warp).anatomy
        placed = checked_poses(self.poses.path, anatomy.site_finder(), coil, anatomy.scalp)
        count = len(placed.gaps)
        return Layout(
            {"nodes": self.head.count_nodes(), "points": len(points), "poses": count},
            variables.point_variables(points)
            | area_variables(self.points, anatomy)
            | variables.pose_variables(placed.poses, placed.gaps)
            | variables.field_variable(count, len(points), BLOCK),
            notes=notes + placed.notes + anatomy.warp_notes(self.warp),
        )

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List a task for each block of poses."""
        count = len(blocks(sizes["poses"], BLOCK))
        return parallel_tasks(_solve, count, [], self.block_seconds(sizes))

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the solver and of a block of fields."""
        field = VECTOR_BYTES * sizes["points"]
        return solver_footprint(
            self.solver_method,
            sizes["nodes"],
            memory=3 * BLOCK * field,
            disk=field * sizes["poses"],
        )


def _solve(job: SimulateJob, store: Store, index: int) -> None:
    job.check_inputs(store, "coil")
    rows = blocks(store.sizes["poses"], BLOCK)[index]
    matrices, didt = variables.read_poses(store, rows)
    coil = resident_coil(job.coil)
    fields = fields_at_poses(job.response(store), coil, matrices, didt, store.sizes["points"])
    store.write("E", fields, rows)
