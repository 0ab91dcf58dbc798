"""The field of one head by a solve for each pose, in a store."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hpcfield.api.arguments import job_arguments
from hpcfield.api.common import ClusterLike, Conductivities, PathLike, run_job
from hpcfield.jobs.simulate import SimulateJob
from hpcfield.model.poses import warp_for
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.heads import SolverOptions

if TYPE_CHECKING:
    import xarray

_ACCURACY = AccuracyOptions.defaults()
_SOLVER = SolverOptions.defaults()


def simulate(
    head: Any,
    *,
    coil: Any,
    poses: Any,
    out: PathLike,
    cap: Any = None,
    points: Any = None,
    solver: str = _SOLVER.solver,
    solver_options: Mapping[str, Any] | None = None,
    accuracy: float | None = _ACCURACY.accuracy,
    refinement_gb: float = _ACCURACY.refinement_gb,
    estimate_error: bool = _ACCURACY.estimate_error,
    conductivities: Conductivities = None,
    anisotropy: str | None = None,
    tensor: Any = None,
    trust: Sequence[str] = (),
    cluster: ClusterLike = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Solve for the electric field of a coil at each pose, into a store.

    `Subject.simulate` does the same in memory.

    Parameters
    ----------
    head : str, path or nibabel image
        A .msh file, a SimNIBS folder, a volume of tissue labels, a .toml file of surfaces, or a
        built-in head such as "fsaverage", "sphere" or "phantom-1".
    coil : Coil, str or path
        The coil, or anything that `Coil.load` takes.
    poses : Poses, array, DataFrame or path
        Matrices in mm, shape (4, 4) or (n, 4, 4), which are taken at 1 A/µs; what `Subject.place`
        returned; a poses table; or a navigator's file.
    out : path
        The Zarr store to write. If it is unfinished, the call resumes it. Arguments that are
        objects in memory are saved in the folder `<out>.inputs`.
    cap : path or DataFrame, optional
        Positions of electrodes and landmarks in mm; by default those of the head's SimNIBS folder.
        Electrodes that it lacks are measured on the scalp.
    points : array, DataFrame, path or str, optional
        Where the field is wanted: positions in mm, shape (n, 3); a table of x_mm, y_mm and z_mm; or
        a part of the head, such as "elements" or "inside:1+2". The default is the central surface
        of the SimNIBS folder, or else even samples of grey matter.
    solver : str
        The solver: "fem" or "fem2" for finite elements of first or second order, "petsc" for "fem"
        through PETSc, "bem" for boundary elements, or "lu" for the direct solver.
    solver_options : mapping, optional
        The solver's options, such as ``{"tolerance": 1e-4}``.
    accuracy : float, optional
        Refine the head round the points until the estimated relative error is within this, as
        in 0.02 for 2 %. By default the mesh is solved as it is.
    refinement_gb : float
        The memory in GB that refinement may take. If it needs more, it stops, and a warning gives
        the error that was reached.
    estimate_error : bool
        Whether to estimate the numerical error when no accuracy is given.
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
        The store, read lazily. `E` (pose, point, xyz) is in V/m. `error` (pose) is its estimated
        numerical error; without an accuracy, only the first sixteen poses have one.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    ComputeError
        If the work fails. What is finished is kept.
    """
    with job_arguments(out, trust) as given:
        source = given.head(head, conductivities, anisotropy, tensor)
        pose_file = given.poses(poses)
        job = SimulateJob.checked(
            out=given.out,
            head=source,
            cap=given.table(cap, "cap") or source.folder_file("cap"),
            coil=given.coil(coil),
            poses=pose_file,
            warp=warp_for(pose_file, source.folder_file("warp")),
            points=given.points(points, source),
            solver=solver,
            solver_options=solver_options,
            accuracy=accuracy,
            refinement_gb=refinement_gb,
            estimate_error=estimate_error,
        )
        return run_job(job, cluster, progress, given.trust)
