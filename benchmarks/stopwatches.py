"""Time spent in Zarr, for a command whose only worker lives in its own process."""

import atexit
import json
import time
from collections import Counter
from pathlib import Path
from typing import Any

from hpcfield.store.store import Store


def time_the_store(report: str) -> None:
    """Write, at exit, the seconds in each function that reads or writes a store's arrays."""
    seconds: Counter[str] = Counter()

    def watch(owner: object, name: str) -> None:
        function = getattr(owner, name)

        def timed(*arguments: object) -> Any:
            start = time.perf_counter()
            try:
                return function(*arguments)
            finally:
                seconds[name] += time.perf_counter() - start

        setattr(owner, name, timed)

    for name in ("read", "write", "shape", "add_variables", "add_scratch", "tidy"):
        watch(Store, name)
    atexit.register(lambda: Path(report).write_text(json.dumps(seconds)))
