"""Ending a worker that outgrows its job, at sites where SLURM would end the whole job for it.

Control groups end only the largest process. A site without them may have SLURM look at each job's
memory every few seconds, and cancel one that has too much, with the driver that is part of it.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import psutil

from hpcfield.engine.clusters import slurm

_PERIOD = 0.02  # s
_MARGIN = 1.5e8  # bytes, for the job's supervisor and for what is taken between two looks


@contextmanager
def guarding_memory(worker_ids: Callable[[], list[int]]) -> Iterator[None]:
    """Kill the largest of these processes when they and this one near the job's memory limit."""
    limit = _memory_of_this_task()
    if limit is None or not slurm.cancels_jobs_over_memory():
        yield
        return
    stop = threading.Event()

    def watch() -> None:
        while not stop.wait(_PERIOD):
            with suppress(psutil.Error):
                _kill_largest_if_over(limit, worker_ids())

    threading.Thread(target=watch, daemon=True, name="hpcfield-memory-guard").start()
    try:
        yield
    finally:
        stop.set()


def _kill_largest_if_over(limit: int, worker_ids: list[int]) -> None:
    sizes = {worker: worker.memory_info().rss for worker in map(psutil.Process, worker_ids)}
    total = psutil.Process().memory_info().rss + sum(sizes.values())
    if sizes and total > limit - _MARGIN:
        largest = max(sizes, key=lambda worker: sizes[worker])
        largest.kill()
        print(f"A worker was ended as it neared the job's {limit / 1e9:.1f} GB.", file=sys.stderr)
        while largest.memory_info().rss:  # or else the next largest would follow it
            time.sleep(_PERIOD)


def _memory_of_this_task() -> int | None:
    """Return the bytes that SLURM gives this task, or all tasks on its node, if it sets a limit."""
    cores = int(os.environ.get("SLURM_CPUS_PER_TASK", "1"))
    per_core = int(os.environ.get("SLURM_MEM_PER_CPU", "0"))
    megabytes = cores * per_core or int(os.environ.get("SLURM_MEM_PER_NODE", "0"))
    return megabytes * 2**20 or None
