"""Spread kernels over this process's cores.

Work is cut into pieces that do not depend on the number of threads, so neither do results.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController, threadpool_limits

T = TypeVar("T")
U = TypeVar("U")

_pool = ThreadPoolExecutor(max_workers=256, thread_name_prefix="hpcfield")
_count: int = numba.config.NUMBA_NUM_THREADS
_state = threading.local()


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Give the kernels `count` threads, and BLAS one; `dense` says why."""
    before = _count
    set_thread_count(count)
    try:
        with threadpool_limits(1):
            yield
    finally:
        set_thread_count(before)


def set_thread_count(count: int) -> None:
    """Give this many threads to the kernels that start from now on. Any thread may call it."""
    global _count
    _count = count


def thread_count() -> int:
    """Return the number of threads that the kernels have."""
    return _count


def single_threaded_blas() -> AbstractContextManager[Any]:
    """For matrix products inside `in_parallel`, which already has the cores."""
    return _blas().limit(limits=1)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def in_parallel(function: Callable[..., None], count: int, size: int, *args: Any) -> None:
    """Call function(start, stop, *args) for every piece of `size` in range(count).

    A call from inside a piece runs on that piece's thread, unless that piece is the only one.
    """
    if 0 < count <= size:
        function(0, count, *args)
        return
    starts = iter(range(0, count, size))

    def drain() -> None:
        outer, _state.busy = getattr(_state, "busy", False), True
        try:
            for start in starts:
                function(start, min(start + size, count), *args)
        finally:
            _state.busy = outer

    threads = 1 if getattr(_state, "busy", False) else min(_count, -(-count // size))
    helpers = [_pool.submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        for helper in helpers:
            helper.result()


def meanwhile(main: Callable[[], T], other: Callable[[], U]) -> tuple[T, U]:
    """Return the results of two calls, of which the other fills the gaps that the main one leaves.

    The main one may use all threads itself, and its error comes first. The other must not wait for
    anything that the caller holds.
    """

    def on_one_thread() -> U:
        _state.busy = True
        try:
            return other()
        finally:
            _state.busy = False

    with single_threaded_blas():  # Either call could otherwise lift the limit for both.
        if _count == 1 or getattr(_state, "busy", False):
            return main(), other()
        started = _pool.submit(on_one_thread)
        try:
            result = main()
        finally:
            wait([started])
    return result, started.result()


def side_by_side(*calls: Callable[[], Any]) -> list[Any]:
    """The results of independent calls that would each keep only one thread busy."""
    results: list[Any] = [None] * len(calls)

    def call(index: int, _: int) -> None:
        results[index] = calls[index]()

    in_parallel(call, len(calls), 1)
    return results
