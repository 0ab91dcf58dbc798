"""Coils as tables of the points along their wires, in mm."""

from pathlib import Path

import numpy as np

from hpcfield.arrays import MM
from hpcfield.coils.builtin import wire
from hpcfield.coils.coil import MAX_ELEMENTS, Coil
from hpcfield.errors import InputError
from hpcfield.formats.position_list import POSITION
from hpcfield.formats.table import Table, read_table


def read_wire(path: Path) -> Coil:
    """Read a coil of closed wires. Rows with the same label in the column `wire` are one wire."""
    table = read_table(path, (*POSITION, "wire"))
    corners = table.numbers(POSITION) * MM
    if not 2 * MM < np.ptp(corners, axis=0).max() < 1:
        raise InputError(f"{path}: the path does not span 2 to 1,000 mm. Give it in millimetres.")
    paths = [corners[rows] for rows in _wires(table)]
    edges = np.concatenate([np.roll(each, -1, axis=0) - each for each in paths])
    if np.linalg.norm(edges, axis=1).sum() > MAX_ELEMENTS * MM:
        raise InputError(f"{path}: the wire is over {MAX_ELEMENTS * MM:g} m long. Check its order.")
    return wire(path.stem, paths)


def _wires(table: Table) -> list[list[int]]:
    """The rows of each wire. Labels that would split a wire by mistake are refused."""
    labels = table.columns.get("wire", [""] * len(table.lines))
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(labels):
        rows.setdefault(label, []).append(row)
    if "" in rows and len(rows) > 1:
        _check_unlabelled(table, rows)
    spellings: dict[str, str] = {}
    for label in sorted(rows, key=lambda label: -len(rows[label])):
        place = f"{table.place(rows[label][0])}, column wire"
        usual = spellings.setdefault(label.casefold(), label)
        if usual != label and (len(rows[label]) < 3 or _interleave(rows[label], rows[usual])):
            raise InputError(
                f"{place}: the label '{label}' differs from '{usual}' only in letter case, and so "
                "starts another wire. Spell it the same in all rows of a wire."
            )
        if len(rows[label]) < 3 and len(rows) > 1:
            raise InputError(
                f"{place}: the label '{label}' stands in fewer than three rows, so its wire "
                "encloses nothing. Check its spelling, or add points."
            )
    if len(labels) < 3:
        raise InputError(
            f"{table.path}: a wire has fewer than three points, so it encloses nothing."
        )
    return list(rows.values())


def _check_unlabelled(table: Table, rows: dict[str, list[int]]) -> None:
    """Rows without a label are a wire only if they stand together, beside whole labelled wires."""
    blank = rows[""]
    if blank[-1] - blank[0] >= len(blank) or min(map(len, rows.values())) < 3:
        raise InputError(
            f"{table.place(blank[0])}, column wire: the cell is empty, though other rows have a "
            "label. Repeat a wire's label in each of its rows."
        )


def _interleave(first: list[int], second: list[int]) -> bool:
    return first[0] < second[-1] and second[0] < first[-1]
