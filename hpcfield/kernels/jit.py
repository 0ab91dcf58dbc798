"""How kernels are compiled: for this CPU, cached on disk, and free of the GIL."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import IndexDataCacheFile

F = TypeVar("F", bound=Callable[..., Any])


class _SharedCacheFiles(IndexDataCacheFile):
    """Numba numbers a function's compiled versions in turn. Workers that compile at once, for other
    types or processors, would take the same number and later load each other's code.
    """

    def save(self, key: Any, data: Any) -> None:
        name = self._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:15], 16))
        with suppress(OSError):  # a full disk only costs the next run some time
            self._save_data(name, data)
            self._save_index(self._load_index() | {key: name})


def kernel(function: F) -> F:
    """Compile on first call. Division by zero gives inf or NaN, as in NumPy."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # no folder can be written, so every process compiles
        compiled.enable_caching()
        compiled._cache._cache_file.__class__ = _SharedCacheFiles
    return cast(F, compiled)
