"""Poses as any navigator gives them, and what their readers share."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from hpcfield.arrays import A_PER_US, MM, Floats
from hpcfield.errors import InputError
from hpcfield.formats.files import read_text, refuse_over

MNI_FRAME = "MNI"
MAX_ENTRY = 5000  # of a matrix, whose largest entries are millimetres
MAX_DIDT = 10_000  # A/µs; stimulators reach about 200
GIVEN_ONE = "have no dI/dt, and are given 1 A/µs."  # how the warning about such pulses ends
MAX_XML_BYTES = 128 * 2**20

_ROUNDING = 5e-3


@dataclass(frozen=True)
class Logged:
    """What a file says of a pose besides its matrix and its dI/dt."""

    has_didt: bool = False  # and not only the default of 1 A/µs
    percent: float = np.nan  # of the stimulator's output
    aim: str | None = None  # the name of the planned target
    is_marker: bool = False  # a stored pose of the coil, at which no pulse was given
    meps: Mapping[int, float] = field(default_factory=dict)  # in µV, by EMG channel
    mep_problem: str | None = None  # why its cell is unreadable, for those who need it


@dataclass(eq=False)
class Recording:
    """Unchecked poses. `axes` turns the vendor's columns into the coil's."""

    path: Path
    axes: Floats  # (3, 3)
    names: list[str] = field(default_factory=list)
    places: list[str] = field(default_factory=list)
    matrices: list[Floats] = field(default_factory=list)  # (4, 4), m; NaN if untracked
    didt: list[float] = field(default_factory=list)  # A/s
    notes: list[str] = field(default_factory=list)
    planned: list[bool] = field(default_factory=list)  # a target, not a delivered pulse
    logs: list[Logged] = field(default_factory=list)
    frame: str | None = None  # MNI_FRAME or one of Brainsight's; None for that of the head

    def add(
        self,
        name: str,
        place: str,
        cells: Sequence[object] | None,
        didt: float = A_PER_US,
        *,
        planned: bool = False,
        logged: Logged | None = None,
    ) -> None:
        """Add a pose from the vendor's three or four rows in mm, or None for an untracked one."""
        name = name.strip() or f"pose{len(self.names) + 1}"
        name = name.encode(errors="replace").decode()  # JSON allows half a character
        where = f"{self.path}, {place} ('{name}')"
        matrix = np.full((4, 4), np.nan)
        if cells is not None:
            rows = _matrix_rows(where, cells)
            matrix = np.eye(4)
            matrix[:3, :3] = rows[:3, :3] @ self.axes
            matrix[:3, 3] = rows[:3, 3] * MM
        if not abs(didt) <= MAX_DIDT * A_PER_US:
            raise InputError(f"{where}: its dI/dt is over {MAX_DIDT:,} A/µs. Check its unit.")
        self.names.append(name)
        self.places.append(where)
        self.matrices.append(matrix)
        self.didt.append(didt)
        self.planned.append(planned)
        self.logs.append(logged or Logged(has_didt=didt != A_PER_US))


def positive_number(text: str | None) -> float:
    """Return the number in a navigator's cell, or NaN unless it is positive and finite."""
    try:
        value = float((text or "").replace(",", "."))
    except ValueError:
        return np.nan
    return value if 0 < value < np.inf else np.nan


def amplitudes(texts: Mapping[int, str | None]) -> dict[int, float]:
    """Return the MEPs in a navigator's cells by channel, without those that are missing."""
    found = {}
    for channel, text in texts.items():
        with suppress(ValueError):
            value = float((text or "").replace(",", "."))
            if 0 <= value < np.inf:
                found[channel] = value
    return found


def _matrix_rows(where: str, cells: Sequence[object]) -> Floats:
    try:
        rows = np.array([float(str(cell)) for cell in cells]).reshape(-1, 4)
    except ValueError:
        rows = np.empty((0, 4))
    if len(rows) not in (3, 4) or not np.isfinite(rows).all():
        raise InputError(f"{where}: its matrix lacks a number. Export the file again.")
    check_matrices(rows[None], [where])
    return rows


def check_matrices(rows_mm: Floats, places: Sequence[str]) -> None:
    """Refuse matrices, (n, 3, 4) or (n, 4, 4) in mm, that are transposed or out of all scale."""
    largest = np.abs(rows_mm).max(axis=(1, 2))
    if (largest > MAX_ENTRY).any():
        row = int(np.argmax(largest > MAX_ENTRY))
        raise InputError(
            f"{places[row]}: its matrix holds {largest[row]:.6g}, which no pose does. Give "
            "millimetres, and check that no decimal point was lost."
        )
    if rows_mm.shape[1] == 3:
        return
    is_wrong = (np.abs(rows_mm[:, 3] - [0, 0, 0, 1]) > _ROUNDING).any(axis=1)
    if is_wrong.any():
        row = int(is_wrong.argmax())
        last_row = ", ".join(f"{value:g}" for value in rows_mm[row, 3])
        raise InputError(
            f"{places[row]}: the last row of the matrix is {last_row}, not 0, 0, 0, 1. If that is "
            "the coil's origin, the matrix was written column by column: transpose it."
        )


def vendor_rows(matrix: Floats, axes: Floats) -> Floats:
    """Return the top three rows, in mm, that a vendor with these axes writes for a pose."""
    return np.column_stack([matrix[:3, :3] @ axes.T, matrix[:3, 3] / MM])


def read_xml(path: Path, notes: list[str] | None = None) -> Element:
    """Return the root of an XML file. Entities are refused."""
    refuse_over(path, MAX_XML_BYTES, "XML")
    text = read_text(path, notes, wanted="a navigator's XML")
    try:
        return ElementTree.fromstring(text.lstrip())
    except (ElementTree.ParseError, DefusedXmlException) as error:
        raise InputError(
            f"{path}: this is not plain, whole XML ({error}). Export it again."
        ) from None
