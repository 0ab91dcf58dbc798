"""One picture of a head's tissues, its cap and its poses, by which a user can judge them."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from hpcfield.analysis.pictures import camera_at, in_view_mm
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.scalp import Scalp
from hpcfield.anatomy.tissues import tissue_name
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import MM, Bools, Floats
from hpcfield.model.heads import AnyHead
from hpcfield.report import drawing

# The direction of sight and the picture's upward direction, in RAS.
_VIEWS = {
    "from the left": ((1, 0, 0), (0, 0, 1)),
    "from behind": ((0, 1, 0), (0, 0, 1)),
    "from above": ((0, 0, -1), (0, 1, 0)),
}
_HALF_WIDTH_MM = 140
_MOST_POSES = 300
_MOST_NAMED = 24  # electrodes; of a larger cap, only these are named:
_NAMED = ("nz", "iz", "lpa", "rpa", "cz", "fz", "pz", "oz", "c3", "c4", "f3", "f4", "p3", "p4")
_AXIS = 15 * MM  # the length to which a pose's axes are drawn
_FACING = -0.15  # of the cosine between the scalp's normal and the way to the viewer


def inputs_picture(
    head: AnyHead, labels: Volume | None, electrodes: Mapping[str, Floats], poses: Sequence[Floats]
) -> bytes:
    """Return a PNG with three slices of the tissues, and three views of the scalp.

    If the head is a rough mesh of `labels`, the slices show those.
    """
    scalp = head.scalp
    low = scalp.vertices.min(axis=0)
    high = scalp.vertices.max(axis=0)
    middle = (low + high) / 2
    middle[2] = max(middle[2], high[2] - 90 * MM)  # in the brain, however long the neck is
    tracked = np.array([pose for pose in poses if np.isfinite(pose).all()]).reshape(-1, 4, 4)
    shown = tracked[:: 1 + len(tracked) // _MOST_POSES]
    figure = Figure(figsize=(12, 8.6), layout="constrained")
    columns = figure.subplots(2, 3).T
    tags: set[int] = set()
    for (above, below), (title, (looking, up)) in zip(columns, _VIEWS.items(), strict=True):
        camera = camera_at(middle, looking, up)
        tags |= _draw_slice(above, camera, head, labels)
        above.set_title(f"Slice, {title}")
        drawing.skin(below, camera, scalp)
        _draw_electrodes(below, camera, scalp, electrodes)
        _draw_poses(below, camera, scalp, shown)
        below.set_title(f"Scalp, {title}")
        for axes in (above, below):
            axes.set(xlim=(-_HALF_WIDTH_MM, _HALF_WIDTH_MM), ylim=(-_HALF_WIDTH_MM, _HALF_WIDTH_MM))
    tissues = sorted(tags - {0})
    keys: list[Patch | Line2D] = [
        Patch(facecolor=tuple(colour), edgecolor="grey", label=tissue_name(tag))
        for tag, colour in zip(tissues, drawing.tissue_colours(np.array(tissues, int)), strict=True)
    ]
    if electrodes:
        keys.append(Line2D([], [], color=drawing.BLUE, marker="o", ls="", label="electrode"))
    if len(shown):
        keys.append(Line2D([], [], color=drawing.ACCENT, label="a pose's z axis, into the head"))
        keys.append(Line2D([], [], color="black", label="its handle"))
    figure.legend(handles=keys, loc="outside lower center", ncols=6, frameon=False)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    return content.getvalue()


def _draw_slice(axes: Axes, camera: Floats, head: AnyHead, labels: Volume | None) -> set[int]:
    """Draw the tissues in a camera's own plane, and return their tags."""
    along = np.arange(-_HALF_WIDTH_MM, _HALF_WIDTH_MM + 1) * MM
    rightwards, upwards = np.meshgrid(along, along)
    offsets = np.outer(upwards, camera[:3, 1]) - np.outer(rightwards, camera[:3, 0])
    points = camera[:3, 3] + offsets
    axes.set_axis_off()
    if labels:
        tags = labels.at(points, order=0)
    elif isinstance(head, Head):
        tags = head.tags_at(points)
    else:
        for shell in head.shells:
            across, up, depth = in_view_mm(camera, shell.surface.vertices).T
            axes.plot(across[np.abs(depth) < 2], up[np.abs(depth) < 2], ".", markersize=2)
        axes.set_aspect("equal")
        return set()
    extent = (-_HALF_WIDTH_MM, _HALF_WIDTH_MM) * 2
    colours = drawing.tissue_colours(tags.reshape(upwards.shape))
    axes.imshow(colours, origin="lower", extent=extent, interpolation="nearest")
    return set(np.unique(tags).tolist())


def _facing(camera: Floats, scalp: Scalp, points: Floats) -> Bools:
    """Tell which points lie on the viewer's side of the head."""
    return np.asarray(scalp.normals(scalp.project(points)) @ -camera[:3, 2] > _FACING)


def _draw_electrodes(
    axes: Axes, camera: Floats, scalp: Scalp, electrodes: Mapping[str, Floats]
) -> None:
    if not electrodes:
        return
    points = np.array(list(electrodes.values()))
    places = in_view_mm(camera, points)[:, :2]
    facing = _facing(camera, scalp, points)
    axes.plot(*places[facing].T, "o", color=drawing.BLUE, markersize=4)
    for name, place, is_seen in zip(electrodes, places, facing, strict=True):
        if is_seen and (len(electrodes) <= _MOST_NAMED or name.casefold() in _NAMED):
            axes.text(place[0] + 3, place[1] + 2, name[:12], fontsize=8, parse_math=False)


def _draw_poses(axes: Axes, camera: Floats, scalp: Scalp, poses: Floats) -> None:
    if not len(poses):
        return
    for pose in poses[_facing(camera, scalp, poses[:, :3, 3])]:
        origin = pose[:3, 3]
        for direction, colour in ((-pose[:3, 1], "black"), (pose[:3, 2], drawing.ACCENT)):
            line = in_view_mm(camera, np.array([origin, origin + _AXIS * direction]))
            axes.plot(*line.T[:2], color=colour, linewidth=1.6)
        axes.plot(*in_view_mm(camera, origin[None]).T[:2], "o", color=drawing.ACCENT, markersize=4)
