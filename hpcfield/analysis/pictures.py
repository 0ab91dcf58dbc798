"""Pictures of a pose and of a head, as arrays that the report colours."""

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter, maximum_filter
from scipy.spatial import KDTree

from hpcfield.anatomy import rendering
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.registration import MniMap
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.tissues import GREY_MATTER
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import MM, Floats
from hpcfield.coils.coil import PlacedCoil
from hpcfield.coils.poses import applied, oriented

SLICE_PIXELS = 220  # of 1 mm
_POINT_PIXELS = 5  # the width with which a point is drawn
_SHADE_PIXELS = 6
_MNI_MIDDLE = np.array([0, -18, 10]) * MM
_NEIGHBOUR = 4  # the distance to this neighbour is the spacing of samples
_SPACING_LIMITS = (1 * MM, 4 * MM)


def camera_behind(pose: Floats) -> Floats:
    """Return a camera that looks along a pose's axis, with the front of the head up."""
    return oriented(pose[None, :3, 3], -pose[None, :3, 2], np.zeros(1))[0]


def handle_in_view_deg(pose: Floats) -> float:
    """Return the angle of a pose's handle as `camera_behind` sees it. At 0 it points down."""
    left, front = pose[:3, 1] @ camera_behind(pose)[:3, :2]
    return float(np.degrees(np.arctan2(left, front)))


def camera_at(position: Floats, looking: tuple[int, ...], up: tuple[int, ...]) -> Floats:
    """Return the camera that looks along one of the head's axes, with another pointing up."""
    camera = np.eye(4)
    camera[:3] = np.column_stack([np.cross(up, looking), up, looking, position])
    return camera


def in_view_mm(camera: Floats, points: Floats) -> Floats:
    """Return points to the right, upwards and away from a camera."""
    return applied(np.linalg.inv(camera), points) * [-1, 1, 1] / MM


def view_through_coil(placed: PlacedCoil, surface: Surface, values: Floats) -> Floats:
    """Return three images along the coil's axis: the vertices' values, the light, and the coil."""
    camera = camera_behind(placed.matrix)
    coil = placed.coil
    body = coil.positions if coil.casing is None else coil.casing
    rows_and_columns = rendering.to_pixels(camera, applied(placed.matrix, body))[:, 1::-1]
    edges = np.arange(rendering.PIXELS + 1) - 0.5
    covered = np.histogramdd(rows_and_columns, [edges, edges])[0] > 0
    return np.vstack([rendering.render(camera, surface, values), covered[None]])


def points_in_view(camera: Floats, points: Floats, values: Floats) -> Floats:
    """Return two images of a dense cloud of points: the values of the nearest, and the light."""
    columns, rows, depths = rendering.to_pixels(camera, points).T
    pixels = np.rint([rows, columns]).astype(int)
    shown = np.flatnonzero(((pixels >= 0) & (pixels < rendering.PIXELS)).all(axis=0))
    shown = shown[np.argsort(-depths[shown])]  # the nearest are written last
    ranks = np.full((rendering.PIXELS, rendering.PIXELS), -1)
    ranks[tuple(pixels[:, shown])] = np.arange(len(shown))
    ranks = maximum_filter(ranks, _POINT_PIXELS)
    covered = ranks >= 0
    weights = gaussian_filter(covered.astype(float), _POINT_PIXELS / 4).clip(1e-9)

    def image_of(quantity: Floats) -> Floats:
        nearest = np.append(quantity[shown], 0)[ranks]
        return gaussian_filter(nearest, _POINT_PIXELS / 4) / weights

    depth = image_of(depths)
    # What lies deeper than its surroundings is in a sulcus, and in the shade.
    surroundings = gaussian_filter(depth * covered, _SHADE_PIXELS)
    surroundings /= gaussian_filter(covered.astype(float), _SHADE_PIXELS).clip(1e-9)
    light = np.clip(0.9 - (depth - surroundings) / (4 * _SHADE_PIXELS), 0, 1)
    return np.where(covered, [image_of(values), light], np.nan)


def target_through_coil(pose: Floats, target: Floats) -> Floats:
    """Return 1 at the pixels of that view that lie over a target's points, and else 0."""
    seen = rendering.to_pixels(camera_behind(pose), target)[:, 1::-1]
    pixels = np.rint(seen).astype(int).clip(0, rendering.PIXELS - 1)
    empty = np.ones((rendering.PIXELS, rendering.PIXELS), np.bool_)
    empty[tuple(pixels.T)] = False
    reach = _spacing(target) / (2 * rendering.HALF_WIDTH / rendering.PIXELS)
    covered = distance_transform_edt(empty) <= 2 * reach
    return (distance_transform_edt(covered) > 1.5 * reach).astype(float)


def tissue_slices(head: Head, target: Floats) -> Floats:
    """Return a sagittal, a coronal and an axial slice through a target's points, in four layers.

    The layers are the tags, the template's share of brain, the target, and the template's share of
    white matter. Here the template's two are NaN.
    """
    middle = (head.nodes.min(axis=0) + head.nodes.max(axis=0)) / 2
    points = _slice_points(_middle_of(target), middle)
    return _layers(head, points, target, np.full((len(points), 2), np.nan))


def registered_slices(head: Head, target: Floats, mni: MniMap, template: Volume) -> Floats:
    """Return those slices in MNI space, with the template's layers."""
    points = _slice_points(mni.origins(_middle_of(target)[None])[0], _MNI_MIDDLE)
    in_head = mni(points)
    in_head = np.where(np.isnan(in_head), applied(mni.affine, points), in_head)
    return _layers(head, in_head, target, template.at(points))


def _layers(head: Head, points: Floats, target: Floats, template: Floats) -> Floats:
    tags = head.tags_at(points)
    grey = np.flatnonzero(tags == GREY_MATTER)
    distances = KDTree(target).query(points[grey], distance_upper_bound=_spacing(target))[0]
    in_target = np.zeros(len(points))
    in_target[grey] = np.isfinite(distances)
    layers = np.array([tags, template[:, 0], in_target, template[:, 1]])
    return layers.reshape(len(layers), 3, SLICE_PIXELS, SLICE_PIXELS)


def _middle_of(target: Floats) -> Floats:
    """The point of a target that is nearest to its mean, which may itself lie outside it."""
    return target[np.linalg.norm(target - target.mean(axis=0), axis=1).argmin()]


def _spacing(target: Floats) -> float:
    """About how far from its nearest sample a point of a target can be."""
    some = target[:: 1 + len(target) // 500]
    distances = KDTree(target).query(some, [min(_NEIGHBOUR + 1, len(target))])[0]
    return float(np.clip(np.median(distances), *_SPACING_LIMITS))


def _slice_points(centre: Floats, middle: Floats) -> Floats:
    """List the pixels of three planes through `centre`, each of which is centred on `middle`."""
    steps = (np.arange(SLICE_PIXELS) - SLICE_PIXELS // 2) * MM
    plane = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    planes = [
        np.insert(plane + np.delete(middle, axis), axis, centre[axis], axis=1) for axis in range(3)
    ]
    return np.vstack(planes)
