"""measures.csv: one row for each participant, stimulation and region."""

import numpy as np

from hpcfield.analysis.delivered import Delivered, InRegion, StimulationResult
from hpcfield.analysis.regional import VECTOR
from hpcfield.conventions import SCORES
from hpcfield.formats.pose_table import MATRIX
from hpcfield.formats.result_table import rows_csv
from hpcfield.jobs.group import GroupJob
from hpcfield.jobs.optimize import OptimizeJob
from hpcfield.jobs.stimulation import StimulationJob
from hpcfield.report.results import Case, Results, Row
from hpcfield.store.targeting import read_goal
from hpcfield.targeting.common_placement import GroupResult
from hpcfield.targeting.optimum import SearchResult

MEASURES_FILE = "measures.csv"
AT_ONE = "mean_at_1_a_per_us"  # ⟨‖E‖⟩ in V/m, before any dose
_OBJECTIVES = {
    "magnitude": "vector_mean_v_per_m",
    **dict.fromkeys(("mean-magnitude", *SCORES), "mean_v_per_m"),
    "normal": "normal_v_per_m",
}


def measure_rows(results: Results) -> list[Row]:
    """List the rows of the participants whose stimulations are complete."""
    searches = {(case.participant, case.target): case for case in results.complete_cases()}
    rows = []
    for case in results.subjects_with(StimulationJob):
        warnings = " | ".join(case.warnings_of(StimulationJob)) or None
        for name, delivered in case.result(StimulationResult).stimulations.items():
            for region, found in delivered.regions.items():
                row = _row(case.participant, name, region, delivered, found)
                if search := searches.get((case.participant, region)):
                    row |= _search_columns(delivered, found, search, results)
                rows.append(row | _placement_columns(delivered) | {"warnings": warnings})
    return rows


def measures_csv(results: Results) -> bytes:
    """Return the table. A participant who failed has rows too, which say why."""
    complete: dict[str, list[Row]] = {}
    for row in measure_rows(results):
        complete.setdefault(row["participant_id"], []).append(row)
    some: list[Row] = next(iter(complete.values()), [{"stimulation": None, "region": None}])
    rows = []
    for case in results.subjects:
        rows += complete.get(case.participant) or [
            _labels(case.participant, row["stimulation"], row["region"])
            | {"status": case.problem or "unfinished"}
            for row in some
        ]
    return rows_csv(rows, last=(*MATRIX, "warnings"))


def _labels(participant: str, stimulation: str, region: str) -> Row:
    return {"participant_id": participant, "stimulation": stimulation, "region": region}


def _row(participant: str, name: str, region: str, delivered: Delivered, found: InRegion) -> Row:
    return _labels(participant, name, region) | {
        "status": "complete",
        "pulses": delivered.pulses,
        "untracked_pulses": delivered.untracked_pulses,
        "didt_a_per_us": delivered.didt_a_per_us,
        "percent_of_output": delivered.percent_of_output,
        "over_output": delivered.over_output if delivered.percent_of_output else None,
        "dose_error": delivered.dose_error,
        "numerical_error": found.error,
        **found.measures,
        AT_ONE: found.at_one_a_per_us["mean_v_per_m"],
        **delivered.drift,
    }


def _placement_columns(delivered: Delivered) -> Row:
    columns = dict(vars(delivered.placed))
    matrix = np.ravel(columns.pop("matrix_mm")[:3])
    del columns["deformations"]
    return columns | dict(zip(MATRIX, matrix.tolist(), strict=True))


def _search_columns(delivered: Delivered, found: InRegion, search: Case, results: Results) -> Row:
    """Give a target's objective at 1 A/µs: of the stimulation, the optimum and the group's pose."""
    result = search.result(SearchResult)
    if result.objective == "direction":
        goal = read_goal(search.store(OptimizeJob))
        vector = [found.at_one_a_per_us[name] for name in VECTOR]
        value = float(goal.weights @ goal.directions @ np.array(vector))
    else:
        value = found.at_one_a_per_us.get(_OBJECTIVES[result.objective]) or np.nan
    optimum = result.best.target_value
    offset = np.subtract(delivered.placed.matrix_mm, result.best.matrix)[:3, 3]
    row: Row = {
        "objective_at_1_a_per_us": value,
        "optimum_at_1_a_per_us": optimum,
        "loss": 1 - value / optimum if optimum > 0 else None,
        "optimum_distance_mm": float(np.linalg.norm(offset)),
    }
    if results.has(GroupJob):
        common = results.result(GroupResult).targets.get(search.target)
        member = common.participants.get(search.participant) if common else None
        if common and member and member.didt_a_per_us:
            row["group_at_1_a_per_us"] = common.wanted_v_per_m / member.didt_a_per_us
    return row
