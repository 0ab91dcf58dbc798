"""The best pose for a target, in a store."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from hpcfield.api.arguments import job_arguments
from hpcfield.api.common import (
    ClusterLike,
    Conductivities,
    PathLike,
    run_job,
)
from hpcfield.engine.inputs import StoreInput
from hpcfield.jobs.optimize import OptimizeJob
from hpcfield.jobs.provenance import head_behind
from hpcfield.model.goals import GoalInput
from hpcfield.model.heads import HeadInput
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.heads import SolverOptions
from hpcfield.options.regions import RegionTable, RegistrationChoice
from hpcfield.options.search import SearchOptions

if TYPE_CHECKING:
    import xarray

_ACCURACY = AccuracyOptions.defaults()
_SOLVER = SolverOptions.defaults()
_REGION = RegionTable.defaults()
_REGISTRATION = RegistrationChoice.defaults()
_SEARCH = SearchOptions.defaults()


def optimize(
    head: Any,
    *,
    coil: Any,
    out: PathLike,
    target_mm: ArrayLike | None = None,
    roi_radius_mm: float = _REGION.radius_mm,
    space: str = "subject",
    warp: Any = None,
    registration: str = _REGISTRATION.registration,
    mask: Any = None,
    labels: Sequence[int | str] = _REGION.labels,
    sphere: Sequence[PathLike] = (),
    snap: str | None = None,
    on: str = _REGION.on,
    union: Sequence[Mapping[str, Any]] = (),
    intersection: Sequence[Mapping[str, Any]] = (),
    difference: Sequence[Mapping[str, Any]] = (),
    largest_cluster: Mapping[str, Any] | None = None,
    objective: str | None = None,
    direction: ArrayLike | str | None = None,
    avoid: Sequence[Mapping[str, Any]] = (),
    map: Mapping[str, Any] | None = None,
    networks: Any = None,
    search_radius_mm: float = _SEARCH.search_radius_mm,
    step_mm: float = _SEARCH.step_mm,
    step_deg: float = _SEARCH.step_deg,
    distance_mm: float = _SEARCH.distance_mm,
    hair_mm: float = _SEARCH.hair_mm,
    handle_deg: Sequence[float] | None = _SEARCH.handle_deg,
    clearance: str = _SEARCH.clearance,
    normal_radius_mm: float = _SEARCH.normal_radius_mm,
    tolerance: float = _SEARCH.tolerance,
    wanted_v_per_m: float = _SEARCH.wanted_v_per_m,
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
    """Map the field in a target over the coil's positions and angles, and find the best pose.

    `Subject.optimize` does the same in memory.

    Parameters
    ----------
    head : str, path or nibabel image
        Any head that `simulate` takes, or the store of a basis. From a basis nothing is solved;
        "mean-magnitude", hot spots and `avoid` need one.
    coil : Coil, str or path
        The coil, or anything that `Coil.load` takes.
    out : path
        The Zarr store to write. If it is unfinished, the call resumes it. Arguments that are
        objects in memory are saved in the folder `<out>.inputs`.
    target_mm : array, shape (3,), optional
        The centre in mm of a sphere, whose grey matter is the target.
    roi_radius_mm : float
        The radius of that sphere in mm.
    space : str
        The space of the regions and of the direction: "subject", "mni", "fsaverage" or "fs_lr".
    warp : path or nibabel image, optional
        SimNIBS's MNI2Conform_nonl, which carries MNI space to the head; by default that of the
        head's SimNIBS folder.
    registration : str
        How the MNI template is fitted to a head without a warp. "deformable" follows the gyri, and
        is kept in a store beside `out`; "affine" is approximate.
    mask : path, pair of paths or nibabel image, optional
        In place of the sphere, a mask, weights or an atlas: a volume, or an .annot, .label,
        per-vertex, GIFTI or CIFTI file, or one such file for each hemisphere.
    labels : sequence of int or str
        The labels of that atlas that make the target, by number or name.
    sphere : sequence of path
        The spheres of a surface file's mesh, registered to fsaverage. "fs_lr" needs them.
    snap : str, optional
        Move the centre to the nearest "cortex", or to the nearest "crown" of a gyrus.
    on : str
        Measure in the "volume" of grey matter, or on the mid-cortical "surface".
    union : list of mapping
        Shapes that are added to the target. Each has the keys of a region in a study file, such
        as `centre_mm` and `radius_mm`, or `mask` and `labels`.
    intersection : list of mapping
        Shapes to which the target is limited, after `union`.
    difference : list of mapping
        Shapes that are removed, after `union` and `intersection`.
    largest_cluster : mapping, optional
        Aim at the largest cluster of a map within that region. It has the keys of `map`, and
        may have the `percent` of the wanted values that count, and the target's `radius_mm`.
    objective : str, optional
        What is maximised: "magnitude" (of the mean field), "direction", "normal" or
        "mean-magnitude"; or a score of the hot spot, which is "network", "map" or "focality".
        By default it is "direction" or "map" if one is given, or else "magnitude".
    direction : array of shape (3,) or str, optional
        The wanted component of the field, with its sign; or "across-sulcus", which points
        into the nearest sulcal wall.
    avoid : list of mapping
        Regions whose mean magnitude is subtracted. Each has `centre_mm` and `radius_mm`, or `mask`
        and `labels`, and may have a `weight`.
    map : mapping, optional
        A signed map: its `file`, or one for each hemisphere; the wanted `sign`, "positive" or
        "negative"; and its `space` and `sphere`, if those are not the target's.
    networks : path, pair of paths, nibabel image or mapping, optional
        An atlas in whose networks the hot spot's shares are given. A mapping has its `file`,
        `space` and `sphere`.
    search_radius_mm : float
        How far the search reaches along the scalp from above the target, in mm.
    step_mm : float
        The step between positions in mm.
    step_deg : float
        The step between handle angles in degrees.
    distance_mm : float
        The distance from the hair to the coil's origin in mm.
    hair_mm : float
        The thickness of the hair in mm, which the whole coil must clear.
    handle_deg : (float, float), optional
        The allowed angles in degrees, counter-clockwise from the first. By default all are.
    clearance : str
        What happens if the coil would touch the head: "lift" moves it away along its axis, and
        "reject" excludes the pose.
    normal_radius_mm : float
        The radius in mm over which the scalp's normals are averaged.
    tolerance : float
        The error that is allowed in the map of the objective, relative to its maximum.
    wanted_v_per_m : float
        The field in V/m for which the dose is given.
    solver : str
        The solver: "fem" or "fem2" for finite elements of first or second order, "petsc" for "fem"
        through PETSc, "bem" for boundary elements, or "lu" for the direct solver.
    solver_options : mapping, optional
        The solver's options, such as ``{"tolerance": 1e-4}``.
    accuracy : float, optional
        Refine the head round the target until the estimated relative error is within this, as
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
        The store, read lazily. `value` (position, angle_deg) is in V/m at 1 A/µs, and
        `attrs["findings"]` has the best pose, its numerical error and its dose. The store also
        holds that pose as best.csv.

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
        chosen = given.registration(lambda: _head_of(source), warp, registration)
        goal = GoalInput.from_arguments(
            {
                "centre_mm": target_mm,
                "radius_mm": roi_radius_mm,
                "space": space,
                "mask": mask,
                "labels": labels,
                "sphere": sphere,
                "snap": snap,
                "on": on,
                "union": union,
                "intersection": intersection,
                "difference": difference,
                "largest_cluster": largest_cluster,
            },
            avoid,
            chosen,
            given.image_path,
            objective=objective,
            direction=direction,
            map=map,
            networks=networks,
        )
        chosen.refuse_unused(goal, space)
        job = OptimizeJob.checked(
            out=given.out,
            head=source if isinstance(source, HeadInput) else None,
            basis=source if isinstance(source, StoreInput) else None,
            coil=given.coil(coil),
            goal=goal,
            search_radius_mm=search_radius_mm,
            step_mm=step_mm,
            step_deg=step_deg,
            distance_mm=distance_mm,
            hair_mm=hair_mm,
            handle_deg=handle_deg,
            clearance=clearance,
            normal_radius_mm=normal_radius_mm,
            tolerance=tolerance,
            wanted_v_per_m=wanted_v_per_m,
            solver=solver,
            solver_options=solver_options,
            accuracy=accuracy,
            refinement_gb=refinement_gb,
            estimate_error=estimate_error,
        )
        return run_job(job, cluster, progress, given.trust)


def _head_of(source: HeadInput | StoreInput) -> HeadInput:
    return head_behind(source.open("basis")) if isinstance(source, StoreInput) else source
