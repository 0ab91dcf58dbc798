"""EEG caps: tables, SimNIBS's lists of positions, .sfp, .elc and Brainsight's electrodes."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpcfield.anatomy.electrodes import OLD_NAMES
from hpcfield.arrays import MM, Floats
from hpcfield.coils.poses import applied
from hpcfield.errors import InputError
from hpcfield.formats.columns import column_key
from hpcfield.formats.files import read_text
from hpcfield.formats.navigators import brainsight
from hpcfield.formats.navigators.frames import brainsight_to_head, needs_image
from hpcfield.formats.points import refuse_huge, refuse_metres
from hpcfield.formats.position_list import COIL_POSITION, POSITION, position_list
from hpcfield.formats.rows import Sheet, best_sheet, read_candidates
from hpcfield.formats.table import Table, has_header, is_number, table_in

_ALIASES = {"x": "x_mm", "y": "y_mm", "z": "z_mm", "label": "name", "electrode": "name"}
_SIMNIBS_HEADER = ["type", "x", "y", "z", "name"]
_LANDMARK_TYPES = ("fiducial", "landmark", "cardinal")
_OTHER_TYPES = (COIL_POSITION, "headshape", "hpi")
_LANDMARK_NAMES = {
    "nz": ("nz", "nasion", "nas", "fidnz"),
    "iz": ("iz", "inion"),
    "lpa": ("lpa", "fidt9"),
    "rpa": ("rpa", "fidt10"),
}
_LANDMARKS = {name: mark for mark, names in _LANDMARK_NAMES.items() for name in names}
_ALSO_ELECTRODES = ("nz", "iz")
_OTHER_NAME = OLD_NAMES | {new: old for old, new in OLD_NAMES.items()}
_LAYOUTS = (".loc", ".locs", ".ced", ".elp", ".bvef", ".lay", ".lout", ".sph")
_ELC_UNITS_MM = {"mm": 1, "cm": 10, "m": 1000}
_SMALLEST_HEAD_MM = 20  # A cap whose coordinates all stay below this is in another unit.


@dataclass(frozen=True, eq=False)
class Cap:
    """Positions in m. The electrode Iz and the landmark Iz are two things, and may differ."""

    electrodes: dict[str, Floats]  # by name as typed
    landmarks: dict[str, Floats]  # by name in lower case: nz, iz, lpa, rpa and any others
    notes: list[str] = field(default_factory=list)

    def sites(self) -> dict[str, Floats]:
        """Return all that a table may name, in lower case, with T3 to T6 under both names."""
        named = self.landmarks | {name.casefold(): at for name, at in self.electrodes.items()}
        renamed = {_OTHER_NAME[name]: at for name, at in named.items() if name in _OTHER_NAME}
        return renamed | named


def read_cap(path: Path, *, as_typed: bool = False) -> dict[str, Floats]:
    """Return electrodes and landmarks together, in m, by name; in lower case unless `as_typed`.

    Where an electrode and a landmark share a name, this gives the landmark.
    """
    cap = load_cap(path)
    typed = {name.casefold(): name for name in cap.electrodes}
    merged = {name.casefold(): at for name, at in cap.electrodes.items()} | cap.landmarks
    if as_typed:
        return {typed.get(name, name): at for name, at in merged.items()}
    return merged


def load_cap(path: Path, image: Path | None = None) -> Cap:
    """Read a cap. Some of Brainsight's coordinate systems need the T1 as `image`."""
    notes: list[str] = []
    table, positions_mm = _read_positions(path, image, notes)
    refuse_metres(path, positions_mm)
    names = table.columns["name"]
    kinds = [column_key(kind) for kind in table.columns.get("type", [""] * len(names))]
    given_marks = {_LANDMARKS.get(name.casefold()) for name in names}
    electrodes: dict[str, Floats] = {}
    landmarks: dict[str, Floats] = {}
    typed: dict[str, str] = {}
    for row, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        key = name.casefold()
        if not name or key == "headshape":
            continue
        position = positions_mm[row] * MM
        if _is_landmark(key, kind, given_marks):
            first = landmarks.setdefault(_LANDMARKS.get(key, key), position)
        else:
            first = electrodes.setdefault(typed.setdefault(key, name), position)
        if not np.array_equal(first, position):
            raise InputError(f"{table.place(row)}: '{name}' stands twice. Remove one of them.")
    if not electrodes and not landmarks:
        raise InputError(f"{path}: no position has a name. Add the electrodes' names.")
    for key in typed.keys() & set(_ALSO_ELECTRODES):
        landmarks.setdefault(key, electrodes[typed[key]])
    return Cap(electrodes, landmarks, notes)


def _is_landmark(name: str, kind: str, given_marks: set[str | None]) -> bool:
    if kind in _LANDMARK_TYPES:
        return True
    if name not in _ALSO_ELECTRODES:
        return name in _LANDMARKS
    if kind not in ("", "generic"):
        return False
    # Without a type, Nz and Iz are landmarks where they come with those at the ears.
    return given_marks >= {"lpa", "rpa"}


def _read_positions(path: Path, image: Path | None, notes: list[str]) -> tuple[Table, Floats]:
    """Return the rows that place an electrode or a landmark, and their positions in mm."""
    if path.suffix.lower() in _LAYOUTS:
        raise InputError(
            f"{path}: this is a layout of electrodes on a sphere or a plane, not on this head. "
            "Give a table of name, x_mm, y_mm and z_mm; or no cap, to measure the 10-10 system."
        )
    if path.suffix.lower() == ".elc":
        return _read_elc(path, notes)
    candidates = read_candidates(path, notes)
    if export := brainsight.find_export(candidates):
        table = _placed_rows(brainsight.electrode_table(export), notes)
        t1 = image if needs_image(export.frame) else None
        to_head = brainsight_to_head(path, export.frame, t1, notes)
        return table, applied(to_head, table.numbers(POSITION) * MM) / MM
    has_own_order = has_header(candidates, ("name", *POSITION), _ALIASES)
    if has_own_order and _has_simnibs_header(candidates):
        has_own_order = position_list(candidates) is None
    if has_own_order:
        known = ("type", "name", *POSITION)
        table = table_in(path, candidates, known, aliases=_ALIASES, guarded=())
        states_unit = has_header(candidates, POSITION)
    elif listed := position_list(candidates):
        table = listed
        states_unit = True
    else:
        table = _bare_list(path, candidates)
        states_unit = False
    table = _placed_rows(table, notes)
    positions = table.numbers(POSITION)
    if not states_unit and np.abs(positions).max() < _SMALLEST_HEAD_MM:
        raise InputError(
            f"{path}: every coordinate is below {_SMALLEST_HEAD_MM}, so they seem to be "
            "centimetres or metres. Give millimetres, in the frame of the head."
        )
    return table, positions


def _has_simnibs_header(candidates: list[Sheet]) -> bool:
    """Under this header, a row may still have an orientation before its name, and more after it."""
    for sheet in candidates:
        for row in sheet.top():
            if [column_key(cell).removesuffix("mm") for cell in _filled(row)] == _SIMNIBS_HEADER:
                return True
    return False


def _placed_rows(table: Table, notes: list[str]) -> Table:
    """Leave out coils, points of the head's shape, and channels whose position is missing."""
    kinds = table.columns.get("type", [""] * len(table.lines))
    rows = []
    unplaced = []
    for row, kind in enumerate(kinds):
        cells = {table.columns[axis][row].lower() for axis in POSITION}
        if column_key(kind) in _OTHER_TYPES:
            continue
        if cells <= {"n/a", "nan", "(null)"}:
            unplaced.append(row)
        else:
            rows.append(row)
    if not rows:
        raise InputError(f"{table.path}: it holds no position of an electrode. Give a cap.")
    if unplaced:
        notes.append(
            f"{table.place(unplaced[0])}: '{table.columns['name'][unplaced[0]]}' has no position "
            f"(like {len(unplaced)} in all), so it is left out of the cap."
        )
    return table.only(rows)


def _bare_list(path: Path, candidates: list[Sheet]) -> Table:
    """Read rows of a name and three numbers without a header, as in an .sfp file."""
    # Such files mix tabs and spaces.
    spaced = [Sheet(path, each.text.replace("\t", " "), " ") for each in candidates[:1]]
    if candidates and not candidates[0].title:
        candidates = candidates + spaced
    sheet = best_sheet(candidates, lambda each: sum(map(_is_named_position, each.top())))
    if sheet is None or _has_unknown_header(sheet):
        table = table_in(path, candidates, ("name", *POSITION))
        table.require(("name", *POSITION))
        return table
    table = Table(path, [], {name: [] for name in ("name", *POSITION)}, sheet.delimiter)
    for line, row in sheet.rows():
        cells = _filled(row)
        if not cells or cells[0].startswith(("#", "//")):
            continue
        if len(cells) != len(table.columns):
            if not table.lines and not any(map(is_number, cells[1:])):
                continue  # a title
            raise InputError(f"{path}, line {line}: give a name and three coordinates.")
        table.lines.append(line)
        for column, cell in zip(table.columns.values(), cells, strict=True):
            column.append(cell)
    return table


def _filled(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _is_named_position(row: list[str]) -> bool:
    cells = _filled(row)
    return len(cells) == 4 and all(map(is_number, cells[1:]))


def _has_unknown_header(sheet: Sheet) -> bool:
    first = next((row for row in sheet.top() if len(_filled(row)) == 4), [""])
    return not first[0].startswith(("#", "//")) and not any(map(is_number, first))


def _read_elc(path: Path, notes: list[str]) -> tuple[Table, Floats]:
    """Read ASA's format: a unit, then the sections Positions and Labels."""
    text = read_text(path, notes)
    unit = re.search(r"^UnitPosition[ \t=]+(mm|cm|m)\b", text, re.MULTILINE)
    table = Table(path, [], {name: [] for name in POSITION}, " ")
    names = []
    section = ""
    for line, content in enumerate(text.split("\n"), start=1):
        words = content.rpartition(":")[2].split()
        if not words or content.startswith("#"):
            continue
        if words[0] in ("Positions", "Labels") or words[0].startswith(("Number", "HeadShape")):
            section = words[0]
        elif section == "Labels":
            names += words
        elif section == "Positions":
            table.lines.append(line)
            for axis, cell in zip(POSITION, [*words, "", ""], strict=False):
                table.columns[axis].append(cell)
    if not unit or not names or len(names) != len(table.lines):
        raise InputError(
            f"{path}: an .elc file needs UnitPosition, and as many Labels as Positions. "
            "Export it again."
        )
    table.columns["name"] = names
    positions = table.numbers(POSITION)
    refuse_huge(path, positions)
    return table, positions * _ELC_UNITS_MM[unit[1]]
