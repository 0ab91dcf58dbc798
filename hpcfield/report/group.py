"""The report of the best common placement."""

from hpcfield.engine.pool import Mapper
from hpcfield.jobs.group import GroupJob
from hpcfield.options.group import GroupRuleOptions
from hpcfield.report.markup import drawn, render
from hpcfield.report.results import Case, Chapter, Results, Row, Section
from hpcfield.targeting.common_placement import GroupResult
from hpcfield.targeting.optimum import SearchResult


def _columns(case: Case, results: Results) -> Row:
    placement = results.result(GroupResult).targets.get(case.target)
    member = placement.participants.get(case.participant) if placement else None
    if member is None:
        return {}
    return {
        "group_score" if case.is_scored else "group_value_v_per_m": member.value,
        "group_loss": member.loss,
        "group_left_out_loss": member.left_out_loss,
        "group_didt_a_per_us": member.didt_a_per_us,
        "group_percent_of_output": member.percent_of_output,
    }


def _sections(results: Results, _mapper: Mapper) -> list[Section]:
    if not results.has(GroupJob):
        return []
    from hpcfield.report import figures
    from hpcfield.report.drawing import unit_of

    store = results.store(GroupJob)
    sections = []
    for column, (target, found) in enumerate(results.result(GroupResult).targets.items()):
        if not results.complete_cases(target):
            continue
        numbers = [results.numbers.get(name, 0) for name in found.participants]
        unit = unit_of(results.complete_cases(target)[0].result(SearchResult).objective)
        html = render(
            "group.html",
            found=found,
            figure=drawn(figures.common_placement, store, column, found, numbers, None, unit),
            maps=drawn(figures.surface_maps, store, column) if store.has("surface") else None,
        )
        sections.append(Section(f"Best common placement for {target}", html))
    return sections


def rule_in_words(rule: GroupRuleOptions) -> str:
    """Say what a common placement maximises."""
    names = {"mean": "mean", "worst": "minimum", "quantile": f"{rule.quantile:g} quantile"}
    relative = ", as a share of the own optimum" if rule.relative else ""
    return f"the {names[rule.objective]} over participants of the objective{relative}"


def _methods(results: Results) -> list[str]:
    if not results.has(GroupJob):
        return []
    job = results.job(GroupJob)
    objective = rule_in_words(job)
    if job.errors:
        objective += ", averaged over errors of placement"
    sentences = [f"The common placement maximised {objective}, in proportional scalp coordinates."]
    if len(job.members.participants) > 1:
        sentences.append(
            "The loss for a new participant was estimated by leaving each one out, and 95 % "
            f"intervals from {job.resamples:,} bootstrap resamples."
        )
    return sentences


CHAPTER = Chapter(_columns, _sections, _methods)
