"""report.html: one file that needs no network, no script and no other file."""

import base64
import math
from datetime import date
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined
from matplotlib import style
from matplotlib.figure import Figure

from hpcfield.report import figures
from hpcfield.report.methods import methods
from hpcfield.report.results import Case, Mapper, Results
from hpcfield.report.summary import outliers, row_of
from hpcfield.version import __version__

MOST_PICTURED = 40  # participants for each target, outliers first
_STYLE = "default"  # whatever the user's matplotlibrc says


def _embedded(figure: Figure | None) -> str | None:
    if figure is None:
        return None
    return f"data:image/jpeg;base64,{base64.b64encode(figures.as_jpeg(figure)).decode()}"


def _number(value: Any, spec: str = ".3f") -> str:
    return (
        format(value, spec).replace("-", "−")
        if isinstance(value, int | float) and math.isfinite(value)
        else "–"
    )


@style.context(_STYLE)
def _target(results: Results, name: str, numbers: dict[str, int], mapped: Mapper) -> dict[str, Any]:
    cases = results.sound(name)
    rows = [row_of(case) for case in cases]
    unusual = outliers(rows)
    flagged = {participant for participant, _ in unusual}
    pictured = sorted(cases, key=lambda case: case.participant not in flagged)[:MOST_PICTURED]
    cards = mapped(_card, sorted(pictured, key=lambda case: numbers[case.participant]))
    shown: dict[str, Any] = {
        "name": name,
        "rows": rows,
        "outliers": unusual,
        "wanted": cases and cases[0].found("optimize")["dose"]["wanted_v_per_m"],
        "spread": rows and _embedded(figures.spread(rows, [numbers[c.participant] for c in cases])),
        "common": None,
    }
    group = results.group
    if group and name in group.findings["targets"]:
        found, column = group.findings["targets"][name], list(group.findings["targets"]).index(name)
        members = [numbers.get(each, 0) for each in found["participants"]]
        maps = figures.surface_maps(group, column) if group.store.has("surface") else None
        shown["common"] = found | {
            "figure": _embedded(figures.common(group, column, found, members)),
            "maps": _embedded(maps),
        }
    return shown | {"cards": list(cards)}


@style.context(_STYLE)
def _card(case: Case) -> dict[str, Any]:
    return {
        "participant": case.participant,
        "figure": _embedded(figures.participant(case)),
        "checks": _embedded(figures.checks(case)),
        "varied": case.found("conductivity"),
    }


def page(results: Results, mapped: Mapper) -> bytes:
    """The participants' figures, which take most of the time, are drawn through `mapped`."""
    numbers = {name: number for number, name in enumerate(results.manifest.participants, start=1)}
    heads = {case.participant: case for case in results.cases if not case.problem}
    warned: dict[str, list[str]] = {}
    for case in results.cases:
        for result in case.results.values():
            for text in result.warnings:
                warned.setdefault(text, []).append(f"{case.participant} ({case.target})")
    for text in results.group.warnings if results.group else ():
        warned[text] = ["the group"]
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters["n"] = _number
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    targets = [_target(results, name, numbers, mapped) for name in results.manifest.targets]
    text = environment.from_string(template).render(
        version=__version__,
        today=date.today(),
        numbers=numbers,
        targets=targets,
        heads=[
            {"name": name, "meshing": case.found("mesh")} | case.found("field")
            for name, case in heads.items()
        ],
        problems={case.participant: case.problem for case in results.cases if case.problem},
        group_problem=results.group_problem,
        warned=warned,
        methods=methods(results),
    )
    return text.encode(errors="replace")
