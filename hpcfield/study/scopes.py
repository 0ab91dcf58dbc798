"""What a stage's job is made from: one participant's inputs, one target, or the whole group."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from hpcfield.errors import InputError, errors_at
from hpcfield.formats.participants import OWN_NAME, Participant
from hpcfield.formats.subject_folder import matching_paths
from hpcfield.jobs.registration import REGISTRATION_STORE
from hpcfield.jobs.resident import resident_coil
from hpcfield.model.coil import CoilInput
from hpcfield.model.frames import Registration
from hpcfield.model.heads import HeadInput
from hpcfield.model.points import PointsInput, points_input
from hpcfield.options.inputs import FileInput, existing_file
from hpcfield.options.regions import RegionTable
from hpcfield.report.results import MESH_STORE
from hpcfield.study.tables import StudyTables, TargetTable

Region = TypeVar("Region", bound=RegionTable)


class SubjectScope:
    """One participant of a study, with the present paths of their files."""

    def __init__(self, study: Path, tables: StudyTables, out: Path, person: Participant) -> None:
        self.study = study
        self.tables = tables
        self.base = study.absolute().parent  # that the study's paths are relative to
        self.name = person.name
        self.folder = out / person.name
        if not person.head:
            raise InputError(person.problem)
        with errors_at(person.place):
            files = {key: FileInput.of(name, person.folder) for key, name in person.files.items()}
            anisotropy = tables.cohort.anisotropy
            self.head = HeadInput.of(
                person.head,
                {int(tag): value for tag, value in tables.conductivities.items()},
                person.folder,
                meshing=tables.mesh,
                anisotropy=anisotropy,
                tensor=files.get("tensor") if anisotropy else None,
                trust=tables.cohort.trust,
            ).meshed_into(self.folder, MESH_STORE)
            self.cap = files.get("cap") or self.head.folder_file("cap")
            self.warp = files.get("warp") or self.head.folder_file("warp")
        self.registration = Registration.of(
            self.head, self.warp, tables.cohort.registration, self.folder / REGISTRATION_STORE
        )
        self.coil = self._coil()

    def filled(self, text: str) -> str:
        """Fill the participant's name into a path."""
        return text.replace(OWN_NAME, self.name)

    def file(self, text: str | None, key: str) -> FileInput | None:
        """Describe the file that a key of the study names, if it does."""
        with errors_at(f"{self.study}, {key}"):
            return FileInput.of(self.filled(text), self.base) if text else None

    def matching_files(self, patterns: Sequence[str], key: str) -> tuple[Path, ...]:
        """Return the files that some paths with wildcards match, in the order of their names."""
        found: list[Path] = []
        with errors_at(f"{self.study}, {key}"):
            for pattern in patterns:
                matches = matching_paths(str(self.base / Path(pattern).expanduser()), self.name)
                if not matches and glob.has_magic(pattern):
                    raise InputError(
                        f"nothing matches '{self.filled(pattern)}' in {self.base}. The pattern is "
                        "relative to the study file."
                    )
                paths = matches or [Path(self.filled(pattern))]
                found += [existing_file(path, self.base) for path in paths]
        return tuple(dict.fromkeys(found))

    def points(self, text: str | None, key: str) -> PointsInput:
        """Describe the points that a key of the study names, or else the default ones."""
        with errors_at(f"{self.study}, {key}"):
            return points_input(self.filled(text) if text else None, self.head, self.base)

    def region(self, region: Region) -> Region:
        """Return a region with this participant's own files."""
        return region.with_files(self.own_file)

    def own_file(self, path: Path) -> Path:
        """Return this participant's file for a path of the study."""
        return existing_file(self.filled(str(path)), self.base)

    def _coil(self) -> CoilInput | None:
        if not (self.tables.coil and (self.tables.uses_coil() or self.tables.stimulations)):
            return None
        with errors_at(f"{self.study}, coil.file"):
            coil = CoilInput.of(self.filled(self.tables.coil.file), self.base)
            if self.head.labels:
                resident_coil(coil)  # check it now, as jobs are checked only after meshing
        return coil


@dataclass(frozen=True)
class TargetScope:
    """One target of one participant."""

    subject: SubjectScope
    target: TargetTable


@dataclass(frozen=True)
class GroupScope:
    """The participants whose own stages have succeeded."""

    tables: StudyTables
    out: Path
    subjects: list[SubjectScope]

    @property
    def participants(self) -> tuple[str, ...]:
        """The participants' names."""
        return tuple(subject.name for subject in self.subjects)

    @property
    def coils(self) -> dict[str, CoilInput]:
        """The coil of each participant who has one."""
        return {subject.name: subject.coil for subject in self.subjects if subject.coil}

    @property
    def trusts_warps(self) -> bool:
        """Whether participants stay in the group even if their registration has collapsed."""
        return "warp" in self.tables.cohort.trust
