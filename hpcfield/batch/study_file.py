"""The tables and keys of the study file."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from hpcfield.anatomy.anisotropy import TensorMapping
from hpcfield.anatomy.tissues import conductivities_by_tag
from hpcfield.batch.goals import Aim, RegionTable
from hpcfield.batch.heads import Meshing
from hpcfield.batch.jobs.basis import BasisOptions
from hpcfield.batch.jobs.conductivity import ConductivityOptions
from hpcfield.batch.jobs.group import GroupOptions
from hpcfield.batch.jobs.optimize import SearchOptions
from hpcfield.batch.jobs.placement import PlacementOptions
from hpcfield.batch.jobs.sweep import SweepOptions
from hpcfield.batch.jobs.tes import ImageOptions
from hpcfield.batch.montages import Montages
from hpcfield.batch.settings import Number, Settings
from hpcfield.formats.participants import (
    unsafe_name,
)


class CohortTable(Settings):
    participants: str | None = None
    heads: str | None = None
    anisotropy: TensorMapping | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        named = "{participant_id}" in (self.heads or "")
        if (self.participants is None) == (self.heads is None or named):
            raise ValueError(
                "give either participants, a table, or heads, a pattern of paths; or both, with "
                "{participant_id} in heads."
            )
        return self


class CoilTable(Settings):
    file: str  # or a built-in coil's name


class BasisTable(BasisOptions):
    points: str | None = None


class SweepTable(SweepOptions):
    poses: str
    cap: str | None = None
    points: str | None = None


class TargetTable(RegionTable, Aim):
    name: str
    space: Literal["subject", "mni"] = "subject"


class SearchTable(SearchOptions):
    use_basis: bool | None = None  # by default, if the study has one or the target needs one


class UncertaintyTable(PlacementOptions):
    conductivity: ConductivityOptions | None = None


class TesTable(Montages, ImageOptions):
    like: str | None = None
    points: str | None = None
    solver_options: dict[str, Any] = Field(default_factory=dict)


class GroupTable(GroupOptions):
    uncertainty: bool = False  # whether to average over the errors of [uncertainty]


class StudyFile(Settings):
    out: str = "results"
    cohort: CohortTable
    conductivities: Annotated[dict[str, Number], AfterValidator(conductivities_by_tag)] = Field(
        default_factory=dict
    )
    mesh: Meshing | None = None
    coil: CoilTable | None = None
    basis: BasisTable | None = None
    sweep: SweepTable | None = None
    targets: tuple[TargetTable, ...] = ()
    search: SearchTable = SearchTable()
    uncertainty: UncertaintyTable | None = None
    group: GroupTable | None = None
    tes: TesTable | None = None

    @model_validator(mode="after")
    def _stages_fit_together(self) -> Self:
        if not (self.basis or self.sweep or self.targets or self.tes):
            raise ValueError("the study has no stage. Add [basis], [sweep], [tes] or [[targets]].")
        if (self.sweep or self.targets) and not self.coil:
            raise ValueError('the study needs a coil. Add a [coil] table with file = "...".')
        if not self.targets and (
            self.uncertainty or self.group or "search" in self.model_fields_set
        ):
            raise ValueError(
                "[search], [uncertainty] and [group] need a target. Add a [[targets]] table."
            )
        if self.group and self.group.uncertainty and not self.uncertainty:
            raise ValueError("group.uncertainty needs the errors' sizes. Add [uncertainty].")
        taken = {"basis", "sweep", "mesh", "tes"}
        for name in (target.name for target in self.targets):
            if problem := unsafe_name(name):
                raise ValueError(f"the target {problem}")
            stores = {
                name.casefold() + end for end in ("", "_field", "_placement", "_conductivity")
            }
            if taken & stores:
                raise ValueError(f"the target '{name}' would share a store's name. Rename it.")
            taken |= stores
        return self

    @property
    def has_basis(self) -> bool:
        asked = self.search.use_basis
        needed = any(target.needs_basis for target in self.targets) if asked is None else asked
        return bool(self.basis or self.sweep or needed)
