"""The best poses for a whole atlas, and motor maps, in stores."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hpcfield.api.arguments import job_arguments
from hpcfield.api.common import ClusterLike, Conductivities, PathLike, finished_store, run_job
from hpcfield.engine.inputs import StoreInput
from hpcfield.jobs.atlas import AtlasJob
from hpcfield.jobs.motor_map import MotorMapJob
from hpcfield.jobs.provenance import head_behind
from hpcfield.model.atlases import AtlasInput
from hpcfield.model.frames import Landmarks, Registration
from hpcfield.model.region_arguments import map_file
from hpcfield.model.responses import Session
from hpcfield.options.atlas import AtlasOptions
from hpcfield.options.heads import SolverOptions
from hpcfield.options.motor_map import MotorMapOptions
from hpcfield.options.regions import RegistrationChoice

if TYPE_CHECKING:
    import xarray

_ATLAS = AtlasOptions.defaults()
_MOTOR = MotorMapOptions.defaults()
_REGISTRATION = RegistrationChoice.defaults()
_SOLVER = SolverOptions.defaults()


def atlas(
    basis: PathLike,
    *,
    coil: Any,
    parcels: Any,
    out: PathLike,
    space: str = "subject",
    sphere: Sequence[PathLike] = (),
    step_mm: float = _ATLAS.step_mm,
    step_deg: float = _ATLAS.step_deg,
    distance_mm: float = _ATLAS.distance_mm,
    hair_mm: float = _ATLAS.hair_mm,
    handle_deg: Sequence[float] | None = _ATLAS.handle_deg,
    clearance: str = _ATLAS.clearance,
    wanted_v_per_m: float = _ATLAS.wanted_v_per_m,
    cap: Any = None,
    warp: Any = None,
    registration: str = _REGISTRATION.registration,
    trust: Sequence[str] = (),
    cluster: ClusterLike = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Find the best pose and its dose for every parcel of an atlas, over the whole scalp.

    `Subject.atlas` does the same in memory.

    Parameters
    ----------
    basis : path
        The store of a basis of the whole cortex. Its head must still be there.
    coil : Coil, str or path
        The coil, or anything that `Coil.load` takes.
    parcels : path, pair of paths or nibabel image
        The atlas: a volume of labels, or an .annot, GIFTI or CIFTI file, or one such file for
        each hemisphere.
    out : path
        The Zarr store to write. If it is unfinished, the call resumes it.
    space : str
        The space of the atlas: "subject", "mni", "fsaverage" or "fs_lr".
    sphere : sequence of path
        The spheres of a surface file's mesh, registered to fsaverage. "fs_lr" needs them.
    step_mm : float
        The step between positions in mm, on a round head of the usual size.
    step_deg : float
        The step between handle angles in degrees.
    distance_mm : float
        The distance from the hair to the coil's origin in mm.
    hair_mm : float
        The thickness of the hair in mm, which the whole coil must clear.
    handle_deg : (float, float), optional
        The allowed angles from the midline in degrees, counter-clockwise from the first.
    clearance : str
        What happens if the coil would touch the head: "lift" moves it away along its axis, and
        "reject" excludes the pose.
    wanted_v_per_m : float
        The field in V/m for which the doses are given.
    cap : path or DataFrame, optional
        The landmarks of the scalp coordinates; by default those of the head's SimNIBS folder, or
        else estimated ones.
    warp : path or nibabel image, optional
        SimNIBS's MNI2Conform_nonl, which carries MNI space to the head; by default that of the
        head's SimNIBS folder.
    registration : str
        How the MNI template is fitted to a head without a warp: "affine" or "deformable". A surface
        atlas implies the latter.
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
        The store, read lazily. `value` (position, parcel) is the magnitude of the mean field in V/m
        at 1 A/µs, and `attrs["findings"]` has each parcel's best pose, as has its best.csv.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    ComputeError
        If the work fails. What is finished is kept.
    """
    with job_arguments(out, trust) as given:
        source = finished_store(basis, "basis")
        head = head_behind(source.open("basis")).model_copy(update={"trust": given.trust})
        own_warp = given.image(warp, "warp") or head.folder_file("warp")
        chosen = given.registration(lambda: head, warp, registration)
        keys = {"file": parcels, "space": space, "sphere": sphere}
        job = AtlasJob.checked(
            out=given.out,
            head=head,
            basis=source,
            coil=given.coil(coil),
            atlas=AtlasInput.of(map_file(keys, "parcels", given.image_path), chosen),
            landmarks=Landmarks(
                registration=Registration(head=head, warp=own_warp),
                cap=given.table(cap, "cap") or head.folder_file("cap"),
            ),
            step_mm=step_mm,
            step_deg=step_deg,
            distance_mm=distance_mm,
            hair_mm=hair_mm,
            handle_deg=handle_deg,
            clearance=clearance,
            wanted_v_per_m=wanted_v_per_m,
        )
        return run_job(job, cluster, progress, given.trust)


def motor_map(
    head: Any,
    *,
    coil: Any,
    poses: Any,
    out: PathLike,
    meps: Any = None,
    channel: int | None = None,
    didt_a_per_us: float | None = None,
    percent_of_output: float | None = None,
    max_didt_a_per_us: float | None = None,
    scale: str = _MOTOR.scale,
    threshold_uv: float = _MOTOR.threshold_uv,
    resamples: int = _MOTOR.resamples,
    seed: int = _MOTOR.seed,
    hair_mm: float = _ATLAS.hair_mm,
    handle_deg: Sequence[float] | None = _ATLAS.handle_deg,
    cap: Any = None,
    solver: str = _SOLVER.solver,
    solver_options: Mapping[str, Any] | None = None,
    conductivities: Conductivities = None,
    anisotropy: str | None = None,
    tensor: Any = None,
    trust: Sequence[str] = (),
    cluster: ClusterLike = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Find the point of the cortex whose field explains the MEPs of a mapping session best.

    `Subject.motor_map` does the same in memory.

    Parameters
    ----------
    head : str, path or nibabel image
        Any head that `simulate` takes, whose mid-cortical surface is mapped; or the store of a
        basis, whose points are.
    coil : Coil, str or path
        The coil, or anything that `Coil.load` takes.
    poses : Poses, array, DataFrame, path or list of paths
        The pulses: a poses table, which may have the column mep_uv, or a navigator's files.
    out : path
        The Zarr store to write. If it is unfinished, the call resumes it.
    meps : array, DataFrame or path, optional
        An MEP in µV for each pulse, tracked or not, if the poses have none. A table has the
        column mep_uv.
    channel : int, optional
        The EMG channel, if a navigator's file has several.
    didt_a_per_us : float, optional
        The pulses' dI/dt in A/µs, if their files do not give it.
    percent_of_output : float, optional
        In place of `didt_a_per_us`, the stimulator's setting in per cent.
    max_didt_a_per_us : float, optional
        The dI/dt in A/µs at the stimulator's full output; by default that in the coil's file.
    scale : str
        The sigmoid is fitted to the MEPs' logarithm ("log"), or to the MEPs ("linear").
    threshold_uv : float
        The MEP in µV that defines the threshold.
    resamples : int
        The number of bootstrap resamples.
    seed : int
        The seed of all random choices.
    hair_mm : float
        For the best pose, the thickness of the hair in mm.
    handle_deg : (float, float), optional
        For the best pose, the allowed angles in degrees, counter-clockwise from the first.
    cap : path or DataFrame, optional
        Positions of electrodes and landmarks, for poses that name them.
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
        The store, read lazily, with `r_squared` (point). `attrs["findings"]` has the `hot_spot`
        with its interval and its threshold, and the `best` pose for it, which is also in best.csv.
        Both are None if the MEPs show no hot spot.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    ComputeError
        If the work fails. What is finished is kept.
    """
    with job_arguments(out, trust) as given:
        choice = SolverOptions.checked(solver=solver, solver_options=solver_options)
        source = given.head_or_basis(head, choice, conductivities, anisotropy, tensor)
        basis = None
        if isinstance(source, StoreInput):
            basis = source
            source = head_behind(basis.open("basis")).model_copy(update={"trust": given.trust})
        job = MotorMapJob.checked(
            out=given.out,
            head=source,
            basis=basis,
            coil=given.coil(coil),
            session=Session.of(poses, meps, given.on_disk),
            cap=given.table(cap, "cap") or source.folder_file("cap"),
            channel=channel,
            didt_a_per_us=didt_a_per_us,
            percent_of_output=percent_of_output,
            max_didt_a_per_us=max_didt_a_per_us,
            scale=scale,
            threshold_uv=threshold_uv,
            resamples=resamples,
            seed=seed,
            hair_mm=hair_mm,
            handle_deg=handle_deg,
            solver=solver,
            solver_options=solver_options,
        )
        return run_job(job, cluster, progress, given.trust)
