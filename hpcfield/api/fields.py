"""Fields of one head: direct solves, a basis, and sweeps from it.

Each function fills the store `out` and returns it as a lazy `xarray.Dataset`. Calling it again
resumes. `cluster` is a cluster file, or its keys as in {"workers": 2, "threads": 1}.
"""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hpcfield.api.common import (
    ClusterLike,
    Conductivities,
    PathLike,
    computed,
    finished_store,
    head_input,
    output,
)
from hpcfield.batch.heads import HeadInput
from hpcfield.batch.inputs import CoilInput, FileInput
from hpcfield.batch.jobs.kinds import basis_job
from hpcfield.batch.jobs.simulate import SimulateJob
from hpcfield.batch.jobs.sweep import SweepJob
from hpcfield.batch.surface_points import points_input

if TYPE_CHECKING:
    import xarray


def simulate(
    head: PathLike,
    *,
    coil: PathLike,
    poses: PathLike,
    out: PathLike,
    cap: PathLike | None = None,
    points: PathLike | None = None,
    solver: str = "fem",
    solver_options: Mapping[str, Any] | None = None,
    conductivities: Conductivities = None,
    anisotropy: str | None = None,
    tensor: PathLike | None = None,
    cluster: ClusterLike = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Solve for the field `E`, (pose, point, xyz) in V/m, of a coil at each pose of a table.

    `conductivities` maps tags or tissue names to S/m, where they are not the defaults. With an
    `anisotropy` of "vn", "dir" or "mc", the brain's follow the diffusion `tensor` file. Without
    `points`, the field is given on the central surface, or else at 200,000 points in grey matter.
    Electrodes that poses name are those of `cap`, or else are measured on the scalp. Tensor,
    surface and cap default to those of the head's SimNIBS folder.
    """
    given = head_input(head, out, conductivities, anisotropy, tensor)
    job = SimulateJob.checked(
        head=given,
        cap=given.beside("cap", cap),
        coil=CoilInput.of(os.fspath(coil)),
        poses=FileInput.of(poses),
        points=points_input(points, given),
        solver=solver,
        solver_options=solver_options,
        out=output(out),
    )
    return computed(job, cluster, progress)


def basis(
    head: PathLike,
    *,
    out: PathLike,
    method: str = "modes",
    rank: int | None = None,
    tolerance: float | None = None,
    training: str = "coils",
    dipoles: int = 3000,
    seed: int = 0,
    points: PathLike | None = None,
    solver: str = "fem",
    solver_options: Mapping[str, Any] | None = None,
    conductivities: Conductivities = None,
    anisotropy: str | None = None,
    tensor: PathLike | None = None,
    cluster: ClusterLike = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Compute a head's basis, from which `sweep` gives the field of any coil without a solve.

    It has `rank` modes, by default 256. With a `tolerance` it has the fewest whose mean relative
    error is within that, up to `rank`, by default 384. The `method` "modes" is trained on random
    "coils" or on white "noise"; "msp" starts from a number of `dipoles` over the scalp.
    """
    given = head_input(head, out, conductivities, anisotropy, tensor)
    job = basis_job(
        head=given,
        method=method,
        rank=rank,
        tolerance=tolerance,
        training=training,
        dipoles=dipoles,
        seed=seed,
        points=points_input(points, given),
        solver=solver,
        solver_options=solver_options,
        out=output(out),
    )
    return computed(job, cluster, progress)


def sweep(
    basis: PathLike,
    *,
    coil: PathLike,
    poses: PathLike,
    out: PathLike,
    cap: PathLike | None = None,
    points: PathLike | None = None,
    target_mm: Sequence[float] | None = None,
    roi_radius_mm: float = 5.0,
    cluster: ClusterLike = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """The field `E`, (pose, point, xyz) in V/m, of a coil at each pose, from a basis.

    `points`, or a sphere round `target_mm`, selects among the basis's points. `valid` is false
    for poses outside the region that the basis was trained for.
    """
    source = finished_store(basis, "basis")
    job = SweepJob.checked(
        basis=source,
        cap=HeadInput.checked(**source.open("basis").attributes["job"]["head"]).beside("cap", cap),
        coil=CoilInput.of(os.fspath(coil)),
        poses=FileInput.of(poses),
        points=FileInput.of(points),
        centre_mm=target_mm,
        radius_mm=roi_radius_mm,
        out=output(out),
    )
    return computed(job, cluster, progress)
