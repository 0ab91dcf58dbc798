"""A cache of one value, for things too large to keep two of."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")

_lock = threading.RLock()  # one for all caches, as making one value may use or clear another


class LastValue(Generic[T]):
    """Holds the value that was asked for last."""

    def __init__(self) -> None:
        self._entry: tuple[Hashable, T] | None = None

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the value for a key. The old value is freed before a new one is made."""
        with _lock:
            if self._entry is None or self._entry[0] != key:
                self._entry = None
                self._entry = (key, make())
            return self._entry[1]

    def peek(self) -> T | None:
        """Return the value that is held, if any."""
        entry = self._entry
        return entry[1] if entry else None

    def clear(self) -> None:
        """Free the value."""
        with _lock:
            self._entry = None
