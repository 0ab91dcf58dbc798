"""The arrays of a factor store: two for each panel, in the group `panels`."""

import mmap
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcfield.solvers.fmm_lu.panel import Elimination, Panel, packed_parts
from hpcfield.solvers.fmm_lu.solver import Factor
from hpcfield.store.store import Store


def write_panel(store: Store, index: int, steps: Sequence[Elimination]) -> None:
    """Write one panel's eliminations as plain arrays, which can be mapped into memory."""
    indices, values = packed_parts(steps, store.attributes["precision"])
    store.add_plain(f"panels/indices-{index}", [indices], "see solvers/fmm_lu/panel.py")
    store.add_plain(f"panels/values-{index}", values, "of the same panel")


class StoredPanels(Sequence[Panel]):
    """Each panel is mapped when it is asked for, and leaves memory with its last reference."""

    def __init__(self, store: Store, count: int) -> None:
        self._store = store
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        index = range(self._count)[index]  # Its IndexError ends a loop over the panels.
        store = self._store
        indices = store.mapped(f"panels/indices-{index}", "<i4")[0].copy()
        values, mapping = store.mapped(f"panels/values-{index}", store.attributes["precision"])
        panel = Panel(indices, values, lambda: mapping.madvise(mmap.MADV_DONTNEED))
        panel.release()  # the check of a file reads all of it
        return panel


def read_factor(store: Store, *, stream: bool) -> Factor:
    """Read a factor. With `stream`, its panels stay on disk and are mapped when they are used."""
    panels: Sequence[Panel] = StoredPanels(store, store.sizes["panels"])
    if not stream:
        panels = [Panel(each.indices, np.array(each.values)) for each in panels]
    return Factor(store.read("centre_m"), store.read("contrast"), panels)


def factor_bytes(store: Store) -> int:
    """Return the size of all panels on disk."""
    return sum(path.stat().st_size for path in store.path.glob("panels/*/c*"))
