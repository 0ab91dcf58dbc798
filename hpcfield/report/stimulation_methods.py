"""The sentences of the methods paragraph on stimulations, their doses and their regions."""

from collections.abc import Sequence
from pathlib import Path

from hpcfield.analysis.delivered import StimulationResult
from hpcfield.jobs.stimulation import StimulationJob
from hpcfield.model.stimulations import USUAL_HOT_SPOT, Stimulation
from hpcfield.options.stimulations import DoseRule
from hpcfield.report.methods import listed, sentences_for
from hpcfield.report.results import Case
from hpcfield.report.targets import region_in_words
from hpcfield.report.uncertainty import errors_in_words

_OWN = "each participant's own"
_IN_OWN_SPACE = "in the participant's own space"


def describe_stimulations(cases: list[Case]) -> list[str]:
    """Describe where each coil lay, how it was dosed, and where its field was measured."""
    first = cases[0].job(StimulationJob)
    sentences = []
    for row, name in enumerate(first.statement.names):
        sentences.append(f"For the stimulation {name}, {placement_in_words(cases, row)}.")
        sentences.append(f"Its dose was {dose_in_words(cases, row)}.")
    for row in range(len(first.regions.each)):
        sentences.append(_region(cases, row))
    sentences.append(
        "Regional measures were weighted by volume or by area, and for recordings were taken for "
        "each pulse and then averaged."
    )
    sentences += sentences_for(cases, _source) + sentences_for(cases, _errors)
    if len(cases) > 1:
        sentences.append("Paired differences are given with Student's 95 % intervals, uncorrected.")
    return sentences


def placement_in_words(cases: list[Case], row: int) -> str:
    """Say how one stimulation's coil was placed."""
    jobs = [case.job(StimulationJob) for case in cases]
    each = [job.stimulations.each[row] for job in jobs]
    coils = {Path(stimulation.coil.source).name for stimulation in each}
    coil = f"the coil {min(coils)}" if len(coils) == 1 else f"{_OWN} coil"
    delivered = cases[0].result(StimulationResult).stimulations[jobs[0].statement.names[row]]
    if delivered.placed.deformations:
        coil += ", fitted to each head,"
    text = f"{coil} lay {_site(each, jobs[0])}"
    first = each[0]
    if first.is_given_whole or first.is_best:
        return text
    hair = _shared([one.hair_mm for one in each], "{:g} mm of hair", f"{_OWN} hair")
    above = hair if any(one.hair_mm for one in each) else "the scalp"
    distance = _shared([one.distance_mm for one in each], "{:g} mm", f"{_OWN} distance")
    return f"{text}, {distance} above {above}{_handle(each)}"


def _site(each: list[Stimulation], job: StimulationJob) -> str:
    first = each[0]
    spaces = ("in MNI space" if one.space == "mni" else _IN_OWN_SPACE for one in each)
    space = listed(spaces, "or")
    if first.files:
        return "at the poses of each participant's files"
    if first.is_best:
        return "at the best pose that the search found"
    if first.matrix_mm:
        return f"at a pose given {space}"
    if first.over is not None:
        regions = (job.statement.regions[one.over] for one in each if one.over is not None)
        return f"over the centre of {listed(regions, 'or')}"
    if first.electrode:
        return _shared([one.electrode for one in each], "over {}", f"over {_OWN} electrode")
    if len({one.rule for one in each}) > 1:
        return f"at the site of {_OWN} rule"
    if first.rule == "beam-f3":
        return (
            "over Beam F3 (Beam et al. 2009, as the web calculator has it), measured on the scalp"
        )
    if first.rule:
        start = USUAL_HOT_SPOT
        if first.hot_spot is not None:
            start = f"the site of {job.statement.names[first.hot_spot]}"
        way = _shared([one.forwards_mm for one in each], "{:g} mm", f"{_OWN} distance")
        return f"{way} in front of {start}, along the scalp and parallel to the midline"
    if first.position_mm:
        points = [", ".join(f"{at:g}" for at in one.position_mm or ()) for one in each]
        return f"over {_shared(points, '({})', f'{_OWN} point')} {space}"
    sites = [f"{one.nasion_inion:g}, {one.left_right:g}" for one in each]
    return _shared(sites, "at the scalp coordinates ({})", f"at {_OWN} scalp coordinates")


def _handle(each: list[Stimulation]) -> str:
    first = each[0]
    if first.matrix_mm:
        return ""
    if first.midline_deg is not None:
        angle = _shared([one.midline_deg for one in each], "{:g}°", f"{_OWN} angle")
        return f", with its handle at {angle} from the midline"
    if first.hot_spot is not None:
        return ", with its handle as it was there"
    return ", with its handle backwards and 45° outwards"


def dose_in_words(cases: list[Case], row: int) -> str:
    """Say how one stimulation was dosed."""
    doses = [case.job(StimulationJob).statement.doses[row] for case in cases]
    rules = [dose.dose for dose in doses if dose.dose]
    if rules:
        return _rule(rules)
    if doses[0].percent_of_output:
        settings = [dose.percent_of_output for dose in doses]
        return _shared(settings, "{:g} % of output", f"{_OWN} per cent of output")
    if doses[0].didt_a_per_us:
        return _shared([dose.didt_a_per_us for dose in doses], "{:g} A/µs", f"{_OWN} dI/dt")
    results = (case.result(StimulationResult).stimulations[doses[0].name] for case in cases)
    sources = ("as recorded" if each.has_own_intensities else "1 A/µs" for each in results)
    return listed(sources, "or else")


def _rule(rules: list[DoseRule]) -> str:
    first = rules[0]
    share = _shared([100 * rule.share for rule in rules], "{:g} %", f"{_OWN} share")
    here = listed((str(rule.here) for rule in rules), "or")
    there = listed((str(rule.there) for rule in rules), "or")
    like = listed((str(rule.like) for rule in rules), "or")
    if first.wanted_v_per_m:
        fields = [rule.share * (rule.wanted_v_per_m or 0) for rule in rules]
        field = _shared(fields, "{:g} V/m", f"{_OWN} field")
        return f"that which gave {field} on average in {here}"
    if first.here:
        return (
            f"that which gave {here} {share} of the mean field that {like} gave {there} "
            "(Numssen et al. 2024)"
        )
    if first.percent_per_mm is not None:
        added = _shared([rule.percent_per_mm for rule in rules], "{:g} %", f"{_OWN} per cent")
        return (
            f"{share} of the output of {like}, after adding {added} of output for each mm by "
            "which the cortex lay deeper (Stokes et al. 2005)"
        )
    if first.like:
        return f"{share} of the output of {like}"
    return f"{share} of the motor threshold"


def _region(cases: list[Case], row: int) -> str:
    jobs = [case.job(StimulationJob) for case in cases]
    regions = (job.regions.each[row] for job in jobs)
    words = [region_in_words(region.table, region.default_space) for region in regions]
    described = _shared(words, "{}", "different for each participant")
    return f"The region {jobs[0].statement.regions[row]} was {described}."


def _source(case: Case) -> str:
    job = case.job(StimulationJob)
    if job.basis:
        return "The stimulations' fields came from a precomputed basis."
    refined = ""
    if job.accuracy:
        refined = f", refined in size and order round the regions to {100 * job.accuracy:g} %"
    return f"The stimulations were solved with {job.solver_method.description}{refined}."


def _errors(case: Case) -> str | None:
    errors = case.job(StimulationJob).errors
    return f"Round each stimulation, placement {errors_in_words(errors)}." if errors else None


def _shared(values: Sequence[object], pattern: str, otherwise: str) -> str:
    """Write the one value that all participants have into a pattern, or else say `otherwise`."""
    return pattern.format(values[0]) if len(set(values)) == 1 else otherwise
