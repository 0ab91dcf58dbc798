"""The list of the stores that a study has yet to make.

A subject's stores are made only when its turn comes. Without this list, a folder in which a run
is between two subjects, or was killed there, would look complete.
"""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from hpcfield.engine.plan import StorePlan
from hpcfield.errors import InputError
from hpcfield.store.atomic import write_atomically
from hpcfield.store.store import Store

FILE = "hpcfield-unfinished.json"


def announce(folder: Path, plans: Sequence[StorePlan]) -> None:
    """List the stores that are absent or outdated, each with the key that it has now."""
    stores = {
        os.path.relpath(plan.path, folder): _present_key(plan.path)
        for plan in plans
        if plan.redone_because or not plan.path.exists()
    }
    if stores:
        write_atomically(folder / FILE, json.dumps(stores).encode())
    else:
        withdraw(folder)


def withdraw(folder: Path) -> None:
    """Remove the list, once every subject has had its turn."""
    (folder / FILE).unlink(missing_ok=True)


def waiting_stores(folder: Path) -> set[Path]:
    """Return the listed stores that no run has begun since."""
    try:
        stores = json.loads((folder / FILE).read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return set()
    return {folder / name for name, key in stores.items() if _present_key(folder / name) == key}


def _present_key(path: Path) -> str | None:
    if path.exists():
        with suppress(InputError):
            return Store(path).key
    return None
