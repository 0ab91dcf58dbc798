"""What every solver's options have in common: how it is prepared, and what that costs."""

from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar, Self

import psutil

from hpcfield.errors import InputError
from hpcfield.model.heads import AnyHead
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.settings import Settings
from hpcfield.solvers.contract import Solver

TOLERANCE_LIMITS = {"ge": 1e-6, "le": 1e-2}  # of a solver's option `tolerance`


class Method(Settings):
    """One solver's options. Its costs are per unknown, in seconds of one core and in bytes."""

    prepare_seconds: ClassVar[float]
    solve_seconds: ClassVar[float]
    memory: ClassVar[float]
    description: ClassVar[str]  # for a paper's methods
    takes_surfaces: ClassVar[bool] = False
    estimates_error: ClassVar[bool] = False
    has_independent_columns: ClassVar[bool] = False  # to the last bit, in blocks of one width
    # The slack for a rough basis: one that leaves errors of about 0.2 % in a real head's cortex.
    basis_slack: ClassVar[float] = 2e-3
    first_reach: ClassVar[float | None] = None  # of the second order, if it refines to an accuracy
    path_options: ClassVar[frozenset[str]] = frozenset()  # those that name a folder
    remedy: ClassVar[str] = "use fewer points or poses, or a coarser mesh"  # if it does not fit

    @abstractmethod
    def prepare(self, head: AnyHead) -> Solver:
        """Do the work on a head that all sources share."""

    def prepare_beside(self, head: AnyHead, spare_work: Callable[[], None]) -> Solver:
        """Prepare a head. Where that leaves a core idle, do some other work meanwhile."""
        return self.prepare(head)

    def expect_to_solve(self) -> None:
        """Say that a head is about to be read for this solver, whose kernels may be lacking."""

    def check(self) -> None:
        """Refuse what only a trial can reveal."""

    def check_accuracy(self, options: AccuracyOptions) -> None:
        """Refuse an accuracy if this solver does not refine."""
        if options.accuracy and self.first_reach is None:
            raise InputError(
                f"the solver {type(self).__name__.lower()} does not refine to an accuracy. Use "
                "the solver fem or fem2, or leave the accuracy out."
            )

    def anchored(self, base: Path) -> Self:
        """Return the same options with their paths made absolute."""
        return self

    def unknowns(self, nodes: int) -> int:
        """Return the count that the costs go with, for a mesh of that many nodes."""
        return nodes

    def memory_bytes(self, nodes: int) -> float:
        """Estimate the memory of the prepared solver."""
        return self.memory * self.unknowns(nodes)

    def seconds_to_prepare(self, nodes: int) -> float:
        """Estimate the time of `prepare`."""
        return self.prepare_seconds * self.unknowns(nodes)

    def seconds_to_solve(self, nodes: int, sources: int) -> float:
        """Estimate the time of a block of sources."""
        return sources * self.solve_seconds * self.unknowns(nodes)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse something that would take more bytes than this machine has."""
    total = psutil.virtual_memory().total
    if needed > total:
        raise InputError(
            f"{what} would take {needed / 1e9:.3g} GB of memory, and this machine has "
            f"{total / 1e9:.3g} GB. {remedy}"
        )
