"""The tables of the study file. The docstring of a stage's table describes its key to users."""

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
from hpcfield.options.settings import FilePath, Number, Settings, as_list, option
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

_WHOLE_CORTEX = (None, "cortex")  # the points of a basis that serves any region

Table = TypeVar("Table", bound=Settings)


class CohortSource(Settings):
    """Who takes part, and where their heads are."""

    participants: str | None = option(
        None,
        "A table with the columns participant_id and head, and optionally cap, warp and tensor. "
        "Its paths are relative to the table itself.",
    )
    heads: str | None = option(
        None,
        'A pattern that finds the heads, such as "data/m2m_*". Beside a table of participants '
        'that has no heads, it is a path such as "derivatives/m2m_{participant_id}".',
    )

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        has_table = self.participants is not None
        has_pattern = self.heads is not None and OWN_NAME not in self.heads
        if has_table == has_pattern:
            raise ValueError(
                "give either participants, a table, or heads, a pattern of paths; or both, with "
                f"{OWN_NAME} in heads."
            )
        return self


class CohortTable(CohortSource, RegistrationChoice, Trust):
    """[cohort]: the participants, and what holds for their heads."""

    anisotropy: TensorMapping | None = option(
        None,
        "How diffusion tensors become conductivities: vn (volume-normalised), dir (direct) or mc "
        "(mean conductivity). By default all tissues are isotropic.",
    )


class CoilTable(Stimulator):
    """[coil]: a coil's file, or the name of a built-in one."""

    file: str = Field(
        description="The coil's file, or the name of a built-in coil: figure8, circular, "
        "double-cone or five-coil."
    )


class BasisTable(SolverChoice, BasisOptions):
    """This table computes a basis for each participant, which gives any field without a solve."""

    points: str | None = option(
        None,
        "Where the basis gives the field: a table of x_mm, y_mm and z_mm, or a part of the head "
        'such as "cortex". By default the points are the head\'s central surface, or else even '
        "samples of grey matter.",
    )


class SweepTable(PointRegion):
    """This table computes the field at the poses of a file from the basis, which it implies."""

    poses: str = Field(
        description="A poses table or a navigator's file, at whose poses the field is computed."
    )
    cap: str | None = option(
        None,
        "The positions of the electrodes that the poses name. By default the participant's own "
        "cap is used.",
    )
    points: str | None = option(
        None,
        "A table of x_mm, y_mm and z_mm that lists some of the basis's points. By default all are "
        "kept.",
    )


class TargetTable(NamedRegion, Aim):
    """[[targets]]: a region, and what is maximised in it."""


class SearchTable(SolverChoice, SearchOptions):
    """[search]: the poses that are tried for every target."""

    use_basis: bool | None = option(
        None,
        "Whether the search takes its fields from the basis. By default it does if the study has "
        "a basis or a target needs one, unless [search] names another solver.",
    )


class AtlasTable(AtlasSteps):
    """This table finds the best pose for every parcel of an atlas, as [search] places the coil."""

    parcels: Annotated[tuple[FilePath, ...], BeforeValidator(as_list)] = Field(
        min_length=1,
        max_length=2,
        description="The atlas, as a volume of labels or an .annot, GIFTI or CIFTI file. For two "
        "hemispheres, give one file for each.",
    )
    space: Space = option("subject", "The space of the atlas: subject, mni, fsaverage or fs_lr.")
    sphere: Annotated[tuple[FilePath, ...], BeforeValidator(as_list)] = option(
        (),
        "The sphere of a surface file's mesh, registered to fsaverage, with one file for each "
        "hemisphere. The space fs_lr needs it.",
    )


class MotorMapTable(MotorMapOptions):
    """This table maps a session's MEPs, with the basis or the solver that targets would take."""

    poses: Annotated[tuple[str, ...], BeforeValidator(as_list)] = Field(
        min_length=1,
        description="The pulses of the mapping session, in poses tables or a navigator's files. "
        "Give a path, a pattern, or a list of those.",
    )
    meps: str | None = option(
        None,
        "A table whose column mep_uv has the MEP of each pulse in µV. It is needed if the poses "
        "have no MEPs.",
    )


class UncertaintyTable(PlacementOptions):
    """This table finds how much the field varies with errors in placing the coil."""

    conductivity: ConductivityOptions | None = option(
        None,
        "This table also finds how much each target's field varies with the tissues' "
        "conductivities.",
    )


class TesTable(Montages, ImageOptions):
    """This table passes currents through electrodes on the scalp."""

    like: str | None = option(
        None, "An image on whose grid J and Bz are given, in place of voxel_mm."
    )
    points: str | None = option(
        None,
        "Where the field is given: a table of x_mm, y_mm and z_mm, or a part of the head such as "
        '"cortex". By default the points are the head\'s central surface, or else even samples of '
        "grey matter.",
    )
    solver_options: dict[str, Any] = Field(
        default_factory=dict, description="The options of the solver fem, as in tolerance=1e-4."
    )


class GroupTable(GroupOptions):
    """This table finds the one placement of the coil that is best for the whole group."""

    uncertainty: bool = option(
        False,
        "Whether each participant's map is first averaged over the errors of placement in "
        "[uncertainty].",
    )


class StudyTables(Settings):
    """The tables that all stages share. `StudyFile` adds each stage's own."""

    out: str = option(
        "results",
        "The output folder. Like all paths in the study file, it is relative to that file.",
    )
    cohort: CohortTable = Field(
        description="This table says who takes part, and where their heads are."
    )
    conductivities: Annotated[dict[str, Number], AfterValidator(conductivities_by_tag)] = Field(
        default_factory=dict,
        description="The conductivities in S/m that differ from the defaults, by a tissue's tag "
        "or name, as in csf = 1.79.",
    )
    mesh: Meshing | None = option(
        None, "This table says how heads that are given as label volumes are meshed."
    )
    coil: CoilTable | None = option(
        None, "This table names the coil, which is used wherever a stimulation names no other."
    )
    targets: tuple[TargetTable, ...] = option(
        (), "Each of these tables is a region for which the best pose is sought."
    )
    search: SearchTable = option(
        SearchTable(),
        "This table says which poses are tried for every target, and with which solver.",
    )
    regions: tuple[NamedRegion, ...] = option(
        (),
        "Each of these tables is a region in which the stimulations are measured. No pose is "
        "sought for it.",
    )
    stimulations: tuple[StimulationTable, ...] = option(
        (),
        "Each of these tables is a given placement of the coil, or a set of recorded pulses, with "
        "its dose.",
    )
    measures: MeasuresTable = option(
        MeasuresTable(),
        "This table says how the fields of the stimulations are computed. Its solver and its "
        "accuracy are by default those of the targets.",
    )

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
        return SolverChoice(**self._basis_table().values_of(SolverChoice))

    def search_has_own_solver(self) -> bool:
        """Tell whether [search] names a solver, or options, other than those of the basis."""
        own = self.search.values_of(SolverChoice)
        return _names_solver(self.search) and own != self.basis_solver().values_of(SolverChoice)

    def searches_in_basis(self) -> bool:
        """Tell whether targets take their fields from the basis, and not from solves."""
        if self.search.use_basis is False:
            return False
        return self.has_basis() and not self.search_has_own_solver()

    def search_solver(self) -> SolverChoice:
        """Return the solver from which targets have their fields, directly or through the basis."""
        return self.basis_solver() if self.searches_in_basis() else self.search

    def measures_in_basis(self) -> bool:
        """Tell whether stimulations take their fields from the basis, and not from solves."""
        if self.measures.use_basis is not None:
            return self.measures.use_basis
        return self.has_basis() and self._basis_suits_measures()

    def measures_solver(self) -> SolverChoice:
        """Return the solver of the stimulations: their own, or else that of the targets."""
        if _names_solver(self.measures):
            return self.measures
        return self.basis_solver() if self.measures_in_basis() else self.search_solver()

    def measures_accuracy(self) -> AccuracyOptions:
        """Return the accuracy of the stimulations: their own, or else that of the targets."""
        own = self.measures.model_dump(include={*AccuracyOptions.model_fields}, exclude_unset=True)
        return AccuracyOptions(**self.search.values_of(AccuracyOptions) | own)

    def placement_errors(self) -> PlacementOptions | None:
        """Return the errors of placement that [uncertainty] gives, if the file has that table."""
        uncertainty = self.table(UncertaintyTable)
        if uncertainty is None:
            return None
        return PlacementOptions(**uncertainty.values_of(PlacementOptions))

    def _basis_suits_measures(self) -> bool:
        if _names_solver(self.measures) or self.measures_accuracy().accuracy:
            return False
        return self._basis_table().points in _WHOLE_CORTEX

    def _basis_table(self) -> BasisTable:
        return self.table(BasisTable) or BasisTable()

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
    def _has_a_coil_if_needed(self) -> Self:
        if self.uses_coil() and not self.coil:
            raise ValueError('the study needs a coil. Add a [coil] table with file = "...".')
        return self

    @model_validator(mode="after")
    def _has_a_target_if_needed(self) -> Self:
        if self.targets:
            return self
        uncertainty = self.table(UncertaintyTable)
        search_needs_one = "search" in self.model_fields_set and not self.has_search
        group_needs_one = self.table(GroupTable) and not self.table(AtlasTable)
        uncertainty_needs_one = uncertainty and (uncertainty.conductivity or not self.stimulations)
        if search_needs_one or group_needs_one or uncertainty_needs_one:
            raise ValueError(
                "[search], [uncertainty] and [group] need a target. Add a [[targets]] table."
            )
        return self

    @model_validator(mode="after")
    def _basis_covers_the_cortex_if_needed(self) -> Self:
        needs_cortex = self.table(AtlasTable) or any(each.needs_hot_spot for each in self.targets)
        if needs_cortex and self._basis_table().points not in _WHOLE_CORTEX:
            raise ValueError(
                "an atlas and a hot spot need the whole cortex. Remove `points` from [basis]."
            )
        return self

    @model_validator(mode="after")
    def _group_has_its_errors(self) -> Self:
        group = self.table(GroupTable)
        if group and group.uncertainty and not self.table(UncertaintyTable):
            raise ValueError("group.uncertainty needs the errors' sizes. Add [uncertainty].")
        return self

    @model_validator(mode="after")
    def _solver_of_the_search_has_an_effect(self) -> Self:
        must_use_basis = self.search.use_basis or any(each.needs_basis for each in self.targets)
        if must_use_basis and self.search.use_basis is not False and self.search_has_own_solver():
            raise ValueError(
                "the search takes its fields from the basis, so the solver under [search] would "
                "have no effect. Move solver and solver_options to [basis]."
            )
        return self


def _names_solver(table: SolverChoice) -> bool:
    """Tell whether the study file gives a solver, or its options, in this table."""
    return bool(table.model_fields_set & SolverChoice.model_fields.keys())
