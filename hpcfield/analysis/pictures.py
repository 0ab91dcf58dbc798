"""Pictures of a pose and of a head, as arrays that the report colours."""

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter

from hpcfield.anatomy import rendering
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.registration import MniMap
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import MM, Floats
from hpcfield.coils.coil import PlacedCoil
from hpcfield.coils.poses import applied, oriented

SLICE_PIXELS = 220  # of 1 mm
_POINT_PIXELS = 5  # the width with which a point is drawn
_SHADE_PIXELS = 6
_MNI_MIDDLE = np.array([0, -18, 10]) * MM
_FAR_AWAY = 9.0  # m; it stands for the positions that a warp does not cover


def camera_behind(pose: Floats) -> Floats:
    """Return a camera that looks along a pose's axis, with the front of the head up."""
    return oriented(pose[None, :3, 3], -pose[None, :3, 2], np.zeros(1))[0]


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


def tissue_slices(head: Head, centre: Floats) -> Floats:
    """Return the tags in a sagittal, a coronal and an axial slice, and an empty second layer."""
    middle = (head.nodes.min(axis=0) + head.nodes.max(axis=0)) / 2
    tags = head.tags_at(_slice_points(centre, middle))
    return _as_slices(tags, np.full(len(tags), np.nan))


def registered_slices(head: Head, centre: Floats, mni: MniMap, template: Volume) -> Floats:
    """Return those slices in MNI space, with the template's share of brain as the second layer."""
    points = _slice_points(applied(np.linalg.inv(mni.affine), centre), _MNI_MIDDLE)
    tags = head.tags_at(np.nan_to_num(mni(points), nan=_FAR_AWAY))
    return _as_slices(tags, template.at(points)[:, 0])


def _slice_points(centre: Floats, middle: Floats) -> Floats:
    """List the pixels of three planes through `centre`, each of which is centred on `middle`."""
    steps = (np.arange(SLICE_PIXELS) - SLICE_PIXELS // 2) * MM
    plane = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    planes = [
        np.insert(plane + np.delete(middle, axis), axis, centre[axis], axis=1) for axis in range(3)
    ]
    return np.vstack(planes)


def _as_slices(*layers: np.ndarray) -> Floats:
    return np.array(layers).reshape(len(layers), 3, SLICE_PIXELS, SLICE_PIXELS)
