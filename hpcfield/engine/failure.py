"""Why a step failed: whether the input, the computation or the machine is at fault."""

import errno
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

from hpcfield.errors import ComputeError, InputError
from hpcfield.store.failures import failure_log

_DISK_FULL = {errno.ENOSPC, errno.EDQUOT}
# What a sick node or a network file system answers, whatever the file holds.
_MACHINE_TROUBLE = {
    errno.ESTALE,
    errno.EIO,
    errno.ETIMEDOUT,
    errno.ENOTCONN,
    errno.ESHUTDOWN,
    errno.ECONNRESET,
    errno.EHOSTDOWN,
    errno.EHOSTUNREACH,
    errno.ENETDOWN,
    errno.ENETUNREACH,
    errno.ENFILE,
    errno.EMFILE,
}


class Cause(Enum):
    """What is at fault, which decides whether a step is tried again."""

    INPUT = auto()
    COMPUTATION = auto()
    UNEXPECTED = auto()
    MACHINE = auto()
    DISK_FULL = auto()
    MEMORY = auto()
    WORKER_LOST = auto()


@dataclass(frozen=True)
class Failure:
    """An error as plain text, so that it can always be sent from a worker to the driver."""

    cause: Cause
    message: str
    details: str = ""  # the traceback
    missing_file: str | None = None  # that the worker did not find; "" if its name is unknown

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        """Classify an error. An error of the system counts even if a reader has reworded it."""
        details = "".join(traceback.format_exception(error))
        missing_file = None
        for link in _chain(error):
            if isinstance(link, MemoryError) and not isinstance(error, InputError):
                return cls(Cause.MEMORY, str(link), details)
            if isinstance(link, OSError) and link.errno in _DISK_FULL:
                return cls(Cause.DISK_FULL, str(link), details)
            if isinstance(link, OSError) and link.errno in _MACHINE_TROUBLE:
                return cls(Cause.MACHINE, str(link), details)
            if isinstance(link, FileNotFoundError):
                missing_file = str(link.filename or missing_file or "")
        if isinstance(error, InputError):
            return cls(Cause.INPUT, str(error), details, missing_file)
        if isinstance(error, ComputeError):
            return cls(Cause.COMPUTATION, str(error), details, missing_file)
        return cls(Cause.UNEXPECTED, f"{type(error).__name__}: {error}", details, missing_file)

    def as_error(self, store: Path) -> InputError | ComputeError:
        """Return the error that tells the user the cause and the remedy."""
        if self.cause is Cause.INPUT:
            return InputError(self.message)
        if self.cause is Cause.COMPUTATION:
            return ComputeError(self.message)
        explanations = {
            Cause.UNEXPECTED: (
                f"{self.message}. Running again resumes; the details are in {failure_log(store)}."
            ),
            Cause.MACHINE: (
                f"the file system or the network failed ({self.message}). Run again once it "
                "works; finished tasks are kept."
            ),
            Cause.DISK_FULL: (
                "the disk or your quota is full. Free some space and run again; finished tasks "
                "are kept."
            ),
            Cause.MEMORY: (
                "a worker ran out of memory. Run again with fewer workers or more memory; "
                "finished tasks are kept."
            ),
            Cause.WORKER_LOST: (
                f"workers ran out of memory or were killed on one task, again and again "
                f"({self.message}). Run again with fewer workers or more memory; finished tasks "
                "are kept."
            ),
        }
        return ComputeError(f"{store}: {explanations[self.cause]}")


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error and those that led to it, also where `from None` hides them."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__
