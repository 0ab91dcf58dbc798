"""The report of the searches: each participant's best pose and dose for each target."""

from dataclasses import dataclass

from hpcfield.engine.pool import Mapper
from hpcfield.jobs.basis_methods import BASIS_JOBS
from hpcfield.jobs.conductivity import ConductivityJob
from hpcfield.jobs.optimize import OptimizeJob
from hpcfield.options.regions import ACROSS_SULCUS, RegionTable, Shape, Space
from hpcfield.report.markup import drawn, render
from hpcfield.report.methods import listed, sentences_for
from hpcfield.report.results import Case, Chapter, Results, Row, Section
from hpcfield.report.summary import outliers, row_of
from hpcfield.targeting.conductivity import Sensitivity
from hpcfield.targeting.optimum import SearchResult

_MOST_PICTURED = 40  # participants for each target, outliers first
_MOST_PICTURES = 80  # over all targets, at up to 0.25 MB each
_OBJECTIVES = {
    "magnitude": "the magnitude of the mean field",
    "direction": "the mean field along a given direction",
    "normal": "the mean field across the cortex",
    "mean-magnitude": "the mean magnitude of the field",
    "network": "the hot spot's share in it (Lynch et al. 2022)",
    "map": "the mean of a map over the hot spot, weighted by the field's magnitude",
    "focality": "its mean magnitude over the 99.9th percentile in the cortex",
}

_SPACES = {
    "subject": "in the participant's own space",
    "mni": "in MNI space",
    "fsaverage": "on fsaverage",
    "fs_lr": "on fs_LR",
}
_SNAPS = {"cortex": "the nearest cortex", "crown": "the nearest gyral crown"}
_OPERATIONS = {"union": "joined with", "intersection": "limited to", "difference": "without"}


@dataclass(frozen=True)
class _Card:
    participant: str
    figure: str | None
    checks: str | None
    varied: Sensitivity | None


def _columns(case: Case, _results: Results) -> Row:
    result = case.result(SearchResult)
    row: Row = {
        "objective": result.objective,
        "value_v_per_m": result.best.target_value if case.is_scored else result.best.value,
        "didt_a_per_us": result.dose.didt_a_per_us,
        "percent_of_output": result.dose.percent_of_output,
    }
    if case.is_scored:
        row["score"] = result.best.value
    if result.hot_spot:
        row |= {f"share_{name}": share for name, share in result.hot_spot.shares.items()}
        if selective := result.hot_spot.selective:
            row["selective_didt_a_per_us"] = selective.dose.didt_a_per_us
            row["selective_percent_of_output"] = selective.dose.percent_of_output
            row["selective_score"] = selective.score
    if handle := result.handle:
        row["angle_from_deg"], row["angle_to_deg"] = handle.within_5_percent_deg
        if handle.across_sulcus_deg is not None:
            row["across_sulcus_deg"] = handle.across_sulcus_deg
    if site := result.target:
        row["sulcal_depth_mm"] = site.sulcal_depth_mm
        if site.moved_mm is not None:
            row["snap_moved_mm"] = site.moved_mm
    return row


def _sections(results: Results, mapper: Mapper) -> list[Section]:
    return [
        Section(f"Target {target}", _target_html(cases, results, mapper))
        for target in results.manifest.targets
        if (cases := results.complete_cases(target))
    ]


def _target_html(cases: list[Case], results: Results, mapper: Mapper) -> str:
    from hpcfield.report import figures

    rows = [row_of(case, results) for case in cases]
    reasons: dict[str, list[str]] = {}
    for participant, reason in outliers(rows):
        reasons.setdefault(participant, []).append(reason)
    ranked = sorted(cases, key=lambda case: -len(reasons.get(case.participant, [])))
    pictured = ranked[: min(_MOST_PICTURED, _MOST_PICTURES // len(results.manifest.targets) or 1)]
    cards = mapper(_card, sorted(pictured, key=lambda case: results.numbers[case.participant]))
    numbers = [results.numbers[case.participant] for case in cases]
    return render(
        "target.html",
        numbers=results.numbers,
        rows=rows,
        outliers={
            case.participant: reasons[case.participant]
            for case in ranked
            if case.participant in reasons
        },
        pictured={case.participant for case in pictured},
        anchor=f"target-{results.manifest.targets.index(cases[0].target)}",
        wanted=cases[0].result(SearchResult).dose.wanted_v_per_m,
        hot_spots={
            case.participant: hot_spot
            for case in cases
            if (hot_spot := case.result(SearchResult).hot_spot)
        },
        has_group=any("group_loss" in row for row in rows),
        spread=drawn(figures.cohort_spread, rows, numbers),
        cards=list(cards),
    )


def _card(case: Case) -> _Card:
    from hpcfield.report import figures

    return _Card(
        case.participant,
        drawn(figures.participant, case),
        drawn(figures.tissue_slices, case),
        case.result(Sensitivity) if case.has(ConductivityJob) else None,
    )


def _methods(results: Results) -> list[str]:
    cases = results.complete_cases()
    sentences = []
    for target in results.manifest.targets:
        sentences += sentences_for(results.complete_cases(target), _objective)
    for describe in (_search, _limits, _basis, _refinement):
        sentences += sentences_for(cases, describe)
    return sentences


def _objective(case: Case) -> str:
    goal = case.job(OptimizeJob).goal
    region = region_in_words(goal.target, goal.default_space)
    objective = _OBJECTIVES[goal.kind]
    if goal.direction == ACROSS_SULCUS:
        objective = "the mean field across the nearest sulcal wall"
    penalty = ""
    if goal.avoid:
        weights = listed(f"{avoided.weight:g}" for avoided in goal.avoid)
        regions = "a region" if len(goal.avoid) == 1 else f"{len(goal.avoid)} regions"
        measure = "its share" if goal.kind == "network" else "the mean magnitude"
        penalty = f", less {measure} in {regions} to avoid, weighted by {weights}"
    if goal.map:
        objective += f", with {goal.map.sign} values wanted"
    sentence = f"The target {case.target} was {region}, and its objective was {objective}{penalty}."
    if goal.needs_hot_spot:
        sentence += (
            " The hot spot was the cortex above a percentile of the field's magnitude, and its "
            "figures were averaged over ten percentiles from 99.0 to 99.9."
        )
    return sentence


def region_in_words(table: RegionTable, space: Space) -> str:
    """Describe a region, as in "the grey matter of a sphere …"."""
    region = _shape(table, space)
    for operation, part in table.parts():
        region += f", {_OPERATIONS[operation]} {_shape(part, space)}"
    if cluster := table.largest_cluster:
        region = (
            f"a sphere of radius {cluster.radius_mm:g} mm round the largest cluster (Cash et al. "
            f"2021) of a map's most {cluster.sign} {cluster.percent:g} % within {region}"
        )
    tissue = "mid-cortical surface" if table.on == "surface" else "grey matter"
    return f"the {tissue} of {region}"


def _shape(shape: Shape, space: Space) -> str:
    space = shape.space or space
    text = f"a mask {_SPACES[space]}"
    if shape.centre_mm:
        centre = ", ".join(f"{value:g}" for value in shape.centre_mm)
        text = f"a sphere of radius {shape.radius_mm:g} mm round ({centre}) {_SPACES[space]}"
    if shape.labels:
        text = f"the atlas's {listed(f'label {label}' for label in shape.labels)} {_SPACES[space]}"
    if shape.snap:
        text += f", moved to {_SNAPS[shape.snap]}"
    return text


def _search(case: Case) -> str:
    job = case.job(OptimizeJob)
    surface = f"{job.hair_mm:g} mm of hair" if job.hair_mm else "the scalp"
    method = "" if case.is_scored else " by reciprocity and auxiliary dipoles (Gomez et al. 2021),"
    return (
        f"The objective was maximised{method} "
        f"over coil positions within {job.search_radius_mm:g} mm in steps of {job.step_mm:g} mm "
        f"and handle angles in steps of {job.step_deg:g}°, {job.distance_mm:g} mm above {surface}."
    )


def _limits(case: Case) -> str:
    job = case.job(OptimizeJob)
    outcome = "it was lifted along its axis" if job.clearance == "lift" else "the pose was excluded"
    sentence = f"Where the coil would touch the head, {outcome}"
    if job.handle_deg:
        first, last = job.handle_deg
        sentence += f"; the handle was kept between {first:g}° and {last:g}° from backwards"
    return f"{sentence}."


def _basis(case: Case) -> str | None:
    if case.job(OptimizeJob).basis is None:
        return None
    kinds = [f" of {job_type.description}" for job_type in BASIS_JOBS if case.has(job_type)]
    return f"The search took its fields from a precomputed basis{''.join(kinds)}."


def _refinement(case: Case) -> str | None:
    accuracy = case.job(OptimizeJob).accuracy
    if accuracy is None:
        return None
    return (
        "The elements were refined in size and order round each target, for an estimated "
        f"numerical error within {100 * accuracy:g} %."
    )


CHAPTER = Chapter(_columns, _sections, _methods)
