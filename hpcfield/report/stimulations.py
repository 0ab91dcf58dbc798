"""The report of the stimulations: the cohort, the comparisons, and each participant."""

from dataclasses import dataclass

import numpy as np

from hpcfield.analysis.delivered import StimulationResult
from hpcfield.engine.pool import Mapper
from hpcfield.jobs.stimulation import StimulationJob
from hpcfield.report.comparison import (
    COMPARISON_FILE,
    OBJECTIVE,
    comparison_csv,
    comparisons,
    values_by_participant,
)
from hpcfield.report.markup import drawn, render
from hpcfield.report.measures import AT_ONE, MEASURES_FILE, measure_rows, measures_csv
from hpcfield.report.results import Case, Chapter, Results, Row, Section
from hpcfield.report.stimulation_methods import (
    describe_stimulations,
    dose_in_words,
    placement_in_words,
)
from hpcfield.report.summary import outliers

_MOST_PICTURED = 24  # participants, outliers first
_MOST_LISTED = 100  # likewise
_MOST_REGIONS = 6  # that the page shows; the tables have all
_OUTLIER_COLUMNS = {
    "didt_a_per_us": "the dose in A/µs",
    "scalp_to_cortex_mm": "the distance from scalp to cortex in mm",
    "peak_99.9_v_per_m": "the peak in V/m",
}


@dataclass(frozen=True)
class _Stimulation:
    """One stimulation over the cohort."""

    name: str
    placement: str
    dose: str
    spreads: dict[str, tuple[float, float]]  # the mean and the deviation of some columns
    in_regions: list[tuple[float, float]]  # the same of each region's mean field
    over_output: int
    matched: tuple[float, float]
    rows: list[list[Row]]  # for each listed participant, those of the regions that are shown


def _sections(results: Results, mapper: Mapper) -> list[Section]:
    cases = results.subjects_with(StimulationJob)
    if not cases:
        return []
    from hpcfield.report import stimulation_figures as figures

    rows = measure_rows(results)
    statement = cases[0].job(StimulationJob).statement
    regions = list(statement.regions[:_MOST_REGIONS])
    rows = [row for row in rows if row["region"] in regions or OBJECTIVE in row]
    unusual = _outliers(rows, statement.names, regions[0])
    flagged = {participant for participant, _ in unusual}
    by_urgency = sorted(cases, key=lambda case: case.participant not in flagged)
    listed = {case.participant for case in by_urgency[:_MOST_LISTED]}
    pictured = sorted(by_urgency[:_MOST_PICTURED], key=lambda c: results.numbers[c.participant])
    html = render(
        "stimulations.html",
        numbers=results.numbers,
        count=len(cases),
        regions=regions,
        all_regions=len(statement.regions),
        stimulations=[
            _over_cohort(cases, rows, row, regions, listed) for row in range(len(statement.names))
        ],
        figure=drawn(figures.cohort, rows, statement.names, regions),
        outliers=unusual,
        cards=list(zip(pictured, mapper(_card, pictured), strict=True)),
    )
    return [Section("Stimulations", html), *_comparison_sections(rows)]


def _spread(values: np.ndarray) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    mean = float(known.mean()) if len(known) else np.nan
    return mean, float(known.std(ddof=1)) if len(known) > 1 else np.nan


def _over_cohort(
    cases: list[Case], rows: list[Row], row: int, regions: list[str], listed: set[str]
) -> _Stimulation:
    name = cases[0].job(StimulationJob).statement.names[row]
    own = [each for each in rows if each["stimulation"] == name and each["region"] in regions]
    delivered = [case.result(StimulationResult).stimulations[name] for case in cases]
    columns = ("didt_a_per_us", "percent_of_output", "scalp_to_cortex_mm", "peak_99.9_v_per_m")
    by_participant: dict[str, list[Row]] = {}
    for each in own:
        by_participant.setdefault(each["participant_id"], []).append(each)
    return _Stimulation(
        name=name,
        placement=placement_in_words(cases, row),
        dose=dose_in_words(cases, row),
        spreads={c: _spread(values_by_participant(own, name, regions[0], c)) for c in columns},
        in_regions=[_spread(values_by_participant(own, name, r, "mean_v_per_m")) for r in regions],
        over_output=sum(each.over_output for each in delivered),
        matched=_spread(np.array([each.matched_v_per_m for each in delivered], float)),
        rows=[found for participant, found in by_participant.items() if participant in listed],
    )


def _outliers(rows: list[Row], names: list[str], region: str) -> list[tuple[str, str]]:
    found = []
    for name in names:
        own = [row for row in rows if (row["stimulation"], row["region"]) == (name, region)]
        found += [(who, f"for {name}, {reason}") for who, reason in outliers(own, _OUTLIER_COLUMNS)]
    return found


def _card(case: Case) -> list[str]:
    from hpcfield.report import stimulation_figures as figures

    images = (drawn(draw, case) for draw in (figures.views, figures.pulses))
    return [image for image in images if image]


def _comparison_sections(rows: list[Row]) -> list[Section]:
    from hpcfield.report import stimulation_figures as figures

    found = comparisons(rows)
    of_targets = [each for each in found if each.measure == OBJECTIVE]
    if not found:
        return []
    distances = {
        (each.region, name): _spread(
            values_by_participant(rows, name, str(each.region), "optimum_distance_mm")
        )
        for each in of_targets
        for name, _ in each.arms
    }
    html = render(
        "comparison.html",
        targets=[(each, drawn(figures.against_optimum, each)) for each in of_targets],
        distances=distances,
        at_dose=[each for each in found if each.measure == "mean_v_per_m"],
        at_one={
            each.region: dict(each.against_first()) for each in found if each.measure == AT_ONE
        },
    )
    return [Section("Comparison", html)]


def _methods(results: Results) -> list[str]:
    cases = results.subjects_with(StimulationJob)
    if not cases:
        return []
    return describe_stimulations(cases)


def _tables(results: Results) -> dict[str, bytes]:
    return {
        MEASURES_FILE: measures_csv(results),
        COMPARISON_FILE: comparison_csv(measure_rows(results)),
    }


CHAPTER = Chapter(sections=_sections, methods=_methods, tables=_tables)
