"""A study: its participants, and all the jobs that its file asks for."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path

from hpcfield.engine.grouping import some_of
from hpcfield.engine.job import Job
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.files import read_toml
from hpcfield.formats.participants import Participant
from hpcfield.jobs.registration import REGISTRATION_STORE, RegistrationJob
from hpcfield.options.settings import Settings, WrongKeyError
from hpcfield.report.results import Manifest
from hpcfield.store import failures
from hpcfield.study.cohort import find_participants
from hpcfield.study.columns import StudyTemplate
from hpcfield.study.scopes import GroupScope, SubjectScope, TargetScope
from hpcfield.study.stages import STAGES, Stage
from hpcfield.study.study_file import StudyFile
from hpcfield.study.tables import CohortSource, StudyTables

_MOST_CAUSES = 5


class Study:
    """A checked study file. Its paths are relative to its own folder.

    With the shard (i, n), only every n-th participant from the i-th on gets jobs.

    Attributes
    ----------
    participants
        The names of all participants.
    notes
        The warnings from reading their table.
    cohort
        Each participant's jobs, the earlier stages first.
    refused
        The participants who have no jobs, as a file of theirs is missing or wrong: the store
        beside which that is logged, and the cause.
    """

    def __init__(self, path: Path, shard: tuple[int, int] = (1, 1)) -> None:
        self.path = path
        self.notes: list[str] = []
        people, template = _read(path, self.notes)
        is_personal = template.differs_by_person(people[0])
        self.file = _first_tables(template, people)
        self.out = (path.absolute().parent / Path(self.file.out).expanduser()).resolve()
        self.stages = [stage for stage in STAGES if stage.is_in(self.file)]
        self.participants = [person.name for person in people]
        self.cohort: dict[str, list[Job]] = {}
        self.refused: dict[str, tuple[Path, InputError]] = {}
        self._subjects: dict[str, SubjectScope] = {}
        first, stride = shard
        for person in people[first - 1 :: stride]:
            try:
                tables = template.tables_of(person) if is_personal else self.file
                self._check_stages(tables, person)
                subject = SubjectScope(path, tables, self.out, person)
                self.cohort[person.name] = self._jobs_of(subject)
                self._subjects[person.name] = subject
            except InputError as error:
                self.refused[person.name] = (self._stores_of(person.name)[0], error)
        if not self.cohort and stride == 1:
            raise _refusal_of_all({name: error for name, (_, error) in self.refused.items()})

    def group(self, participants: Sequence[str]) -> list[Job]:
        """List the jobs that read the stores of these participants together."""
        if not participants:
            return []
        scope = GroupScope(self.file, self.out, [self._subjects[name] for name in participants])
        return [
            self._job(stage, scope, self.file) for stage in self.stages if stage.scope == "group"
        ]

    @property
    def manifest(self) -> Manifest:
        """What the study covers as it stands."""
        targets = [target.name for target in self.file.targets]
        return Manifest(self.participants, targets, [stage.kind for stage in self.stages])

    def forget_old_failures(self, participants: Iterable[str]) -> None:
        """Remove the failure logs of stages and of participants that the study no longer has."""
        former: set[str] = set()
        with suppress(InputError):
            former = set(Manifest.read(self.out).participants) - set(self.participants)
        for name in former:
            failures.remove_logs(self.out / name, but_for=[])
        for name in participants:
            jobs = self.cohort.get(name, [])
            needed = [earlier.out for job in jobs for earlier in job.prerequisites()]
            failures.remove_logs(self.out / name, but_for=self._stores_of(name) + needed)
        for stage in STAGES:
            if stage.scope == "group" and stage not in self.stages:
                failures.failure_log(stage.path(self.out)).unlink(missing_ok=True)

    def _check_stages(self, tables: StudyTables, person: Participant) -> None:
        if tables is not self.file and self.stages != [s for s in STAGES if s.is_in(tables)]:
            raise InputError(
                f"{person.place}: this row gives the study other stages than the first does. Ask "
                "for a [basis] for all."
            )

    def _jobs_of(self, subject: SubjectScope) -> list[Job]:
        """List a participant's jobs in the table's order, with those of one target together."""
        jobs = []
        for scope, neighbours in groupby(self.stages, lambda stage: stage.scope):
            stages = list(neighbours)
            if scope == "participant":
                jobs += [
                    self._job(stage, subject, subject.tables, subject.name) for stage in stages
                ]
            elif scope == "target":
                for target in subject.tables.targets:
                    own = TargetScope(subject, target)
                    with errors_at(f"{self.path}, target '{target.name}'"):
                        jobs += [
                            self._job(each, own, subject.tables, subject.name, target.name)
                            for each in stages
                        ]
        self._check_registration_store(jobs)
        return jobs

    def _check_registration_store(self, jobs: Sequence[Job]) -> None:
        """Refuse a target whose store would lie where a deformable registration is kept.

        The study file cannot tell, as only some heads and regions need such a registration.
        """
        clashing = [job.out for job in jobs if job.out.name.casefold() == REGISTRATION_STORE]
        if not clashing:
            return
        needed = [earlier for job in jobs for earlier in job.prerequisites()]
        if any(isinstance(earlier, RegistrationJob) for earlier in needed):
            raise InputError(
                f"{self.path}: the target '{clashing[0].stem}' would share a store's name with "
                "the deformable registration. Rename it."
            )

    def _job(self, stage: Stage, scope: object, tables: StudyTables, *names: str) -> Job:
        return stage.make_job(scope, stage.table_in(tables), stage.path(self.out, *names))

    def _stores_of(self, participant: str) -> list[Path]:
        return self.manifest.stores_of(participant, self.out, self.stages)


class _Cohort(Settings):
    """The part of a study file that says who takes part."""

    cohort: CohortSource


def _read(path: Path, notes: list[str]) -> tuple[list[Participant], StudyTemplate]:
    """Read the participants, with the cells that the study file asks for."""
    document = read_toml(path)
    template = StudyTemplate(path, document)
    cohort = document.get("cohort")
    source: CohortSource
    if template.columns and isinstance(cohort, dict):
        keys = {key: cohort[key] for key in cohort.keys() & CohortSource.model_fields.keys()}
        source = _Cohort.of_document(path, {"cohort": keys}).cohort
    else:
        source = StudyFile.of_document(path, document).cohort
    people = find_participants(path, source, notes, template.columns)
    template.check_columns(people[0])
    return people, template


def _first_tables(template: StudyTemplate, people: Sequence[Participant]) -> StudyTables:
    """Return the tables of the first participant whose cells suit them."""
    errors = {}
    for person in people:
        try:
            return template.tables_of(person)
        except WrongKeyError:
            raise
        except InputError as error:
            errors[person.name] = error
    first, *others = (error.__cause__ for error in errors.values())
    if first and others and all(str(other) == str(first) for other in others):
        raise first  # No row is to blame.
    raise _refusal_of_all(errors)


def _refusal_of_all(errors: Mapping[str, InputError]) -> InputError:
    causes = list(dict.fromkeys(map(str, errors.values())))
    if len(causes) == 1:
        return InputError(causes[0])
    lines = [f"all {len(errors)} participants are refused.", *causes[:_MOST_CAUSES]]
    if len(causes) > _MOST_CAUSES:
        lines.append(f"The others are {some_of(list(errors)[_MOST_CAUSES:])}.")
    return InputError("\n".join(lines))
