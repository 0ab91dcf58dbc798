"""report.html: one file that needs no network, no script and no other file."""

from datetime import date

from hpcfield.engine.grouping import kind_of
from hpcfield.engine.pool import Mapper
from hpcfield.report.fields import head_methods, head_sections
from hpcfield.report.markup import render
from hpcfield.report.methods import methods
from hpcfield.report.results import Results
from hpcfield.version import __version__

_MOST_VARIANTS = 3  # of one warning


def page(results: Results, mapper: Mapper) -> bytes:
    """Return the page. The participants' figures, which take longest, are drawn by `mapper`."""
    sections = [
        section for stage in results.stages for section in stage.chapter.sections(results, mapper)
    ]
    if results.complete_cases():
        sections += head_sections(results)
    text = render(
        "page.html",
        subject="targeting" if results.manifest.targets else "field",
        version=__version__,
        today=date.today(),
        participants=len(results.manifest.participants),
        complete=len({case.participant for case in results.complete_cases()}),
        sections=sorted(sections, key=lambda section: section.is_appendix),
        problems={case.participant: case.problem for case in results.cases if case.problem},
        stage_problems=results.problems,
        warned=_whom_warnings_concern(results),
        methods=methods(results, head_methods(results)),
    )
    return text.encode(errors="replace")


def _whom_warnings_concern(results: Results) -> dict[str, list[str]]:
    """List whom each warning concerns. Many that differ only in their numbers are told as one."""
    by_kind: dict[str, list[tuple[str, str]]] = {}
    for case in results.cases:
        for text in case.warnings:
            who = f"{case.participant} ({case.target})" if case.target else case.participant
            by_kind.setdefault(kind_of(text), []).append((text, who))
    concerned: dict[str, list[str]] = {}
    for alike in by_kind.values():
        if len({text for text, _ in alike}) > _MOST_VARIANTS:
            example = f"{alike[0][0]} The others' figures differ."
            concerned[example] = [who for _, who in alike]
        else:
            for text, who in alike:
                concerned.setdefault(text, []).append(who)
    for finished in results.finished:
        for text in finished.warnings:
            concerned[text] = ["the group"]
    return concerned
