"""Assemblies: TOML files that list coils, each with its place, its shape and its currents."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.arrays import MM, Floats
from hpcfield.coils.builtin import BUILTIN_NAMES
from hpcfield.coils.poses import made_rigid
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.files import read_toml, refuse_unknown_keys
from hpcfield.formats.listing import listed_file

MAX_COILS = 256  # in one assembly, or in one image
_MOST_VALUE = 1e6  # of a deformation, a current or an entry of a matrix
_KEYS = ("file", "deformations", "currents", "matrix_mm")

Entry = dict[str, Any]  # one [[coils]] table


def is_assembly(source: str | Path) -> bool:
    """Tell from its name whether a coil's file is an assembly."""
    return str(source).lower().endswith(".toml")


def read_entries(path: Path) -> list[Entry]:
    """Read and check an assembly's tables. Their files are taken relative to its folder."""
    document = read_toml(path)
    entries = document.get("coils")
    if document.keys() != {"coils"} or not isinstance(entries, list) or not entries:
        raise InputError(f"{path}: a file of coils holds [[coils]] tables, and nothing else.")
    if len(entries) > MAX_COILS:
        raise InputError(f"{path}: {len(entries)} coils are over the limit of {MAX_COILS}.")
    for number, entry in enumerate(entries, start=1):
        with errors_at(f"{path}, coil {number}"):
            _check_entry(entry)
        if entry["file"] not in BUILTIN_NAMES:
            entry["file"] = str(listed_file(path, entry["file"]))
    return entries


def _check_entry(entry: Any) -> None:
    if isinstance(entry, dict):
        refuse_unknown_keys(entry, _KEYS)
    if (
        not isinstance(entry, dict)
        or not isinstance(entry.get("file"), str)
        or is_assembly(entry["file"])
    ):
        raise InputError('give one coil\'s file or name, as in file = "coil.ccd".')
    for key in entry.keys() - {"file"}:
        try:
            values = np.array(entry[key], float)
        except (ValueError, TypeError):
            values = np.array(np.nan)
        if key == "matrix_mm":
            fits = values.shape in ((3, 4), (4, 4))
            wanted = "three or four rows of four numbers"
        else:
            fits = values.ndim == 1
            wanted = "a list of numbers"
        if not (fits and (np.abs(values) < _MOST_VALUE).all()):
            raise InputError(f"{key} must be {wanted}.")


def entry_matrix(entry: Entry, place: str) -> Floats:
    """Return the rigid map, (4, 4) in m, from a coil's frame to that of its assembly."""
    matrix = np.eye(4)
    matrix[:3] = np.array(entry.get("matrix_mm", matrix))[:3] * [1, 1, 1, MM]
    return made_rigid(matrix[None], [place])[0]


def entries_toml(entries: list[Entry]) -> bytes:
    """Return the content of an assembly's file."""
    lines = []
    for entry in entries:
        lines.append("[[coils]]\n")
        for key, value in entry.items():
            lines.append(f"{key} = {json.dumps(value, ensure_ascii=False, default=str)}\n")
    return "".join(lines).encode()
