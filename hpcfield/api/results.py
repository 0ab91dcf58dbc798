"""What the public functions return of a finished store."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    import xarray

    from hpcfield.store.store import Store

_has_arrays = ContextVar("has_arrays", default=True)


@contextmanager
def attributes_only() -> Iterator[None]:
    """Let results have nothing but `attrs`, which spares a command the slow import of xarray."""
    token = _has_arrays.set(False)
    try:
        yield
    finally:
        _has_arrays.reset(token)


def result_of(store: "Store", **attributes: Any) -> "xarray.Dataset":
    """Open a store, with some further attributes."""
    from hpcfield.store.datasets import open_dataset  # Zarr is slow to import too.

    if _has_arrays.get():
        return open_dataset(store).assign_attrs(attributes)
    return cast("xarray.Dataset", SimpleNamespace(attrs={**store.attributes, **attributes}))
