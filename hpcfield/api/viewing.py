"""The field of a coil that the user moves, live in a browser."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield.analysis.plausibility.coils import coil_doubts
from hpcfield.analysis.plausibility.doubts import judged, untrusted
from hpcfield.anatomy.scalp import Scalp
from hpcfield.api.common import PathLike, finished_store
from hpcfield.api.registration import ChosenRegistration
from hpcfield.api.viewer.live_field import LiveField
from hpcfield.api.viewer.server import ViewServer
from hpcfield.api.viewer.shapes import Canvas
from hpcfield.api.viewer.targets import Target
from hpcfield.api.viewer.tracker import Tracker, tracker_address
from hpcfield.errors import InputError, errors_at, warn_of
from hpcfield.formats.memory import image_file
from hpcfield.formats.sites import SiteFinder
from hpcfield.jobs.provenance import head_behind
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.coil import Coil, windings_of
from hpcfield.model.goals import GoalInput
from hpcfield.model.poses import checked_poses, poses_file
from hpcfield.model.region_arguments import listed_regions
from hpcfield.options.regions import RegionTable, RegistrationChoice, Shape
from hpcfield.options.search import SearchOptions
from hpcfield.options.trust import Trust
from hpcfield.options.viewer import ViewerOptions
from hpcfield.store import variables
from hpcfield.store.store import Store

_VIEWER = ViewerOptions.defaults()
_REGION = RegionTable.defaults()
_REGISTRATION = RegistrationChoice.defaults()
_SEARCH = SearchOptions.defaults()


def view(
    basis: PathLike,
    *,
    coil: Any,
    port: int = _VIEWER.port,
    didt_a_per_us: float | None = _VIEWER.didt_a_per_us,
    poses: Any = None,
    tracker: str | None = _VIEWER.tracker,
    device: str | None = _VIEWER.device,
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
    regions: Sequence[Mapping[str, Any]] = (),
    search_radius_mm: float = _SEARCH.search_radius_mm,
    distance_mm: float = _SEARCH.distance_mm,
    hair_mm: float = _SEARCH.hair_mm,
    image: Any = None,
    trust: Sequence[str] = (),
) -> None:
    """Serve a page that shows the field on the cortex while you move the coil, until interrupted.

    It prints the page's address on standard error. The server listens on 127.0.0.1 only, and
    refuses every request that lacks the token in that address. The page needs no internet.

    Parameters
    ----------
    basis : path
        The store of a basis, as `basis` writes it. If its head is gone or has changed, the basis's
        points are drawn in place of the cortex.
    coil : Coil, str or path
        The coil, or anything that `Coil.load` takes.
    port : int
        The TCP port to listen on. With 0, the system chooses one.
    didt_a_per_us : float, optional
        The intensity at the start, in A/µs. By default it is half of the stimulator's output, or 75
        if the coil's file does not state that.
    poses : Poses, array, DataFrame or path, optional
        Poses that the page offers in a list. The coil starts at the first.
    tracker : str, optional
        The address of an OpenIGTLink server, as in "127.0.0.1:18944". The coil follows its
        TRANSFORM messages, which lead from the coil's frame to the head's in mm.
    device : str, optional
        Follow only the transforms of this name. A tracker that sends several needs it.
    target_mm : array, shape (3,), optional
        The centre in mm of a sphere, whose grey matter is the target.
    roi_radius_mm : float
        The radius in mm of that sphere, and of one that you pick on the page.
    space : str
        The space of the regions: "subject", "mni", "fsaverage" or "fs_lr".
    warp : path or nibabel image, optional
        SimNIBS's MNI2Conform_nonl, which carries MNI space to the head; by default that of the
        head's SimNIBS folder.
    registration : str
        How the MNI template is fitted to a head without a warp. "deformable" follows the gyri;
        "affine" is approximate.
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
        Shapes to which the target is then limited.
    difference : list of mapping
        Shapes that are then removed.
    largest_cluster : mapping, optional
        In place of all that, take a sphere round the largest cluster of a map within it. The keys
        are the map's `file` and wanted `sign`, and optionally its `space`, the `percent` of the
        wanted values that count, and `radius_mm`.
    regions : list of mapping
        Further regions to measure. Each has a `name` and the keys of a region in a study file.
        Those that name no space are in `space`.
    search_radius_mm : float
        How far the search for the optimum reaches along the scalp from above a region, in mm.
    distance_mm : float
        The distance from the hair to the coil's origin in mm, for dragging and for the optimum.
    hair_mm : float
        The thickness of the hair in mm, which the whole coil must clear.
    image : path or nibabel image, optional
        The T1 that is navigated on, to which ANT's files and some of Brainsight's refer; by default
        that of the head's SimNIBS folder.
    trust : sequence of str
        The checks of plausibility whose warnings you accept: "tissues", "coil", "poses", "cap",
        "warp" or "region".

    Returns
    -------
    None
        It returns when you interrupt it, as with Ctrl-C.

    Raises
    ------
    InputError
        If a file or an argument is wrong, or the port is taken.

    See Also
    --------
    Evaluator : The same fields within Python.
    serve : The same fields for 3D Slicer.
    """
    options = ViewerOptions.checked(
        port=port, didt_a_per_us=didt_a_per_us, tracker=tracker, device=device
    )
    search = SearchOptions.checked(
        search_radius_mm=search_radius_mm, distance_mm=distance_mm, hair_mm=hair_mm
    )
    picked = Shape.checked(centre_mm=(0, 0, 0), radius_mm=roi_radius_mm)
    trusted = Trust.checked(trust=trust).trust
    follower = _tracker(options)
    store = finished_store(basis, "basis").open("basis")
    loaded_coil = Coil.load(coil)
    windings = windings_of(loaded_coil)

    target = {
        "centre_mm": target_mm,
        "radius_mm": roi_radius_mm,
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
    has_target = target_mm is not None or mask is not None
    has_its_options = any([labels, snap, union, intersection, difference, largest_cluster])
    named = _named_regions(target if has_target or has_its_options else None, regions)
    chosen = ChosenRegistration.in_memory(store, warp, registration, trusted)
    goals = _goals(named, space, chosen)

    with ViewServer(options.port) as server:
        print("Reading the basis and the head.", file=sys.stderr, flush=True)
        scalp = variables.read_scalp(store)
        anatomy, canvas, notes = _head_and_canvas(store, trusted)
        notes += judged(coil_doubts(windings))
        targets = _targets(goals, store, scalp, anatomy)
        notes += [note for each in targets for note in each.notes]
        t1 = _t1(image, anatomy)
        listed = None
        if poses is not None:
            finder = anatomy.site_finder() if anatomy else SiteFinder(scalp=lambda: scalp)
            checked = checked_poses(poses_file(poses), finder, windings, scalp, t1)
            listed = checked.poses
            notes += checked.notes
        warn_of(untrusted(list(dict.fromkeys(notes)), trusted))
        server.field = LiveField(
            store,
            scalp,
            loaded_coil,
            canvas,
            targets,
            search,
            picked_radius_mm=picked.radius_mm,
            didt_a_per_us=options.didt_a_per_us,
            poses=listed,
            image=t1,
        )
        _serve(server, follower)


def _tracker(options: ViewerOptions) -> Tracker | None:
    if options.tracker is not None:
        return Tracker(tracker_address(options.tracker), options.device)
    if options.device is not None:
        raise InputError("device names one of a tracker's transforms. Give the tracker's address.")
    return None


def _named_regions(
    target: Mapping[str, Any] | None, regions: Sequence[Mapping[str, Any]]
) -> dict[str, Mapping[str, Any]]:
    """Return the keys of each region by its name."""
    named = {"target": target} if target else {}
    for number, region in enumerate(listed_regions("regions", regions), start=1):
        keys = dict(region)
        name = str(keys.pop("name", f"region {number}"))
        if name in named:
            raise InputError(f"regions: two are called '{name}'. Rename one.")
        named[name] = keys
    return named


def _goals(
    named: Mapping[str, Mapping[str, Any]], space: str, chosen: ChosenRegistration
) -> dict[str, GoalInput]:
    """Check the regions and their files, which needs no head yet."""
    goals = {}
    for name, keys in named.items():
        with errors_at(name):
            goals[name] = GoalInput.from_arguments({"space": space, **keys}, (), chosen)
    with_head = next((goal for goal in goals.values() if goal.needed_head), None)
    chosen.refuse_unused(with_head, space)
    return goals


def _head_and_canvas(
    basis: Store, trust: Sequence[str]
) -> tuple[Anatomy | None, Canvas, list[str]]:
    """Return the basis's head if it is still there, the canvas, and a warning if it is dots."""
    points = variables.read_points(basis)
    inside = np.flatnonzero(basis.read("inside"))
    anatomy = None
    try:
        head = head_behind(basis)
        head = head.model_copy(update={"trust": (*head.trust, *trust)})
        anatomy = Anatomy(head, head.folder_file("cap"), head.folder_file("warp"))
        return anatomy, Canvas.of_cortex(anatomy, points, inside), []
    except InputError as error:
        note = f"{error} Without the head's cortex, the basis's points are drawn as dots."
        return anatomy, Canvas.of_dots(points, inside), [note]


def _targets(
    goals: Mapping[str, GoalInput], basis: Store, scalp: Scalp, anatomy: Anatomy | None
) -> list[Target]:
    targets = []
    for name, goal in goals.items():
        with errors_at(name):
            targets.append(Target.in_basis(name, goal, basis, scalp, anatomy))
    return targets


def _t1(image: Any, anatomy: Anatomy | None) -> Path | None:
    if image is not None:
        return image_file(image, "image")
    own = anatomy.source.folder_file("t1") if anatomy else None
    return own.path if own else None


def _serve(server: ViewServer, tracker: Tracker | None) -> None:
    server.tracker = tracker
    if tracker:
        tracker.start()
    try:
        with suppress(KeyboardInterrupt):
            print(
                f"Open {server.url}\n"
                "From another computer, first open a tunnel: "
                f"ssh -N -L {server.port}:127.0.0.1:{server.port} USER@THIS_HOST\n"
                "Ctrl-C stops.",
                file=sys.stderr,
                flush=True,
            )
            server.serve_forever()
    finally:
        if tracker:
            tracker.stop()
