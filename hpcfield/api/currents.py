"""Currents through electrodes, their magnetic fields, and lead fields."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcfield.api.arguments import job_arguments
from hpcfield.api.common import ClusterLike, Conductivities, PathLike, as_file_path, run_job
from hpcfield.jobs.leadfield import LeadFieldJob
from hpcfield.jobs.tes import TesJob
from hpcfield.model.montages import MontageInput
from hpcfield.options.currents import Montages
from hpcfield.options.heads import SolverOptions

if TYPE_CHECKING:
    import xarray

_SOLVER = SolverOptions.defaults()


def tes(
    head: Any,
    *,
    montage: PathLike | Mapping[str, Any],
    out: PathLike,
    voxel_mm: float | None = None,
    like: Any = None,
    cap: Any = None,
    points: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    conductivities: Conductivities = None,
    anisotropy: str | None = None,
    tensor: Any = None,
    trust: Sequence[str] = (),
    cluster: ClusterLike = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Pass currents through pads on the scalp, and solve for the potential, E and J.

    Parameters
    ----------
    head : str, path or nibabel image
        A .msh file, a SimNIBS folder, a volume of tissue labels, a .toml file of surfaces, or a
        built-in head such as "fsaverage", "sphere" or "phantom-1".
    montage : path or mapping
        A TOML file of electrodes and montages, or its tables.
    out : path
        The Zarr store to write. If it is unfinished, the call resumes it. Arguments that are
        objects in memory are saved in the folder `<out>.inputs`.
    voxel_mm : float, optional
        The size in mm of the voxels on which J and Bz are given. By default no image is made.
    like : path or nibabel image, optional
        In place of `voxel_mm`, an image on whose grid J and Bz are given.
    cap : path or DataFrame, optional
        Positions of electrodes and landmarks in mm; by default those of the head's SimNIBS folder.
        Electrodes that it lacks are measured on the scalp.
    points : array, DataFrame, path or str, optional
        Where the field is wanted: positions in mm, shape (n, 3); a table of x_mm, y_mm and z_mm; or
        a part of the head, such as "elements" or "inside:1+2". The default is the central surface
        of the SimNIBS folder, or else even samples of grey matter.
    solver_options : mapping, optional
        The solver's options, such as ``{"tolerance": 1e-4}``.
    conductivities : mapping, optional
        Conductivities in S/m by tag or tissue name, where they are not the defaults.
    anisotropy : str, optional
        How diffusion tensors become conductivities: "vn" (volume-normalised), "dir" (direct) or
        "mc" (mean conductivity). By default all tissues are isotropic.
    tensor : path or nibabel image, optional
        The diffusion tensors; by default those of the head's SimNIBS folder.
    trust : sequence of str
        The checks of plausibility whose warnings you accept: "tissues", "coil", "poses", "cap",
        "warp" or "region".
    cluster : path or mapping, optional
        A cluster file, or its keys as in ``{"workers": 2, "threads": 1}``. By default the work runs
        on this machine.
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    xarray.Dataset
        The store, read lazily. For each montage it has `V` in V, `E` in V/m and `J` in A/m² at the
        points. With a grid it also has `Bz` in T, and holds NIfTI files of that and of J.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    ComputeError
        If the work fails. What is finished is kept.
    """
    if isinstance(montage, Mapping):
        montages = MontageInput.of(Montages.checked(**montage), Path())
    else:
        file = as_file_path(montage, "montage")
        montages = MontageInput.of(Montages.read(file), file.parent)
    with job_arguments(out, trust) as given:
        source = given.head(head, conductivities, anisotropy, tensor)
        job = TesJob.checked(
            out=given.out,
            head=source,
            montage=montages,
            voxel_mm=voxel_mm,
            like=given.image(like, "like"),
            cap=given.table(cap, "cap") or source.folder_file("cap"),
            points=given.points(points, source),
            solver_options=solver_options,
        )
        return run_job(job, cluster, progress, given.trust)


def leadfield(
    head: Any,
    *,
    out: PathLike,
    meg: Any = None,
    cap: Any = None,
    points: Any = None,
    solver: str = _SOLVER.solver,
    solver_options: Mapping[str, Any] | None = None,
    conductivities: Conductivities = None,
    anisotropy: str | None = None,
    tensor: Any = None,
    trust: Sequence[str] = (),
    cluster: ClusterLike = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Compute the EEG or MEG signal of a current dipole at each point.

    Parameters
    ----------
    head : str, path or nibabel image
        A .msh file, a SimNIBS folder, a volume of tissue labels, a .toml file of surfaces, or a
        built-in head such as "fsaverage", "sphere" or "phantom-1".
    out : path
        The Zarr store to write. If it is unfinished, the call resumes it. Arguments that are
        objects in memory are saved in the folder `<out>.inputs`.
    meg : path or DataFrame, optional
        A table of MEG sensors. Without it, the lead field is that of EEG.
    cap : path or DataFrame, optional
        The EEG electrodes; by default those of the head's SimNIBS folder, or else of the 10-10
        system.
    points : array, DataFrame, path or str, optional
        Where the dipoles lie: positions in mm, shape (n, 3); a table of x_mm, y_mm and z_mm; or a
        part of the head, such as "elements" or "inside:1+2". The default is the central surface of
        the SimNIBS folder, or else even samples of grey matter.
    solver : str
        The solver: "fem" or "fem2" for finite elements of first or second order, "petsc" for "fem"
        through PETSc, "bem" for boundary elements, or "lu" for the direct solver.
    solver_options : mapping, optional
        The solver's options, such as ``{"tolerance": 1e-4}``.
    conductivities : mapping, optional
        Conductivities in S/m by tag or tissue name, where they are not the defaults.
    anisotropy : str, optional
        How diffusion tensors become conductivities: "vn" (volume-normalised), "dir" (direct) or
        "mc" (mean conductivity). By default all tissues are isotropic.
    tensor : path or nibabel image, optional
        The diffusion tensors; by default those of the head's SimNIBS folder.
    trust : sequence of str
        The checks of plausibility whose warnings you accept: "tissues", "coil", "poses", "cap",
        "warp" or "region".
    cluster : path or mapping, optional
        A cluster file, or its keys as in ``{"workers": 2, "threads": 1}``. By default the work runs
        on this machine.
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    xarray.Dataset
        The store, read lazily. `gain` (sensor, point, xyz) is the signal of a dipole of 1 A·m: in T
        for MEG, and for EEG in V against the mean of all electrodes.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    ComputeError
        If the work fails. What is finished is kept.
    """
    with job_arguments(out, trust) as given:
        source = given.head(head, conductivities, anisotropy, tensor)
        electrodes = given.table(cap, "cap")
        if meg is None:
            electrodes = electrodes or source.folder_file("cap")
        job = LeadFieldJob.checked(
            out=given.out,
            head=source,
            meg=given.table(meg, "meg"),
            cap=electrodes,
            points=given.points(points, source),
            solver=solver,
            solver_options=solver_options,
        )
        return run_job(job, cluster, progress, given.trust)
