"""The report of the Monte Carlo over errors of placement, and over conductivities."""

from hpcfield.jobs.conductivity import ConductivityJob
from hpcfield.jobs.placement import PlacementJob
from hpcfield.options.uncertainty import PlacementOptions
from hpcfield.report.methods import listed, sentences_for
from hpcfield.report.results import Case, Chapter, Results, Row
from hpcfield.targeting.conductivity import Sensitivity
from hpcfield.targeting.robustness import Robustness


def _placement_columns(case: Case, _results: Results) -> Row:
    best = case.result(Robustness).best
    unit = "score" if case.is_scored else "v_per_m"
    return {f"placement_mean_{unit}": best.mean, f"placement_std_{unit}": best.std}


def _placement_sentence(case: Case) -> str:
    return f"Placement {errors_in_words(case.job(PlacementJob))}."


def errors_in_words(job: PlacementOptions) -> str:
    """Say how errors of placement were drawn, as in "was sampled …"."""
    sizes = [f"{job.position_mm:g} mm in position", f"{job.angle_deg:g}° in angle"]
    if job.lift_mm:
        sizes.append(f"{job.lift_mm:g} mm in lift")
    if job.tilt_deg:
        sizes.append(f"{job.tilt_deg:g}° in tilt")
    errors = "uniform errors of up to"
    if job.distribution == "gaussian":
        errors = "Gaussian errors with standard deviations of"
    return f"was sampled {job.samples:,} times, from {errors} {listed(sizes)}"


def _conductivity_columns(case: Case, _results: Results) -> Row:
    result = case.result(Sensitivity)
    return {"conductivity_mean_v_per_m": result.mean, "conductivity_std_v_per_m": result.std}


def _conductivity_sentence(case: Case) -> str:
    store = case.store(ConductivityJob)
    ranges = listed(
        f"{tissue.replace('_', ' ')} from {low:.3g} to {high:.3g}"
        for tissue, (low, high) in zip(store.read("tissue"), store.read("range"), strict=True)
    )
    return (
        f"Conductivities were varied in {case.job(ConductivityJob).samples} quasi-random, "
        f"log-uniform samples: {ranges} S/m."
    )


PLACEMENT = Chapter(
    _placement_columns,
    methods=lambda results: sentences_for(results.complete_cases(), _placement_sentence),
)
CONDUCTIVITY = Chapter(
    _conductivity_columns,
    methods=lambda results: sentences_for(results.complete_cases(), _conductivity_sentence),
)
