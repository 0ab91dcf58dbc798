"""A job: the description of one store, and of the tasks that fill it."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Self

from hpcfield.engine.keys import FIRST_REVISION, Identity, differences, key_of
from hpcfield.engine.relocation import relocated
from hpcfield.engine.stamps import probable_fingerprints
from hpcfield.errors import ComputeError, InputError
from hpcfield.options.inputs import Input
from hpcfield.options.settings import Settings
from hpcfield.store.layout import Variable
from hpcfield.store.results import Result, as_json, read_result
from hpcfield.store.store import Store

Sizes = Mapping[str, int]  # the counts that fix a store's tasks, such as poses and points
Action = Callable[[Any, Store, int], None]  # called with the job, its store and the task's index

WORKER_MEMORY = 5e8  # bytes, for Python and its libraries


@dataclass(frozen=True)
class Task:
    """One call of an action, which writes files that no other task writes.

    Its name comes from the action's and stands in stores, so actions are never renamed.
    """

    action: Action
    index: int = 0
    after: tuple["Task", ...] = field(default=(), compare=False, repr=False)
    seconds: float = 0.1  # estimated, on one core
    scratch: bool = False  # its files are needed only until the store is complete
    follows: bool = False  # it is void once a task that it waits for is done again

    @property
    def stage(self) -> str:
        """The name that all tasks of this action share."""
        return self.action.__name__.strip("_")

    @property
    def name(self) -> str:
        """The name of the task's record."""
        return f"{self.stage}-{self.index}"

    def alone(self) -> "Task":
        """Return the task without its ancestry, which a worker has no need of."""
        return replace(self, after=())


def parallel_tasks(
    action: Action, count: int, after: list[Task], seconds: float, *, scratch: bool = False
) -> list[Task]:
    """Make `count` tasks of one action, which can run side by side once `after` is done."""
    return [Task(action, index, tuple(after), seconds, scratch) for index in range(count)]


@dataclass(frozen=True)
class Footprint:
    """Estimated needs, in bytes, and in seconds of one core."""

    memory: float  # of one worker
    disk: float
    scratch: float = 0
    setup_seconds: float = 0  # what each worker does once
    remedy: str = "use fewer points or poses, or a coarser mesh"  # if that does not fit


@dataclass(frozen=True, eq=False)
class Layout:
    """A new store's contents, found by reading and checking the inputs."""

    sizes: Sizes
    variables: Mapping[str, Variable]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # warnings for the user


@dataclass(frozen=True)
class Findings:
    """A complete store's result, as commands print it."""

    values: dict[str, Any] = field(default_factory=dict)  # as JSON
    headline: str = ""
    warnings: list[str] = field(default_factory=list)


class Job(Settings):
    """The description of one store.

    Fields that are an `Input` count in its key by their content, and the others by their value.

    Attributes
    ----------
    kind
        The name of this kind of store.
    revision
        Raise it when a corrected method or a changed default alters the results. Stores of an
        earlier revision still open, and a run computes them again.
    phase
        A subject's jobs of one phase are done before those of the next are checked.
    result_type
        The dataclass that the store keeps in findings.json, if any.
    out
        The store's path.
    """

    kind: ClassVar[str]
    revision: ClassVar[int] = FIRST_REVISION
    phase: ClassVar[int] = 1
    result_type: ClassVar[type[Result] | None] = None
    never_keyed = frozenset({"out"})
    out: Path

    @abstractmethod
    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Estimate the sizes from a quick look at the inputs, and from those of earlier stores."""

    @abstractmethod
    def layout(self) -> Layout:
        """Read and check all inputs. Every input error should be raised here."""

    @abstractmethod
    def tasks(self, sizes: Sizes) -> list[Task]:
        """List all tasks, each after those that it waits for."""

    @abstractmethod
    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the memory, disk and set-up that the tasks need."""

    def prerequisites(self) -> list["Job"]:
        """List the jobs whose stores this one needs, but that its key does not depend on."""
        return []

    def restate(self, store: Store) -> None:
        """Bring what a complete store derives from options outside its key up to date."""

    @classmethod
    def made(cls, store: Store) -> bool:
        """Tell whether a job of this class made a store."""
        return store.kind == cls.kind

    @classmethod
    def recorded(cls, store: Store) -> Self:
        """Return the job that made a store, with its paths as they were. No input is read."""
        return cls.checked(**store.attributes["job"], out=store.path)

    def with_inputs_found(self, store: Store, *roles: str) -> Self:
        """Return this recorded job with the present paths of some inputs, or of all."""
        fingerprints = store.attributes["inputs"]
        found = {
            role: relocated(given, store, fingerprints[role])
            for role, given in self.inputs().items()
            if role in roles or not roles
        }
        return self.model_copy(update=found)

    @classmethod
    def result(cls, store: Store) -> Result | None:
        """Read the result of a complete store."""
        return read_result(store, cls.result_type) if cls.result_type else None

    @classmethod
    def findings(cls, store: Store) -> Findings:
        """Read the result of a complete store, as commands print it."""
        result = cls.result(store)
        if result is None:
            return Findings()
        values = as_json(result)
        warnings = [f"{store.path}: {text}" for text in values.pop("warnings")]
        return Findings(values, result.headline, warnings)

    @classmethod
    def non_finite_results(cls, store: Store) -> list[str]:
        """Name the figures of a store's result that are NaN or infinite."""
        result = cls.result(store)
        figures = vars(result) if result else {}
        return [
            name
            for name, value in figures.items()
            if isinstance(value, float) and not math.isfinite(value)
        ]

    def inputs(self) -> dict[str, Input]:
        """Return the inputs that count in the key, by role."""
        left_out = self.unkeyed_fields()
        return {
            role: value for role, value in self if isinstance(value, Input) and role not in left_out
        }

    def check_inputs(self, store: Store, *roles: str) -> None:
        """Refuse to go on if some inputs, or any, have changed since the store was begun."""
        for role, given in self.inputs().items():
            if role in roles or not roles:
                check_unchanged(given, store, role)

    def upstream(self) -> list[Path]:
        """List the stores that this job reads."""
        return [path for given in self.inputs().values() for path in given.read_stores()]

    def identity(self) -> Identity:
        """Return what the result depends on, and the key that sums it up."""
        return self._identity({role: given.fingerprint() for role, given in self.inputs().items()})

    def probable_key(self, store: Store) -> str:
        """Return the key without reading the large inputs that look as a store last saw them."""
        return self._identity(probable_fingerprints(self.inputs(), store), store)["key"]

    def _identity(self, inputs: dict[str, str], store: Store | None = None) -> Identity:
        identity = {
            "kind": self.kind,
            "revision": self.revision,
            "inputs": inputs,
            "parameters": self.keyed_values(exclude=set(inputs)),
        }
        identity["key"] = key_of(identity)
        if store and store.key == identity["key"]:
            return identity
        return self._stored_identity(identity) or identity

    def changes_from(self, store: Store) -> list[str]:
        """Name what has changed since a store of this kind was made."""
        wanted = self._identity(probable_fingerprints(self.inputs(), store))
        return differences(store.attributes, wanted, self.unkeyed_fields())

    def _stored_identity(self, wanted: Identity) -> Identity | None:
        """Keep the key of a store that an earlier release keyed by an option that now is not."""
        ignored = self.unkeyed_fields()
        if ignored == {"out"}:
            return None
        with suppress(InputError):
            stored = Store(self.out).attributes
            if stored["kind"] == self.kind and not differences(stored, wanted, ignored):
                identity = {**wanted, "parameters": stored["parameters"]}
                return identity | {"key": key_of(identity)}
        return None


def job_type_of(store: Store, job_types: Sequence[type[Job]]) -> type[Job]:
    """Return the class of job that made a store."""
    for job_type in job_types:
        if job_type.made(store):
            return job_type
    raise InputError(
        f"{store.path}: this hpcfield knows no store of the kind {store.kind}. Upgrade hpcfield."
    )


def check_unchanged(given: Input, store: Store, role: str) -> None:
    """Refuse to go on if an input is not the one that a store was begun with."""
    if given.fingerprint() != store.attributes["inputs"][role]:
        raise ComputeError(
            f"{store.path}: the {role} changed after this store was begun. Put the old one back "
            "to keep the finished work, or else compute the store again."
        )
