"""Sites on the scalp as tables give them: by name, by proportions or by position."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from hpcfield.anatomy.coordinates import BEYOND, ScalpSystem
from hpcfield.anatomy.electrodes import ten_ten
from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError, suggest
from hpcfield.formats.caps import read_cap
from hpcfield.formats.points import POSITION
from hpcfield.formats.table import Table

ELECTRODE = "electrode"
_PROPORTIONS = ("nasion_inion", "left_right")
SITE = (ELECTRODE, *POSITION, *_PROPORTIONS)


@dataclass(frozen=True)
class SiteFinder:
    cap: Path | None = None
    measure: Callable[[], ScalpSystem] | None = None  # called only if a table needs it

    def system(self, place: str) -> ScalpSystem:
        if self._system is None:
            raise InputError(f"{place}: this is measured on a head. Name the head too.")
        return self._system

    @cached_property
    def _system(self) -> ScalpSystem | None:
        return self.measure() if self.measure else None

    def sites(self, table: Table, places: list[str]) -> Floats:
        """Each row's electrode, or else its proportions, or else its coordinates."""
        blank, points = [""] * len(places), np.empty((len(places), 3))
        names = table.columns.get(ELECTRODE, blank)
        named = np.array([bool(name) for name in names])
        shares = ~named & [bool(cell) for cell in table.columns.get(_PROPORTIONS[0], blank)]
        if len(rows := np.flatnonzero(~named & ~shares)):
            points[rows] = table.only(rows.tolist()).numbers(POSITION) * MM
        if len(rows := np.flatnonzero(shares)):
            given = table.only(rows.tolist()).numbers(_PROPORTIONS)
            for row in rows[(np.abs(given - 0.5) > [0.5 + BEYOND, 0.5]).any(axis=1)]:
                raise InputError(
                    f"{places[row]}: nasion_inion and left_right are shares from 0 to 1. Divide "
                    "per cent by 100."
                )
            points[rows] = self.system(places[rows[0]]).sites(given)
        if len(rows := np.flatnonzero(named)):
            points[rows] = self.named([names[row] for row in rows], [places[row] for row in rows])
        return points

    def named(self, names: list[str], places: list[str]) -> Floats:
        """Electrodes of the cap, or else of the 10-10 system."""
        known = read_cap(self.cap) if self.cap else {}
        if self.measure and not {name.casefold() for name in names} <= known.keys():
            known = ten_ten(self.system(places[0])) | known
        for name, place in zip(names, places, strict=True):
            if name.casefold() not in known:
                remedy = suggest(name, known) if known else "Give the head, or its cap."
                raise InputError(f"{place}: there is no electrode '{name}'. {remedy}")
        return np.array([known[name.casefold()] for name in names])
