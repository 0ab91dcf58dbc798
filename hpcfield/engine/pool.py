"""What the driver needs of workers, wherever they run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

from hpcfield.engine.failure import Failure

Call = Callable[[], Any]  # which can be pickled
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]  # `map`, or its like


@dataclass(frozen=True)
class Worker:
    """One process that does one call at a time. No later process has the same address."""

    address: str
    host: str


def attempt(call: Call) -> Any:
    """Return a call's result, or the `Failure` that describes its error. This runs on a worker."""
    try:
        return call()
    except BaseException as error:  # even a library's `sys.exit` must not end the worker
        return Failure.of(error)


class Pool(ABC):
    """Workers that may come and go.

    Attributes
    ----------
    outcomes
        Gets the worker and the result or `Failure` of each call, exactly once.
    max_losses
        How often one step may lose its worker before its subject is taken to be the cause.
    """

    max_losses = 3

    def __init__(self) -> None:
        self.outcomes: SimpleQueue[tuple[Worker, Any]] = SimpleQueue()

    @abstractmethod
    def connected(self) -> list[Worker]:
        """List the workers that are there now, busy or not."""

    @abstractmethod
    def start(self, worker: Worker, call: Call) -> None:
        """Hand a call to an idle worker, and return at once."""

    @abstractmethod
    def retire(self, worker: Worker, *, avoid_host: bool) -> None:
        """Stop using an idle worker that keeps failing, and get another where that is possible."""

    def upkeep(self, wanted: int, spare: Sequence[Worker]) -> int:
        """Ask for workers or give `spare` ones back, and return how many are still to come.

        This is called every second or so. It raises if no worker can come any more.
        """
        return 0

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterable[Any]:
        """Apply a function to each item once no step is running, with the results in order."""
        return map(function, items)
