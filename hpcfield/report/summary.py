"""summary.csv: one row for each participant and target."""

import csv
import io
from typing import Any

import numpy as np

from hpcfield.formats.pose_table import MATRIX, as_text
from hpcfield.report.results import Case

_OUTLYING = 3.5  # deviations from the median, as the median absolute deviation estimates them
_LEAST_SPREAD = 0.03  # of the median, so that a very even cohort has no outliers
_FEWEST = 5
_WATCHED = {
    "value_v_per_m": "the best value",
    "scalp_to_cortex_mm": "the distance from scalp to cortex",
    "target_depth_mm": "the target's depth",
    "focality_50_cm3": "the focality",
    "mni_overlap": "the overlap with the MNI template",
}


def row_of(case: Case) -> dict[str, Any]:
    row: dict[str, Any] = {
        "participant_id": case.participant,
        "target": case.target,
        "status": case.problem or "complete",
    }
    if case.problem:
        return row
    optimum, solved = case.found("optimize"), case.found("field")
    best, scalp, mni = optimum["best"], solved.get("scalp", {}), solved.get("registration", {})
    row |= {"objective": optimum["objective"], "value_v_per_m": best["value"]}
    row |= {name: optimum["dose"][name] for name in ("didt_a_per_us", "percent_of_output")}
    row |= solved["measures"]
    row |= {f"target_{axis}_mm": at for axis, at in zip("xyz", solved["target_mm"], strict=True)}
    row |= {"angle_deg": best["angle_deg"], "lift_mm": best["lift_mm"]}
    if scalp:
        row["midline_deg"] = (best["angle_deg"] - scalp["midline_at_deg"] + 180) % 360 - 180
        names = ("nasion_inion", "left_right", "electrode", "electrode_mm", "landmarks")
        row |= {name: scalp[name] for name in names}
    if mni:
        row |= {"mni_registration": mni["method"], "mni_overlap": mni["overlap"]}
    if placed := case.found("placement").get("best"):
        row |= {f"placement_{name}_v_per_m": placed[name] for name in ("mean", "std")}
    if varied := case.found("conductivity"):
        row |= {f"conductivity_{name}_v_per_m": varied[name] for name in ("mean", "std")}
    if case.in_group:
        row["group_value_v_per_m"] = case.in_group["value"]
        row |= {f"group_{k}": case.in_group[k] for k in ("loss", "left_out_loss", "didt_a_per_us")}
    return row | dict(zip(MATRIX, np.ravel(best["matrix"][:3]).tolist(), strict=True))


def summary_csv(rows: list[dict[str, Any]]) -> bytes:
    """In UTF-8. Cells that a row lacks are n/a, as in BIDS."""
    columns = dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        cells = (row.get(name) for name in columns)
        writer.writerow(
            "n/a" if cell is None else as_text(cell) if isinstance(cell, str) else f"{cell:.7g}"
            for cell in cells
        )
    return text.getvalue().encode(errors="replace")


def outliers(rows: list[dict[str, Any]]) -> list[tuple[str, str]]:
    """Participants, with what sets them apart from the others, for the rows of one target."""
    found = []
    for column, label in _WATCHED.items():
        known = [row for row in rows if row.get(column) is not None]
        if len(known) >= _FEWEST:
            values = np.array([row[column] for row in known])
            median = np.median(values)
            spread = max(1.4826 * np.median(np.abs(values - median)), _LEAST_SPREAD * abs(median))
            found += [
                (row["participant_id"], f"{label} is {value:.3g}, and the median {median:.3g}")
                for row, value in zip(known, values, strict=True)
                if abs(value - median) > _OUTLYING * spread
            ]
    return found
