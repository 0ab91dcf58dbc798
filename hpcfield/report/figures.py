"""The report's figures. Users' names stay in the HTML; figures call participants by number."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from hpcfield.analysis.pose_figures import PoseFigures
from hpcfield.anatomy import rendering
from hpcfield.arrays import Floats
from hpcfield.coils.poses import oriented
from hpcfield.formats.standard_brain import fsaverage
from hpcfield.jobs.field import FieldJob
from hpcfield.jobs.group import GroupJob
from hpcfield.jobs.optimize import OptimizeJob
from hpcfield.jobs.placement import PlacementJob
from hpcfield.report import drawing
from hpcfield.report.drawing import ACCENT, BLUE, PAGE_INCHES, UNIT
from hpcfield.report.results import Case, Row
from hpcfield.store.store import Store
from hpcfield.targeting.common_placement import CommonPlacement
from hpcfield.targeting.optimum import SearchResult

_HANDLE_LENGTH = 0.015  # in scalp coordinates
_ALL = slice(None)


def field_on_cortex(axes: Axes, case: Case, top: float | None = None) -> ScalarMappable:
    """Show the field as seen through the coil, with the target, the coil and its handle."""
    values, light, covered, *target = case.store(FieldJob).read("view").astype(float)
    peak = case.result(PoseFigures).measures.peak_999_v_per_m
    scale = drawing.lit_surface(axes, values, light, top or peak or 1)
    drawing.coil_outline(axes, covered)
    drawing.handle(axes, case.result(SearchResult).best.angle_deg)
    if target:  # The stores of the first release lack it.
        drawing.target_outline(axes, target[0])
    return scale


def participant(case: Case) -> Figure:
    """Show one participant's field, their map of the scalp, and their curve over the angle."""
    figure = Figure()
    view, scalp, angles = drawing.row_of_axes(figure, 3)
    figure.colorbar(field_on_cortex(view, case), ax=view, label=f"|E|, {UNIT}", shrink=0.85)
    view.set_title("Through the coil; the front is up")

    store = case.store(OptimizeJob)
    best = case.result(SearchResult).best
    unit = drawing.unit_of(store.attributes["objective"])
    offsets = store.read("offset_mm")
    values = store.read("value")
    drawing.scalp_map(scalp, offsets, values, store.read("allowed") > 0, best.offset_mm, unit)
    scalp.set_title("Best value at each position")

    curve = values[drawing.nearest_row(offsets, best.offset_mm)]
    angles.plot(store.read("angle_deg"), curve, color="black", label="exactly placed")
    if case.has(PlacementJob):
        _band_of_errors(angles, case.store(PlacementJob), best.offset_mm)
    drawing.angle_axes(angles, best.angle_deg, "handle angle (°)", unit)
    angles.set_title("At the best position")
    return figure


def _band_of_errors(axes: Axes, store: Store, offset_mm: Sequence[float]) -> None:
    levels = store.read("level")
    band = store.read("quantiles", drawing.nearest_row(store.read("offset_mm"), offset_mm))
    label = f"with errors, {levels[0]:.0%} to {levels[-1]:.0%}"
    angles = store.read("angle_deg")
    axes.fill_between(angles, band[:, 0], band[:, -1], color=BLUE, alpha=0.3, label=label)
    axes.legend(loc="lower center", fontsize="small")


def tissue_slices(case: Case) -> Figure | None:
    """Show the mesh's tissues through the target, with its outline and those of the template."""
    slices = case.store(FieldJob).read("slices").astype(float)
    if np.isnan(slices[0]).all():
        return None
    registration = case.job(FieldJob).registration
    figure = Figure((PAGE_INCHES, 3.9), layout="constrained")
    for axes, layers in zip(figure.subplots(1, 3), slices.swapaxes(0, 1), strict=True):
        tags, brain, *later = layers  # The stores of the first release have only two.
        axes.imshow(
            drawing.tissue_colours(tags.astype(int)), origin="lower", interpolation="nearest"
        )
        if (brain > 0.5).any():
            axes.contour(brain, [0.5], colors=ACCENT, linewidths=0.7)
        if later:
            target, white_matter = later
            if registration and not registration.is_affine and (white_matter > 0.5).any():
                axes.contour(white_matter, [0.5], colors=BLUE, linewidths=0.7)
            drawing.target_outline(axes, target, np.arange(len(tags), dtype=float))
        axes.set_axis_off()
    return figure


def cohort_spread(rows: Sequence[Row], numbers: Sequence[int]) -> Figure:
    """Show how the best values and the best poses differ among the participants."""

    def column(name: str) -> Floats:
        return np.array([row.get(name) for row in rows], float)

    figure = Figure()
    depth, values, sites = drawing.row_of_axes(figure, 3)
    best = column("value_v_per_m")
    depth.plot(column("scalp_to_cortex_mm"), best, "o", color=BLUE)
    depth.set(xlabel="scalp to cortex (mm)", ylabel=UNIT, title="Best value against distance")

    values.plot(numbers, best, "o", color=BLUE, label="own best pose")
    with_errors = column("placement_mean_v_per_m")
    if np.isfinite(with_errors).any():
        deviations = column("placement_std_v_per_m")
        label = "with errors, ± 1 SD"
        values.errorbar(numbers, with_errors, deviations, fmt="_", color="black", label=label)
    in_group = column("group_value_v_per_m")
    if np.isfinite(in_group).any():
        values.plot(numbers, in_group, "s", color=ACCENT, label="common pose")
    values.set(ylabel=UNIT, title="Each participant")
    drawing.participant_axis(values)
    values.legend(fontsize="small")

    across = column("left_right")
    along = column("nasion_inion")
    sites.plot(across, along, "o", color=BLUE)
    drawing.site_handles(sites, across, along, column("midline_deg"), _HANDLE_LENGTH, BLUE)
    drawing.site_axes(sites, "Best poses, with their handles")
    sites.set_visible(bool(np.isfinite(across).any()))
    return figure


def common_map(
    axes: Axes, store: Store, column: int, found: CommonPlacement, unit: str = UNIT
) -> None:
    """Show the group's objective over the scalp, for the target in one column of its store."""
    allowed = np.isfinite(store.read("lift_mm", _ALL, column)).all(axis=0)
    label = "share of the own optimum" if GroupJob.recorded(store).relative else unit
    scores = store.read("score", column)
    drawing.scalp_map(axes, store.read("offset_mm"), scores, allowed, found.offset_mm, label)


def common_placement(
    store: Store,
    column: int,
    found: CommonPlacement,
    numbers: Sequence[int],
    figure: Figure | None = None,
    unit: str = UNIT,
) -> Figure:
    """Show the group's map, each participant's curve at its best position, and their losses."""
    figure = figure or Figure()
    scalp, angles, losses = drawing.row_of_axes(figure, 3)
    common_map(scalp, store, column, found, unit)
    scalp.set_title("The group's objective")

    position = drawing.nearest_row(store.read("offset_mm"), found.offset_mm)
    curves = store.read("value", _ALL, column, position).T
    angles.plot(store.read("angle_deg"), curves, color="0.7", linewidth=0.8)
    angles.plot(store.read("angle_deg"), curves.mean(axis=1), color="black", label="mean")
    drawing.angle_axes(angles, found.midline_deg, "handle angle from the midline (°)", unit)
    angles.set_title("At the common position")
    angles.legend(fontsize="small")

    members = found.participants.values()
    in_group = np.array([member.loss for member in members])
    left_out = np.array([member.left_out_loss for member in members], float)
    losses.bar(numbers, 100 * in_group, color=BLUE, label="in the group")
    losses.plot(numbers, 100 * left_out, "D", color=ACCENT, markersize=4, label="left out")
    losses.set(ylabel="loss (%)", title="Loss against the own optimum")
    drawing.participant_axis(losses)
    losses.legend(fontsize="small")
    return figure


def surface_maps(store: Store, column: int) -> Figure:
    """Show the group's mean and standard deviation of ‖E‖ on both hemispheres of fsaverage5."""
    figure = Figure((PAGE_INCHES, 2.9), layout="constrained")
    panels = iter(figure.subplots(1, 4))
    for name, label in (("surface_mean", "mean"), ("surface_std", "standard deviation")):
        values = np.nan_to_num(store.read(name, column))
        sides = zip(("Left", "Right"), (-1, 1), fsaverage("pial"), np.split(values, 2), strict=True)
        for side, sign, surface, half in sides:
            axes = next(panels)
            towards_viewer = np.array([[0.7 * sign, 0, np.sqrt(1 - 0.7**2)]])
            camera = oriented(surface.vertices.mean(axis=0)[None], towards_viewer, np.zeros(1))[0]
            image, light = rendering.render(camera, surface, half)
            scale = drawing.lit_surface(axes, image, light, max(values.max(), 1e-9))
            axes.set_title(f"{side}: {label}")
        figure.colorbar(scale, ax=axes, label=UNIT, shrink=0.8)
    return figure
