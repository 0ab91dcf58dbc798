"""The files that a TOML list of coils or surfaces names."""

from pathlib import Path

from hpcfield.errors import InputError

_LONGEST_PART = 255  # bytes, of a file's or folder's name
_LONGEST_PATH = 1000  # bytes


def listed_file(listing: Path, name: str) -> Path:
    """Return the path of a file, which is relative to the list that names it."""
    encoded = name.encode(errors="replace")
    longest = max(map(len, encoded.split(b"/")))
    if "\0" in name or longest > _LONGEST_PART or len(encoded) > _LONGEST_PATH:
        raise InputError(f"{listing}: {name[:60]!r} cannot be the name of a file. Correct it.")
    try:
        return listing.parent / Path(name).expanduser()
    except RuntimeError:  # No user has the name that follows the tilde.
        return listing.parent / name
