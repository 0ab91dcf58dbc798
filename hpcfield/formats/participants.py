"""Participants tables, as in BIDS: participant_id, and the path of each head."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from hpcfield.errors import InputError
from hpcfield.formats.table import read_table

_COLUMNS = ("participant_id", "head")
_FILES = ("cap", "warp", "tensor")
_ABSENT = ("", "n/a")
_UNSAFE = re.compile(r"^\.|[/\\\x00-\x1f]|\.(zarr|previous|csv|html|log|json)$|^logs$")
_LONGEST = 200  # bytes


@dataclass(frozen=True)
class Participant:
    name: str
    head: str
    folder: Path  # that `head` is relative to
    place: str  # for messages
    files: dict[str, str] = field(default_factory=dict)  # that stand in for its SimNIBS folder's


def read_participants(path: Path, pattern: str | None = None) -> list[Participant]:
    """A pattern with {participant_id} gives the heads of rows that name none."""
    table = read_table(path, _COLUMNS + _FILES)
    table.require(_COLUMNS[: 1 if pattern else 2])
    found = []
    for row, name in enumerate(table.columns["participant_id"]):
        cells = {key: cells[row] for key, cells in table.columns.items()}
        given = {key: cell for key, cell in cells.items() if cell.lower() not in _ABSENT}
        head = given.get("head") or (pattern or "").replace("{participant_id}", name)
        files = {key: given[key] for key in _FILES if key in given}
        found.append(Participant(name, head, path.parent, table.place(row), files))
    return check_participants(found)


def check_participants(participants: list[Participant]) -> list[Participant]:
    """Each name becomes a folder, so it must be safe and distinct even where case is ignored."""
    seen: dict[str, Participant] = {}
    for each in participants:
        if problem := unsafe_name(each.name):
            raise InputError(f"{each.place}: the participant {problem}")
        if each.head.lower() in _ABSENT:
            raise InputError(f"{each.place}: '{each.name}' has no head. Add it, or drop the row.")
        if (first := seen.setdefault(each.name.casefold(), each)) is not each:
            raise InputError(
                f"{each.place}: the participant '{each.name}' stands twice, with the heads "
                f"{first.head} and {each.head}. Give each its own name in a participants table."
            )
    return participants


def unsafe_name(name: str) -> str | None:
    """Why a name cannot be that of a file in the output folder, if so."""
    if name and not _UNSAFE.search(name) and len(name.encode(errors="replace")) <= _LONGEST:
        return None
    return (
        f"{name[:60]!r} cannot name a file of the results. Use a name of 1 to {_LONGEST} bytes "
        "without slashes, a leading dot or a file ending, other than 'logs'."
    )
