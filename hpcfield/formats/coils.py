"""Coils from every kind of file, told apart by their endings."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.arrays import MM, Floats
from hpcfield.coils.builtin import BUILTIN_ARRAYS, BUILTIN_COILS, BUILTIN_NAMES, wire
from hpcfield.coils.coil import MAX_ELEMENTS, Coil, joined
from hpcfield.coils.flexible import FlexibleCoil, rigid
from hpcfield.coils.poses import made_rigid
from hpcfield.coils.sampled import sampled_coil
from hpcfield.errors import InputError, located
from hpcfield.formats.ccd import casing_file, read_casing, read_ccd, stated_max_didt
from hpcfield.formats.files import read_toml, refuse_other_kind, refuse_unknown_keys
from hpcfield.formats.listing import listed_file
from hpcfield.formats.memory import as_path
from hpcfield.formats.nifti import read_header, read_volume
from hpcfield.formats.points import POSITION
from hpcfield.formats.table import Table, read_table
from hpcfield.formats.tcd import read_tcd

MAX_COILS = 256  # in one assembly, or in one image
_MOST_VALUE = 1e6  # of a deformation, a current or an entry of a matrix
_KEYS = ("file", "deformations", "currents", "matrix_mm")


def coil_files(source: str | Path) -> list[Path]:
    """Every file that a coil is made from."""
    path = as_path(source)
    if source in BUILTIN_NAMES:
        return []
    if path.suffix.lower() == ".toml":
        return [path, *(file for entry in _entries(path) for file in coil_files(entry["file"]))]
    return [path, *filter(None, [casing_file(path)])]


def read_coil(source: str | Path) -> Coil:
    """A built-in coil, or that of a file, at its initial shape."""
    if source in BUILTIN_NAMES:
        return _builtin(source)
    if not str(source).lower().endswith(".toml"):
        return read_flexible(source).shaped()
    coils = []
    for number, entry in enumerate(_entries(Path(source)), start=1):
        with located(place := f"{source}, coil {number}"):
            coil = read_flexible(entry["file"]).shaped(
                entry.get("deformations"), entry.get("currents")
            )
        coils.append(coil.moved(_matrix_of(entry, place)))
    return joined(Path(source).stem, coils)


def read_channels(source: str | Path) -> list[Coil]:
    """Return what each stimulator of each of an array's coils drives, at one ampere."""
    channels = []
    for number, entry in enumerate(_entries_of(source), start=1):
        with located(place := f"{source}, coil {number}"):
            flexible = read_flexible(entry["file"])
            for currents in np.eye(len(flexible.max_didt)).tolist():
                channel = flexible.shaped(entry.get("deformations"), currents)
                channels.append(channel.moved(_matrix_of(entry, place)))
    return channels


def driven_toml(source: str | Path, currents: list[float]) -> bytes:
    """Return the assembly of an array with a current for each channel."""
    entries = _entries_of(source)
    left = iter(currents)
    for entry in entries:
        entry["currents"] = [next(left) for _ in read_flexible(entry["file"]).max_didt]
    return _toml(entries)


def _entries_of(source: str | Path) -> list[dict[str, Any]]:
    return _entries(Path(source)) if str(source).lower().endswith(".toml") else [{"file": source}]


def _matrix_of(entry: dict[str, Any], place: str) -> Floats:
    matrix = np.eye(4)
    matrix[:3] = np.array(entry.get("matrix_mm", matrix))[:3] * [1, 1, 1, MM]
    return made_rigid(matrix[None], [place])[0]


def read_flexible(source: str | Path) -> FlexibleCoil:
    """Read one coil, built in or from a file, with the deformations that it allows."""
    path = as_path(source)
    name = path.name.lower()
    if source in BUILTIN_COILS:
        return rigid(BUILTIN_COILS[str(source)]())
    if source in BUILTIN_ARRAYS:
        return rigid(*BUILTIN_ARRAYS[str(source)]())
    if name.endswith(".tcd"):
        return read_tcd(path)
    if name.endswith(".ccd"):
        coils = [read_ccd(path)]
    elif name.endswith((".nii", ".nii.gz")):
        coils = _read_sampled(path)
    elif name.endswith((".csv", ".tsv")):
        coils = [_read_wire(path)]
    else:
        if path.is_file():
            refuse_other_kind(path, "a coil as .ccd, .tcd, .nii.gz or .csv")
        raise InputError(
            f"{path}: this is no single coil. Give a .ccd, .tcd, .nii.gz or .csv file."
        )
    return replace(rigid(*coils), casing=read_casing(path))


def _read_sampled(path: Path) -> list[Coil]:
    """One coil for each stimulator."""
    values, affine = read_volume(path)
    if values.ndim == 4:
        values = values[:, :, :, None]
    description = read_header(path).fields["descrip"].tobytes().decode("latin-1")
    name = path.name.partition(".")[0]
    with located(path):
        if values.ndim == 5 and values.shape[3] > MAX_COILS:
            raise InputError(f"it has over {MAX_COILS} stimulators. A coil needs (X, Y, Z, 3).")
        max_didt = stated_max_didt(description)
        grids = np.moveaxis(values, 3, 0) if values.ndim == 5 else values[None]
        return [replace(sampled_coil(name, grid, affine), max_didt=max_didt) for grid in grids]


def _read_wire(path: Path) -> Coil:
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


def _entries(path: Path) -> list[dict[str, Any]]:
    """The [[coils]] tables of an assembly, with their files made absolute."""
    document = read_toml(path)
    entries = document.get("coils")
    if document.keys() != {"coils"} or not isinstance(entries, list) or not entries:
        raise InputError(f"{path}: a file of coils holds [[coils]] tables, and nothing else.")
    if len(entries) > MAX_COILS:
        raise InputError(f"{path}: {len(entries)} coils are over the limit of {MAX_COILS}.")
    for number, entry in enumerate(entries, start=1):
        with located(f"{path}, coil {number}"):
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
        or entry["file"].lower().endswith(".toml")
    ):
        raise InputError('give one coil\'s file or name, as in file = "coil.ccd".')
    for key in entry.keys() - {"file"}:
        try:
            values = np.array(entry[key], float)
        except (ValueError, TypeError):
            values = np.array(np.nan)
        fits = values.shape in ((3, 4), (4, 4)) if key == "matrix_mm" else values.ndim == 1
        if not (fits and (np.abs(values) < _MOST_VALUE).all()):
            wanted = (
                "three or four rows of four numbers" if key == "matrix_mm" else "a list of numbers"
            )
            raise InputError(f"{key} must be {wanted}.")


def assembly_toml(source: str, deformations: list[float]) -> bytes:
    """Return the assembly of one coil in one shape."""
    return _toml([{"file": source, "deformations": deformations}])


def _toml(entries: list[dict[str, Any]]) -> bytes:
    lines = []
    for entry in entries:
        lines.append("[[coils]]\n")
        for key, value in entry.items():
            lines.append(f"{key} = {json.dumps(value, ensure_ascii=False, default=str)}\n")
    return "".join(lines).encode()


@cache
def _builtin(name: str) -> Coil:
    """One for the process, so that its table is made once."""
    return read_flexible(name).shaped()
