"""The parts of figures that the report shares with `hpcfield.plot`."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType
from scipy.ndimage import distance_transform_edt, gaussian_filter

from hpcfield.anatomy import rendering
from hpcfield.anatomy.scalp import Scalp
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.arrays import MM, Bools, Floats, Ints
from hpcfield.conventions import SCORES

FIELD_COLOURS = colormaps["turbo"]
ACCENT = "#d1342f"
BLUE = "#2a6fbb"
UNIT = "V/m at 1 A/µs"
PAGE_INCHES = 11.7  # the width of the report's page
HALF_WIDTH_MM = rendering.HALF_WIDTH / MM

_MAP_COLOURS = colormaps["viridis"]
_TARGET_COLOUR = "#e600e6"
_SKIN = "#e9c4ad"
# By tag; the last is that of all higher tags.
_TISSUE_COLOURS = (
    "white", "#f3f0e6", "#8d8d95", "#9ccbee", "#e2c785", "#e9b3a2", "#78c2a4", "#e2c785", "#cfa956",
    "#c0504d", "#b07aa1", "#a3b86c", "#f5e663", "#555555",
)  # fmt: skip
_AMBIENT_LIGHT = 0.35
HANDLE_MM = (30, 100)  # from the coil's origin
# In pixels, for closing the gaps between a coil's points:
_GROWTH = 22
_SHRINKAGE = 18
_MARGIN = 25
_BLUR = 5


def lit_surface(axes: Axes, values: Floats, light: Floats, top: float) -> ScalarMappable:
    """Show a rendered surface, coloured by its values from zero to `top`."""
    colours = FIELD_COLOURS(np.nan_to_num(values) / top)[..., :3]
    show_lit(axes, colours, light)
    return ScalarMappable(Normalize(0, top), FIELD_COLOURS)


def show_lit(axes: Axes, colours: Floats, light: Floats) -> None:
    """Show colours in the light of a rendered surface, on a white ground."""
    shaded = colours * (_AMBIENT_LIGHT + (1 - _AMBIENT_LIGHT) * light[..., None])
    extent = (-HALF_WIDTH_MM, HALF_WIDTH_MM, -HALF_WIDTH_MM, HALF_WIDTH_MM)
    axes.imshow(np.nan_to_num(shaded, nan=1).clip(0, 1), origin="lower", extent=extent)
    axes.set_axis_off()


def skin(axes: Axes, camera: Floats, scalp: Scalp) -> None:
    """Show a scalp as a camera sees it."""
    surface = Surface(scalp.vertices, scalp.faces)
    _, light = rendering.render(camera, surface, np.zeros(len(scalp.vertices)))
    show_lit(axes, np.array(to_rgb(_SKIN)), light)


def tissue_colours(tags: Ints) -> Floats:
    """Return the red, green and blue of each tag. Air is white."""
    palette = np.array([to_rgb(colour) for colour in _TISSUE_COLOURS])
    return palette[np.minimum(tags, len(palette) - 1)]


def coil_outline(axes: Axes, covered: Floats) -> None:
    """Outline a coil, given the pixels that hold points of it."""
    grown = distance_transform_edt(np.pad(covered, _MARGIN) == 0) <= _GROWTH
    closed = distance_transform_edt(grown) > _SHRINKAGE
    smooth = gaussian_filter(closed.astype(float), _BLUR)[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    if smooth.max() <= 0.5:
        return
    along = np.linspace(-HALF_WIDTH_MM, HALF_WIDTH_MM, len(smooth))
    for colour, width in (("white", 2.6), ("black", 1.1)):
        axes.contour(along, along, smooth, [0.5], colors=colour, linewidths=width)


def target_outline(axes: Axes, in_target: Floats, along: Floats | None = None) -> None:
    """Outline a target, given its pixels in a rendered view, or else at the coordinates `along`."""
    if not in_target.any():
        return
    if along is None:
        along = np.linspace(-HALF_WIDTH_MM, HALF_WIDTH_MM, len(in_target))
    smooth = gaussian_filter(in_target, 0.7)
    for colour, width in (("white", 2.8), (_TARGET_COLOUR, 1.4)):
        axes.contour(along, along, smooth, [smooth.max() / 2], colors=colour, linewidths=width)


def handle(axes: Axes, angle_deg: float) -> None:
    """Draw the handle of a coil whose origin is in the middle of the view."""
    angle = np.radians(angle_deg)
    ends = np.outer([np.sin(angle), -np.cos(angle)], HANDLE_MM)
    for colour, width in (("white", 5.6), ("black", 4.1)):
        axes.plot(*ends, color=colour, linewidth=width, solid_capstyle="round")


def scalp_map(
    axes: Axes,
    offsets_mm: Floats,
    values: Floats,
    allowed: Bools,
    best: Sequence[float],
    label: str,
) -> None:
    """Show the best allowed value, over (position, angle), at each position, and mark the best."""
    by_position = np.ma.masked_where(~allowed, values).max(axis=1).filled(np.nan)
    step = np.diff(np.unique(offsets_mm[:, 0])).min() if len(offsets_mm) > 1 else 1.0
    cells = np.rint(offsets_mm / step).astype(int)
    half = np.abs(cells).max()
    image = np.full((2 * half + 1, 2 * half + 1), np.nan)
    image[cells[:, 1] + half, cells[:, 0] + half] = by_position
    edge = step * (half + 0.5)
    shown = axes.imshow(image, _MAP_COLOURS, origin="lower", extent=(-edge, edge, -edge, edge))
    axes.figure.colorbar(shown, ax=axes, label=label, shrink=0.85)
    axes.plot(*best, "X", color=ACCENT, markeredgecolor="white", markersize=10)
    axes.set(xlabel="to the right (mm)", ylabel="forwards (mm)")


def unit_of(objective: str) -> str:
    """Return the label for the values of an objective."""
    return "score of the hot spot" if objective in SCORES else UNIT


def angle_axes(axes: Axes, best_deg: float, label: str, unit: str) -> None:
    """Label a plot of values against the handle's angle, and mark the best angle."""
    axes.axvline(best_deg, color=ACCENT)
    axes.set(xlim=(-180, 180), xticks=range(-180, 181, 90), xlabel=label, ylabel=unit)


def site_handles(
    axes: Axes,
    left_right: Floats,
    nasion_inion: Floats,
    midline_deg: Floats,
    length: float,
    colour: ColorType,
    width: float | None = None,
) -> None:
    """Draw the handles of coils whose sites are given in scalp coordinates."""
    angles = np.radians(midline_deg)
    across = [left_right, left_right + length * np.sin(angles)]
    along = [nasion_inion, nasion_inion + length * np.cos(angles)]
    axes.plot(across, along, color=colour, linewidth=width)


def site_axes(axes: Axes, title: str) -> None:
    """Label a plot in scalp coordinates, and put the nasion at its top."""
    axes.set(xlabel="left_right", ylabel="nasion_inion", title=title)
    axes.set_aspect("equal", "datalim")
    axes.invert_yaxis()


def participant_axis(axes: Axes) -> None:
    """Label a plot against the participants' numbers."""
    axes.set_xlabel("participant")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def nearest_row(offsets: Floats, offset: Sequence[float]) -> int:
    """Return the row of the nearest position."""
    return int(np.linalg.norm(offsets - offset, axis=1).argmin())


def grid_of_axes(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """Make a figure as wide as the page, with rows of this height in inches."""
    rows = -(-count // columns)
    figure = Figure((PAGE_INCHES, height * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    for axes in panels[count:]:
        axes.set_axis_off()
    return figure, panels[:count]


def row_of_axes(figure: Figure, count: int) -> list[Axes]:
    """Size a figure for plots side by side, and return their axes."""
    figure.set_size_inches(3.9 * count, 3.5)
    figure.set_layout_engine("constrained")
    row = list(figure.subplots(1, count, squeeze=False, gridspec_kw={"wspace": 0.07})[0])
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
    return row
