"""The report's figures of stimulations."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcfield.analysis.delivered import MEAN, StimulationResult
from hpcfield.analysis.drift import drift
from hpcfield.analysis.pictures import handle_in_view_deg
from hpcfield.analysis.regional import PEAK
from hpcfield.jobs.stimulation import StimulationJob
from hpcfield.report import drawing
from hpcfield.report.comparison import Arm, Comparison, values_by_participant
from hpcfield.report.drawing import ACCENT, BLUE, PAGE_INCHES, UNIT, grid_of_axes
from hpcfield.report.results import Case, Row
from hpcfield.store.stimulations import StoredPoses

_HANDLE_LENGTH = 0.025  # in scalp coordinates
_LONGEST_LABEL = 22
_MOST_LINES = 60  # participants whose values are joined
_MOST_TRACES = 3
_STIMULATION_COLOURS = colormaps["tab10"]


def _label(name: str) -> str:
    """Return a user's name as Matplotlib draws it literally."""
    short = name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 1]}…"
    return short.replace("$", r"\$")


def _paired_points(axes: Axes, arms: Sequence[Arm], unit: str) -> None:
    """Show each participant's values joined by a line, and their mean."""
    values = np.array([each for _, each in arms])
    places = np.arange(len(arms))
    if values.shape[1] <= _MOST_LINES:
        axes.plot(places, values, color="0.8", linewidth=0.7)
    axes.plot(places, values, "o", color=BLUE, markersize=3.5, alpha=0.7)
    means = np.ma.masked_invalid(values).mean(axis=1)
    axes.plot(places, means, "_", color="black", markersize=22, markeredgewidth=2)
    axes.set_xticks(places, [_label(name) for name, _ in arms], rotation=25, ha="right")
    axes.set(xlim=(-0.5, len(arms) - 0.5), ylabel=unit)
    axes.set_ylim(bottom=min(0, axes.get_ylim()[0]), top=1.05 * axes.get_ylim()[1])


def cohort(rows: list[Row], names: Sequence[str], regions: Sequence[str]) -> Figure:
    """Show every participant's mean field in each region, their doses, and the coils' sites."""

    def arms(region: str, column: str) -> list[Arm]:
        return [(name, values_by_participant(rows, name, region, column)) for name in names]

    figure, (*panels, doses, sites) = grid_of_axes(len(regions) + 2, 3, 3.5)
    for axes, region in zip(panels, regions, strict=True):
        _paired_points(axes, arms(region, "mean_v_per_m"), "mean |E| at the dose (V/m)")
        axes.set_title(_label(region))
    percent = arms(regions[0], "percent_of_output")
    if all(np.isfinite(values).all() for _, values in percent):
        doses.axhline(100, color=ACCENT, linewidth=1)
        _paired_points(doses, percent, "% of output")
    else:
        _paired_points(doses, arms(regions[0], "didt_a_per_us"), "A/µs")
    doses.set_title("Dose")

    coordinates = (arms(regions[0], name) for name in ("left_right", "nasion_inion", "midline_deg"))
    for row, ((name, across), (_, along), (_, degrees)) in enumerate(
        zip(*coordinates, strict=True)
    ):
        colour = _STIMULATION_COLOURS(row % _STIMULATION_COLOURS.N)
        drawing.site_handles(sites, across, along, degrees, _HANDLE_LENGTH, colour, 0.7)
        sites.plot(across, along, "o", color=colour, markersize=3.5, label=f" {_label(name)}")
        sites.set_visible(bool(np.isfinite(across).any()))
    drawing.site_axes(sites, "Sites, with their handles")
    sites.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def against_optimum(comparison: Comparison) -> Figure:
    """Show a target's objective under each arm, and the differences from the first."""
    figure, (values, differences) = grid_of_axes(2, 2, 3.5)
    _paired_points(values, comparison.arms, UNIT)
    values.set_title("The target's objective")
    compared = comparison.against_first()
    for row, (_, paired) in enumerate(compared):
        ends = np.array([paired.low_95, paired.high_95], float)
        differences.plot(ends, [row, row], color=BLUE, linewidth=2)
        differences.plot(paired.difference, row, "o", color=BLUE)
    differences.axvline(0, color="black", linewidth=0.8)
    differences.set_yticks(range(len(compared)), [_label(name) for name, _ in compared])
    differences.set(xlabel=UNIT, ylim=(len(compared) - 0.5, -0.5))
    differences.set_title("Less the own optimum, with 95 % intervals")
    return figure


def views(case: Case) -> Figure:
    """Show each of a participant's stimulations through its coil, at its dose."""
    stimulations = case.result(StimulationResult).stimulations
    store = case.store(StimulationJob)
    columns = min(max(len(stimulations), 3), 5)
    figure, panels = grid_of_axes(len(stimulations), columns, 0.98 * PAGE_INCHES / columns)
    peaks = (next(iter(each.regions.values())).measures.get(PEAK) for each in stimulations.values())
    top = max(peak or 0 for peak in peaks) or 1
    for row, (axes, (name, delivered)) in enumerate(zip(panels, stimulations.items(), strict=True)):
        values, light, covered, regions = store.read("view", row).astype(float)
        scale = drawing.lit_surface(axes, delivered.didt_a_per_us * values, light, top)
        drawing.coil_outline(axes, covered)
        drawing.handle(axes, handle_in_view_deg(np.array(delivered.placed.matrix_mm)))
        drawing.target_outline(axes, regions)
        axes.set_title(_label(name))
    figure.colorbar(scale, ax=panels, label="|E| at the dose (V/m)", shrink=0.8)
    return figure


def pulses(case: Case) -> Figure | None:
    """Show a participant's recordings pulse by pulse, or nothing if there are none."""
    result = case.result(StimulationResult)
    stimulations = enumerate(result.stimulations.items())
    recorded = [(row, name, each) for row, (name, each) in stimulations if each.pulses > 1]
    if not recorded:
        return None
    store = case.store(StimulationJob)
    poses = StoredPoses.read(store)
    means = store.read("value")[..., MEAN]
    recorded = recorded[:_MOST_TRACES]
    figure, panels = grid_of_axes(3 * len(recorded), 3, 2.6)
    for index, (row, name, delivered) in enumerate(recorded):
        field, shifts, angles = panels[3 * index : 3 * index + 3]
        own = np.flatnonzero((poses.owners == row) & ~poses.is_planned)
        strongest = int(np.nanmean(means[own], axis=0).argmax())
        numbers = 1 + np.arange(len(own))
        field.plot(numbers, means[own, strongest], ".", color=BLUE, markersize=2)
        region = list(delivered.regions)[strongest]
        field.set(ylabel=UNIT, title=f"{_label(name)}: mean |E| in {_label(region)}")
        has_plans = (poses.plans[own] >= 0).any()
        plans = poses.plans[own] if has_plans else np.full(len(own), poses.middles[row])
        found = drift(poses.matrices[plans], poses.matrices[own])
        shift, _, tilt, twist = np.where(plans[:, None] >= 0, found, np.nan).T
        reference = "the plan" if has_plans else "the most typical pulse"
        shifts.plot(numbers, shift, ".", color=BLUE, markersize=2)
        shifts.set(ylabel="mm", title=f"Shift from {reference}")
        angles.plot(numbers, tilt, ".", color=BLUE, markersize=2, label="tilt")
        angles.plot(numbers, twist, ".", color=ACCENT, markersize=2, label="twist")
        angles.set(ylabel="degrees", title=f"Angles from {reference}")
        angles.legend(fontsize="small", markerscale=4)
        for axes in (field, shifts, angles):
            axes.set_xlabel("pulse")
    return figure
