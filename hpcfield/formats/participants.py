"""Participants tables, as in BIDS: participant_id, and the path of each head."""

import re
from dataclasses import dataclass
from pathlib import Path

from hpcfield.errors import InputError
from hpcfield.formats.table import read_table

_COLUMNS = ("participant_id", "head")
_UNSAFE = re.compile(r"^\.|[/\\\x00-\x1f]|\.(zarr|previous|csv|html|log)$|^zarr\.json$|^logs$")
_LONGEST = 200  # bytes


@dataclass(frozen=True)
class Participant:
    name: str
    head: str
    folder: Path  # that `head` is relative to
    place: str  # for messages


def read_participants(path: Path) -> list[Participant]:
    table = read_table(path, _COLUMNS)
    table.require(_COLUMNS)
    rows = zip(*(table.columns[name] for name in _COLUMNS), strict=True)
    return check_participants(
        [
            Participant(name, head, path.parent, table.place(row))
            for row, (name, head) in enumerate(rows)
        ]
    )


def check_participants(participants: list[Participant]) -> list[Participant]:
    """Each name becomes a folder, so it must be safe and distinct even where case is ignored."""
    seen: dict[str, Participant] = {}
    for each in participants:
        if problem := unsafe_name(each.name):
            raise InputError(f"{each.place}: the participant {problem}")
        if each.head.lower() in ("", "n/a"):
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
