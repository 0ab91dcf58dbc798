"""The tables of the study file."""

from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hpcfield.anatomy.tissues import conductivities_by_tag
from hpcfield.conventions import TensorMapping
from hpcfield.formats.participants import OWN_NAME
from hpcfield.model.solvers import SolverChoice
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.atlas import AtlasSteps
from hpcfield.options.bases import BasisOptions, PointRegion
from hpcfield.options.currents import ImageOptions, Montages
from hpcfield.options.group import GroupOptions
from hpcfield.options.heads import Meshing
from hpcfield.options.motor_map import MotorMapOptions
from hpcfield.options.regions import Aim, RegistrationChoice, Space
from hpcfield.options.search import SearchOptions
from hpcfield.options.settings import FilePath, Number, Settings, as_list
from hpcfield.options.stimulations import Stimulator
from hpcfield.options.trust import Trust
from hpcfield.options.uncertainty import ConductivityOptions, PlacementOptions
from hpcfield.study.stimulation_tables import (
    MapsTable,
    MeasuresTable,
    NamedRegion,
    StimulationTable,
    check_names,
)

PARTICIPANT = OWN_NAME  # which is filled in, in any path
_WHOLE_CORTEX = (None, "cortex")  # the points of a basis that serves any region

Table = TypeVar("Table", bound=Settings)


class CohortSource(Settings):
    """Who takes part, and where their heads are."""

    participants: str | None = None
    heads: str | None = None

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


class CohortTable(CohortSource, RegistrationChoice, Trust):
    """[cohort]: the participants, and what holds for their heads."""

    anisotropy: TensorMapping | None = None


class CoilTable(Stimulator):
    """[coil]: a coil's file, or the name of a built-in one."""

    file: str


class BasisTable(SolverChoice, BasisOptions):
    """[basis]: a basis for each subject."""

    points: str | None = None


class SweepTable(PointRegion):
    """[sweep]: fields from that basis, at the poses of a file."""

    poses: str
    cap: str | None = None
    points: str | None = None


class TargetTable(NamedRegion, Aim):
    """[[targets]]: a region, and what is maximised in it."""


class SearchTable(SolverChoice, SearchOptions):
    """[search]: the poses that are tried for every target."""

    use_basis: bool | None = None  # by default, if the study has one or the target needs one


class AtlasTable(AtlasSteps):
    """[atlas]: the best pose for every parcel. The coil lies as [search] says."""

    parcels: Annotated[tuple[FilePath, ...], BeforeValidator(as_list)] = Field(
        min_length=1, max_length=2
    )
    space: Space = "subject"
    sphere: Annotated[tuple[FilePath, ...], BeforeValidator(as_list)] = ()


class MotorMapTable(MotorMapOptions):
    """[motor_map]: a mapping session. It takes the basis or the solver that targets would."""

    poses: Annotated[tuple[str, ...], BeforeValidator(as_list)] = Field(min_length=1)
    meps: str | None = None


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
    regions: tuple[NamedRegion, ...] = ()
    stimulations: tuple[StimulationTable, ...] = ()
    measures: MeasuresTable = MeasuresTable()

    @property
    def measured_regions(self) -> tuple[NamedRegion, ...]:
        """The regions in which stimulations are measured, of which the targets come last."""
        return (*self.regions, *self.targets)

    @property
    def region_names(self) -> list[str]:
        """The names of those regions."""
        return [region.name for region in self.measured_regions]

    @property
    def has_report(self) -> bool:
        """Whether a run ends in tables and a report."""
        return self.has_search or bool(self.stimulations)

    @property
    def has_search(self) -> bool:
        """Whether any stage seeks a best pose."""
        return bool(self.targets or self.table(AtlasTable) or self.table(MotorMapTable))

    def table(self, table_type: type[Table]) -> Table | None:
        """Return a stage's table, if the file has it."""
        return next((value for _, value in self if type(value) is table_type), None)

    def uses_coil(self) -> bool:
        """Tell whether any stage needs the coil."""
        lacks_own = any(each.coil is None for each in self.stimulations)
        return bool(self.table(SweepTable) or self.has_search or lacks_own)

    def has_basis(self) -> bool:
        """Tell whether the study asks for a basis, or has a stage that needs one."""
        for_targets = self.search.use_basis
        if for_targets is None:
            for_targets = any(target.needs_basis for target in self.targets)
        return bool(
            self.table(BasisTable)
            or self.table(SweepTable)
            or self.table(AtlasTable)
            or for_targets
            or self.measures.use_basis
        )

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

    def measures_in_basis(self) -> bool:
        """Tell whether stimulations take their fields from the basis, and not from solves."""
        if self.measures.use_basis is not None:
            return self.measures.use_basis
        return self.has_basis() and self._basis_suits_measures()

    def measures_solver(self) -> SolverChoice:
        """Return the solver of the stimulations: their own, or else that of the targets."""
        if self.measures.model_fields_set & SolverChoice.model_fields.keys():
            return self.measures
        in_basis = self.measures_in_basis() or self.searches_in_basis()
        return self.basis_solver() if in_basis else self.search

    def measures_accuracy(self) -> AccuracyOptions:
        """Return the accuracy of the stimulations: their own, or else that of the targets."""
        own = self.measures.model_dump(include={*AccuracyOptions.model_fields}, exclude_unset=True)
        return AccuracyOptions(**self.search.values_of(AccuracyOptions) | own)

    def _basis_suits_measures(self) -> bool:
        has_own_solver = self.measures.model_fields_set & SolverChoice.model_fields.keys()
        points = (self.table(BasisTable) or BasisTable()).points
        return (
            points in _WHOLE_CORTEX and not has_own_solver and not self.measures_accuracy().accuracy
        )

    @model_validator(mode="after")
    def _stimulations_fit(self) -> Self:
        needs_them = self.regions or self.table(MapsTable) or "measures" in self.model_fields_set
        if needs_them and not self.stimulations:
            raise ValueError(
                "[[regions]], [measures] and [maps] need a stimulation. Add [[stimulations]], for "
                'a search\'s pose with best = "its target".'
            )
        if self.measures.use_basis and not self._basis_suits_measures():
            raise ValueError(
                "measures.use_basis needs a basis of the whole cortex, and takes its solver. "
                "Remove `points` from [basis], and any solver or accuracy from [measures]."
            )
        regions = [region.name for region in self.regions]
        check_names(self.stimulations, regions, [target.name for target in self.targets])
        return self

    @model_validator(mode="after")
    def _tables_fit_together(self) -> Self:
        uncertainty = self.table(UncertaintyTable)
        group = self.table(GroupTable)
        if self.uses_coil() and not self.coil:
            raise ValueError('the study needs a coil. Add a [coil] table with file = "...".')
        varies_tissues = uncertainty and uncertainty.conductivity
        has_idle_search = "search" in self.model_fields_set and not self.has_search
        needs_target = (group and not self.table(AtlasTable)) or varies_tissues or has_idle_search
        if not self.targets and (needs_target or (uncertainty and not self.stimulations)):
            raise ValueError(
                "[search], [uncertainty] and [group] need a target. Add a [[targets]] table."
            )
        needs_cortex = self.table(AtlasTable) or any(each.needs_hot_spot for each in self.targets)
        if needs_cortex and (self.table(BasisTable) or BasisTable()).points not in _WHOLE_CORTEX:
            raise ValueError(
                "an atlas and a hot spot need the whole cortex. Remove `points` from [basis]."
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
