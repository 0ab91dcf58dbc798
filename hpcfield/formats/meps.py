"""Amplitudes of motor evoked potentials (MEPs), in a poses table or in a table of their own."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.errors import InputError
from hpcfield.formats.memory import (
    as_path,
    is_frame,
    is_path,
    memory_file,
    number_array,
    table_file,
)
from hpcfield.formats.table import Table, read_table

MEP = "mep_uv"

_MISSING = ("", "nan", "n/a", "na", "(null)")


def mep_in(table: Table, row: int) -> float:
    """Return a row's MEP in µV, or NaN if it has none."""
    if table.columns[MEP][row].lower() in _MISSING:
        return np.nan
    value = table.number(row, MEP)
    if value < 0:
        raise InputError(
            f"{table.place(row)}, column {MEP}: {value:g} is negative. Give the amplitude from "
            "peak to peak, or n/a."
        )
    return value


def meps_file(given: Any) -> Path:
    """Return a path, or a DataFrame or an array of MEPs as a table."""
    if is_path(given):
        return as_path(given)
    if is_frame(given):
        return table_file(given.fillna("n/a"), "meps")
    cells = map(str, number_array(given, "meps").ravel().tolist())
    return memory_file("meps", ".csv", "\n".join([MEP, *cells]).encode())


def read_meps(path: Path) -> Floats:
    """Read a table with an MEP for each pulse."""
    table = read_table(path, [MEP])
    table.require([MEP])
    return np.array([mep_in(table, row) for row in range(len(table.lines))])
