"""A store as a lazy xarray Dataset, which never mixes the values of two results."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from zarr.storage import LocalStore

from hpcfield.errors import ComputeError, InputError
from hpcfield.store.layout import METADATA
from hpcfield.store.store import Store

if TYPE_CHECKING:
    import xarray


class _KeyedStore(LocalStore):
    """Refuses to read once another result has taken the place of the one with `key`."""

    key = ""
    _checked_state: tuple[int, int] | None = None

    async def get(self, *arguments: Any, **named: Any) -> Any:
        data = await super().get(*arguments, **named)
        self._check_key()
        return data

    async def get_partial_values(self, *arguments: Any, **named: Any) -> Any:
        data = await super().get_partial_values(*arguments, **named)
        self._check_key()
        return data

    def _check_key(self) -> None:
        try:
            status = (self.root / METADATA).stat()
            state = (status.st_ino, status.st_ctime_ns)
            if state == self._checked_state or Store(Path(self.root)).key == self.key:
                self._checked_state = state
                return
        except (OSError, InputError):
            pass
        raise ComputeError(
            f"{self.root}: this store was replaced or moved after the Dataset was opened. Give "
            "each result its own `out`, or call `.load()` on a Dataset to keep its values."
        )


def open_dataset(store: Store) -> "xarray.Dataset":
    """Open a store. Its arrays are read when they are used."""
    import xarray  # slow to import, and not needed to refuse bad input

    keyed = _KeyedStore(store.path, read_only=True)
    keyed.key = store.key
    dataset: xarray.Dataset = xarray.open_zarr(keyed, chunks=None)
    dataset.encoding["source"] = str(store.path)
    return dataset
