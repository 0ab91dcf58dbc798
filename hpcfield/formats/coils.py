"""Coils from every kind of file, told apart by their endings."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from hpcfield.coils.builtin import BUILTIN_ARRAYS, BUILTIN_COILS, BUILTIN_NAMES
from hpcfield.coils.coil import Coil, joined
from hpcfield.coils.flexible import FlexibleCoil, rigid
from hpcfield.coils.sampled import sampled_coil
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.assemblies import (
    MAX_COILS,
    Entry,
    entries_toml,
    entry_matrix,
    is_assembly,
    read_entries,
)
from hpcfield.formats.ccd import casing_file, read_casing, read_ccd, stated_max_didt
from hpcfield.formats.files import refuse_other_kind
from hpcfield.formats.memory import as_path
from hpcfield.formats.nifti import read_header, read_volume
from hpcfield.formats.tcd import read_tcd
from hpcfield.formats.wire_table import read_wire


def coil_files(source: str | Path) -> list[Path]:
    """Return every file that a coil is made from, and none for a built-in one."""
    path = as_path(source)
    if source in BUILTIN_NAMES:
        return []
    files = [path]
    if is_assembly(path):
        for entry in read_entries(path):
            files += coil_files(entry["file"])
    elif casing := casing_file(path):
        files.append(casing)
    return files


def read_coil(source: str | Path) -> Coil:
    """Read a built-in coil, a coil's file at its initial shape, or an assembly as one coil."""
    if source in BUILTIN_NAMES:
        return _builtin(source)
    if not is_assembly(source):
        return read_flexible(source).shaped()
    coils = []
    for number, entry in enumerate(read_entries(Path(source)), start=1):
        with errors_at(place := f"{source}, coil {number}"):
            flexible = read_flexible(entry["file"])
            coil = flexible.shaped(entry.get("deformations"), entry.get("currents"))
        coils.append(coil.moved(entry_matrix(entry, place)))
    return joined(Path(source).stem, coils)


def read_channels(source: str | Path) -> list[Coil]:
    """Return what each stimulator of each of an array's coils drives, at one ampere."""
    channels = []
    for number, entry in enumerate(_entries_of(source), start=1):
        with errors_at(place := f"{source}, coil {number}"):
            flexible = read_flexible(entry["file"])
            shapes = []
            for currents in np.eye(len(flexible.max_didt)).tolist():
                shapes.append(flexible.shaped(entry.get("deformations"), currents))
        matrix = entry_matrix(entry, place)
        channels += [shape.moved(matrix) for shape in shapes]
    return channels


def driven_toml(source: str | Path, currents: list[float]) -> bytes:
    """Return the assembly of an array with a current for each channel."""
    entries = _entries_of(source)
    left = iter(currents)
    for entry in entries:
        entry["currents"] = [next(left) for _ in read_flexible(entry["file"]).max_didt]
    return entries_toml(entries)


def _entries_of(source: str | Path) -> list[Entry]:
    """The tables of an assembly. Any other coil counts as an assembly of one."""
    return read_entries(Path(source)) if is_assembly(source) else [{"file": source}]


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
        coils = [read_wire(path)]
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
    with errors_at(path):
        if values.ndim == 5 and values.shape[3] > MAX_COILS:
            raise InputError(f"it has over {MAX_COILS} stimulators. A coil needs (X, Y, Z, 3).")
        max_didt = stated_max_didt(description)
        grids = np.moveaxis(values, 3, 0) if values.ndim == 5 else values[None]
        return [replace(sampled_coil(name, grid, affine), max_didt=max_didt) for grid in grids]


def assembly_toml(source: str, deformations: list[float]) -> bytes:
    """Return the assembly of one coil in one shape."""
    return entries_toml([{"file": source, "deformations": deformations}])


@cache
def _builtin(name: str) -> Coil:
    """A built-in coil, of which a process has one copy so that its table is made once."""
    return read_flexible(name).shaped()
