"""The report of the best common placement."""

from hpcfield.jobs.group import GroupJob
from hpcfield.report.markup import drawn, render
from hpcfield.report.results import Case, Chapter, Mapper, Results, Row, Section
from hpcfield.targeting.common_placement import GroupResult


def _columns(case: Case, results: Results) -> Row:
    placement = results.result(GroupResult).targets.get(case.target)
    member = placement.participants.get(case.participant) if placement else None
    if member is None:
        return {}
    return {
        "group_value_v_per_m": member.value,
        "group_loss": member.loss,
        "group_left_out_loss": member.left_out_loss,
        "group_didt_a_per_us": member.didt_a_per_us,
        "group_percent_of_output": member.percent_of_output,
    }


def _sections(results: Results, _mapper: Mapper) -> list[Section]:
    if not results.has(GroupJob):
        return []
    from hpcfield.report import figures

    store = results.store(GroupJob)
    sections = []
    for column, (target, found) in enumerate(results.result(GroupResult).targets.items()):
        if target not in results.manifest.targets:
            continue
        numbers = [results.numbers.get(name, 0) for name in found.participants]
        html = render(
            "group.html",
            found=found,
            figure=drawn(figures.common_placement, store, column, found, numbers),
            maps=drawn(figures.surface_maps, store, column) if store.has("surface") else None,
        )
        sections.append(Section(f"Best common placement for {target}", html))
    return sections


def _methods(results: Results) -> list[str]:
    if not results.has(GroupJob):
        return []
    job = results.job(GroupJob)
    rules = {"mean": "mean", "worst": "minimum", "quantile": f"{job.quantile:g} quantile"}
    objective = "the objective"
    if job.relative:
        objective += ", as a share of the own optimum"
    if job.errors:
        objective += ", averaged over errors of placement"
    sentences = [
        f"The common placement maximised the {rules[job.objective]} over participants of "
        f"{objective}, in proportional scalp coordinates."
    ]
    if len(job.members.participants) > 1:
        sentences.append(
            "The loss for a new participant was estimated by leaving each one out, and 95 % "
            f"intervals from {job.resamples:,} bootstrap resamples."
        )
    return sentences


CHAPTER = Chapter(_columns, _sections, _methods)
