"""The study file, and the jobs that it asks for."""

import glob
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from hpcfield.anatomy.tissues import conductivities_by_tag
from hpcfield.batch.goals import Aim, GoalInput, RegionTable
from hpcfield.batch.inputs import CoilInput, FileInput, HeadInput, StoreInput
from hpcfield.batch.job import Job
from hpcfield.batch.jobs.basis import BasisOptions
from hpcfield.batch.jobs.conductivity import ConductivityJob, ConductivityOptions
from hpcfield.batch.jobs.kinds import basis_job
from hpcfield.batch.jobs.optimize import OptimizeJob, SearchOptions
from hpcfield.batch.jobs.placement import PlacementJob, PlacementOptions
from hpcfield.batch.jobs.sweep import SweepJob, SweepOptions
from hpcfield.batch.settings import Number, Settings
from hpcfield.batch.surface_points import points_input
from hpcfield.errors import InputError, located
from hpcfield.formats.participants import (
    Participant,
    check_participants,
    read_participants,
    unsafe_name,
)


class CohortTable(Settings):
    participants: str | None = None
    heads: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.participants is None) == (self.heads is None):
            raise ValueError("give either participants, a table, or heads, a pattern of paths.")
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
    space: Literal["subject"] = "subject"


class SearchTable(SearchOptions):
    use_basis: bool | None = None  # by default, if the study has one or the target needs one


class UncertaintyTable(PlacementOptions):
    conductivity: ConductivityOptions | None = None


class StudyFile(Settings):
    out: str = "results"
    cohort: CohortTable
    conductivities: Annotated[dict[str, Number], AfterValidator(conductivities_by_tag)] = Field(
        default_factory=dict
    )
    coil: CoilTable | None = None
    basis: BasisTable | None = None
    sweep: SweepTable | None = None
    targets: tuple[TargetTable, ...] = ()
    search: SearchTable = SearchTable()
    uncertainty: UncertaintyTable | None = None

    @model_validator(mode="after")
    def _stages_fit_together(self) -> Self:
        if not (self.basis or self.sweep or self.targets):
            raise ValueError("the study has no stage. Add [basis], [sweep] or [[targets]].")
        if (self.sweep or self.targets) and not self.coil:
            raise ValueError('the study needs a coil. Add a [coil] table with file = "...".')
        if not self.targets and (self.uncertainty or "search" in self.model_fields_set):
            raise ValueError("[search] and [uncertainty] need a target. Add a [[targets]] table.")
        taken = {"basis", "sweep"}
        for name in (target.name for target in self.targets):
            if problem := unsafe_name(name):
                raise ValueError(f"the target {problem}")
            stores = {name.casefold() + end for end in ("", "_placement", "_conductivity")}
            if taken & stores:
                raise ValueError(f"the target '{name}' would share a store's name. Rename it.")
            taken |= stores
        return self

    @property
    def has_basis(self) -> bool:
        asked = self.search.use_basis
        needed = any(target.needs_basis for target in self.targets) if asked is None else asked
        return bool(self.basis or self.sweep or needed)


class Study:
    """A checked study file. Its paths are relative to its own folder."""

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.absolute().parent
        self.file = StudyFile.read(path)
        self.out = (self.folder / Path(self.file.out).expanduser()).resolve()
        self.cohort = {each.name: _Subject(self, each).jobs() for each in self._participants()}

    def _participants(self) -> list[Participant]:
        cohort = self.file.cohort
        if cohort.participants is not None:
            with located(f"{self.path}, cohort.participants"):
                return read_participants(self.folder / Path(cohort.participants).expanduser())
        pattern = str(Path(cohort.heads or ".").expanduser())
        matches = sorted(glob.glob(pattern, root_dir=self.folder, recursive=True))  # noqa: PTH207
        if not matches:
            raise InputError(
                f"{self.path}, cohort.heads: nothing matches '{cohort.heads}' in {self.folder}. "
                "The pattern is relative to the study file."
            )
        found = []
        for path in (self.folder / match for match in matches):
            name = (path.name if path.is_dir() else path.stem).removeprefix("m2m_")
            found.append(Participant(name, str(path), self.folder, f"{self.path}, cohort.heads"))
        return check_participants(found)


class _Subject:
    """One participant's view of the study."""

    def __init__(self, study: Study, participant: Participant) -> None:
        self.study, self.file, self.name = study, study.file, participant.name
        self.out = study.out / participant.name
        with located(participant.place):
            conductivities = {int(tag): value for tag, value in self.file.conductivities.items()}
            self.head = HeadInput.of(participant.head, conductivities, participant.folder)
        self.basis = StoreInput(path=self.out / "basis.zarr") if self.file.has_basis else None

    def jobs(self) -> list[Job]:
        jobs: list[Job] = []
        options, sweep = self.file.basis or BasisTable(), self.file.sweep
        if self.basis:
            with located(f"{self.study.path}, basis.points"):
                points = points_input(
                    options.points and self._filled(options.points), self.study.folder
                )
            settings = dict(options) | {"points": points}
            jobs.append(basis_job(out=self.basis.path, head=self.head, **settings))
        if sweep:
            settings = dict(sweep) | {
                "poses": self._file(sweep.poses, "sweep.poses"),
                "cap": self._file(sweep.cap, "sweep.cap") or self.head.cap(),
                "points": self._file(sweep.points, "sweep.points"),
            }
            out = self.out / "sweep.zarr"
            jobs.append(SweepJob.checked(out=out, basis=self.basis, coil=self._coil(), **settings))
        for target in self.file.targets:
            with located(f"{self.study.path}, target '{target.name}'"):
                jobs += self._targeting(target, options)
        return jobs

    def _targeting(self, target: TargetTable, basis: BasisTable) -> list[Job]:
        search = dict(self.file.search)
        from_basis = search.pop("use_basis") is not False and self.basis
        goal = GoalInput(
            target=self._region(
                RegionTable(**{k: getattr(target, k) for k in RegionTable.model_fields})
            ),
            objective=target.objective,
            direction=target.direction,
            avoid=tuple(map(self._region, target.avoid)),
        )
        source = {"basis": self.basis} if from_basis else {"head": self.head}
        optimum = StoreInput(path=self.out / f"{target.name}.zarr")
        jobs: list[Job] = [
            OptimizeJob.checked(out=optimum.path, coil=self._coil(), goal=goal, **source, **search)
        ]
        if self.file.uncertainty:
            settings = dict(self.file.uncertainty)
            varied, out = settings.pop("conductivity"), self.out / f"{target.name}_placement.zarr"
            jobs.append(PlacementJob.checked(out=out, optimum=optimum, **settings))
            if varied:
                solver = basis if from_basis else self.file.search
                settings = dict(varied) | solver.model_dump(include={"solver", "solver_options"})
                out = self.out / f"{target.name}_conductivity.zarr"
                jobs.append(
                    ConductivityJob.checked(out=out, optimum=optimum, head=self.head, **settings)
                )
        return jobs

    def _filled(self, text: str) -> str:
        return text.replace("{participant_id}", self.name)

    def _file(self, text: str | None, key: str) -> FileInput | None:
        with located(f"{self.study.path}, {key}"):
            return FileInput.of(text and self._filled(text), self.study.folder)

    def _region(self, region: Any) -> Any:
        own = region.model_copy(update={"mask": region.mask and self._filled(region.mask)})
        return own.anchored(self.study.folder)

    def _coil(self) -> CoilInput | None:
        with located(f"{self.study.path}, coil.file"):
            coil = self.file.coil
            return CoilInput.of(self._filled(coil.file), self.study.folder) if coil else None
