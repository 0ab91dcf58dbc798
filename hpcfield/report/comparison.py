"""Paired comparisons: of the stimulations, and of each with the optimum and the group's pose."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hpcfield.analysis.paired import Paired, paired_difference
from hpcfield.arrays import Floats
from hpcfield.formats.result_table import rows_csv
from hpcfield.report.measures import AT_ONE
from hpcfield.report.results import Row

COMPARISON_FILE = "comparison.csv"
OBJECTIVE = "objective_at_1_a_per_us"
OPTIMUM = "own optimum"
GROUP = "group's placement"
_HEADER = ("region", "measure", "first", "second")
_OF_REGIONS = ("mean_v_per_m", AT_ONE)
_OF_STIMULATIONS = ("didt_a_per_us", "percent_of_output")

Arm = tuple[str, Floats]  # a name, and a value for each participant


@dataclass(frozen=True, eq=False)
class Comparison:
    """One measure under several ways of stimulating. The first is what the report compares with."""

    region: str | None  # None for a measure of the dose
    measure: str
    arms: list[Arm]

    def against_first(self) -> list[tuple[str, Paired]]:
        """Compare every other arm with the first."""
        (_, reference), *others = self.arms
        found = ((name, paired_difference(values, reference)) for name, values in others)
        return [(name, paired) for name, paired in found if paired]


def values_by_participant(rows: list[Row], stimulation: str, region: str, column: str) -> Floats:
    """Return one column of the table of measures, for one stimulation and region."""
    own = (row for row in rows if (row["stimulation"], row["region"]) == (stimulation, region))
    return np.array([row.get(column) for row in own], float)


def comparisons(rows: list[Row]) -> list[Comparison]:
    """List all that can be compared in the table of measures."""
    stimulations = list(dict.fromkeys(row["stimulation"] for row in rows))
    by_region: dict[str, list[Row]] = {}
    for row in rows:
        by_region.setdefault(row["region"], []).append(row)

    def arms(region: str, column: str) -> list[Arm]:
        own = by_region[region]
        return [(name, values_by_participant(own, name, region, column)) for name in stimulations]

    found = []
    for region in by_region:
        searched = [
            (OPTIMUM, arms(region, "optimum_at_1_a_per_us")[0][1]),
            (GROUP, arms(region, "group_at_1_a_per_us")[0][1]),
        ]
        found.append(
            Comparison(region, OBJECTIVE, _with_values(searched + arms(region, OBJECTIVE)))
        )
        found += [
            Comparison(region, name, _with_values(arms(region, name))) for name in _OF_REGIONS
        ]
    if rows:
        region = rows[0]["region"]  # The dose is the same in all.
        found += [
            Comparison(None, name, _with_values(arms(region, name))) for name in _OF_STIMULATIONS
        ]
    return [comparison for comparison in found if len(comparison.arms) > 1]


def _with_values(arms: list[Arm]) -> list[Arm]:
    return [(name, values) for name, values in arms if np.isfinite(values).any()]


def comparison_csv(rows: list[Row]) -> bytes:
    """Return comparison.csv, which has a row for every pair of arms in every comparison."""
    lines: list[Row] = []
    for comparison in comparisons(rows):
        for (second, reference), (first, values) in combinations(comparison.arms, 2):
            if paired := paired_difference(values, reference):
                labels = (comparison.region, comparison.measure, first, second)
                lines.append(dict(zip(_HEADER, labels, strict=True)) | vars(paired))
    return rows_csv(lines) if lines else (",".join(_HEADER) + "\n").encode()
