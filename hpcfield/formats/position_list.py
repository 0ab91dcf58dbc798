"""SimNIBS's lists of positions, whose rows start with a type and usually have no header."""

from hpcfield.errors import InputError
from hpcfield.formats.columns import column_key
from hpcfield.formats.rows import Sheet, best_sheet
from hpcfield.formats.table import Table, is_number

POSITION = ("x_mm", "y_mm", "z_mm")
Z_AXIS = ("z_axis_x", "z_axis_y", "z_axis_z")
Y_AXIS = ("y_axis_x", "y_axis_y", "y_axis_z")
COIL_POSITION = "coilpos"

TYPES = ("electrode", "referenceelectrode", "reference", "fiducial", "generic", COIL_POSITION)
# Where a row has its name: after the position, an electrode's orientation, or a coil's distance.
_NAME = 4
_NAME_AFTER_ORIENTATION = 7
_NAME_OF_COIL = 11


def position_list(candidates: list[Sheet]) -> Table | None:
    """Return the rows of such a list, or None if the file is not one.

    The columns are `type`, in lower case, `name`, the position and a coil's two axes. A row of a
    type that SimNIBS does not know is kept, if it has a position.
    """
    sheet = best_sheet(candidates, lambda each: sum(map(_is_typed_position, each.top())))
    if sheet is None:
        return None
    numbers = (*POSITION, *Z_AXIS, *Y_AXIS)
    columns: dict[str, list[str]] = {name: [] for name in ("type", "name", *numbers)}
    table = Table(sheet.path, [], columns, sheet.delimiter)
    for line, row in sheet.rows():
        cells = [cell.strip() for cell in row] + [""] * (_NAME_OF_COIL + 1)
        kind = column_key(cells[0])
        has_numbers = any(map(is_number, cells[1:4]))
        if cells[0].startswith("#"):
            continue
        if not table.lines and not _is_position(cells):
            _check_header(f"{sheet.path}, line {line}", cells)
        elif has_numbers or kind in TYPES:
            table.lines.append(line)
            columns["type"].append(kind)
            columns["name"].append(_name(kind, cells))
            for index, name in enumerate(numbers, start=1):
                columns[name].append(cells[index])
    return table if table.lines else None


def _is_typed_position(cells: list[str]) -> bool:
    return len(cells) > 2 and column_key(cells[0]) in TYPES and any(map(is_number, cells[1:4]))


def _is_position(cells: list[str]) -> bool:
    return _is_typed_position(cells) or all(map(is_number, cells[1:4]))


def _name(kind: str, cells: list[str]) -> str:
    if kind == COIL_POSITION:
        return cells[_NAME_OF_COIL]
    if all(map(is_number, cells[_NAME:_NAME_AFTER_ORIENTATION])):
        return cells[_NAME_AFTER_ORIENTATION]
    return cells[_NAME]


def _check_header(place: str, cells: list[str]) -> None:
    """Refuse a header that shows the columns to be in another order than SimNIBS's."""
    keys = [column_key(cell) for cell in cells]
    if keys[0] != "type":
        return
    expected: dict[str, tuple[int, ...]] = {"name": (_NAME, _NAME_AFTER_ORIENTATION, _NAME_OF_COIL)}
    for index, axis in enumerate("xyz", start=1):
        expected[axis] = (index,)
        expected[f"{axis}mm"] = (index,)
    for key, places in expected.items():
        if key in keys and keys.index(key) not in places:
            raise InputError(
                f"{place}: the columns are not in SimNIBS's order of type, x, y, z and name. "
                f"Call them name, {', '.join(POSITION)} in the header."
            )
