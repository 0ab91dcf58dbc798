"""The tables of a study that places the coil by a rule or has recordings."""

from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import BeforeValidator, model_validator

from hpcfield.errors import suggest
from hpcfield.formats.participants import unsafe_name
from hpcfield.model.solvers import SolverChoice
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.regions import RegionTable, Space
from hpcfield.options.settings import as_list
from hpcfield.options.stimulations import (
    MapOptions,
    NamedDose,
    Site,
    ThresholdOptions,
    Traits,
)

_PLACEMENTS = (
    "electrode", "nasion_inion", "position_mm", "matrix_mm", "rule", "over", "best", "poses",
)  # fmt: skip


class NamedRegion(RegionTable):
    """[[regions]]: a region in which the stimulations are measured."""

    name: str
    space: Space = "subject"


class StimulationTable(Site, NamedDose):
    """[[stimulations]]: a placement or some recordings, with a coil and a dose."""

    over: str | None = None  # a region
    best: str | None = None  # a target
    poses: Annotated[tuple[str, ...], BeforeValidator(as_list)] = ()  # files, or patterns
    hot_spot: str | None = None  # the stimulation from which the 5 cm rule starts
    planned: str | None = None  # the stimulation at whose poses the pulses aimed
    coil: str | None = None

    @model_validator(mode="after")
    def _has_one_placement(self) -> Self:
        if (self.nasion_inion is None) != (self.left_right is None):
            raise ValueError(f"'{self.name}' needs both nasion_inion and left_right.")
        given = [key for key in _PLACEMENTS if getattr(self, key) not in (None, ())]
        if len(given) != 1:
            found = f"both {given[0]} and {given[1]}" if given else "no placement"
            raise ValueError(f"'{self.name}' has {found}. Give one of {', '.join(_PLACEMENTS)}.")
        for key in sorted(self.model_fields_set & self._keys_without_effect()):
            raise ValueError(f"in '{self.name}', {key} has no effect beside {given[0]}. Remove it.")
        return self

    def _keys_without_effect(self) -> set[str]:
        keys = set()
        if self.rule != "5cm":
            keys |= {"hot_spot", "forwards_mm"}
        if not (self.position_mm or self.matrix_mm):
            keys |= {"space"}
        if self.poses or self.best or self.matrix_mm:
            keys |= {"midline_deg"}
        if self.poses or self.best or (self.matrix_mm and self.space == "subject"):
            keys |= {"distance_mm", "hair_mm"}
        return keys


class MeasuresTable(SolverChoice, AccuracyOptions, ThresholdOptions):
    """[measures]: how the stimulations' fields are found, and from where tissue is counted."""

    use_basis: bool | None = None  # by default, if the study has one of the whole cortex


class MapsTable(MapOptions, Traits):
    """[maps]: the stimulations' fields in common spaces, and their test."""


def check_names(
    stimulations: Sequence[StimulationTable], regions: Sequence[str], targets: Sequence[str]
) -> None:
    """Refuse names that stand twice, and references that lead nowhere."""
    measured = [*regions, *targets]
    for name in regions:
        if not name.strip() or measured.count(name) > 1:
            raise ValueError(f"the region '{name}' needs a name of its own. Rename it.")
    earlier: list[str] = []
    for stimulation in stimulations:
        name = stimulation.name
        if problem := unsafe_name(name):
            raise ValueError(f"the stimulation {problem}")
        if name.casefold() in map(str.casefold, earlier):
            raise ValueError(f"the stimulation '{name}' stands twice. Rename one.")
        rule = stimulation.dose
        references = [
            ("over", stimulation.over, "region", measured),
            ("best", stimulation.best, "target", targets),
            ("hot_spot", stimulation.hot_spot, "stimulation above it", earlier),
            ("planned", stimulation.planned, "stimulation above it", earlier),
            ("dose.like", rule and rule.like, "stimulation above it", earlier),
            ("dose.there", rule and rule.there, "region", measured),
            ("dose.here", rule and rule.here, "region", measured),
        ]
        for key, value, kind, known in references:
            if isinstance(value, str) and value not in known:
                remedy = suggest(value, known) if known else "Add one."
                raise ValueError(
                    f"in the stimulation '{name}', {key} is '{value}', which is no {kind}. {remedy}"
                )
        earlier.append(name)
