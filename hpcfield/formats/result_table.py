"""Tables of results as CSV, which spreadsheets, R and pandas read alike."""

import csv
import io
import math
from collections.abc import Mapping, Sequence

from hpcfield.formats.pose_table import as_text

Cell = str | float | bool | None


def rows_csv(rows: Sequence[Mapping[str, Cell]], last: Sequence[str] = ()) -> bytes:
    """Return rows in UTF-8. Cells that a row lacks are n/a, as in BIDS.

    The columns are in the order of the longest row, except for those that come `last`.
    """
    names = dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row)
    columns = sorted(names, key=lambda name: name in last)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        writer.writerow(_written(row.get(name)) for name in columns)
    return text.getvalue().encode(errors="replace")


def _written(cell: Cell) -> str:
    if isinstance(cell, str):
        return as_text(cell)
    if isinstance(cell, bool):
        return str(cell).lower()
    return "n/a" if cell is None or math.isnan(cell) else f"{cell:.7g}"
