"""Brainsight's exported text: planned targets, then delivered samples."""

import re
from pathlib import Path

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.errors import InputError
from hpcfield.formats.files import read_text
from hpcfield.formats.navigators.recording import Recording, vendor_rows

_AXES = np.diag([-1.0, 1, -1])
_ORIGIN = ["Loc. X", "Loc. Y", "Loc. Z"]
_COLUMNS = _ORIGIN + [f"m{column}n{row}" for column in range(3) for row in range(3)]
_BY_ROW = [name for row in range(3) for name in (*(f"m{c}n{row}" for c in range(3)), _ORIGIN[row])]
_TABLES = ("Target Name", "Sample Name")
_HEADER = """\
# Version: 12
# Coordinate system: NIfTI:Aligned
# Created by: hpcfield
# Units: millimetres, degrees, milliseconds, and microvolts
# Encoding: UTF-8
# Notes: Columns are separated by tabs.
"""


def read_brainsight(path: Path) -> Recording:
    text, recording = read_text(path), Recording(path, _AXES)
    stated = re.search(r"^# Coordinate system:[ \t]*(.*?)\s*$", text, re.MULTILINE | re.IGNORECASE)
    frame = stated[1] if stated else "not stated"
    if frame != "NIfTI:Aligned" and not frame.startswith("NIfTI:Q:"):
        raise InputError(
            f"{path}: its coordinate system is {frame}, which need not be the mesh's. Load the "
            "mesh's T1 in Brainsight, and export in NIfTI:Aligned, or NIfTI:Q from version 2.5.3."
        )
    header: list[str] = []
    for number, line in enumerate(text.split("\n"), start=1):
        cells = [cell.strip() for cell in line.split("\t")]
        if line.startswith("# "):
            header = [cells[0][2:], *cells[1:]] if cells[0][2:] in _TABLES else []
            if header and (missing := [name for name in _COLUMNS if name not in header]):
                raise InputError(
                    f"{path}, line {number}: the table lacks {missing[0]}. Export it with the "
                    "orientation."
                )
        elif header and line.strip():
            row = dict(zip(header, cells, strict=False))
            values: list[object] = [row.get(name) for name in _BY_ROW]
            recording.add(cells[0], f"line {number}", None if "(null)" in values else values)
    return recording


def brainsight_file(names: list[str], matrices: Floats) -> bytes:
    lines = ["\t".join(["# Target Name", *_COLUMNS])]
    for name, matrix in zip(names, matrices, strict=True):
        values = vendor_rows(matrix, _AXES).T[[3, 0, 1, 2]].ravel()
        cells = [f"{value:.8f}" if np.isfinite(value) else "(null)" for value in values]
        lines.append("\t".join([" ".join(name.split()).replace("# ", "#"), *cells]))
    return (_HEADER + "\n".join([*lines, ""])).encode()
