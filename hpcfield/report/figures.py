"""The report's figures. Users' names stay in the HTML; figures call participants by number."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from scipy.ndimage import distance_transform_edt, gaussian_filter

from hpcfield.anatomy import rendering
from hpcfield.arrays import MM, Floats
from hpcfield.coils.poses import oriented
from hpcfield.formats.standard_brain import fsaverage
from hpcfield.report.results import Case, Result

_FIELD, _MAP = colormaps["turbo"], colormaps["viridis"]
_ACCENT, _BLUE = "#d1342f", "#2a6fbb"
_TISSUES = ListedColormap(
    [
        "white",
        "#f3f0e6",
        "#8d8d95",
        "#9ccbee",
        "#e2c785",
        "#e9b3a2",
        "#78c2a4",
        "#e2c785",
        "#cfa956",
    ]
)
_UNIT = "V/m at 1 A/µs"


def as_jpeg(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="jpeg", dpi=100, pil_kwargs={"quality": 88, "subsampling": 0})
    return stream.getvalue()


def _row(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure((3.9 * count, 3.5), layout="constrained")
    axes = list(figure.subplots(1, count, gridspec_kw={"wspace": 0.07}))
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _lit(axes: Axes, images: Floats, top: float) -> ScalarMappable:
    values, light = images[:2]
    colours = _FIELD(np.nan_to_num(values) / top)[..., :3] * (0.35 + 0.65 * light[..., None])
    half = rendering.HALF_WIDTH / MM
    axes.imshow(np.nan_to_num(colours, nan=1).clip(0, 1), origin="lower", extent=(-half, half) * 2)
    axes.set_axis_off()
    return ScalarMappable(Normalize(0, top), _FIELD)


def cortex(axes: Axes, case: Case, top: float | None = None) -> ScalarMappable:
    """The field seen through the coil, with its outline and its handle."""
    images = case.results["field"].store.read("view").astype(float)
    scale = _lit(axes, images, top or case.found("field")["measures"]["peak_99.9_v_per_m"])
    grown = distance_transform_edt(np.pad(images[2], 25) == 0) <= 22
    closed = gaussian_filter(1.0 * (distance_transform_edt(grown) > 18), 5)[25:-25, 25:-25]
    along = np.linspace(-1, 1, len(closed)) * rendering.HALF_WIDTH / MM
    angle = np.radians(case.found("optimize")["best"]["angle_deg"])
    handle = np.outer([np.sin(angle), -np.cos(angle)], [30, 100])
    for colour, width in (("white", 2.6), ("black", 1.1)):
        if closed.max() > 0.5:
            axes.contour(along, along, closed, [0.5], colors=colour, linewidths=width)
        axes.plot(*handle, color=colour, linewidth=width + 3, solid_capstyle="round")
    return scale


def _scalp_map(axes: Axes, offsets: Floats, values: Floats, label: str) -> None:
    step = np.diff(np.unique(offsets[:, 0])).min() if len(offsets) > 1 else 1.0
    cells = np.rint(offsets / step).astype(int)
    half = np.abs(cells).max()
    image = np.full((2 * half + 1,) * 2, np.nan)
    image[cells[:, 1] + half, cells[:, 0] + half] = values
    edge = step * (half + 0.5)
    shown = axes.imshow(image, _MAP, origin="lower", extent=(-edge, edge, -edge, edge))
    axes.figure.colorbar(shown, label=label, shrink=0.85)
    axes.set(xlabel="to the right (mm)", ylabel="forwards (mm)")


def _angle_axes(axes: Axes, label: str) -> None:
    axes.set(xlim=(-180, 180), xticks=range(-180, 181, 90), xlabel=label, ylabel=_UNIT)


def _nearest(offsets: Floats, offset: Sequence[float]) -> int:
    return int(np.linalg.norm(offsets - offset, axis=1).argmin())


def _best_by_position(values: Floats, allowed: Any) -> Floats:
    return np.ma.masked_where(~allowed, values).max(axis=1).filled(np.nan)


def participant(case: Case) -> Figure:
    figure, (view, scalp, angles) = _row(3)
    figure.colorbar(cortex(view, case), ax=view, label=f"|E|, {_UNIT}", shrink=0.85)
    view.set_title("Through the coil; the front is up")
    store, best = case.results["optimize"].store, case.found("optimize")["best"]
    offsets, values = store.read("offset_mm"), store.read("value")
    _scalp_map(scalp, offsets, _best_by_position(values, store.read("allowed") > 0), _UNIT)
    scalp.plot(*best["offset_mm"], "X", color=_ACCENT, markeredgecolor="white", markersize=10)
    scalp.set_title("Best value at each position")
    curve = values[_nearest(offsets, best["offset_mm"])]
    angles.plot(store.read("angle_deg"), curve, color="black", label="exactly placed")
    if "placement" in case.results:
        placed = case.results["placement"].store
        row = _nearest(placed.read("offset_mm"), best["offset_mm"])
        levels, band = placed.read("level"), placed.read("quantiles", row)
        label = f"with errors, {levels[0]:.0%} to {levels[-1]:.0%}"
        angles.fill_between(
            placed.read("angle_deg"), band[:, 0], band[:, -1], color=_BLUE, alpha=0.3, label=label
        )
        angles.legend(loc="lower center", fontsize="small")
    angles.axvline(best["angle_deg"], color=_ACCENT)
    _angle_axes(angles, "handle angle (°)")
    angles.set_title("At the best position")
    return figure


def checks(case: Case) -> Figure | None:
    """The mesh's tissues through the target, and the outline of the template's brain."""
    tags, brain = case.results["field"].store.read("slices").astype(float)
    if np.isnan(tags).all():
        return None
    figure = Figure((8.1, 2.7), layout="constrained")
    for axes, own, template in zip(figure.subplots(1, 3), tags, brain, strict=True):
        axes.imshow(own, _TISSUES, vmin=-0.5, vmax=8.5, origin="lower", interpolation="nearest")
        if (template > 0.5).any():
            axes.contour(template, [0.5], colors=_ACCENT, linewidths=0.7)
        axes.set_axis_off()
    return figure


def spread(rows: Sequence[dict[str, Any]], numbers: Sequence[int]) -> Figure:
    figure, (depth, values, sites) = _row(3)
    column = {name: np.array([row.get(name) for row in rows], float) for name in (
        "scalp_to_cortex_mm", "value_v_per_m", "group_value_v_per_m", "placement_mean_v_per_m",
        "placement_std_v_per_m", "left_right", "nasion_inion", "midline_deg",
    )}  # fmt: skip
    best, turn = column["value_v_per_m"], np.radians(column["midline_deg"])
    depth.plot(column["scalp_to_cortex_mm"], best, "o", color=_BLUE)
    depth.set(xlabel="scalp to cortex (mm)", ylabel=_UNIT, title="Best value against distance")
    values.plot(numbers, best, "o", color=_BLUE, label="own best pose")
    if np.isfinite(column["placement_mean_v_per_m"]).any():
        values.errorbar(
            numbers, column["placement_mean_v_per_m"], column["placement_std_v_per_m"], fmt="_",
            color="black", label="with errors, ± 1 SD",
        )  # fmt: skip
    if np.isfinite(column["group_value_v_per_m"]).any():
        values.plot(numbers, column["group_value_v_per_m"], "s", color=_ACCENT, label="common pose")
    values.set(xlabel="participant", ylabel=_UNIT, title="Each participant")
    values.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    values.legend(fontsize="small")
    across, along = column["left_right"], column["nasion_inion"]
    sites.plot(across, along, "o", color=_BLUE)
    for x, y, angle in zip(across, along, turn, strict=True):
        sites.plot([x, x + 0.015 * np.sin(angle)], [y, y + 0.015 * np.cos(angle)], color=_BLUE)
    sites.set(xlabel="left_right", ylabel="nasion_inion", title="Best poses, with their handles")
    sites.set_aspect("equal", "datalim")
    sites.invert_yaxis()
    sites.set_visible(bool(np.isfinite(across).any()))
    return figure


def common_map(axes: Axes, group: Result, column: int, found: dict[str, Any]) -> None:
    store = group.store
    allowed = np.isfinite(store.read("lift_mm", slice(None), column)).all(axis=0)
    label = "share of the own optimum" if store.attributes["parameters"]["relative"] else _UNIT
    best = _best_by_position(store.read("score", column), allowed)
    _scalp_map(axes, store.read("offset_mm"), best, label)
    axes.plot(*found["offset_mm"], "X", color=_ACCENT, markeredgecolor="white", markersize=10)


def common(group: Result, column: int, found: dict[str, Any], numbers: Sequence[int]) -> Figure:
    figure, (scalp, angles, losses) = _row(3)
    common_map(scalp, group, column, found)
    scalp.set_title("The group's objective")
    store = group.store
    position = _nearest(store.read("offset_mm"), found["offset_mm"])
    curves = store.read("value", slice(None), column, position).T
    angles.plot(store.read("angle_deg"), curves, color="0.7", linewidth=0.8)
    angles.plot(store.read("angle_deg"), curves.mean(axis=1), color="black", label="mean")
    angles.axvline(found["midline_deg"], color=_ACCENT)
    _angle_axes(angles, "handle angle from the midline (°)")
    angles.set_title("At the common position")
    angles.legend(fontsize="small")
    each = found["participants"].values()
    losses.bar(numbers, [100 * own["loss"] for own in each], color=_BLUE, label="in the group")
    left_out = 100 * np.array([own["left_out_loss"] for own in each], float)
    losses.plot(numbers, left_out, "D", color=_ACCENT, markersize=4, label="left out")
    losses.set(xlabel="participant", ylabel="loss (%)", title="Loss against the own optimum")
    losses.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    losses.legend(fontsize="small")
    return figure


def surface_maps(group: Result, column: int) -> Figure:
    figure = Figure((11.7, 2.9), layout="constrained")
    panels = iter(figure.subplots(1, 4))
    for name, label in (("surface_mean", "mean"), ("surface_std", "standard deviation")):
        values = np.nan_to_num(group.store.read(name, column))
        for side, surface, half in zip(
            (-1, 1), fsaverage("pial"), np.split(values, 2), strict=True
        ):
            normal, axes = np.array([[0.7 * side, 0, np.sqrt(0.51)]]), next(panels)
            camera = oriented(surface.vertices.mean(axis=0)[None], normal, np.zeros(1))[0]
            scale = _lit(axes, rendering.render(camera, surface, half), max(values.max(), 1e-9))
            axes.set_title(f"{'Left' if side < 0 else 'Right'}: {label}")
        figure.colorbar(scale, ax=axes, label=_UNIT, shrink=0.8)
    return figure
