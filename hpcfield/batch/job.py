"""A job: the description of one store, and of the tasks that fill it."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

from hpcfield.batch.inputs import Input, hashed
from hpcfield.batch.settings import IDENTITY, Settings
from hpcfield.store.layout import Variable
from hpcfield.store.store import FORMAT_VERSION, Store

Sizes = Mapping[str, int]  # the counts that fix a store's tasks, such as poses and points

WORKER_MEMORY = 5e8  # bytes, for Python and its libraries


@dataclass(frozen=True)
class Task:
    """A call of action(job, store, index) that writes files which no other task writes."""

    action: Callable[[Any, Store, int], None]
    index: int = 0
    after: tuple["Task", ...] = field(default=(), compare=False, repr=False)
    seconds: float = 0.1  # estimated, on one core
    scratch: bool = False  # its files are needed only until the store is complete
    follows: bool = False  # it is void once a task that it waits for is done again

    @property
    def stage(self) -> str:
        return self.action.__name__.strip("_")

    @property
    def name(self) -> str:
        return f"{self.stage}-{self.index}"

    def alone(self) -> "Task":
        """The task without its ancestry, which a worker has no need of."""
        return replace(self, after=())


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


class Job(Settings):
    """Fields that are an `Input` count by their content, and all others but `out` by value."""

    kind: ClassVar[str]
    phase: ClassVar[int] = 1  # all jobs of one phase are done before those of the next are checked
    out: Path

    @abstractmethod
    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """The sizes from a quick look at the inputs, and from those of stores still to come."""

    @abstractmethod
    def layout(self) -> Layout:
        """Read and check all inputs; every input error should be raised here."""

    @abstractmethod
    def tasks(self, sizes: Sizes) -> list[Task]:
        """All tasks, each listed after those that it waits for."""

    @abstractmethod
    def footprint(self, sizes: Sizes) -> Footprint: ...

    def findings(self, store: Store) -> tuple[dict[str, Any], list[str]]:
        """A complete store's headline results, as JSON values, and warnings about them."""
        return {}, []

    @staticmethod
    def headline(findings: Mapping[str, Any]) -> str:
        """The findings in a few words."""
        return ""

    def prerequisites(self) -> list["Job"]:
        """Stores that this job needs to do its work, but that its result does not depend on."""
        return []

    def inputs(self) -> dict[str, Input]:
        return {name: value for name, value in self if isinstance(value, Input)}

    def upstream(self) -> list[Path]:
        """The stores that this job reads."""
        return [path for each in self.inputs().values() for path in each.read_stores()]

    def identity(self) -> dict[str, Any]:
        """What the result depends on, and the key that sums it up."""
        inputs = {role: each.fingerprint() for role, each in self.inputs().items()}
        parameters = self.model_dump(mode="json", exclude={"out", *inputs}, context=IDENTITY)
        identity = {"kind": self.kind, "inputs": inputs, "parameters": parameters}
        return {**identity, "key": key_of(identity)}


def key_of(attributes: Mapping[str, Any]) -> str:
    parts = [attributes[name] for name in ("kind", "inputs", "parameters")]
    return hashed([FORMAT_VERSION, *parts])[:32]


def stage(
    action: Callable[[Any, Store, int], None],
    count: int,
    after: list[Task],
    seconds: float,
    *,
    scratch: bool = False,
) -> list[Task]:
    """Tasks that can run side by side."""
    return [Task(action, index, tuple(after), seconds, scratch) for index in range(count)]
