"""Direct solves: the field of one coil at given poses."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcfield.arrays import blocks
from hpcfield.batch.frames import site_finder
from hpcfield.batch.inputs import CoilInput, FileInput
from hpcfield.batch.job import Footprint, Layout, Sizes, Task, stage
from hpcfield.batch.jobs.placing import checked_poses
from hpcfield.batch.jobs.solving import BLOCK, PointsJob, solver_footprint
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.poses import count_poses
from hpcfield.store import variables
from hpcfield.store.store import Store


class SimulateJob(PointsJob):
    kind = "simulate"
    coil: CoilInput
    poses: FileInput
    cap: FileInput | None = None

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        return {**super().estimate_sizes(upstream), "poses": count_poses(self.poses.path)}

    def layout(self) -> Layout:
        coil, (points, notes) = self.coil.load(), self.checked_points()
        finder = site_finder(lambda: self.head, self.cap)
        poses, gaps, more = checked_poses(self.poses, finder, coil, self.head.load().scalp)
        return Layout(
            {"nodes": self.head.count_nodes(), "points": len(points), "poses": len(gaps)},
            variables.point_variables(points)
            | variables.pose_variables(poses, gaps)
            | variables.field_variable(len(gaps), len(points), BLOCK),
            notes=notes + more,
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
    matrices, didt = variables.read_poses(store, rows)
    tracked = np.flatnonzero(~np.isnan(matrices[:, 0, 0]))
    fields = np.full((len(matrices), store.sizes["points"], 3), np.nan, np.float32)
    fields[tracked] = job.response(store).forward(
        [PlacedCoil(coil, matrices[i], didt[i]) for i in tracked]
    )
    store.write("E", fields, rows)
