"""A worker for each subject under way, so that no head is prepared twice."""

import time
from typing import Any

from hpcfield.engine.clusters.connection import Connection

_PERIOD = 1  # s between looks at the workers


class Homes:
    """Dask would let a worker steal tasks in the moment between two of its own. So it may do that
    only while some worker has no subject.
    """

    def __init__(self, connection: Connection, subjects: int) -> None:
        self._connection, self._crowded = connection, 1 < connection.workers <= subjects
        self._taken: dict[str, str] = {}
        self._looked = -float("inf")

    def _free(self) -> list[str]:
        return sorted(self._connection.client.nthreads().keys() - self._taken.values())

    def take(self, subject: str) -> dict[str, Any]:
        """The arguments that send a subject's tasks to its worker, for as long as that lives."""
        if not (self._crowded and (free := self._free())):
            return {}
        self._taken[subject] = free[0]
        return {"workers": free[:1], "allow_other_workers": True}

    def leave(self, subject: str) -> None:
        self._taken.pop(subject, None)

    def review(self) -> None:
        if self._crowded and time.monotonic() - self._looked > _PERIOD:
            self._looked = time.monotonic()
            self._connection.allow_stealing(bool(self._free()))

    def close(self) -> None:
        if self._crowded:
            self._connection.allow_stealing(True)
