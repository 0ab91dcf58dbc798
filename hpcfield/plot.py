"""Matplotlib figures of a field, a search, a pose on the head, and a group's placement.

Each function returns its figure. A notebook shows that; a script saves it with `savefig`, or shows
it with `matplotlib.pyplot.show`.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcfield.analysis.pictures import (
    camera_at,
    camera_behind,
    handle_in_view_deg,
    in_view_mm,
    points_in_view,
)
from hpcfield.api.common import PathLike, finished_store, output
from hpcfield.arrays import MM, from_mm
from hpcfield.coils.poses import applied
from hpcfield.errors import InputError, suggest
from hpcfield.model.coil import windings_of
from hpcfield.model.optimum import Optimum
from hpcfield.model.subject import Subject
from hpcfield.report import drawing, figures
from hpcfield.store.layout import METADATA
from hpcfield.store.results import read_result
from hpcfield.targeting.common_placement import GroupResult

if TYPE_CHECKING:
    import xarray

__all__ = ["field", "group", "pose", "search"]

_TOP_PERCENTILE = 99.9
_FEW_POINTS = 20_000  # which are drawn as dots, and not as a surface
_MOST_COIL_POINTS = 4000


def field(
    field: "xarray.Dataset",
    *,
    pose: str | int = 0,
    vmax_v_per_m: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Show the magnitude of a field as seen through the coil, with the front of the head up.

    Parameters
    ----------
    field : xarray.Dataset
        What `Subject.simulate`, `simulate` or `sweep` returned.
    pose : str or int
        The pose's name, or its row from 0.
    vmax_v_per_m : float, optional
        The top of the colour scale in V/m; by default the field's 99.9th percentile.
    ax : matplotlib.axes.Axes, optional
        The axes to draw in; by default those of a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. A black line shows the coil's handle.

    Raises
    ------
    InputError
        If this is no field, or the pose is unknown or was not tracked.
    """
    _require(field, ("E", "point_mm", "matrix_mm"), "`Subject.simulate`, `simulate` or `sweep`")
    names = [str(name) for name in field["pose"].to_numpy().ravel()]
    row = _row_of(pose, names, "pose")
    one = field.isel(pose=row) if "pose" in field.dims else field
    matrix = from_mm(one["matrix_mm"].to_numpy())
    magnitudes = np.linalg.norm(one["E"].to_numpy(), axis=-1)
    inside = np.isfinite(magnitudes)
    if not inside.any():
        raise InputError(f"the pose '{names[row]}' was not tracked. Choose another.")
    points = MM * one["point_mm"].to_numpy()[inside]
    magnitudes = magnitudes[inside]
    top = vmax_v_per_m or float(np.percentile(magnitudes, _TOP_PERCENTILE)) or 1.0
    camera = camera_behind(matrix)
    figure, axes = _figure_and_axes(ax)
    if len(points) > _FEW_POINTS:
        values, light = points_in_view(camera, points, magnitudes)
        scale = drawing.lit_surface(axes, values, light, top)
    else:
        across, up, depth = in_view_mm(camera, points).T
        order = np.argsort(-depth)
        colours = {"cmap": drawing.FIELD_COLOURS, "vmin": 0, "vmax": top}
        scale = axes.scatter(across[order], up[order], 14, magnitudes[order], **colours)  # type: ignore[arg-type]
        axes.set_aspect("equal")
        axes.set_axis_off()
    drawing.handle(axes, handle_in_view_deg(matrix))
    figure.colorbar(scale, ax=axes, label="|E| (V/m)", shrink=0.85)
    axes.set_title(f"{names[row]}, at {one['didt_a_per_us'].item():g} A/µs", parse_math=False)
    return figure


def search(best: "Optimum | xarray.Dataset") -> Figure:
    """Show a search: the best value at each position, and the curve over the handle's angle.

    Parameters
    ----------
    best : Optimum or xarray.Dataset
        What `Subject.optimize` or `optimize` returned.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with values in V/m at 1 A/µs. The best pose is marked in red.

    Raises
    ------
    InputError
        If this is no search.
    """
    if isinstance(best, Optimum):
        grid = best.map
        offset_mm = best.offset_mm.tolist()
        angle_deg = best.angle_deg
    else:
        grid = best
        _require(grid, ("value", "allowed", "offset_mm"), "`Subject.optimize` or `optimize`")
        if "findings" not in grid.attrs:
            raise InputError("this map lacks its best pose. Give the result of `optimize` itself.")
        offset_mm = grid.attrs["findings"]["best"]["offset_mm"]
        angle_deg = grid.attrs["findings"]["best"]["angle_deg"]
    offsets = grid["offset_mm"].to_numpy()
    values = grid["value"].to_numpy()
    unit = drawing.unit_of(grid.attrs.get("objective", ""))
    allowed = grid["allowed"].to_numpy() > 0
    figure = pyplot.figure()
    scalp, angles = drawing.row_of_axes(figure, 2)
    drawing.scalp_map(scalp, offsets, values, allowed, offset_mm, unit)
    scalp.set_title("Best value at each position")
    curve = values[drawing.nearest_row(offsets, offset_mm)]
    angles.plot(grid["angle_deg"].to_numpy(), curve, color="black")
    drawing.angle_axes(angles, angle_deg, "handle angle (°)", unit)
    angles.set_title("At the best position")
    return figure


def pose(subject: Subject, coil: Any, poses: Any, *, pose: str | int = 0) -> Figure:
    """Show a coil on the head: from above, from its own side, and along its axis.

    Parameters
    ----------
    subject : Subject
        The head.
    coil : Coil, str or path
        The coil, or anything that `Coil.load` takes.
    poses : Poses, array, DataFrame or path
        Any poses that `Subject.simulate` takes, such as the `matrix_mm` of an optimum.
    pose : str or int
        The name of the pose to show, or its row from 0.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with the windings in blue and the handle in black.

    Raises
    ------
    InputError
        If an argument is wrong, or the pose was not tracked.
    """
    if not isinstance(subject, Subject):
        raise InputError(f"subject: this is a {type(subject).__name__}. Give `Subject.load(head)`.")
    placed = subject.place(poses)
    row = _row_of(pose, list(placed.names), "pose")
    matrix = from_mm(placed.matrix_mm[row])
    if np.isnan(matrix).any():
        raise InputError(f"the pose '{placed.names[row]}' was not tracked. Choose another.")
    elements = windings_of(coil).positions
    windings = applied(matrix, elements[:: 1 + len(elements) // _MOST_COIL_POINTS])
    handle = applied(matrix, MM * np.outer(drawing.HANDLE_MM, [0, -1, 0]))
    scalp = subject.anatomy.scalp
    middle = (np.min(scalp.vertices, axis=0) + np.max(scalp.vertices, axis=0)) / 2
    is_left = matrix[0, 3] < middle[0]
    cameras = {
        "From above": camera_at(middle, looking=(0, 0, -1), up=(0, 1, 0)),
        "From the left" if is_left else "From the right": camera_at(
            middle, looking=(1 if is_left else -1, 0, 0), up=(0, 0, 1)
        ),
        "Along the coil's axis": camera_behind(matrix),
    }
    figure = pyplot.figure()
    for axes, (title, camera) in zip(drawing.row_of_axes(figure, 3), cameras.items(), strict=True):
        drawing.skin(axes, camera, scalp)
        axes.plot(*in_view_mm(camera, windings).T[:2], ".", color=drawing.BLUE, markersize=2)
        axes.plot(*in_view_mm(camera, handle).T[:2], color="black", linewidth=4)
        axes.set_title(title)
    figure.suptitle(placed.names[row], parse_math=False)
    return figure


def group(folder: PathLike, *, target: str | int = 0) -> Figure:
    """Show a group's best common placement, and what it costs each participant.

    Parameters
    ----------
    folder : path
        The output folder of a study with a [group] table, or its store group.zarr.
    target : str or int
        The target's name, or its place in the study from 0.

    Returns
    -------
    matplotlib.figure.Figure
        The group's map, each participant's curve over the handle's angle, and their losses in per
        cent. The participants are numbered from 1, in the order of the store's `participant`.

    Raises
    ------
    InputError
        If there is no finished group there, or no such target.
    """
    path = output(folder)
    if not (path / METADATA).is_file():
        path /= "group.zarr"
    store = finished_store(path, "group").open("group")
    placements = read_result(store, GroupResult).targets
    column = _row_of(target, list(placements), "target")
    found = list(placements.values())[column]
    numbers = range(1, len(found.participants) + 1)
    return figures.common_placement(store, column, found, numbers, pyplot.figure())


def _require(data: Any, variables: tuple[str, ...], makers: str) -> None:
    if not set(variables) <= set(getattr(data, "variables", ())):
        raise InputError(
            f"this is no Dataset with {', '.join(variables)}. Give the result of {makers}."
        )


def _row_of(wanted: str | int, names: list[str], role: str) -> int:
    if isinstance(wanted, int | np.integer):
        if not 0 <= wanted < len(names):
            raise InputError(f"there is no {role} {wanted}. Give 0 to {len(names) - 1}, or a name.")
        return int(wanted)
    if wanted not in names:
        raise InputError(f"there is no {role} '{wanted}'. {suggest(str(wanted), names[:50])}")
    if names.count(wanted) > 1:
        raise InputError(f"'{wanted}' names several. Give the row of the {role}, from 0.")
    return names.index(wanted)


def _figure_and_axes(axes: Axes | None) -> tuple[Figure, Axes]:
    if axes is None:
        return pyplot.subplots(figsize=(5.5, 4.5), layout="constrained")
    figure = axes.figure
    while not isinstance(figure, Figure):  # it is a part of one
        figure = figure.figure
    return figure, axes
