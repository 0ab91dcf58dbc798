"""Poses as any navigator gives them, and what their readers share."""

from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from hpcfield.arrays import A_PER_US, MM, Floats
from hpcfield.errors import InputError
from hpcfield.formats.files import read_text


@dataclass(eq=False)
class Recording:
    """Unchecked poses in RAS. `axes` turns the vendor's columns into the coil's."""

    path: Path
    axes: Floats  # (3, 3)
    names: list[str] = field(default_factory=list)
    places: list[str] = field(default_factory=list)
    matrices: list[Floats] = field(default_factory=list)  # (4, 4), m; NaN if untracked
    didt: list[float] = field(default_factory=list)  # A/s
    notes: list[str] = field(default_factory=list)

    def add(
        self, name: str, place: str, cells: list[object] | None, didt: float = A_PER_US
    ) -> None:
        """Add a pose from the vendor's top three rows in mm, or None for an untracked one."""
        name = name.strip() or f"pose{len(self.names) + 1}"
        where, matrix = f"{self.path}, {place} ('{name}')", np.full((4, 4), np.nan)
        if cells is not None:
            try:
                rows = np.array([float(str(cell)) for cell in cells]).reshape(3, 4)
            except ValueError:
                rows = matrix
            if not np.isfinite(rows).all():
                raise InputError(f"{where}: its matrix lacks a number. Export the file again.")
            matrix = np.vstack(
                [np.column_stack([rows[:, :3] @ self.axes, rows[:, 3] * MM]), [0, 0, 0, 1]]
            )
        self.names.append(name)
        self.places.append(where)
        self.matrices.append(matrix)
        self.didt.append(didt)


def vendor_rows(matrix: Floats, axes: Floats) -> Floats:
    """The top three rows, in mm, that a vendor with these axes writes for a pose."""
    return np.column_stack([matrix[:3, :3] @ axes.T, matrix[:3, 3] / MM])


def read_xml(path: Path) -> Element:
    try:
        return ElementTree.fromstring(read_text(path).lstrip())
    except (ElementTree.ParseError, DefusedXmlException) as error:
        raise InputError(
            f"{path}: this is not plain, whole XML ({error}). Export it again."
        ) from None
