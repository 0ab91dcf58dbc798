"""The caches that last from one task of a worker to the next, and end with the run."""

from typing import Any

from hpcfield.cache import LastValue

_caches: list[LastValue[Any]] = []


def worker_cache() -> LastValue[Any]:
    """Make a cache that `clear_worker_caches` frees."""
    cache: LastValue[Any] = LastValue()
    _caches.append(cache)
    return cache


def clear_worker_caches() -> None:
    """Free all that this process keeps between tasks."""
    for cache in _caches:
        cache.clear()
