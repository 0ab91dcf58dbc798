"""What a worker keeps between tasks: one head, one solver, one basis and so on."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

_slots: dict[str, tuple[Hashable, Any]] = {}
_lock = threading.RLock()


def kept(slot: str, key: Hashable, make: Callable[[], T], frees: tuple[str, ...] = ()) -> T:
    """The slot's value for this key. The old one, and the slots `frees`, go before it is made."""
    with _lock:
        if slot not in _slots or _slots[slot][0] != key:
            forget(slot, *frees)
            _slots[slot] = key, make()
        return _slots[slot][1]


def forget(*slots: str) -> None:
    """Free some slots, or all."""
    with _lock:
        for name in slots or list(_slots):
            _slots.pop(name, None)
