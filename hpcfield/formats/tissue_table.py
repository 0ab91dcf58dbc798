"""Tables from the labels of a segmentation to tissues."""

import re
from pathlib import Path

from hpcfield.anatomy.tissues import tags_by_label
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.files import file_kind, read_text
from hpcfield.formats.table import read_table

# The columns of labels and of tissues: hpcfield's own, BIDS's, and their mixtures.
_COLUMNS = (
    ("label", "tissue"),
    ("index", "tissue"),
    ("index", "name"),
    ("label", "name"),
    ("index", "label"),
)
_COLOURS = 4  # red, green, blue and transparency
_WHOLE = re.compile(r"[0-9]{1,9}")

_Row = tuple[str, str, str]  # its place, its label and its tissue


def read_tissue_table(path: Path) -> dict[int, int]:
    """Read the tag of each label, from a table, a BIDS dseg.tsv or a look-up table of colours."""
    found: dict[int, int] = {}
    for place, label, tissue in _look_up_rows(path) or _table_rows(path):
        with errors_at(place):
            ((number, tag),) = tags_by_label({label: tissue}).items()
            if found.setdefault(number, tag) != tag:
                raise InputError(f"label {number} stands twice. Remove one of them.")
    return found


def _look_up_rows(path: Path) -> list[_Row]:
    """The rows of a look-up table as FreeSurfer and SimNIBS write it; none for other files."""
    if file_kind(path):
        return []
    rows = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        words = line.partition("#")[0].split()
        if not words:
            continue
        numbers = [words[0], *words[-_COLOURS:]]
        if len(words) < 2 + _COLOURS or not all(map(_WHOLE.fullmatch, numbers)):
            return []
        rows.append((f"{path}, line {number}", words[0], " ".join(words[1:-_COLOURS])))
    return rows


def _table_rows(path: Path) -> list[_Row]:
    errors = []
    for columns in _COLUMNS:
        try:
            table = read_table(path, columns)
            table.require(columns)
        except InputError as error:
            errors.append(error)
            continue
        cells = zip(*(table.columns[name] for name in columns), strict=True)
        return [(table.place(row), label, tissue) for row, (label, tissue) in enumerate(cells)]
    raise errors[0]
