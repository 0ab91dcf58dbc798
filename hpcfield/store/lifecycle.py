"""Making a store, and what becomes of the one that stood in its place.

A store whose inputs have changed moves to `<name>.previous/<key>` and stays until its successor
is complete. If the inputs change back before then, it returns with all its finished work.
Files that someone else has put into it, or into `<name>.previous`, are never removed.
"""

import os
import re
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from hpcfield.errors import InputError
from hpcfield.kernels.threads import side_by_side
from hpcfield.store.atomic import intended_name, partial_name, write_atomically
from hpcfield.store.layout import METADATA, Variable, group_files
from hpcfield.store.records import Records
from hpcfield.store.store import CREATE, FORMAT_VERSION, SCRATCH, Store

PREVIOUS = ".previous"
_CHUNK_NAME = re.compile(r"c(\.\d+)*")


def _shelf(path: Path) -> Path:
    return path.with_name(path.name + PREVIOUS)


def existing(path: Path, kind: str) -> Store | None:
    """Return the store at an output path, or None if the path is free.

    Anything else there is the user's, and is refused so that it is never replaced.
    """
    if path.name.lower().endswith((".nii", ".gz", ".gii", ".msh", ".vtu", ".csv", ".npz")):
        raise InputError(
            f"{path}: results are Zarr stores. Name it NAME.zarr; `hpcfield export` makes files."
        )
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return None
    if not (path / METADATA).is_file() and not Records(path).path_of(CREATE).exists():
        raise InputError(f"{path}: this exists and is not a store. Choose another output path.")
    store = Store(path)
    if store.kind != kind:
        raise InputError(
            f"{path}: this store is of the kind {store.kind}, and one of the kind {kind} would "
            "replace it. Choose another output path."
        )
    return store


def resume(path: Path, kind: str, key: str) -> Store | None:
    """Return the store with this key, if there is one. It may come back from `<name>.previous`."""
    store = existing(path, kind)
    if (store is None or store.key != key) and _is_shelved(_shelf(path) / key):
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
    kind = attributes["kind"]
    key = attributes["key"]
    files = group_files({"format_version": FORMAT_VERSION, **attributes}, variables, {})
    folder = path if resume(path, kind, key) else partial_name(path)
    try:
        names = [name for name in files if name != METADATA or folder != path]
        side_by_side(*(partial(write_atomically, folder / name, files[name]) for name in names))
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
    store = existing(path, kind)
    if store is None:
        return
    shelf = _shelf(path)
    if shelf.exists() and not shelf.is_dir():
        raise InputError(f"{shelf}: the old store must go into a folder of this name. Rename it.")
    shelf.mkdir(exist_ok=True)
    if _is_shelved(shelf / store.key):
        _discard(shelf / store.key)
    path.rename(shelf / store.key)


def forget_predecessors(path: Path) -> None:
    """Remove the stores that the complete one at `path` replaces, and unfinished copies of it."""
    for sibling in path.parent.iterdir():
        if intended_name(sibling) == path.name:
            shutil.rmtree(sibling, ignore_errors=True)
    shelf = _shelf(path)
    if shelf.is_dir():
        for old in filter(_is_shelved, list(shelf.iterdir())):
            _discard(old)
        with suppress(OSError):  # it holds something else
            shelf.rmdir()


def _is_shelved(folder: Path) -> bool:
    """Tell whether a folder is a store under its own key, as only `_shelve` names one."""
    if folder.is_symlink() or not (folder / METADATA).is_file():
        return False
    try:
        return Store(folder).key == folder.name
    except InputError:
        return False


def _discard(shelved: Path) -> None:
    """Remove a shelved store's own files. Any others stay, in a folder `other-files-...`."""
    old = shelved.with_name(f"other-files-{uuid.uuid4().hex[:8]}")
    try:
        shelved.rename(old)  # at once, so that half a store never returns
    except FileNotFoundError:
        return  # a twin of this task came first
    own = Records(old).files() | {old / METADATA}
    shutil.rmtree(old / SCRATCH, ignore_errors=True)
    for root, _, names in os.walk(old, topdown=False):
        folder = Path(root)
        is_own_array = folder != old and folder / METADATA in own
        for name in names:
            is_chunk = is_own_array and _CHUNK_NAME.fullmatch(name)
            if folder / name in own or is_chunk or intended_name(folder / name):
                (folder / name).unlink(missing_ok=True)
        with suppress(OSError):  # it holds something else
            folder.rmdir()
