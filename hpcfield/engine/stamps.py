"""Telling from sizes and times that large inputs are unchanged, so that they need not be read.

A stamp serves plans, and stores that are complete. A worker reads the contents before it computes.
"""

from pathlib import Path
from stat import S_ISREG

from hpcfield.engine.relocation import absolute_paths
from hpcfield.options.inputs import Input, file_checksum, json_checksum
from hpcfield.store.store import Store
from hpcfield.version import __version__

STAMPS = "input_stamps"  # the attribute of a store that holds them, by role

_LEAST_BYTES = 2**20  # A smaller file is quick to read, and counts by its content.
_LISTS_OTHER_FILES = ".toml"  # whose changes a stamp would miss
_KEEPS_DERIVED_DATA = ".zarr"  # such as a head's mesh, which does not count in its fingerprint


def stamps_of(inputs: dict[str, Input]) -> dict[str, str]:
    """Return a checksum of the description, sizes and times of each input with a large file."""
    stamps = {role: _stamp(given) for role, given in inputs.items()}
    return {role: stamp for role, stamp in stamps.items() if stamp}


def probable_fingerprints(inputs: dict[str, Input], store: Store) -> dict[str, str]:
    """Return the fingerprints, without reading the inputs that look as a store last saw them."""
    stored = store.attributes.get(STAMPS, {})
    unchanged = {role for role in inputs.keys() & stored if _stamp(inputs[role]) == stored[role]}
    return {
        role: store.attributes["inputs"][role] if role in unchanged else given.fingerprint()
        for role, given in inputs.items()
    }


def _stamp(given: Input) -> str | None:
    if given.read_stores():
        return None
    description = given.model_dump(mode="json")
    large_files = []
    small_files = []
    for name in absolute_paths(description):
        if name.endswith(_KEEPS_DERIVED_DATA):
            continue
        path = Path(name)
        try:
            status = path.stat()
        except OSError:
            return None
        if not S_ISREG(status.st_mode) or name.lower().endswith(_LISTS_OTHER_FILES):
            return None
        if status.st_size < _LEAST_BYTES:
            small_files.append(path)
        else:
            large_files.append([status.st_size, status.st_mtime_ns, status.st_ctime_ns])
    if not large_files:
        return None
    return json_checksum([__version__, description, large_files, *map(file_checksum, small_files)])
