"""The study file, and the jobs that it asks for."""

import glob
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from hpcfield.anatomy.tissues import conductivities_by_tag
from hpcfield.batch.inputs import CoilInput, FileInput, HeadInput, StoreInput
from hpcfield.batch.job import Job
from hpcfield.batch.jobs.basis import BasisJob, BasisOptions
from hpcfield.batch.jobs.sweep import SweepJob, SweepOptions
from hpcfield.batch.settings import Number, Settings
from hpcfield.errors import InputError, located
from hpcfield.formats.participants import Participant, check_participants, read_participants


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
    points: str | None = None


class StudyFile(Settings):
    out: str = "results"
    cohort: CohortTable
    conductivities: Annotated[dict[str, Number], AfterValidator(conductivities_by_tag)] = Field(
        default_factory=dict
    )
    coil: CoilTable | None = None
    basis: BasisTable | None = None
    sweep: SweepTable | None = None

    @model_validator(mode="after")
    def _has_work(self) -> Self:
        if not (self.basis or self.sweep):
            raise ValueError("the study has no stage. Add a [basis] or [sweep] table.")
        if self.sweep and not self.coil:
            raise ValueError('[sweep] needs a coil. Add a [coil] table with file = "...".')
        return self


class Study:
    """A checked study file. Its paths are relative to its own folder."""

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.absolute().parent
        self.file = StudyFile.read(path)
        self.out = (self.folder / Path(self.file.out).expanduser()).resolve()
        self.cohort = {each.name: self._jobs(each) for each in self._participants()}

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

    def _jobs(self, participant: Participant) -> list[Job]:
        def filled(text: str) -> str:
            return text.replace("{participant_id}", participant.name)

        def file(text: str | None, key: str) -> FileInput | None:
            with located(f"{self.path}, {key}"):
                return FileInput.of(text and filled(text), self.folder)

        study, out = self.file, self.out / participant.name
        with located(participant.place):
            conductivities = {int(tag): value for tag, value in study.conductivities.items()}
            head = HeadInput.of(participant.head, conductivities, participant.folder)
        options = study.basis or BasisTable()
        settings = dict(options) | {"points": file(options.points, "basis.points")}
        jobs: list[Job] = [BasisJob.checked(out=out / "basis.zarr", head=head, **settings)]
        if study.sweep and study.coil:
            with located(f"{self.path}, coil.file"):
                coil = CoilInput.of(filled(study.coil.file), self.folder)
            settings = dict(study.sweep) | {
                "basis": StoreInput(path=jobs[0].out),
                "poses": file(study.sweep.poses, "sweep.poses"),
                "points": file(study.sweep.points, "sweep.points"),
            }
            jobs.append(SweepJob.checked(out=out / "sweep.zarr", coil=coil, **settings))
        return jobs
