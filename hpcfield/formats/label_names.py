"""The names of a volume atlas's labels, from a table beside it."""

from collections.abc import Sequence
from pathlib import Path

from hpcfield.anatomy.parcels import network_of
from hpcfield.anatomy.tissues import whole_number
from hpcfield.errors import InputError, suggest
from hpcfield.formats.table import read_table

_ALIASES = {"id": "index", "label": "name"}


def label_numbers(atlas: Path, labels: Sequence[int | str]) -> tuple[int, ...]:
    """Turn the names among some labels into numbers.

    As in BIDS, the table has the atlas's name with the ending .tsv, and the columns index and name.
    """
    names = [label for label in labels if isinstance(label, str)]
    numbers = [label for label in labels if isinstance(label, int)]
    if not names:
        return tuple(numbers)
    path = _table_of(atlas)
    if not path.is_file():
        raise InputError(
            f"{atlas}: a volume does not name its labels. Give '{names[0]}' as a number, or put "
            f"the table {path.name}, with the columns index and name, beside it."
        )
    by_name: dict[str, list[int]] = {}
    for number, name in _read_names(path):
        for key in {name.lower(), network_of(name).lower()}:
            by_name.setdefault(key, []).append(number)
    for name in names:
        if name.lower() not in by_name:
            raise InputError(f"{path}: it has no label '{name}'. {suggest(name, by_name)}")
        numbers += by_name[name.lower()]
    return tuple(numbers)


def label_names(atlas: Path) -> dict[int, str]:
    """Return an atlas's names by number from the .tsv table beside it, if it has one."""
    path = _table_of(atlas)
    return dict(_read_names(path)) if path.is_file() else {}


def _table_of(atlas: Path) -> Path:
    return atlas.with_name(atlas.name.removesuffix(".gz")).with_suffix(".tsv")


def _read_names(path: Path) -> list[tuple[int, str]]:
    table = read_table(path, ("index", "name"), aliases=_ALIASES)
    table.require(("index", "name"))
    names = []
    for row, name in enumerate(table.columns["name"]):
        number = whole_number(table.columns["index"][row])
        if number is None:
            raise InputError(f"{table.place(row)}: the index is not a whole number. Correct it.")
        names.append((number, name.strip()))
    return names
