"""Brainsight's exported text: planned targets, delivered samples and electrodes."""

import csv
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.errors import InputError
from hpcfield.formats.columns import column_key
from hpcfield.formats.navigators.recording import (
    Logged,
    Recording,
    amplitudes,
    positive_number,
    vendor_rows,
)
from hpcfield.formats.position_list import POSITION
from hpcfield.formats.rows import Sheet, best_sheet
from hpcfield.formats.table import Table, is_number

_AXES = np.diag([-1.0, 1, -1])
_ORIGIN = ["Loc. X", "Loc. Y", "Loc. Z"]
_COLUMNS = _ORIGIN + [f"m{column}n{row}" for column in range(3) for row in range(3)]
_BY_ROW = [name for row in range(3) for name in (*(f"m{c}n{row}" for c in range(3)), _ORIGIN[row])]
_TARGETS = "Target Name"
_SAMPLES = "Sample Name"
_CAP_TYPES = {"Electrode Name": "electrode", "Planned Landmark Name": "landmark"}
_MISSING = "(null)"
_TOOL = "Crosshairs Driver"
_MOUSE = "Mouse"
_MEP = re.compile(r"EMG Peak-to-peak ([0-9]{1,3})")
# Users name their tools, so these are only the likely names of a pointer.
_POINTER = re.compile(r"point(er|eur)|stylus|zeiger|puntero|puntatore|^P-?[0-9]+$", re.IGNORECASE)
_HEADER = """\
# Version: 12
# Coordinate system: NIfTI:Aligned
# Created by: hpcfield
# Units: millimetres, degrees, milliseconds, and microvolts
# Encoding: UTF-8
# Notes: Columns are separated by tabs.
"""


@dataclass(frozen=True)
class Section:
    """One of the tables of an export. Its first column says what it lists."""

    line: int
    header: list[str]
    rows: dict[int, dict[str, str]] = field(default_factory=dict)  # by line, then by column


@dataclass(frozen=True)
class Export:
    """A file's coordinate system and its tables, as text."""

    path: Path
    frame: str
    sections: list[Section]


def find_export(candidates: list[Sheet]) -> Export | None:
    """Return the content of a file if it is Brainsight's, also after a spreadsheet saved it."""
    sheet = best_sheet(candidates, _has_location_columns)
    if sheet is None:
        return None
    stated: dict[str, str] = {}
    sections: list[Section] = []
    for line, text in enumerate(sheet.text.split("\n"), start=1):
        cells = _cells(text, sheet.delimiter)
        if not cells:
            continue
        # A row whose name starts with a hash still has numbers.
        has_values = any(cell == _MISSING or is_number(cell) for cell in cells[1:])
        if cells[0].startswith("#") and not has_values:
            cells[0] = cells[0].lstrip("# ")
            key, colon, value = cells[0].partition(":")
            if colon:
                stated.setdefault(key.strip().lower(), value.strip())
            elif len(cells) > 1 or cells[0].endswith(" Name"):
                sections.append(Section(line, _usual_header(cells)))
        elif sections:
            sections[-1].rows[line] = dict(zip(sections[-1].header, cells, strict=False))
    units = stated.get("units", "mm")
    if not units.lower().startswith(("millimet", "mm")):
        raise InputError(f"{sheet.path}: its units are {units[:40]}. Export it in millimetres.")
    return Export(sheet.path, stated.get("coordinate system", "not stated"), sections)


def _has_location_columns(sheet: Sheet) -> bool:
    if sheet.delimiter == " ":
        return False
    return re.search(rf'Loc\.\sX"? *{re.escape(sheet.delimiter)}', sheet.text) is not None


def _cells(text: str, delimiter: str) -> list[str]:
    """Split a line. Brainsight quotes nothing, so a quote counts only if it is well formed."""
    cells = text.split(delimiter)
    if '"' in text:
        with suppress(csv.Error):
            cells = next(csv.reader([text], delimiter=delimiter, strict=True))
    cells = [cell.replace("\N{NO-BREAK SPACE}", " ").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _usual_header(header: list[str]) -> list[str]:
    """Give a table's first column its usual name. Some tools write a tab within 'Sample Name'."""
    if header[1:2] == ["Name"]:
        header = [f"{header[0]} Name", *header[2:]]
    key = column_key(header[0]).removesuffix("name")
    for name in (_TARGETS, _SAMPLES, *_CAP_TYPES):
        if key == column_key(name).removesuffix("name"):
            return [name, *header[1:]]
    return header


def _require(export: Export, section: Section, columns: list[str]) -> None:
    missing = [name for name in columns if name not in section.header]
    if missing:
        raise InputError(
            f"{export.path}, line {section.line}: the table lacks {missing[0]}. Export it with "
            "the location and the orientation."
        )


def has_poses(export: Export) -> bool:
    """Tell whether an export has targets or samples, and not only electrodes and landmarks."""
    return any(each.rows for each in export.sections if each.header[0] in (_TARGETS, _SAMPLES))


def poses_of(export: Export) -> Recording:
    """Return the targets and samples of an export. Samples taken with a pointer are left out."""
    recording = Recording(export.path, _AXES, frame=export.frame)
    sections = [each for each in export.sections if each.header[0] in (_TARGETS, _SAMPLES)]
    if not has_poses(export):
        raise InputError(f"{export.path}: it holds no targets and no samples. Export those too.")
    tools = Counter(row.get(_TOOL, _MISSING) for each in sections for row in each.rows.values())
    del tools[_MISSING]
    pointers = _pointers(export.path, tools, recording.notes)
    for section in sections:
        _require(export, section, _COLUMNS)
        for line, row in section.rows.items():
            if row.get(_TOOL) in pointers:
                continue
            # No coordinate reaches a thousand, so a comma marks decimals.
            values = [row.get(name, "").replace(",", ".") for name in _BY_ROW]
            is_planned = section.header[0] == _TARGETS or row.get(_TOOL) == _MOUSE
            cells = None if _MISSING in values else values
            name = row[section.header[0]]
            recording.add(name, f"line {line}", cells, planned=is_planned, logged=_logged(row))
    return recording


def _logged(row: dict[str, str]) -> Logged:
    aim = row.get("Assoc. Target", _MISSING)
    power = row.get("Stim. Power") or row.get("Stim. Power A")
    meps = {int(match[1]): cell for name, cell in row.items() if (match := _MEP.fullmatch(name))}
    return Logged(
        percent=positive_number(power),
        aim=None if aim in ("", _MISSING) else aim,
        meps=amplitudes(meps),
    )


def _pointers(path: Path, tools: Counter[str], notes: list[str]) -> set[str]:
    """Return the tools whose samples are to be left out, and warn of samples in doubt."""
    pointers = {tool for tool in tools if _POINTER.search(tool) and "coil" not in tool.lower()}
    others = tools.keys() - pointers

    def counted(names: set[str]) -> str:
        return ", ".join(f"'{name}' ({tools[name]})" for name in sorted(names)[:5])

    if pointers and not others:
        notes.append(
            f"{path}: the {_TOOL} of every sample seems to be a pointer: {counted(pointers)}. "
            "They are used as coil poses. Check that the coil was tracked."
        )
        return set()
    if pointers:
        notes.append(
            f"{path}: samples whose {_TOOL} is a pointer are no pulses, and are left out: "
            f"{counted(pointers)}. If that is a coil, put 'coil' into its name."
        )
    if len(others) > 1:
        notes.append(
            f"{path}: the samples have more than one {_TOOL}: {counted(others)}. All are used "
            "as poses of one coil. Remove the rows of a pointer or of another coil."
        )
    return pointers


def electrode_table(export: Export) -> Table:
    """Return the electrodes and the planned landmarks, with the columns of a cap."""
    columns: dict[str, list[str]] = {name: [] for name in ("type", "name", *POSITION)}
    table = Table(export.path, [], columns, ";")  # as with semicolons, commas mark decimals
    for section in export.sections:
        if section.header[0] not in _CAP_TYPES:
            continue
        _require(export, section, _ORIGIN)
        for line, row in section.rows.items():
            table.lines.append(line)
            columns["type"].append(_CAP_TYPES[section.header[0]])
            columns["name"].append(row[section.header[0]])
            for axis, name in zip(POSITION, _ORIGIN, strict=True):
                columns[axis].append(row.get(name, ""))
    return table


def written_name(name: str) -> str:
    """Return a name that stays within its cell, and that no program takes for a header."""
    plain = " ".join(name.split()).replace("# ", "#")
    return f"_{plain}" if plain.startswith("#") else plain


def brainsight_file(names: list[str], matrices: Floats) -> bytes:
    """Return a file of targets for matrices, (n, 4, 4) in m."""
    lines = ["\t".join([f"# {_TARGETS}", *_COLUMNS])]
    for name, matrix in zip(names, matrices, strict=True):
        values = vendor_rows(matrix, _AXES).T[[3, 0, 1, 2]].ravel()
        cells = [f"{value:.8f}" if np.isfinite(value) else _MISSING for value in values]
        lines.append("\t".join([written_name(name), *cells]))
    return (_HEADER + "\n".join([*lines, ""])).encode()
