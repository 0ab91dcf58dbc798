"""Files that appear whole or not at all."""

import os
import re
import uuid
from pathlib import Path

PARTIAL = ".partial"
_PARTIAL_NAME = re.compile(r"\.(.+)\.[0-9a-f]{12}\.partial", re.DOTALL)


def partial_name(path: Path) -> Path:
    """Return a sibling that no other writer will choose."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}{PARTIAL}")


def intended_name(path: Path) -> str | None:
    """Return the name that a path from `partial_name` was to get, or None for any other path."""
    match = _PARTIAL_NAME.fullmatch(path.name)
    return match[1] if match else None


def write_atomically(path: Path, *parts: bytes | memoryview) -> None:
    """Write a file's parts under another name, flush it to the disk, and rename it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_name(path)
    try:
        with partial.open("wb") as stream:
            stream.writelines(parts)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
