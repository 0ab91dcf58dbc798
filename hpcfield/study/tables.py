"""The tables of the study file."""

from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, Field, model_validator

from hpcfield.anatomy.tissues import conductivities_by_tag
from hpcfield.conventions import TensorMapping
from hpcfield.model.solvers import SolverChoice
from hpcfield.options.bases import BasisOptions, PointSelection
from hpcfield.options.currents import ImageOptions, Montages
from hpcfield.options.group import GroupOptions
from hpcfield.options.heads import Meshing
from hpcfield.options.regions import Aim, RegionTable, RegistrationChoice, Space
from hpcfield.options.search import SearchOptions
from hpcfield.options.settings import Number, Settings
from hpcfield.options.trust import Trust
from hpcfield.options.uncertainty import ConductivityOptions, PlacementOptions

PARTICIPANT = "{participant_id}"  # which is filled in, in any path

Table = TypeVar("Table", bound=Settings)


class CohortTable(RegistrationChoice, Trust):
    """[cohort]: who takes part, and where their heads are."""

    participants: str | None = None
    heads: str | None = None
    anisotropy: TensorMapping | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        has_table = self.participants is not None
        has_pattern = self.heads is not None and PARTICIPANT not in self.heads
        if has_table == has_pattern:
            raise ValueError(
                "give either participants, a table, or heads, a pattern of paths; or both, with "
                f"{PARTICIPANT} in heads."
            )
        return self


class CoilTable(Settings):
    """[coil]: a coil's file, or the name of a built-in one."""

    file: str


class BasisTable(SolverChoice, BasisOptions):
    """[basis]: a basis for each subject."""

    points: str | None = None


class SweepTable(PointSelection):
    """[sweep]: fields from that basis, at the poses of a file."""

    poses: str
    cap: str | None = None
    points: str | None = None


class TargetTable(RegionTable, Aim):
    """[[targets]]: a region, and what is maximised in it."""

    name: str
    space: Space = "subject"


class SearchTable(SolverChoice, SearchOptions):
    """[search]: the poses that are tried for every target."""

    use_basis: bool | None = None  # by default, if the study has one or the target needs one


class UncertaintyTable(PlacementOptions):
    """[uncertainty]: errors of placement, and within it [uncertainty.conductivity]."""

    conductivity: ConductivityOptions | None = None


class TesTable(Montages, ImageOptions):
    """[tes]: currents through electrodes."""

    like: str | None = None
    points: str | None = None
    solver_options: dict[str, Any] = Field(default_factory=dict)


class GroupTable(GroupOptions):
    """[group]: the best common placement."""

    uncertainty: bool = False  # whether to average over the errors of [uncertainty]


class StudyTables(Settings):
    """The tables that all stages share. `StudyFile` adds each stage's own."""

    out: str = "results"
    cohort: CohortTable
    conductivities: Annotated[dict[str, Number], AfterValidator(conductivities_by_tag)] = Field(
        default_factory=dict
    )
    mesh: Meshing | None = None
    coil: CoilTable | None = None
    targets: tuple[TargetTable, ...] = ()
    search: SearchTable = SearchTable()

    def table(self, table_type: type[Table]) -> Table | None:
        """Return a stage's table, if the file has it."""
        return next((value for _, value in self if type(value) is table_type), None)

    def uses_coil(self) -> bool:
        """Tell whether any stage needs the coil."""
        return bool(self.table(SweepTable) or self.targets)

    def has_basis(self) -> bool:
        """Tell whether the study asks for a basis, or has a stage that needs one."""
        for_targets = self.search.use_basis
        if for_targets is None:
            for_targets = any(target.needs_basis for target in self.targets)
        return bool(self.table(BasisTable) or self.table(SweepTable) or for_targets)

    def basis_solver(self) -> SolverChoice:
        """Return the solver of the study's basis."""
        return SolverChoice(**(self.table(BasisTable) or BasisTable()).values_of(SolverChoice))

    def search_has_own_solver(self) -> bool:
        """Tell whether [search] names a solver, or options, other than those of the basis."""
        named = self.search.model_fields_set & SolverChoice.model_fields.keys()
        own = self.search.values_of(SolverChoice)
        return bool(named) and own != self.basis_solver().values_of(SolverChoice)

    def searches_in_basis(self) -> bool:
        """Tell whether targets take their fields from the basis, and not from solves."""
        if self.search.use_basis is False:
            return False
        return self.has_basis() and not self.search_has_own_solver()

    @model_validator(mode="after")
    def _tables_fit_together(self) -> Self:
        uncertainty = self.table(UncertaintyTable)
        group = self.table(GroupTable)
        if self.uses_coil() and not self.coil:
            raise ValueError('the study needs a coil. Add a [coil] table with file = "...".')
        if not self.targets and (uncertainty or group or "search" in self.model_fields_set):
            raise ValueError(
                "[search], [uncertainty] and [group] need a target. Add a [[targets]] table."
            )
        if group and group.uncertainty and not uncertainty:
            raise ValueError("group.uncertainty needs the errors' sizes. Add [uncertainty].")
        must_use_basis = self.search.use_basis or any(each.needs_basis for each in self.targets)
        if must_use_basis and self.search.use_basis is not False and self.search_has_own_solver():
            raise ValueError(
                "the search takes its fields from the basis, so the solver under [search] would "
                "have no effect. Move solver and solver_options to [basis]."
            )
        return self
