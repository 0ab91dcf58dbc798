"""A head's basis, and sweeps from it, in stores."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from hpcfield.api.arguments import job_arguments
from hpcfield.api.common import ClusterLike, Conductivities, PathLike, finished_store, run_job
from hpcfield.jobs.basis_methods import basis_job
from hpcfield.jobs.provenance import head_behind, recorded_head
from hpcfield.jobs.sweep import SweepJob
from hpcfield.model.poses import warp_for
from hpcfield.model.region_arguments import region_table
from hpcfield.model.selection import Selection
from hpcfield.options.bases import BasisOptions, PointRegion
from hpcfield.options.heads import SolverOptions
from hpcfield.options.regions import RegistrationChoice

if TYPE_CHECKING:
    import xarray

_SOLVER = SolverOptions.defaults()
_BASIS = BasisOptions.defaults()
_REGION = PointRegion.defaults()
_REGISTRATION = RegistrationChoice.defaults()


def basis(
    head: Any,
    *,
    out: PathLike,
    method: str = _BASIS.method,
    rank: int | None = None,
    tolerance: float | None = _BASIS.tolerance,
    training: str = _BASIS.training,
    dipoles: int = _BASIS.dipoles,
    seed: int = _BASIS.seed,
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
    """Compute a head's basis, from which `sweep` gives the field of any coil without a solve.

    Parameters
    ----------
    head : str, path or nibabel image
        A .msh file, a SimNIBS folder, a volume of tissue labels, a .toml file of surfaces, or a
        built-in head such as "fsaverage", "sphere" or "phantom-1".
    out : path
        The Zarr store to write. If it is unfinished, the call resumes it. Arguments that are
        objects in memory are saved in the folder `<out>.inputs`.
    method : str
        "modes" is trained on the fields of random sources. "msp" starts from dipoles all over the
        scalp.
    rank : int, optional
        The number of modes; with a tolerance, the most that are kept. `hpcfield basis --help` gives
        the defaults.
    tolerance : float, optional
        Keep the fewest modes whose mean relative error is within this.
    training : str
        What the method "modes" is trained on: random "coils" or white "noise".
    dipoles : int
        The number of dipoles that the method "msp" starts from.
    seed : int
        The seed of all random choices.
    points : array, DataFrame, path or str, optional
        Where the field is wanted: positions in mm, shape (n, 3); a table of x_mm, y_mm and z_mm; or
        a part of the head, such as "elements" or "inside:1+2". The default is the central surface
        of the SimNIBS folder, or else even samples of grey matter.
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
        The store, read lazily. `attrs["findings"]` has the rank, and the mean and the worst
        relative error for coils and poses that the basis has not seen.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    ComputeError
        If the work fails. What is finished is kept.
    """
    with job_arguments(out, trust) as given:
        source = given.head(head, conductivities, anisotropy, tensor)
        job = basis_job(
            out=given.out,
            head=source,
            method=method,
            rank=rank,
            tolerance=tolerance,
            training=training,
            dipoles=dipoles,
            seed=seed,
            points=given.points(points, source),
            solver=solver,
            solver_options=solver_options,
        )
        return run_job(job, cluster, progress, given.trust)


def sweep(
    basis: PathLike,
    *,
    coil: Any,
    poses: Any,
    out: PathLike,
    cap: Any = None,
    points: Any = None,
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
    trust: Sequence[str] = (),
    cluster: ClusterLike = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Compute the field of a coil at each pose from a basis, without a solve.

    Parameters
    ----------
    basis : path
        The store that `basis` wrote.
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
    points : array, DataFrame or path, optional
        Some of the basis's points, in mm. By default all are taken.
    target_mm : array, shape (3,), optional
        Keep only the basis's points near this position, in mm.
    roi_radius_mm : float
        The radius round `target_mm` in mm.
    space : str
        The space of the region: "subject", "mni", "fsaverage" or "fs_lr".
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
        The labels of that atlas that make the region, by number or name.
    sphere : sequence of path
        The spheres of a surface file's mesh, registered to fsaverage. "fs_lr" needs them.
    snap : str, optional
        Move the centre to the nearest "cortex", or to the nearest "crown" of a gyrus.
    on : str
        Keep the region's points in the "volume", or those nearest to its mid-cortical "surface".
    union : list of mapping
        Shapes that are added to the region. Each has the keys of a region in a study file, such
        as `centre_mm` and `radius_mm`, or `mask` and `labels`.
    intersection : list of mapping
        Shapes to which the region is limited, after `union`.
    difference : list of mapping
        Shapes that are removed, after `union` and `intersection`.
    largest_cluster : mapping, optional
        In place of all that, take a sphere round the largest cluster of a map within it. The keys
        are the map's `file` and wanted `sign`, and optionally its `space`, the `percent` of the
        wanted values that count, and `radius_mm`.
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
        The store, read lazily. `E` (pose, point, xyz) is in V/m, and `valid` is false for the poses
        outside the region that the basis was trained for. With any region but a plain sphere in the
        head's frame, `weight` says how much each point counts in it.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    ComputeError
        If the work fails. What is finished is kept.
    """
    source = finished_store(basis, "basis")
    with job_arguments(out, trust) as given:
        store = source.open("basis")
        head = recorded_head(store)
        pose_file = given.poses(poses)
        keys = {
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
        }
        chosen = given.registration(lambda: head_behind(store), warp, registration)
        table = region_table(PointRegion, keys, given.image_path)
        selection = Selection.of(table, given.listed_points(points), chosen)
        chosen.refuse_unused(selection.region, space)
        job = SweepJob.checked(
            out=given.out,
            basis=source,
            cap=given.table(cap, "cap") or head.folder_file("cap"),
            coil=given.coil(coil),
            poses=pose_file,
            warp=warp_for(pose_file, head.folder_file("warp")),
            **selection.values_of(Selection),
        )
        return run_job(job, cluster, progress, given.trust)
