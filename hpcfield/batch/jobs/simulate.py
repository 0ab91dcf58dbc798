"""Direct solves: the field of one coil at given poses."""

from collections.abc import Mapping
from pathlib import Path

from hpcfield.arrays import MM, blocks
from hpcfield.batch.inputs import CoilInput, FileInput
from hpcfield.batch.job import Footprint, Layout, Sizes, Task, stage
from hpcfield.batch.jobs.solving import BLOCK, PointsJob, solver_footprint
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.poses import read_poses
from hpcfield.formats.table import count_rows
from hpcfield.store import variables
from hpcfield.store.store import Store

_FAR = 50 * MM


class SimulateJob(PointsJob):
    kind = "simulate"
    coil: CoilInput
    poses: FileInput

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        return {**super().estimate_sizes(upstream), "poses": count_rows(self.poses.path)}

    def layout(self) -> Layout:
        coil, table = self.coil.load(), read_poses(self.poses.path)
        points, notes = self.checked_points()
        scalp = self.head.load().scalp
        poses = table.on(scalp)
        gaps = scalp.clearances(coil, poses)
        if (far := gaps > _FAR).any():
            notes.append(
                f"{poses.places[far.argmax()]}: the coil is {gaps[far.argmax()] / MM:.0f} mm from "
                f"the scalp (over {_FAR / MM:g} mm at {far.sum()} of {len(far)} poses). Check "
                "that the poses are in this head's frame."
            )
        return Layout(
            {"nodes": self.head.count_nodes(), "points": len(points), "poses": len(gaps)},
            variables.point_variables(points)
            | variables.pose_variables(poses, gaps)
            | variables.field_variable(len(gaps), len(points), BLOCK),
            notes=notes,
        )

    def tasks(self, sizes: Sizes) -> list[Task]:
        return stage(_solve, len(blocks(sizes["poses"], BLOCK)), [], self.block_seconds(sizes))

    def footprint(self, sizes: Sizes) -> Footprint:
        field = 12 * sizes["points"]
        return solver_footprint(
            self.chosen, sizes["nodes"], memory=3 * BLOCK * field, disk=field * sizes["poses"]
        )


def _solve(job: SimulateJob, store: Store, index: int) -> None:
    job.coil.check_unchanged(store, "coil")
    rows, coil = blocks(store.sizes["poses"], BLOCK)[index], job.coil.load()
    poses = zip(*variables.read_poses(store, rows), strict=True)
    fields = job.response(store).forward([PlacedCoil(coil, *pose) for pose in poses])
    store.write("E", fields, rows)
