"""What a machine offers to workers, and how each worker's process starts."""

import gc
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import psutil

_BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Without these, glibc fetches fresh pages from the kernel for every temporary array.
_KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
_GARBAGE_THRESHOLD = 100_000  # collecting among the libraries' objects would slow their import
_CGROUP_LIMITS = ("memory.max", "memory.high", "memory/memory.limit_in_bytes")


def worker_environment(threads: int) -> dict[str, str]:
    """Return the variables that give the kernels this many threads, and BLAS one."""
    blas = dict.fromkeys(_BLAS_THREADS, "1")
    return {"NUMBA_NUM_THREADS": str(threads), **blas, **_KEEP_FREED_MEMORY}


def prepare_worker(modules: Sequence[str]) -> None:
    """Import the jobs' modules, and spare every later collection of garbage their objects."""
    gc.set_threshold(_GARBAGE_THRESHOLD)
    for module in modules:
        with suppress(Exception):  # the first call reports it
            import_module(module)
    gc.freeze()


def memory_limit() -> int:
    """Return the bytes of memory of this machine, or of this container if that has less.

    `distributed` has such a function, but its import would delay a local run by most of a second.
    """
    limits = [psutil.virtual_memory().total]
    for name in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)
