"""Sweeps: the field of one coil at many poses, from a basis and without a solve."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from hpcfield.arrays import MM, Ints, blocks
from hpcfield.bases.huygens import functional_values
from hpcfield.bases.modes import combine
from hpcfield.batch.cache import kept
from hpcfield.batch.frames import site_finder
from hpcfield.batch.heads import head_behind
from hpcfield.batch.inputs import CoilInput, FileInput, StoreInput
from hpcfield.batch.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task
from hpcfield.batch.jobs.basis import DEFAULT_RANK
from hpcfield.batch.jobs.placing import checked_poses
from hpcfield.batch.jobs.solving import scalp_of
from hpcfield.batch.settings import Number, Settings, Triple
from hpcfield.errors import InputError
from hpcfield.formats.points import read_points
from hpcfield.formats.poses import count_poses
from hpcfield.formats.table import count_rows
from hpcfield.store import basis, variables
from hpcfield.store.layout import known
from hpcfield.store.store import Store

_FILE_BYTES = 2**28
_MOST_POSES = 8192  # per task
_SAME_POINT = 0.01 * MM


class SweepOptions(Settings):
    centre_mm: Triple | None = None  # of a sphere that selects among the basis's points
    radius_mm: Annotated[Number, Field(gt=0, le=500)] = 5.0

    def rows_of(self, source: Store, listed: FileInput | None) -> Ints:
        """The chosen points of a basis."""
        points = variables.read_points(source)
        rows = np.arange(len(points))
        if listed:
            distances, rows = KDTree(points).query(read_points(listed.path))
            for row in np.flatnonzero(distances > _SAME_POINT):
                raise InputError(
                    f"{listed.path}, point {row + 1}: it is {distances[row] / MM:.2f} mm from "
                    f"the nearest point of {source.path}. A sweep can only select among those; "
                    "compute the basis with these points."
                )
        if self.centre_mm:
            distances = np.linalg.norm(points[rows] / MM - self.centre_mm, axis=1)
            if distances.min() > self.radius_mm:
                raise InputError(
                    f"{source.path}: no point lies within {self.radius_mm:g} mm of "
                    f"{self.centre_mm}; the nearest is {distances.min():.1f} mm away. Move the "
                    "centre or widen the radius."
                )
            rows = rows[distances <= self.radius_mm]
        return rows


class SweepJob(Job, SweepOptions):
    kind = "sweep"
    basis: StoreInput
    coil: CoilInput
    poses: FileInput
    cap: FileInput | None = None
    points: FileInput | None = None

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        points = (upstream.get(self.basis.path) or self.basis.open("basis").sizes)["points"]
        if self.points:
            points = count_rows(self.points.path)
        elif self.centre_mm:  # the sphere's share of a brain, generously
            points = int(np.ceil(points * min(1, (self.radius_mm / 55) ** 3)))
        return {"points": points, "poses": count_poses(self.poses.path)}

    def layout(self) -> Layout:
        coil, source = self.coil.load(), self.basis.open("basis")
        points, rows = variables.read_points(source), self.rows_of(source, self.points)
        scalp, region = scalp_of(source), basis.read_region(source)
        finder = site_finder(lambda: head_behind(source)["head"], self.cap)
        poses, gaps, notes = checked_poses(self.poses, finder, coil, scalp)
        tracked = ~np.isnan(gaps)
        valid = tracked.copy()
        valid[tracked] = region.holds(scalp, poses.matrices[tracked], gaps[tracked])
        if (outside := tracked & ~valid).any():
            notes.append(
                f"{poses.places[outside.argmax()]}: this pose is outside the region where the "
                f"basis is valid (as are {outside.sum()} of {len(valid)}): too low, tilted, near "
                "or far. `valid` is false for them; use `simulate` for those."
            )
        return Layout(
            {"points": len(rows), "poses": len(gaps)},
            {
                **variables.point_variables(points[rows]),
                **variables.pose_variables(poses, gaps),
                **variables.field_variable(len(gaps), len(rows), _poses_per_task(len(rows))),
                "basis_point": known(rows, "point", "the zero-based row of the point in the basis"),
                "valid": known(valid, "pose", "whether the basis was trained for such a pose"),
            },
            notes=notes,
        )

    def tasks(self, sizes: Sizes) -> list[Task]:
        each = 4e-4 + 6e-8 * sizes["points"]
        return [
            Task(_sweep, index, seconds=each * (rows.stop - rows.start))
            for index, rows in enumerate(blocks(sizes["poses"], _poses_per_task(sizes["points"])))
        ]

    def footprint(self, sizes: Sizes) -> Footprint:
        field = 12 * sizes["points"]
        block = field * min(sizes["poses"], _poses_per_task(sizes["points"]))
        memory = WORKER_MEMORY + field * DEFAULT_RANK + 3 * block
        return Footprint(memory, field * sizes["poses"], setup_seconds=2)


def _poses_per_task(n_points: int) -> int:
    return min(_MOST_POSES, 1 << max(0, (_FILE_BYTES // (12 * n_points)).bit_length() - 1))


def _sweep(job: SweepJob, store: Store, index: int) -> None:
    job.coil.check_unchanged(store, "coil")
    job.basis.check_unchanged(store, "basis")
    source = job.basis.open("basis")
    currents, modes = kept(
        "modes",
        store.key,
        lambda: (basis.read_currents(source), basis.read_modes(source, store.read("basis_point"))),
        frees=("response", "solver"),
    )
    rows = blocks(store.sizes["poses"], _poses_per_task(store.sizes["points"]))[index]
    matrices, didt = variables.read_poses(store, rows)
    tracked = ~np.isnan(matrices[:, 0, 0])
    weights = np.full((len(matrices), len(modes)), np.nan, np.float32)
    weights[tracked] = functional_values(
        currents, job.coil.load(), matrices[tracked], didt[tracked]
    )
    store.write("E", combine(weights, modes), rows)
