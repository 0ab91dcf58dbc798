"""Participants tables, as in BIDS: participant_id, and the path of each head."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hpcfield.errors import InputError
from hpcfield.formats.columns import column_key
from hpcfield.formats.subject_folder import matching_paths
from hpcfield.formats.table import Table, is_number, read_table

OWN_NAME = "{participant_id}"
PLACEHOLDER = re.compile(r"\{([^{}]+)\}")

_COLUMNS = ("participant_id", "head")
_FILES = ("cap", "warp", "tensor")
_ABSENT = ("", "n/a")
_MISSING = (*_ABSENT, "na", "nan", "#n/a", "null", "-", "?")  # as other programs write that
_FILE_NAME = re.compile(
    r"(?i)\.(msh|nii|gz|mgz|toml|[ct]sv|txt|xlsx|sfp|elc)$|m2m_|^phantom-|^fsaverage"
)
_WILDCARD = re.compile(r"[*?[]")
_UNSAFE = re.compile(r"^\.|[/\\\x00-\x1f]|\.(zarr|previous|csv|html|log|json)$|^logs$")
_LONGEST = 200  # bytes


@dataclass(frozen=True)
class Participant:
    """A row of a participants table."""

    name: str
    head: str  # empty if the participant has none
    folder: Path  # that `head` is relative to
    place: str  # for messages
    files: dict[str, str] = field(default_factory=dict)  # that stand in for its SimNIBS folder's
    problem: str = ""  # why `head` is empty, with the remedy
    cells: dict[str, str] = field(default_factory=dict)  # of the columns that a study names
    unreadable: dict[str, str] = field(default_factory=dict)  # why some of those cannot be used

    def filled(self, text: str) -> str:
        """Put the participant's cells in place of their columns' names in braces."""

        def cell(found: re.Match[str]) -> str:
            if problem := self.unreadable.get(found[1]):
                raise InputError(problem)
            return self.cells.get(found[1], found[0])

        return self.name if text == OWN_NAME else PLACEHOLDER.sub(cell, text)


def read_participants(
    path: Path,
    pattern: str | None = None,
    notes: list[str] | None = None,
    columns: Sequence[str] = (),
) -> list[Participant]:
    """Read a participants table, and add its warnings to `notes`.

    A pattern with {participant_id}, and perhaps wildcards, gives the heads of rows that name none.
    The participants keep their cells of those `columns` that the table has, and of those that the
    pattern names.
    """
    wanted = {*columns, *PLACEHOLDER.findall(pattern or "")} - {"participant_id"}
    known = {column_key(name): name for name in (*sorted(wanted), *_COLUMNS, *_FILES)}
    table = read_table(path, list(known.values()), guarded=())
    headers = {name: known[column_key(name)] for name in sorted(wanted)}
    headers = {name: header for name, header in headers.items() if header in table.columns}
    table.require(["participant_id"] if pattern else _COLUMNS)
    _refuse_ignored_files(table)
    if notes is not None:
        notes.extend(table.notes)
    found = []
    for row, name in enumerate(table.columns["participant_id"]):
        cells = {key: cells[row] for key, cells in table.columns.items()}
        given = {key: cell for key, cell in cells.items() if cell.lower() not in _ABSENT}
        files = {key: given[key] for key in _FILES if key in given}
        person = Participant(name, given.get("head", ""), path.parent, table.place(row), files)
        for column, header in headers.items():
            try:
                person.cells[column] = _cell(table, row, header)
            except InputError as error:
                person.cells[column] = cells[header]
                person.unreadable[column] = str(error)
        found.append(person)
    return [each if each.head else _with_head(each, pattern) for each in check_participants(found)]


def _cell(table: Table, row: int, column: str) -> str:
    """Return a cell as it stands, or a number of another country's as a plain one."""
    cell = table.columns[column][row]
    if cell.lower() in _MISSING:
        found = f"'{cell}'" if cell else "empty"
        raise InputError(
            f"{table.place(row)}, column {column}: the cell is {found}, and the study needs it. "
            "Fill it in, or drop the row."
        )
    if is_number(cell) and ("," in cell or "−" in cell):
        return repr(table.number(row, column))
    return cell


def _refuse_ignored_files(table: Table) -> None:
    """A column such as cap_size is none of the reader's business, unless it names files."""
    for other in table.lookalikes:
        if other.name in ("head", *_FILES) and any(map(_FILE_NAME.search, other.cells)):
            raise InputError(
                f"{table.path}: the column '{other.header}' names files, but is unknown. If you "
                f"mean {other.name}, call it that; if not, give it a name without that word."
            )


def _with_head(participant: Participant, pattern: str | None) -> Participant:
    """Return the participant with the head that the pattern gives, or with why there is none."""
    name = participant.name
    if not pattern:
        problem = f"{participant.place}: '{name}' has no head. Add it, or drop the row."
        return replace(participant, problem=problem)
    try:
        pattern = participant.filled(pattern)
    except InputError as error:
        return replace(participant, problem=str(error))
    written = pattern.replace(OWN_NAME, name)
    if not _WILDCARD.search(pattern):
        return replace(participant, head=written)
    matches = matching_paths(str(participant.folder.absolute() / pattern), name)
    if len(matches) == 1:
        return replace(participant, head=str(matches[0]))
    if matches:
        cause = f"both {matches[0]} and {matches[1]} match {written}. Name one in the column head."
    else:
        cause = f"nothing matches {written}. Add the head, or drop the row."
    return replace(participant, problem=f"{participant.place}: for '{name}', {cause}")


def check_participants(participants: list[Participant]) -> list[Participant]:
    """Return the participants, if each name can be a folder's and differs by more than case."""
    seen: dict[str, Participant] = {}
    for each in participants:
        if problem := unsafe_name(each.name):
            raise InputError(f"{each.place}: the participant {problem}")
        if (first := seen.setdefault(each.name.casefold(), each)) is not each:
            heads = f", with the heads {first.head} and {each.head}" if each.head else ""
            raise InputError(
                f"{each.place}: the participant '{each.name}' stands twice{heads}. Give each its "
                "own name in a participants table."
            )
    return participants


def unsafe_name(name: str) -> str | None:
    """Return why a name cannot be that of a file in the output folder, if so."""
    if name and not _UNSAFE.search(name) and len(name.encode(errors="replace")) <= _LONGEST:
        return None
    return (
        f"{name[:60]!r} cannot name a file of the results. Use a name of 1 to {_LONGEST} bytes "
        "without slashes, a leading dot or a file ending, other than 'logs'."
    )
