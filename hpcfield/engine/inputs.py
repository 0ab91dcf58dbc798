"""A store as the input of a later job."""

from collections.abc import Mapping
from pathlib import Path

from hpcfield.engine.job import Sizes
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

    def sizes(self, kind: str, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Return the sizes that the plan has found for the store, or else those that it holds."""
        return upstream.get(self.path) or self.open(kind).sizes

    def open(self, *kinds: str) -> Store:
        """Open the store, which must be of one of these kinds."""
        store = Store(self.path)
        if store.kind not in kinds:
            raise InputError(
                f"{self.path}: this store is of the kind {store.kind}. Give one that "
                f"`hpcfield {kinds[0]}` wrote."
            )
        return store
