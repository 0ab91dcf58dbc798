"""Excel workbooks as tab-separated text, so that they pass through the reader of tables."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcfield.errors import InputError
from hpcfield.formats.files import opened, raise_if_disk_failed

MAX_UNPACKED_BYTES = 64 * 2**20
MAX_CELLS = 2_000_000  # of all sheets, with the empty ones between the others

_ROW_COST = 4  # an empty row takes about as long to read as this many cells
_ZERO_PADDED = re.compile("0{2,20}")  # the number format that shows 7 as 007


def read_sheets(path: Path) -> dict[str, str]:
    """Return the visible sheets by title. Each line of a text is the sheet's row of that number."""
    with opened(path) as stream, warnings.catch_warnings(action="ignore"):
        try:
            with zipfile.ZipFile(stream) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked > MAX_UNPACKED_BYTES:
                raise _too_large(path)
            return _sheets(path, stream)
        except InputError:
            raise
        except Exception as error:  # openpyxl raises errors of every type for a damaged file
            raise_if_disk_failed(error)
            raise InputError(
                f"{path}: this is not a whole Excel workbook. Save the table again, as .xlsx "
                "or as CSV."
            ) from None


def _sheets(path: Path, stream: io.IOBase) -> dict[str, str]:
    import openpyxl  # slow to import

    # openpyxl gives either the formulas or their stored results.
    results = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
    formulas = openpyxl.load_workbook(stream, read_only=True, keep_links=False)
    texts = {}
    cells_read = 0
    for sheet, typed in zip(results.worksheets, formulas.worksheets, strict=True):
        if sheet.sheet_state != "visible":
            continue
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        for row, typed_row in zip(_rows(sheet), _rows(typed), strict=True):
            cells_read += max(len(row), _ROW_COST)
            if cells_read > MAX_CELLS:
                raise _too_large(path)
            writer.writerow(map(_cell_text, row, typed_row))
        texts[str(sheet.title)] = text.getvalue()
    return texts


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # Some programs state a size that would cut the table short.
    return sheet.iter_rows()


def _cell_text(cell: Any, typed: Any) -> str:
    value = cell.value
    if value is None:
        # A formula that was never computed must not pass for an empty cell, which has a default.
        is_uncomputed = typed.data_type == "f" and cell.data_type != "str"
        return "=(a formula without its result)" if is_uncomputed else ""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, int) and _ZERO_PADDED.fullmatch(cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return re.sub(r"[\r\n]+", " ", str(value))


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path}: the workbook is over the limit of {MAX_CELLS:,} cells or "
        f"{MAX_UNPACKED_BYTES >> 20} MiB unpacked. Save the table as CSV."
    )
