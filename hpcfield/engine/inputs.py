"""A store as the input of a later job."""

from pathlib import Path

from hpcfield.errors import InputError
from hpcfield.options.inputs import Input
from hpcfield.store.store import Store


class StoreInput(Input):
    """The store of an earlier job, which counts by its key."""

    path: Path

    def fingerprint(self) -> str:
        """Return the store's key."""
        return Store(self.path).key

    def read_stores(self) -> list[Path]:
        """Return the store's path."""
        return [self.path]

    def open(self, *kinds: str) -> Store:
        """Open the store, which must be of one of these kinds."""
        store = Store(self.path)
        if store.kind not in kinds:
            raise InputError(
                f"{self.path}: this store is of the kind {store.kind}. Give one that "
                f"`hpcfield {kinds[0]}` wrote."
            )
        return store
