"""EEG caps: SimNIBS's lists of positions, or a table of name, x_mm, y_mm and z_mm."""

from pathlib import Path

import numpy as np

from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError
from hpcfield.formats.points import POSITION, refuse_metres
from hpcfield.formats.table import Table, is_number, read_marked_rows, read_table

_KINDS = ("electrode", "referenceelectrode", "fiducial", "generic")


def read_cap(path: Path, *, as_typed: bool = False) -> dict[str, Floats]:
    """Positions in m, by name; in lower case unless `as_typed`."""
    delimiter, rows = read_marked_rows(path, _KINDS)
    if rows:
        columns = {
            name: [cells[1 + axis] for cells in _padded(rows)] for axis, name in enumerate(POSITION)
        }
        # Three numbers of orientation may stand between the position and the name.
        columns["name"] = [c[7] if all(map(is_number, c[4:7])) else c[4] for c in _padded(rows)]
        table = Table(path, list(rows), columns, delimiter)
    else:
        table = read_table(path, ("name", *POSITION))
        table.require(["name"])
    positions, cap = table.numbers(POSITION), dict[str, Floats]()
    refuse_metres(path, positions)
    for row, name in enumerate(table.columns["name"]):
        if name and not np.array_equal(
            cap.setdefault(name.casefold(), positions[row] * MM), positions[row] * MM
        ):
            raise InputError(f"{table.place(row)}: '{name}' stands twice. Remove one of them.")
    typed = {name: cap[name.casefold()] for name in table.columns["name"] if name}
    return typed if as_typed else cap


def _padded(rows: dict[int, list[str]]) -> list[list[str]]:
    return [cells + [""] * 8 for cells in rows.values()]
