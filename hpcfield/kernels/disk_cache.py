"""Compiled kernels and costly tables on the disk, under a checksum of the source behind them."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from pickle import UnpicklingError
from typing import Any
from uuid import uuid4
from zipfile import BadZipFile

import numpy as np
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

_IMPORT = re.compile(rb"^(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)


def kept_on_disk(function: Callable[..., list[NDArray[Any]]]) -> Callable[..., list[NDArray[Any]]]:
    """Keep the arrays that a function makes of some numbers where the compiled kernels are kept."""

    @wraps(function)
    def kept(*numbers: float) -> list[NDArray[Any]]:
        try:
            name = repr((function.__name__, numbers, _checksum_behind(function)))
            folder = Path(FunctionCache(function).cache_path)
        except (RuntimeError, AttributeError, OSError):
            return function(*numbers)
        path = folder / f"{function.__name__}-{hashlib.sha256(name.encode()).hexdigest()[:16]}.npz"
        with suppress(OSError, ValueError, EOFError, BadZipFile), path.open("rb") as stream:
            return list(np.load(stream, allow_pickle=False).values())
        arrays = function(*numbers)
        draft = path.with_suffix(f".{uuid4().hex}.npz")
        with suppress(OSError):  # A full disk only costs the next run some time.
            try:
                np.savez(draft, *arrays)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
        return arrays

    return kept


def _checksum_behind(function: Callable[..., Any]) -> str:
    source = Path(function.__code__.co_filename)
    return _sources_checksum(source, source.parents[function.__module__.count(".")])


def enable_shared_cache(compiled: Any, function: Callable[..., Any]) -> None:
    """Cache a kernel under the checksum of all the source that can be compiled into it.

    Numba looks only at the kernel's own file, and would keep a caller whose callee has changed.
    """
    compiled.enable_caching()
    files = compiled._cache._cache_file
    for name in ("_source_stamp", "_data_name", "_save_data", "_save_index", "_load_index"):
        getattr(files, name)
    files._source_stamp = _checksum_behind(function)
    files.__class__ = _shared_cache_files()


@cache
def _shared_cache_files() -> type:
    from numba.core.caching import IndexDataCacheFile

    class SharedCacheFiles(IndexDataCacheFile):
        """Names each compiled version by its key and its sources.

        Numba numbers them in turn. Workers that compile at once, for other types or processors,
        would take the same number and later load each other's code.
        """

        def _load_index(self) -> Any:
            """Read the index, unless it is damaged or names types that a release has dropped."""
            try:
                return super()._load_index()
            except (AttributeError, ImportError, EOFError, TypeError, UnpicklingError):
                return {}

        def save(self, key: Any, data: Any) -> None:
            checksum = hashlib.sha256(repr((key, self._source_stamp)).encode()).hexdigest()
            name = self._data_name(int(checksum[:15], 16))
            with suppress(OSError):  # a full disk only costs the next run some time
                self._save_data(name, data)
                self._save_index(self._load_index() | {key: name})

    return SharedCacheFiles


@cache
def _sources_checksum(source: Path, root: Path) -> str:
    """Return the checksum of a module and of all below `root` that it imports, however deeply."""
    found = {source}
    waiting = [source]
    while waiting:
        imported = _imported_files(waiting.pop(), root) - found
        found |= imported
        waiting += imported
    return hashlib.sha256(b"".join(_content(path) for path in sorted(found))).hexdigest()


@cache
def _imported_files(source: Path, root: Path) -> frozenset[Path]:
    modules = []
    for package, names, module in _IMPORT.findall(_content(source)):
        modules.append(package or module)
        modules += [package + b"." + name for name in re.findall(rb"\b[a-z]\w*", names)]
    paths = (root / f"{module.decode().replace('.', '/')}.py" for module in modules)
    return frozenset(path for path in paths if path.is_file())


@cache
def _content(source: Path) -> bytes:
    return source.read_bytes()
