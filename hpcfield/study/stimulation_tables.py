"""The tables of a study that places the coil by a rule or has recordings."""

from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from hpcfield.errors import suggest
from hpcfield.formats.participants import unsafe_name
from hpcfield.model.solvers import SolverChoice
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.regions import RegionTable, Space
from hpcfield.options.settings import as_list, option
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

    name: str = Field(
        description="The name of the region in the tables and in the report. Stimulations and "
        "doses refer to it by this name."
    )
    space: Space = option(
        "subject",
        "The space of the coordinates and of the files: subject, mni, fsaverage or fs_lr.",
    )


class StimulationTable(Site, NamedDose):
    """[[stimulations]]: a placement or some recordings, with a coil and a dose."""

    over: str | None = option(
        None, "The name of a region. The coil lies over the scalp that is nearest to its centre."
    )
    best: str | None = option(
        None, "The name of a target. The coil takes the best pose that the search finds for it."
    )
    poses: Annotated[tuple[str, ...], BeforeValidator(as_list)] = option(
        (),
        "Recorded pulses, in a navigator's files or in poses tables. Give a path, a pattern, or a "
        "list of those.",
    )
    hot_spot: str | None = option(
        None,
        "The name of the earlier stimulation from which the rule 5cm starts. By default it starts "
        "from C3.",
    )
    planned: str | None = option(
        None,
        "The name of the earlier stimulation at whose pose the recorded pulses aimed. By default "
        "the plan is read from the navigator's files.",
    )
    coil: str | None = option(
        None, "The coil of this stimulation. By default it is that of [coil]."
    )

    @model_validator(mode="after")
    def _has_one_placement(self) -> Self:
        if (self.nasion_inion is None) != (self.left_right is None):
            raise ValueError(f"'{self.name}' needs both nasion_inion and left_right.")
        given = [key for key in _PLACEMENTS if getattr(self, key) not in (None, ())]
        if len(given) != 1:
            found = f"both {given[0]} and {given[1]}" if given else "no placement"
            raise ValueError(f"'{self.name}' has {found}. Give one of {', '.join(_PLACEMENTS)}.")
        if idle := sorted(self.model_fields_set & self._keys_without_effect()):
            raise ValueError(
                f"in '{self.name}', {idle[0]} has no effect beside {given[0]}. Remove it."
            )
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

    use_basis: bool | None = option(
        None,
        "Whether the fields come from the basis and not from solves. By default they do if the "
        "study has a basis of the whole cortex, unless the measures have their own solver or an "
        "accuracy.",
    )


class MapsTable(MapOptions, Traits):
    """This table carries the stimulations' fields to common spaces, and tests them there."""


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
