"""Making a store, and what becomes of the one that stood in its place.

A store whose inputs have changed moves to `<name>.previous/<key>` and stays until its successor
is complete. If the inputs change back before then, it returns with all its finished work.
"""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcfield.errors import InputError
from hpcfield.store.atomic import PARTIAL, partial_name, write_atomically
from hpcfield.store.layout import METADATA, Variable, group_files
from hpcfield.store.records import Records
from hpcfield.store.store import CREATE, FORMAT_VERSION, Store

PREVIOUS = ".previous"


def _shelf(path: Path) -> Path:
    return path.with_name(path.name + PREVIOUS)


def existing(path: Path, kind: str) -> Store | None:
    """The store at an output path. Anything else there is the user's, and is never replaced."""
    if path.name.lower().endswith((".nii", ".gz", ".gii", ".msh", ".vtu", ".csv", ".npz")):
        raise InputError(
            f"{path}: results are Zarr stores. Name it NAME.zarr; `hpcfield export` makes files."
        )
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return None
    if not (path / METADATA).is_file():
        raise InputError(f"{path}: this exists and is not a store. Choose another output path.")
    store = Store(path)
    if store.kind != kind:
        raise InputError(
            f"{path}: this store is of the kind {store.kind}, and one of the kind {kind} would "
            "replace it. Choose another output path."
        )
    return store


def resume(path: Path, kind: str, key: str) -> Store | None:
    """The store with this key, brought back from the shelf if need be."""
    store = existing(path, kind)
    if (store is None or store.key != key) and (_shelf(path) / key).is_dir():
        _shelve(path, kind)
        (_shelf(path) / key).rename(path)
        store = Store(path)
    return store if store and store.key == key else None


def create(
    path: Path,
    attributes: Mapping[str, Any],
    variables: Mapping[str, Variable],
    facts: Mapping[str, Any],
) -> Store:
    """Make a store in one rename, or restore the first files of one that has the same key."""
    kind, key = attributes["kind"], attributes["key"]
    files = group_files({"format_version": FORMAT_VERSION, **attributes}, variables, {})
    folder = path if resume(path, kind, key) else partial_name(path)
    try:
        for name, data in files.items():
            if name != METADATA or folder != path:
                write_atomically(folder / name, data)
        Records(folder).add(CREATE, files.keys() - {METADATA}, facts)
        if not resume(path, kind, key):
            _shelve(path, kind)
            folder.rename(path)
    except OSError:
        if not resume(path, kind, key):  # or else a twin of this task came first
            raise
    finally:
        if folder != path:
            shutil.rmtree(folder, ignore_errors=True)
    return Store(path)


def _shelve(path: Path, kind: str) -> None:
    if store := existing(path, kind):
        _shelf(path).mkdir(exist_ok=True)
        shutil.rmtree(_shelf(path) / store.key, ignore_errors=True)
        path.rename(_shelf(path) / store.key)


def forget_predecessors(path: Path) -> None:
    """Remove the stores that the complete one at `path` replaces, and unfinished copies of it."""
    for sibling in path.parent.iterdir():
        if sibling.name.startswith(f".{path.name}.") and sibling.name.endswith(PARTIAL):
            shutil.rmtree(sibling, ignore_errors=True)
    for old in _shelf(path).glob(f"*/{METADATA}"):
        shutil.rmtree(old.parent, ignore_errors=True)
    if _shelf(path).is_dir() and not any(_shelf(path).iterdir()):
        _shelf(path).rmdir()
