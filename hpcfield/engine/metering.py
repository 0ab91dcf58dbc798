"""What a task took, for its record."""

import platform
import threading
import time
from datetime import UTC, datetime
from typing import Any, Self

import psutil

_PERIOD = 0.05  # s


class Stopwatch:
    """Times a block, and samples the process's memory meanwhile.

    The system's own peak would be that of the worker's whole life.
    """

    def __enter__(self) -> Self:
        self._start = time.perf_counter()
        self._peak = 0
        self._stop = threading.Event()
        threading.Thread(target=self._watch, daemon=True, name="hpcfield-memory").start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()

    def _sample(self) -> None:
        self._peak = max(self._peak, psutil.Process().memory_info().rss)

    def _watch(self) -> None:
        while not self._stop.wait(_PERIOD):
            self._sample()

    def facts(self) -> dict[str, Any]:
        """Return the time, the peak memory and the host so far."""
        self._sample()
        return {
            "finished": datetime.now(UTC).isoformat(timespec="milliseconds"),
            "seconds": round(time.perf_counter() - self._start, 3),
            "peak_memory_bytes": self._peak,
            "host": platform.node(),
        }
