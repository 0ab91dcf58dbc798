"""summary.csv: one row for each participant and target."""

from collections.abc import Mapping

import numpy as np

from hpcfield.analysis.measures import finite_or_none
from hpcfield.formats.pose_table import MATRIX
from hpcfield.formats.result_table import rows_csv
from hpcfield.jobs.field import FieldJob
from hpcfield.report.results import Case, Results, Row
from hpcfield.store import targeting
from hpcfield.targeting.optimum import SearchResult

_OUTLYING = 3.5  # deviations from the median, as the median absolute deviation estimates them
_DEVIATION_PER_MAD = 1.4826  # for a normal distribution
_LEAST_SPREAD = 0.03  # of the median, so that a very even cohort has no outliers
_FEWEST = 5
_OUTLIER_COLUMNS = {
    "value_v_per_m": "the best value",
    "scalp_to_cortex_mm": "the distance from scalp to cortex",
    "target_depth_mm": "the target's depth",
    "focality_50_cm3": "the focality",
    "mni_overlap": "the overlap with the MNI template",
}


def row_of(case: Case, results: Results) -> Row:
    """Return a case's row: each stage's columns, the best pose's matrix, and any warnings."""
    row: Row = {
        "participant_id": case.participant,
        "target": case.target,
        "status": case.problem or "complete",
    }
    if case.problem:
        return row
    for stage in results.stages:
        stores = results if stage.scope == "group" else case
        if any(map(stores.has, stage.job_types)):
            row |= stage.chapter.columns(case, results)
    row |= _numerical_errors(case)
    matrix = np.ravel(case.result(SearchResult).best.matrix[:3])
    row |= zip(MATRIX, matrix.tolist(), strict=True)
    return row | {"warnings": " | ".join(case.warnings) or None}


def _numerical_errors(case: Case) -> Row:
    """Return the errors that the search estimated, or for a basis the solve of its best pose."""
    best = case.result(SearchResult).best
    errors = [best.error, best.region_mean_error]
    stored = targeting.read_errors(case.store(FieldJob)) if case.has(FieldJob) else None
    if stored is not None:
        errors = [finite_or_none(error) for error in stored]
    return {"numerical_error": errors[0], "region_mean_error": errors[1]}


def summary_csv(results: Results) -> bytes:
    """Return the summary in UTF-8. Cells that a row lacks are n/a, as in BIDS."""
    return rows_csv([row_of(case, results) for case in results.cases])


def outliers(
    rows: list[Row], watched: Mapping[str, str] = _OUTLIER_COLUMNS
) -> list[tuple[str, str]]:
    """List participants, with what sets them apart from the others, for the rows of one target."""
    found = []
    for column, label in watched.items():
        filled = [row for row in rows if row.get(column) is not None]
        if len(filled) < _FEWEST:
            continue
        values = np.array([row[column] for row in filled])
        median = np.median(values)
        deviation = _DEVIATION_PER_MAD * np.median(np.abs(values - median))
        limit = _OUTLYING * max(deviation, _LEAST_SPREAD * abs(median))
        found += [
            (row["participant_id"], f"{label} is {value:.3g}, and the median {median:.3g}")
            for row, value in zip(filled, values, strict=True)
            if abs(value - median) > limit
        ]
    return found
