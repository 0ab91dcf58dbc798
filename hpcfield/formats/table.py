"""The one reader of tables that users type or save from a spreadsheet."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.errors import InputError
from hpcfield.formats.columns import column_key, column_places, lookalike_places
from hpcfield.formats.memory import memory_content
from hpcfield.formats.rows import DELIMITERS, Sheet, best_sheet, read_candidates, table_texts

_NUMBER = re.compile(r"[+-]?([0-9]++[.,]?[0-9]*+|[.,][0-9]++)([eE][+-]?[0-9]+)?")
_PLAIN = re.compile(r"[-+.0-9eE]*")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


@dataclass(frozen=True)
class Lookalike:
    """An ignored column whose header resembles the name of a known one that is absent."""

    name: str
    header: str
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """The known columns of a table, as text."""

    path: Path
    lines: list[int]  # where each row stands in the file
    columns: dict[str, list[str]]
    delimiter: str
    notes: list[str] = field(default_factory=list)
    lookalikes: list[Lookalike] = field(default_factory=list)

    def place(self, row: int) -> str:
        """Return the file and the line of a row, for messages."""
        return f"{self.path}, line {self.lines[row]}"

    def only(self, rows: list[int]) -> "Table":
        """Return the table of some of the rows."""
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        return replace(self, lines=[self.lines[row] for row in rows], columns=columns)

    def filled_rows(self, names: Sequence[str]) -> list[int]:
        """Return the rows that have a number in each of these columns."""
        if not self.columns.keys() >= set(names):
            return []
        rows = zip(*(self.columns[name] for name in names), strict=True)
        return [row for row, cells in enumerate(rows) if all(map(is_number, cells))]

    def require(self, names: Sequence[str]) -> None:
        """Refuse a table that lacks one of these columns."""
        missing = [name for name in names if name not in self.columns]
        if missing:
            raise InputError(
                f"{self.path}: the header lacks {', '.join(missing)}. "
                f"It needs the columns {', '.join(names)}."
            )

    def numbers(self, names: Sequence[str], default: float | None = None) -> Floats:
        """Return finite numbers, (rows, len(names)). A default stands for absent cells."""
        if default is None:
            self.require(names)
        values = np.full((len(self.lines), len(names)), np.nan if default is None else default)
        for index, name in enumerate(names):
            cells = self.columns.get(name, [])
            if cells and _PLAIN.fullmatch("".join(cells)):
                with suppress(ValueError):
                    values[:, index] = np.array(cells, np.float64)
                    if np.isfinite(values[:, index]).all():
                        continue
            for row, cell in enumerate(cells):
                if cell or default is None:
                    values[row, index] = self.number(row, name)
        return values

    def number(self, row: int, name: str) -> float:
        """Return the finite number in one cell."""
        cell = self.columns[name][row].replace("−", "-")
        value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else np.inf
        if not abs(value) < np.inf:
            found = f"'{cell[:40]}' is not a number" if cell else "the cell is empty"
            raise InputError(
                f"{self.place(row)}, column {name}: {found}. Write a plain number such as -12.5, "
                "without a unit or thousands separators."
            )
        if "," in cell and _GROUPED.fullmatch(cell) and not self._has_decimal_commas():
            raise InputError(
                f"{self.place(row)}, column {name}: the comma in '{cell}' may mark decimals or "
                "thousands. Write the number with a decimal point and no separators."
            )
        return value

    def _has_decimal_commas(self) -> bool:
        """Semicolons imply decimal commas; otherwise some number must allow no other reading."""
        return self.delimiter == ";" or any(
            "," in cell and _NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell)
            for cells in self.columns.values()
            for cell in cells
        )


def count_rows(path: Path) -> int:
    """Return about how many rows a table has, without reading its cells."""
    if memory_content(path) is not None:
        return _count_rows.__wrapped__(path)
    found = path.stat()
    return _count_rows(path, found.st_mtime_ns, found.st_size)


@lru_cache(maxsize=64)
def _count_rows(path: Path, *_state: int) -> int:
    lines = max(table_texts(path).values(), key=len, default="").split("\n")
    return max(1, sum(bool(line.strip(DELIMITERS)) for line in lines) - 1)


def read_table(
    path: Path,
    known: Sequence[str],
    *,
    aliases: Mapping[str, str] | None = None,
    guarded: Sequence[str] | None = None,
) -> Table:
    """Read the `known` columns that a table has, in any order and among any others.

    The sheet, the delimiter and the header row are those that reveal the most known names.
    `aliases` maps other headers to the known columns that they stand for. A header such as
    `dist_mm` is refused if the column that it rewords is absent and among `guarded`, which is all
    of them by default. The reader judges any other such header by the table's `lookalikes`.
    """
    notes: list[str] = []
    candidates = read_candidates(path, notes)
    table = table_in(path, candidates, known, aliases=aliases, guarded=guarded)
    table.notes.extend(notes)
    return table


def table_in(
    path: Path,
    candidates: list[Sheet],
    known: Sequence[str],
    *,
    aliases: Mapping[str, str] | None = None,
    guarded: Sequence[str] | None = None,
) -> Table:
    """Do the same as `read_table`, for a file that `read_candidates` has already read."""
    wanted = _by_key(known, aliases)
    sheet = best_sheet(candidates, lambda each: len(_header_row(each, wanted)[1]))
    if sheet is None:
        raise InputError(
            f"{path}: no header was found. The table must start with a row that names its "
            f"columns, from: {', '.join(known)}."
        )
    rows = sheet.rows()
    line, header = next(islice(rows, _header_row(sheet, wanted)[0], None), (1, []))
    header = [cell.strip() for cell in header]
    # A column under its own name goes before one under an alias.
    exact = _by_key(known, None)
    present = {exact.get(column_key(cell)) for cell in header}
    wanted = {key: name for key, name in wanted.items() if key in exact or name not in present}
    guarded = known if guarded is None else guarded
    places = column_places(f"{path}, line {line}", header, wanted, guarded)
    similar = lookalike_places(header, wanted, places)
    lines = []
    kept: dict[int, list[str]] = {index: [] for _, index in [*places.items(), *similar]}
    for line, cells in rows:
        if not "".join(cells).strip() or _is_comment(cells, len(places), len(header)):
            continue
        if "".join(cells[len(header) :]).strip():
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells stand under a header of {len(header)}. "
                f"Use decimal points, and quote text that holds '{sheet.delimiter}'."
            )
        lines.append(line)
        for index, column in kept.items():
            column.append(cells[index].strip() if index < len(cells) else "")
    if not lines:
        raise InputError(f"{path}: no row follows the header. Add at least one.")
    columns = {name: kept[index] for name, index in places.items()}
    lookalikes = [Lookalike(name, header[index][:80], kept[index]) for name, index in similar]
    return Table(path, lines, columns, sheet.delimiter, lookalikes=lookalikes)


def has_header(
    candidates: list[Sheet], needed: Sequence[str], aliases: Mapping[str, str] | None = None
) -> bool:
    """Tell whether one of the first rows of a file names all of these columns."""
    wanted = _by_key(needed, aliases)
    return any(_header_row(sheet, wanted)[1] >= set(needed) for sheet in candidates)


def is_number(cell: str) -> bool:
    """Tell whether a cell holds a number, with a decimal point or a decimal comma."""
    return bool(_NUMBER.fullmatch(cell.strip().replace("−", "-")))


def _is_comment(cells: list[str], n_known: int, n_columns: int) -> bool:
    """A row such as '#3,1.0,...' is data whose name starts with a hash."""
    if not cells[0].lstrip().startswith("#"):
        return False
    if len(cells) == n_columns and any(map(is_number, cells[1:])):
        return False
    return sum(map(bool, cells)) < n_known


def _by_key(known: Sequence[str], aliases: Mapping[str, str] | None) -> dict[str, str]:
    wanted = {column_key(alias): name for alias, name in (aliases or {}).items()}
    return wanted | {column_key(name): name for name in known}


def _header_row(sheet: Sheet, wanted: Mapping[str, str]) -> tuple[int, set[str]]:
    """Return the first of the top rows that names the most columns, and those columns."""
    start = 0
    most: set[str] = set()
    for index, cells in enumerate(sheet.top()):
        names = {wanted[key] for key in map(column_key, cells) if key in wanted}
        if len(names) > len(most):
            start = index
            most = names
    return start, most
