"""The report of the motor maps."""

from hpcfield.engine.pool import Mapper
from hpcfield.formats.result_table import rows_csv
from hpcfield.jobs.motor_map import MotorMapJob
from hpcfield.model.motor_mapping import MotorMapResult
from hpcfield.report.markup import drawn, render
from hpcfield.report.methods import sentences_for
from hpcfield.report.results import Case, Chapter, Results, Row, Section

MOTOR_MAPS_FILE = "motor_maps.csv"

_MOST_PICTURED = 40


def _row(case: Case) -> Row:
    row: Row = {"participant_id": case.participant, "status": case.problem or "unfinished"}
    if not case.has(MotorMapJob):
        return row | {"pulses": None}
    result = case.result(MotorMapResult)
    row |= {
        "status": "complete",
        "pulses": result.pulses,
        "untracked": result.untracked,
        "without_mep": result.without_mep,
        "p_value": result.p_value,
    }
    spot = result.hot_spot
    if spot and result.best:
        low, high = spot.threshold_95_v_per_m or (None, None)
        dose = result.best.motor_threshold
        row |= zip(("x_mm", "y_mm", "z_mm"), spot.point_mm, strict=True)
        row |= {
            "radius_95_mm": spot.radius_95_mm,
            "r_squared": spot.r_squared,
            "threshold_v_per_m": spot.threshold_v_per_m,
            "threshold_low_v_per_m": low,
            "threshold_high_v_per_m": high,
            "numerical_error": result.error,
            "threshold_a_per_us": dose.didt_a_per_us if dose else None,
            "threshold_percent_of_output": dose.percent_of_output if dose else None,
            "angle_deg": result.best.angle_deg,
        }
    return row | {"warnings": " | ".join(case.warnings_of(MotorMapJob)) or None}


def _sections(results: Results, mapper: Mapper) -> list[Section]:
    cases = results.subjects_with(MotorMapJob)
    if not cases:
        return []
    pictured = sorted(cases, key=lambda case: not case.warnings_of(MotorMapJob))[:_MOST_PICTURED]
    pictured.sort(key=lambda case: results.numbers[case.participant])
    html = render(
        "motor_map.html",
        numbers=results.numbers,
        rows=[_row(case) for case in cases],
        thresholds_uv=sorted({case.job(MotorMapJob).threshold_uv for case in cases}),
        pictures=dict(
            zip((c.participant for c in pictured), mapper(_picture, pictured), strict=True)
        ),
    )
    return [Section("Motor maps", html)]


def _picture(case: Case) -> str | None:
    from hpcfield.report.mapping_figures import motor_map

    return drawn(motor_map, case.store(MotorMapJob), case.result(MotorMapResult))


def _sentence(case: Case) -> str:
    job = case.job(MotorMapJob)
    responses = "logarithm of the MEPs" if job.scale == "log" else "MEPs"
    return (
        f"At each cortical point, a sigmoid of the field's magnitude was fitted to the {responses} "
        "(Numssen et al. 2021). The hot spot was the point with the highest R², provided that the "
        "largest correlation over all points exceeded that of 99 % of 999 shuffles. Its intervals "
        f"came from {job.resamples:,} bootstrap resamples of the pulses, and its threshold was the "
        f"field for {job.threshold_uv:g} µV."
    )


CHAPTER = Chapter(
    sections=_sections,
    methods=lambda results: sentences_for(results.subjects_with(MotorMapJob), _sentence),
    tables=lambda results: {MOTOR_MAPS_FILE: rows_csv([_row(case) for case in results.subjects])},
)
