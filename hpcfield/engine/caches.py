"""The caches that last from one task of a worker to the next, and end with the run."""

from typing import Any

from hpcfield.cache import LastValue

_of_heads: list[LastValue[Any]] = []
_of_all_heads: list[LastValue[Any]] = []


def worker_cache(*, serves_all_heads: bool = False) -> LastValue[Any]:
    """Make a cache that `clear_worker_caches` frees."""
    cache: LastValue[Any] = LastValue()
    (_of_all_heads if serves_all_heads else _of_heads).append(cache)
    return cache


def clear_head_caches() -> None:
    """Free all that this process keeps between tasks and that would not serve another head."""
    for cache in _of_heads:
        cache.clear()


def clear_worker_caches() -> None:
    """Free all that this process keeps between tasks."""
    for cache in _of_heads + _of_all_heads:
        cache.clear()
