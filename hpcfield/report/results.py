"""What a study's folder holds, as the summary and the report's chapters see it."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

from hpcfield.analysis.delivered import StimulationResult
from hpcfield.analysis.plausibility.doubts import untrusted
from hpcfield.analysis.pose_figures import PoseFigures
from hpcfield.conventions import SCORES
from hpcfield.engine.job import Job
from hpcfield.engine.pool import Mapper
from hpcfield.errors import InputError
from hpcfield.formats.files import read_json
from hpcfield.formats.participants import unsafe_name
from hpcfield.jobs.atlas import AtlasJob
from hpcfield.jobs.field import FieldJob
from hpcfield.jobs.motor_map import MotorMapJob
from hpcfield.jobs.stimulation import StimulationJob
from hpcfield.model.motor_mapping import MotorMapResult
from hpcfield.store.atomic import write_atomically
from hpcfield.store.results import Result
from hpcfield.store.store import FORMAT_VERSION, Store
from hpcfield.targeting.atlas_results import AtlasResult
from hpcfield.targeting.optimum import SearchResult

MANIFEST = "study.json"
MESH_STORE = "mesh.zarr"
_STAGES_OF_EVERY_TARGET = ("optimize", "field")  # which the manifests of format 1 do not list

Row = dict[str, Any]  # of the summary
HeadJob = FieldJob | StimulationJob | AtlasJob | MotorMapJob  # in the order of preference
T = TypeVar("T")
SomeJob = TypeVar("SomeJob", bound=Job)


@dataclass(frozen=True)
class Section:
    """A part of the report's page. Its `html` comes from a template, which escapes users' text."""

    title: str
    html: str
    is_appendix: bool = False  # whether it comes after all the results


@dataclass(frozen=True)
class Chapter:
    """What one stage adds to the summary's rows, the page, the methods paragraph and the tables."""

    columns: Callable[["Case", "Results"], Row] = lambda _case, _results: {}
    sections: Callable[["Results", Mapper], list[Section]] = lambda _results, _mapper: []
    methods: Callable[["Results"], list[str]] = lambda _results: []
    tables: Callable[["Results"], dict[str, bytes]] = lambda _results: {}  # files, by name


@dataclass(frozen=True, kw_only=True)
class StageOutput:
    """Where a stage's stores lie, which jobs make them, and how they are reported.

    `store` is a path below the output folder. It has one store for each `{participant}` and
    `{target}` that it names.
    """

    store: str
    job_types: tuple[type[Job], ...]
    chapter: Chapter = Chapter()

    @property
    def kind(self) -> str:
        """The kind of its stores."""
        return self.job_types[0].kind

    @property
    def scope(self) -> Literal["target", "participant", "group"]:
        """What each of its stores belongs to."""
        if "{target}" in self.store:
            return "target"
        return "participant" if "{participant}" in self.store else "group"

    def path(self, folder: Path, participant: str = "", target: str = "") -> Path:
        """Return the path of one of its stores."""
        return folder / self.store.format(participant=participant, target=target)


@dataclass(frozen=True)
class Manifest:
    """Which stores belong to the study as it stands. The folder may hold older ones too."""

    participants: list[str]
    targets: list[str]
    stages: list[str]  # by the kinds of their stores

    def write(self, folder: Path, **entries: str) -> None:
        """Write study.json into a study's output folder, with any further entries."""
        values = {"format_version": FORMAT_VERSION} | asdict(self) | entries
        write_atomically(folder / MANIFEST, json.dumps(values, indent=1).encode())

    @staticmethod
    def entry_in(folder: Path, name: str) -> str | None:
        """Return one of those entries from a folder's study.json, if it has that."""
        try:
            return json.loads((folder / MANIFEST).read_bytes())[name]
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return None

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        """Read study.json from a study's output folder."""
        if not (folder / MANIFEST).is_file():
            raise InputError(
                f"{folder}: no study with targets or stimulations has run here. Give such a "
                "study's output folder."
            )
        try:
            given = read_json(folder / MANIFEST)
            implied = _STAGES_OF_EVERY_TARGET if given["targets"] else ()
            stages = list(dict.fromkeys([*implied, *given["stages"]]))
            found = cls(given["participants"], given["targets"], stages)
            if not any(map(unsafe_name, found.participants + found.targets)):
                return found
        except (KeyError, TypeError):
            pass
        raise InputError(f"{folder / MANIFEST}: it is damaged. Run the study again to restore it.")

    def stores_of(
        self, participant: str, folder: Path, stages: Sequence[StageOutput]
    ) -> list[Path]:
        """List a participant's stores of these stages."""
        paths = (
            stage.path(folder, participant, target)
            for stage in stages
            if stage.scope != "group"
            for target in self.targets or [""]
        )
        return list(dict.fromkeys(paths))


@dataclass(frozen=True)
class Finished:
    """A complete store, with its result."""

    store: Store
    job_type: type[Job]
    result: Result | None

    @cached_property
    def job(self) -> Job:
        """The job that made the store."""
        return self.job_type.recorded(self.store)

    @property
    def warnings(self) -> list[str]:
        """The warnings about the inputs and about the result."""
        of_result = self.result.warnings if self.result else ()
        return [*self.store.attributes["notes"], *of_result]


@dataclass(frozen=True)
class Stores:
    """Complete stores, of which no two are of the same kind."""

    finished: list[Finished] = field(default_factory=list, kw_only=True)

    def has(self, job_type: type[Job]) -> bool:
        """Tell whether a job of this class made one of the stores."""
        return any(issubclass(each.job_type, job_type) for each in self.finished)

    def store(self, job_type: type[Job]) -> Store:
        """Return the store that a job of this class made."""
        return next(each.store for each in self.finished if issubclass(each.job_type, job_type))

    def job(self, job_type: type[SomeJob]) -> SomeJob:
        """Return the job of this class, with the settings that were used."""
        jobs = (each.job for each in self.finished if issubclass(each.job_type, job_type))
        return next(job for job in jobs if isinstance(job, job_type))

    def result(self, result_type: type[T]) -> T:
        """Return the result of this class."""
        return next(each.result for each in self.finished if isinstance(each.result, result_type))


@dataclass(frozen=True)
class Case(Stores):
    """One participant's stores for one target, or why there are none.

    A study without targets has one case for each participant, whose target is "".
    """

    participant: str
    target: str
    problem: str | None

    @property
    def warnings(self) -> list[str]:
        """The warnings of all the stores, except for those of checks that the study trusts."""
        return self.warnings_of(object)

    def warnings_of(self, job_type: type) -> list[str]:
        """Return those warnings for the stores that one class of job made."""
        stores = (each for each in self.finished if issubclass(each.job_type, job_type))
        texts = dict.fromkeys(text for each in stores for text in each.warnings)
        return untrusted(texts, self.head_job.head.trust if texts else ())

    @property
    def is_scored(self) -> bool:
        """Whether the target's objective is a score of the hot spot, and not in V/m."""
        return self.result(SearchResult).objective in SCORES

    @property
    def head_job(self) -> HeadJob:
        """The job that describes the head and its solver."""
        return self.job(next(filter(self.has, get_args(HeadJob))))

    @property
    def head_store(self) -> Store:
        """That job's store."""
        return self.store(type(self.head_job))

    @property
    def head_figures(self) -> PoseFigures | StimulationResult | AtlasResult | MotorMapResult:
        """That job's result, which has the figures of the mesh and of the registration."""
        result_type: Any = self.head_job.result_type
        return self.result(result_type)


@dataclass(frozen=True)
class Results(Stores):
    """A whole study: the group's stores, and each participant's."""

    manifest: Manifest
    stages: list[StageOutput]
    cases: list[Case]
    problems: dict[str, str]  # why a stage of the group failed, by its kind

    def complete_cases(self, target: str | None = None) -> list[Case]:
        """List the cases that have all their stores, for one target or for all."""
        return [case for case in self.cases if not case.problem and target in (None, case.target)]

    @property
    def subjects(self) -> list[Case]:
        """One case of each participant, which is a complete one if there is any."""
        cases = [*self.cases, *self.complete_cases()]
        return list({case.participant: case for case in cases}.values())

    def subjects_with(self, job_type: type[Job]) -> list[Case]:
        """List one case of each participant who has a complete store of this class of job."""
        return [case for case in self.subjects if case.has(job_type)]

    @cached_property
    def numbers(self) -> dict[str, int]:
        """The number by which figures call each participant."""
        return {name: number for number, name in enumerate(self.manifest.participants, start=1)}
