"""Cells as SWC or as lists of compartments, and streamlines."""

import warnings
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from hpcfield.analysis.quasipotentials import ROOT, Fibres
from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError
from hpcfield.formats.files import opened, raise_if_disk_failed, read_text, refuse_over

MAX_COMPARTMENTS = 2_000_000
MICROMETRE = 1e-6

_MAX_BYTES = 128 * 2**20
_STREAMLINE_ENDINGS = (".tck", ".trk")
_CELL_SPAN = (10 * MICROMETRE, 150 * MM)
_SAME_PLACE = 0.01 * MICROMETRE


def are_streamlines(path: Path) -> bool:
    """Tell whether a file holds streamlines, which lie in the head's frame already."""
    return path.suffix.lower() in _STREAMLINE_ENDINGS


def read_fibres(path: Path) -> Fibres:
    """Read a cell in its own frame, or streamlines."""
    refuse_over(path, _MAX_BYTES, "a cell or streamlines")
    if are_streamlines(path):
        return _read_streamlines(path)
    lines, rows = _rows_of_numbers(path)
    fibres = _from_swc(path, lines, rows) if rows.shape[1] == 7 else _from_pairs(path, lines, rows)
    roots = np.flatnonzero(fibres.parents == ROOT)
    if len(roots) > 1:
        raise InputError(
            f"{path}, line {lines[roots[1]]}: this is a second root, so the cell is in pieces. "
            "Join it to its parent."
        )
    if fibres.roots() is None:
        raise InputError(f"{path}: its parents form a loop. Give a tree with one root.")
    span = np.ptp(fibres.positions, axis=0).max()
    if not _CELL_SPAN[0] <= span <= _CELL_SPAN[1]:
        raise InputError(f"{path}: the cell spans {span / MICROMETRE:.3g} µm. Give it in µm.")
    return fibres


def _rows_of_numbers(path: Path) -> tuple[list[int], Floats]:
    lines = []
    rows: list[list[float]] = []
    for line, text in enumerate(read_text(path, wanted="a cell as SWC").split("\n"), start=1):
        text = text.partition("#")[0]
        words = text.split() if len(text.split()) > 1 and ", " not in text else text.split(",")
        if not text.strip():
            continue
        try:
            row = [float(word) for word in words]
        except ValueError:
            row = []
        fits = len(row) == len(rows[0]) if rows else len(row) in (6, 7)
        if not (fits and all(abs(value) < 1e12 for value in row)):
            raise InputError(
                f"{path}, line {line}: a cell has seven numbers a line as SWC, or six as a list of "
                "compartments and their parents. Write them with decimal points, and start any "
                "other line with #."
            )
        lines.append(line)
        rows.append(row)
    _check_count(path, len(rows))
    return lines, np.array(rows)


def _check_count(path: Path, count: int) -> None:
    if not 2 <= count <= MAX_COMPARTMENTS:
        raise InputError(f"{path}: it has {count:,} points. Give 2 to {MAX_COMPARTMENTS:,}.")


def _from_swc(path: Path, lines: list[int], rows: Floats) -> Fibres:
    by_number: dict[float, int] = {}
    for row, number in enumerate(rows[:, 0].tolist()):
        if by_number.setdefault(number, row) != row or not number.is_integer():
            raise InputError(
                f"{path}, line {lines[row]}: {number:g} stands twice, or is no whole number. Give "
                "each sample a number of its own."
            )
    parents = []
    for line, parent in zip(lines, rows[:, 6].tolist(), strict=True):
        if parent > 0 and parent not in by_number:
            raise InputError(
                f"{path}, line {line}: no sample is number {parent:g}. Add that parent."
            )
        parents.append(by_number.get(parent, ROOT) if parent >= 0 else ROOT)
    return Fibres(rows[:, 2:5] * MICROMETRE, np.array(parents), rows[:, 0].astype(int))


def _from_pairs(path: Path, lines: list[int], rows: Floats) -> Fibres:
    """Read each compartment's position and its parent's. The first row is the root."""
    positions = rows[:, :3] * MICROMETRE
    distinct, first = np.unique(positions, axis=0, return_index=True)
    distances, nearest = KDTree(distinct).query(rows[1:, 3:] * MICROMETRE)
    orphans = np.flatnonzero(distances > _SAME_PLACE)
    if len(orphans):
        raise InputError(
            f"{path}, line {lines[orphans[0] + 1]}: no compartment lies where this one's parent "
            "does. Start with the root, and write both positions with the same digits."
        )
    return Fibres(positions, np.r_[ROOT, first[nearest]], np.arange(1, len(rows) + 1))


def _read_streamlines(path: Path) -> Fibres:
    from nibabel import streamlines  # slow to import

    reader = streamlines.TckFile if path.suffix.lower() == ".tck" else streamlines.TrkFile
    with opened(path) as stream, warnings.catch_warnings(action="error"):
        try:
            tracts = [each for each in reader.load(stream).streamlines if len(each)]
        except Exception as error:  # nibabel raises many kinds, and warns where it guesses a frame
            raise_if_disk_failed(error)
            raise InputError(
                f"{path}: these are not whole streamlines in a known frame ({str(error)[:100]}). "
                "Save them again as .tck."
            ) from None
    lengths = [len(each) for each in tracts]
    _check_count(path, sum(lengths))
    with np.errstate(invalid="ignore"):
        positions = np.concatenate(tracts).astype(np.float64) * MM
    if not (np.abs(positions) < 1).all():
        raise InputError(f"{path}: some points are not finite, or over 1 m away. Give them in mm.")
    parents = np.arange(len(positions)) - 1
    parents[np.cumsum(lengths) - lengths] = ROOT
    return Fibres(positions, parents, np.arange(1, len(positions) + 1))
