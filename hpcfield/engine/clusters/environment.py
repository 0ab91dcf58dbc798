"""What a machine offers to workers, and how each worker's process starts."""

import gc
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import psutil

_BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Without these, glibc fetches fresh pages from the kernel for every temporary array.
_KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
_GARBAGE_THRESHOLD = 100_000  # collecting among the libraries' objects would slow their import
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUP = Path("/proc/self/cgroup")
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


def core_limit() -> int:
    """Return the cores that this process may run on, or its control group's quota if that is less.

    Dask has such a function, but a local run needs nothing else of it, and spares its import.
    """
    limits = [os.cpu_count() or 1]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    own = ""
    with suppress(OSError):
        own = _OWN_CGROUP.read_text().rpartition(":")[2].strip().lstrip("/")
    places = [[_CGROUPS / own / "cpu.max"]]
    for name in ("cpu", "cpu,cpuacct", "cpuacct,cpu"):  # of the first version of control groups
        places.append([_CGROUPS / name / f"cpu.cfs_{part}_us" for part in ("quota", "period")])
    for files in places:
        with suppress(OSError, ValueError):  # There is no such file, or the quota is "max".
            quota, period = (int(word) for file in files for word in file.read_text().split())
            limits.append(math.ceil(quota / period))
    return min(limit for limit in limits if limit > 0)


def memory_limit() -> int:
    """Return the bytes of memory of this machine, or of this container if that has less.

    `distributed` has such a function, but its import would delay a local run by most of a second.
    """
    limits = [psutil.virtual_memory().total]
    for name in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int((_CGROUPS / name).read_text()))
    return min(limit for limit in limits if limit > 0)
