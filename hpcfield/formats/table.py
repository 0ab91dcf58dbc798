"""The one reader of tables that users type or save from a spreadsheet."""

import csv
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.errors import InputError
from hpcfield.formats.files import read_text

MAX_ROWS = 2_000_000
_HEADER_SEARCH = 50  # rows that may stand above the header
_DELIMITERS = ",;\t| "
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_PLAIN = re.compile(r"[-+.0-9eE]*")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


@dataclass(frozen=True)
class Table:
    """The known columns of a table, as text."""

    path: Path
    lines: list[int]  # where each row stands in the file
    columns: dict[str, list[str]]
    delimiter: str

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def only(self, rows: list[int]) -> "Table":
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        return Table(self.path, [self.lines[row] for row in rows], columns, self.delimiter)

    def require(self, names: Sequence[str]) -> None:
        missing = [name for name in names if name not in self.columns]
        if missing:
            raise InputError(
                f"{self.path}: the header lacks {', '.join(missing)}. "
                f"It needs the columns {', '.join(names)}."
            )

    def numbers(self, names: Sequence[str], default: float | None = None) -> Floats:
        """Columns as finite numbers, (rows, len(names)). A default stands for absent cells."""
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
                    values[row, index] = self._number(cell.replace("−", "-"), row, name)
        return values

    def _number(self, cell: str, row: int, name: str) -> float:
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
    """About how many rows a table has, without reading its cells."""
    found = path.stat()
    return _count_rows(path, found.st_mtime_ns, found.st_size)


@lru_cache(maxsize=64)
def _count_rows(path: Path, *_state: int) -> int:
    return max(1, sum(bool(line.strip(_DELIMITERS)) for line in read_text(path).split("\n")) - 1)


def read_table(path: Path, known: Sequence[str]) -> Table:
    """Read the `known` columns that a table has, in any order and among any others.

    The delimiter and the header row are those that reveal the most known names.
    """
    text = read_text(path)
    if text.count("\n") > MAX_ROWS + _HEADER_SEARCH:
        raise InputError(f"{path}: the table is over the limit of {MAX_ROWS:,} rows. Split it.")
    wanted = {_key(name): name for name in known}
    delimiter, start = _find_header(path, text, wanted)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        header = [cell.strip() for cell in next(islice(reader, start, None))]
        places = _column_places(f"{path}, line {reader.line_num}", header, wanted)
        table = Table(path, [], {name: [] for name in places}, delimiter)
        for cells in reader:
            if not "".join(cells).strip() or _is_comment(cells, len(places)):
                continue
            if "".join(cells[len(header) :]).strip():
                raise InputError(
                    f"{path}, line {reader.line_num}: {len(cells)} cells stand under a header of "
                    f"{len(header)}. Use decimal points, and quote text that holds '{delimiter}'."
                )
            cells += [""] * (len(header) - len(cells))
            table.lines.append(reader.line_num)
            for name, index in places.items():
                table.columns[name].append(cells[index].strip())
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check the quotes.") from None
    if not table.lines:
        raise InputError(f"{path}: no row follows the header. Add at least one.")
    return table


def read_marked_rows(path: Path, marks: Sequence[str]) -> tuple[str, dict[int, list[str]]]:
    """For a table without a header: its delimiter, and by line the rows that start with a mark."""
    lines = read_text(path).split("\n")
    found: dict[str, dict[int, list[str]]] = {delimiter: {} for delimiter in _DELIMITERS}
    for delimiter, rows in found.items():
        with suppress(csv.Error):
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            for cells in reader:
                if len(cells) > 2 and _key(cells[0]) in marks and any(map(is_number, cells[1:4])):
                    rows[reader.line_num] = [cell.strip() for cell in cells]
    return max(found.items(), key=lambda item: len(item[1]))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def _is_comment(cells: list[str], n_columns: int) -> bool:
    """A row such as '#3,1.0,...' is data whose name starts with a hash."""
    return cells[0].lstrip().startswith("#") and sum(map(bool, cells)) < n_columns


def _key(name: str) -> str:
    """Reduce 'X (mm)' and 'x_mm', or 'dI/dt (A/µs)' and 'didt_a_per_us', to one spelling."""
    spelt = name.casefold().replace("μ", "u").replace("per", "").replace("°", "deg")
    return re.sub(r"[\W_]", "", spelt)


def _find_header(path: Path, text: str, wanted: dict[str, str]) -> tuple[str, int]:
    top = text[:200_000].split("\n")[:_HEADER_SEARCH]
    best, found = 0, None
    for delimiter in _DELIMITERS:
        try:
            rows = list(csv.reader(top, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        for index, cells in enumerate(rows):
            score = len(wanted.keys() & set(map(_key, cells)))
            if score > best:
                best, found = score, (delimiter, index)
    if found is None:
        raise InputError(
            f"{path}: no header was found. The table must start with a row that names its "
            f"columns, from: {', '.join(wanted.values())}."
        )
    return found


def _column_places(place: str, header: list[str], wanted: dict[str, str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for index, cell in enumerate(header):
        name = wanted.get(_key(cell))
        if name in places:
            raise InputError(f"{place}: two columns are called {name}. Remove one of them.")
        if name:
            places[name] = index
    # Other columns are ignored, but a near miss would silently turn into a default.
    absent = [key for key, name in wanted.items() if name not in places and len(key) > 6]
    for cell in header:
        key = _key(cell)
        if key not in wanted and len(key) > 3:
            stems = [other for other in absent if other.startswith(key)]
            for close in stems or get_close_matches(key, absent, n=1, cutoff=0.85):
                raise InputError(
                    f"{place}: the column '{cell}' is unknown. If you mean {wanted[close]}, call "
                    "it that and use that unit; if not, give it a different name."
                )
    return places
