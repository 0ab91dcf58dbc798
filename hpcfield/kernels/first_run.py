"""What happens when kernels are not on the disk yet: a message, and help from a spare core.

Numba compiles on one thread. So a second process meanwhile rehearses a later part of the work on a
tiny input, which leaves the kernels of that part on the disk.
"""

import atexit
import logging
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from numba.core import event

from hpcfield.kernels.threads import thread_count

_ANNOUNCEMENT = (
    "Compiling numerical kernels for this processor. This takes some seconds, and later runs use "
    "them again."
)


class _FirstCompilation(event.Listener):
    """Acts once, when the first of this package's kernels is compiled."""

    is_due = True
    rehearsal: str | None = None

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not (self.is_due and module.startswith("hpcfield.")):
            return
        self.is_due = False
        logging.getLogger("hpcfield").warning(_ANNOUNCEMENT)
        if self.rehearsal and thread_count() > 1:
            with suppress(OSError):  # This process can compile everything itself.
                _start(self.rehearsal)

    def on_end(self, _: event.Event) -> None:
        pass


_first_compilation = _FirstCompilation()


def watch_compilation() -> None:
    """Begin to wait for the first kernel that has to be compiled."""
    event.register("numba:compile", _first_compilation)


def rehearse_if_compiling(module: str) -> None:
    """Name the module that a second process runs, should this one have to compile."""
    _first_compilation.rehearsal = module


def _start(module: str) -> None:
    import_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    limits = {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", module],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | limits | {"PYTHONPATH": import_path},
    )
    atexit.register(child.wait)
    atexit.register(child.kill)  # Exit handlers run from the last to the first.
