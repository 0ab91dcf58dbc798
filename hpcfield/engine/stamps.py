"""Telling from sizes and times that large inputs are unchanged, so that a plan need not read them.

Only plans trust a stamp. A worker always reads the contents before it uses a store.
"""

from pathlib import Path
from stat import S_ISREG

from hpcfield.engine.relocation import absolute_paths
from hpcfield.options.inputs import Input, json_checksum
from hpcfield.version import __version__

STAMPS = "input_stamps"  # the attribute of a store that holds them, by role

# A smaller file is quick to read, and may name other files whose changes a stamp would miss.
_LEAST_BYTES = 2**20


def stamps_of(inputs: dict[str, Input]) -> dict[str, str]:
    """Return a checksum of the description, sizes and times of each input made of large files."""
    stamps = {role: _stamp(given) for role, given in inputs.items()}
    return {role: stamp for role, stamp in stamps.items() if stamp}


def _stamp(given: Input) -> str | None:
    description = given.model_dump(mode="json")
    files = []
    for name in absolute_paths(description):
        try:
            status = Path(name).stat()
        except OSError:
            return None
        if not S_ISREG(status.st_mode) or status.st_size < _LEAST_BYTES:
            return None
        files.append([status.st_size, status.st_mtime_ns, status.st_ctime_ns])
    return json_checksum([__version__, description, files]) if files else None
