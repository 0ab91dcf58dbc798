"""Currents through electrodes, their magnetic fields, and lead fields."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcfield.api.common import (
    ClusterLike,
    Conductivities,
    PathLike,
    computed,
    head_input,
    output,
)
from hpcfield.batch.inputs import FileInput
from hpcfield.batch.jobs.leadfield import LeadFieldJob
from hpcfield.batch.jobs.tes import TesJob
from hpcfield.batch.montages import MontageInput, Montages
from hpcfield.batch.surface_points import points_input

if TYPE_CHECKING:
    import xarray


def tes(
    head: PathLike,
    *,
    montage: PathLike | Mapping[str, Any],
    out: PathLike,
    voxel_mm: float | None = None,
    like: PathLike | None = None,
    cap: PathLike | None = None,
    points: PathLike | None = None,
    solver_options: Mapping[str, Any] | None = None,
    conductivities: Conductivities = None,
    anisotropy: str | None = None,
    tensor: PathLike | None = None,
    cluster: ClusterLike = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Pass currents through pads on the scalp: `V`, `E` and `J` at points, for each montage.

    `montage` is a TOML file of electrodes and montages, or its tables. With `voxel_mm`, or on the
    grid of an image `like`, the store also gets `Bz`, and NIfTI files of it and of J.
    """
    given = head_input(head, out, conductivities, anisotropy, tensor)
    if isinstance(montage, Mapping):
        montages = MontageInput.of(Montages.checked(**montage), Path())
    else:
        montages = MontageInput.of(Montages.read(Path(montage)), Path(montage).parent)
    job = TesJob.checked(
        head=given,
        montage=montages,
        voxel_mm=voxel_mm,
        like=FileInput.of(like),
        cap=given.beside("cap", cap),
        points=points_input(points, given),
        solver_options=solver_options,
        out=output(out),
    )
    return computed(job, cluster, progress)


def leadfield(
    head: PathLike,
    *,
    out: PathLike,
    meg: PathLike | None = None,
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
    """The `gain`, (sensor, point, xyz): each sensor's signal for a dipole of 1 A·m at each point.

    With `meg`, a table of sensors, it is in T. Otherwise it is EEG in V against the average, for
    the electrodes of `cap`, of the head's SimNIBS folder, or else of the 10-10 system.
    """
    given = head_input(head, out, conductivities, anisotropy, tensor)
    job = LeadFieldJob.checked(
        head=given,
        meg=FileInput.of(meg),
        cap=FileInput.of(cap) if meg else given.beside("cap", cap),
        points=points_input(points, given),
        solver=solver,
        solver_options=solver_options,
        out=output(out),
    )
    return computed(job, cluster, progress)
