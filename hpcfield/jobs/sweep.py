"""Sweeps: the field of one coil at many poses, from a basis and without a solve."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcfield.arrays import MM, Floats, blocks
from hpcfield.bases.modes import swept_fields
from hpcfield.engine.inputs import StoreInput
from hpcfield.engine.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task
from hpcfield.formats.points import count_points
from hpcfield.formats.poses import count_poses
from hpcfield.formats.sites import SiteFinder
from hpcfield.jobs.provenance import head_behind, recorded_head
from hpcfield.jobs.registration import registration_jobs
from hpcfield.jobs.resident import in_place_of_solver, resident_coil, resident_subject, stored_scalp
from hpcfield.jobs.solving import VECTOR_BYTES
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.coil import CoilInput
from hpcfield.model.poses import checked_poses
from hpcfield.model.selection import Selection
from hpcfield.options.bases import DEFAULT_RANK
from hpcfield.options.inputs import FileInput
from hpcfield.solvers.contract import Currents
from hpcfield.store import basis, variables
from hpcfield.store.layout import constant_variable
from hpcfield.store.store import Store

_FILE_BYTES = 2**28
_MOST_POSES = 8192  # per task
_BRAIN_RADIUS_MM = 55  # on the small side, so that a sphere's share of the points is overestimated
_POSE_SECONDS = 4e-4
_POINT_SECONDS = 6e-8  # for each pose


class SweepJob(Job, Selection):
    """Evaluates a basis for each pose of a file."""

    kind = "sweep"
    always_keyed = frozenset({"cap"})
    basis: StoreInput
    coil: CoilInput
    poses: FileInput
    cap: FileInput | None = None
    warp: FileInput | None = None  # only for poses in MNI space

    def prerequisites(self) -> list[Job]:
        """List a deformable registration."""
        return registration_jobs(self.region.registration) if self.region else []

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Estimate the points and the poses."""
        points = self.basis.sizes("basis", upstream)["points"]
        shape = self.region.table if self.region else self
        if self.points:
            points = count_points(self.points.path)
        elif shape.centre_mm and not (self.region and self.region.table.union):
            share = min(1, (shape.radius_mm / _BRAIN_RADIUS_MM) ** 3)
            points = int(np.ceil(share * points))
        return {"points": points, "poses": count_poses(self.poses.path)}

    def layout(self) -> Layout:
        """Check the coil and the poses, and select the points."""
        coil = resident_coil(self.coil)
        source = self.basis.open("basis")
        scalp = stored_scalp(source)
        kept = self.kept_in(source, scalp, lambda head: resident_subject(head).anatomy)
        rows = kept.rows
        placed = checked_poses(self.poses.path, self._site_finder(source), coil, scalp)
        tracked = ~np.isnan(placed.gaps)
        valid = tracked.copy()
        region = basis.read_region(source)
        valid[tracked] = region.holds(scalp, placed.poses.matrices[tracked], placed.gaps[tracked])
        notes = kept.notes + placed.notes
        outside = np.flatnonzero(tracked & ~valid)
        if len(outside):
            notes.append(
                f"{placed.poses.places[outside[0]]}: this pose is outside the region where the "
                f"basis is valid (as are {len(outside)} of {len(valid)}): too low, tilted, near "
                "or far. `valid` is false for them; use `simulate` for those."
            )
        arrays = {
            **variables.point_variables(variables.read_points(source)[rows]),
            **variables.pose_variables(placed.poses, placed.gaps),
            **variables.field_variable(len(valid), len(rows), _poses_per_task(len(rows))),
            "basis_point": constant_variable(
                rows, "point", "the zero-based row of the point in the basis"
            ),
            "valid": constant_variable(
                valid, "pose", "whether the basis was trained for such a pose"
            ),
        }
        if kept.weights is not None:
            description = "how much the point counts in the region; the sum is one"
            arrays["weight"] = constant_variable(kept.weights, "point", description)
        attributes = {} if kept.moved is None else {"snap_moved_mm": kept.moved / MM}
        return Layout({"points": len(rows), "poses": len(valid)}, arrays, attributes, notes)

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List a task for each file of poses."""
        seconds = _POSE_SECONDS + _POINT_SECONDS * sizes["points"]
        parts = blocks(sizes["poses"], _poses_per_task(sizes["points"]))
        return [
            Task(_sweep, index, seconds=seconds * (rows.stop - rows.start))
            for index, rows in enumerate(parts)
        ]

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the modes and of one task's fields."""
        field = VECTOR_BYTES * sizes["points"]
        block = field * min(sizes["poses"], _poses_per_task(sizes["points"]))
        memory = WORKER_MEMORY + field * DEFAULT_RANK + 3 * block
        return Footprint(memory, field * sizes["poses"], setup_seconds=2)

    def _site_finder(self, source: Store) -> SiteFinder:
        """Return a finder that reads the head only if the poses need more than cap and scalp."""

        def anatomy() -> Anatomy:
            return resident_subject(head_behind(source), cap=self.cap, warp=self.warp).anatomy

        t1 = recorded_head(source).folder_file("t1")
        return SiteFinder(
            cap=self.cap.path if self.cap else None,
            measure=lambda: anatomy().scalp_system(),
            scalp=lambda: stored_scalp(source),
            mni=lambda: anatomy().mni(),
            t1=t1.path if t1 else None,
        )


def _poses_per_task(point_count: int) -> int:
    """Return the largest power of two whose fields fit one file."""
    fitting = _FILE_BYTES // (VECTOR_BYTES * point_count)
    return min(_MOST_POSES, 1 << max(0, fitting.bit_length() - 1))


def _sweep(job: SweepJob, store: Store, index: int) -> None:
    def read_basis() -> tuple[Currents, Floats]:
        source = job.basis.open("basis")
        return basis.read_currents(source), basis.read_modes(source, store.read("basis_point"))

    job.check_inputs(store, "coil", "basis")
    currents, modes = in_place_of_solver(store.key, read_basis)
    rows = blocks(store.sizes["poses"], _poses_per_task(store.sizes["points"]))[index]
    matrices, didt = variables.read_poses(store, rows)
    store.write("E", swept_fields(currents, modes, resident_coil(job.coil), matrices, didt), rows)
