"""A study: its participants, and all the jobs that its file asks for."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from hpcfield.batch.job import Job
from hpcfield.batch.jobs.group import GroupJob, Members
from hpcfield.batch.jobs.placement import PlacementOptions
from hpcfield.batch.study_file import StudyFile
from hpcfield.batch.subject_jobs import Subject
from hpcfield.errors import InputError, located
from hpcfield.formats.participants import Participant, check_participants, read_participants
from hpcfield.report.results import GROUP, Manifest


class Study:
    """A checked study file. Its paths are relative to its own folder."""

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.absolute().parent
        self.file = StudyFile.read(path)
        self.out = (self.folder / Path(self.file.out).expanduser()).resolve()
        self.cohort = {
            each.name: Subject(path, self.file, self.out, each).jobs()
            for each in self._participants()
        }

    def group(self, participants: Sequence[str]) -> list[Job]:
        """The group stage for some of the participants, if the study has one."""
        if not (self.file.group and participants):
            return []
        settings, errors = dict(self.file.group), None
        if settings.pop("uncertainty") and self.file.uncertainty:
            errors = PlacementOptions(
                **self.file.uncertainty.model_dump(include=set(PlacementOptions.model_fields))
            )
        targets = tuple(target.name for target in self.file.targets)
        members = Members(folder=self.out, participants=tuple(participants), targets=targets)
        return [GroupJob.checked(out=self.out / GROUP, members=members, errors=errors, **settings)]

    @property
    def manifest(self) -> Manifest:
        file = self.file
        varied = file.uncertainty and file.uncertainty.conductivity
        stages = {"placement": file.uncertainty, "conductivity": varied, "group": file.group}
        targets = [target.name for target in file.targets]
        return Manifest(list(self.cohort), targets, [name for name in stages if stages[name]])

    def _participants(self) -> list[Participant]:
        cohort = self.file.cohort
        pattern = cohort.heads and str(Path(cohort.heads).expanduser())
        if cohort.participants is not None:
            with located(f"{self.path}, cohort.participants"):
                table = self.folder / Path(cohort.participants).expanduser()
                return read_participants(table, pattern and str(self.folder / pattern))
        matches = sorted(glob.glob(pattern or ".", root_dir=self.folder, recursive=True))  # noqa: PTH207
        if not matches:
            raise InputError(
                f"{self.path}, cohort.heads: nothing matches '{cohort.heads}' in {self.folder}. "
                "The pattern is relative to the study file."
            )
        paths, place = [self.folder / match for match in matches], f"{self.path}, cohort.heads"
        names = [_name_of(path) for path in paths]
        short = [re.sub(r"^(sub-[A-Za-z0-9]+)_.*", r"\1", name) for name in names]
        names = short if len(set(short)) == len(short) else names
        return check_participants(
            [
                Participant(n, str(path), self.folder, place)
                for n, path in zip(names, paths, strict=True)
            ]
        )


def _name_of(head: Path) -> str:
    if head.is_dir() or head.parent.name.startswith("m2m_"):
        return (head if head.is_dir() else head.parent).name.removeprefix("m2m_")
    return Path(head.name.removesuffix(".gz")).stem
