"""Large arrays of zeros whose memory an iteration uses again.

The system takes large arrays back when they are freed, and gives out fresh pages for the next ones.
On a virtual machine, that can cost a fifth of an iteration with the FMM.
"""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.kernels.threads import in_parallel

_LARGE = 1 << 22  # numbers; the C library uses smaller arrays again by itself
_MOST_KEPT = 12  # arrays
_PIECE = 1 << 20

# Each array that is kept, from the least recently used on, with the view of it that was given out.
_Kept = list[tuple[Floats, weakref.ref[Floats]]]

_state = threading.local()


@contextmanager
def recycling() -> Iterator[None]:
    """Let this thread's `zeros` use the memory of earlier ones that nothing refers to any more."""
    outer = getattr(_state, "kept", None)
    _state.kept = []
    try:
        yield
    finally:
        _state.kept = outer


def zeros(size: int) -> Floats:
    """Return so many zeros, in float32."""
    kept: _Kept | None = getattr(_state, "kept", None)
    if kept is None or size < _LARGE:
        return np.zeros(size, np.float32)
    memory = _cleared(kept, size)
    if memory is None:
        del kept[: 1 - _MOST_KEPT]
        memory = np.zeros(size, np.float32)
    # Through the buffer, this array is the base of all later views, and lives as long as they do.
    given = np.frombuffer(memory.data, np.float32)
    kept.append((memory, weakref.ref(given)))
    return given


def _cleared(kept: _Kept, size: int) -> Floats | None:
    """Take an unused array of some size from those that are kept, and set it to zero."""
    unused = [
        k for k, (memory, given) in enumerate(kept) if len(memory) == size and given() is None
    ]
    if not unused:
        return None
    memory, _ = kept.pop(unused[-1])
    in_parallel(lambda start, stop: memory[start:stop].fill(0), size, _PIECE)
    return memory
