"""Sites on the scalp as tables give them: by name, by proportions or by position."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from hpcfield.anatomy.coordinates import BEYOND, ScalpSystem
from hpcfield.anatomy.electrodes import ten_ten
from hpcfield.anatomy.registration import MniMap
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats, unit
from hpcfield.coils.poses import applied
from hpcfield.errors import InputError, suggest
from hpcfield.formats.caps import Cap, load_cap
from hpcfield.formats.points import POSITION, refuse_huge
from hpcfield.formats.table import Table

ELECTRODE = "electrode"
PROPORTIONS = ("nasion_inion", "left_right")
SITE = (ELECTRODE, *POSITION, *PROPORTIONS)
MAX_OFFSET = 40 * MM  # from a given position to the scalp; a cortical target is within it

_LEAST_SINE = 0.05  # of the angle between the handle's direction and the scalp's normal


@dataclass(frozen=True)
class SiteFinder:
    """What a file of poses may need to know of a head. Each function is called only if needed."""

    cap: Path | None = None
    measure: Callable[[], ScalpSystem] | None = None
    scalp: Callable[[], Scalp] | None = None
    mni: Callable[[], MniMap] | None = None
    t1: Path | None = None  # for those of Brainsight's coordinate systems that refer to it

    def system(self, place: str) -> ScalpSystem:
        """Return the head's scalp coordinates, which the row at `place` needs."""
        if self._system is None:
            raise InputError(f"{place}: this is measured on a head. Name the head too.")
        return self._system

    @cached_property
    def _system(self) -> ScalpSystem | None:
        return self.measure() if self.measure else None

    @cached_property
    def _cap(self) -> Cap:
        return load_cap(self.cap, self.t1) if self.cap else Cap({}, {})

    @cached_property
    def _scalp(self) -> Scalp | None:
        return self.scalp() if self.scalp else None

    def head_scalp(self, place: str) -> Scalp:
        """Return the head's scalp, which the row at `place` needs."""
        return self._scalp or self.system(place).scalp

    def used_cap(self) -> Cap | None:
        """Return the cap, if any site so far has rested on its electrodes or its landmarks."""
        is_used = self.cap and vars(self).keys() & {"_cap", "_system"}
        return self._cap if is_used else None

    def sites(self, table: Table, places: list[str]) -> Floats:
        """Return each row's electrode, or else its proportions, or else its coordinates."""
        blank = [""] * len(places)
        points = np.empty((len(places), 3))
        names = table.columns.get(ELECTRODE, blank)
        named = np.array([bool(name) for name in names])
        shares = ~named & [bool(cell) for cell in table.columns.get(PROPORTIONS[0], blank)]
        if len(rows := np.flatnonzero(~named & ~shares)):
            given = table.only(rows.tolist()).numbers(POSITION)
            refuse_huge(table.path, given)
            points[rows] = given * MM
        if len(rows := np.flatnonzero(shares)):
            given = table.only(rows.tolist()).numbers(PROPORTIONS)
            beyond = rows[(np.abs(given - 0.5) > [0.5 + BEYOND, 0.5]).any(axis=1)]
            if len(beyond):
                raise InputError(
                    f"{places[beyond[0]]}: nasion_inion and left_right are shares from 0 to 1. "
                    "Divide per cent by 100."
                )
            points[rows] = self.system(places[rows[0]]).sites(given)
        if len(rows := np.flatnonzero(named)):
            points[rows] = self.named([names[row] for row in rows], [places[row] for row in rows])
        return points

    def named(self, names: list[str], places: list[str]) -> Floats:
        """Return the electrodes of the cap, or else of the 10-10 system."""
        known = self._cap.sites()
        if self.measure and not {name.casefold() for name in names} <= known.keys():
            known = ten_ten(self.system(places[0])) | known
        for name, place in zip(names, places, strict=True):
            if name.casefold() not in known:
                remedy = suggest(name[:40], known) if known else "Give the head, or its cap."
                raise InputError(f"{place}: there is no electrode '{name[:40]}'. {remedy}")
        return np.array([known[name.casefold()] for name in names])

    def on_scalp(self, points: Floats, places: list[str]) -> Floats:
        """Return the closest points of the scalp, for points that are near it."""
        scalp = self.head_scalp(places[0])
        refuse_off_scalp(scalp, points, places)
        return scalp.project(points)

    def sites_from_mni(self, points: Floats, places: list[str]) -> Floats:
        """Return the sites of the scalp that are closest to where points of MNI space land."""
        assert self.mni
        mni = self.mni()
        carried = mni(points)
        uncovered = np.isnan(carried).any(axis=1)  # A warp may end short of the coil.
        carried[uncovered] = applied(mni.affine, points[uncovered])
        return self.on_scalp(carried, places)

    def poses_from_mni(self, matrices: Floats, distance: float, places: list[str]) -> Floats:
        """Return poses that lie flat above those sites, with their handles carried along."""
        assert self.mni
        sites = self.sites_from_mni(matrices[:, :3, 3], places)
        directions = matrices[:, :3, 1] @ self.mni().affine[:3, :3].T
        return self.flat_poses(sites, directions, distance, places)

    def flat_poses(
        self, sites: Floats, directions: Floats, distance: float, places: list[str]
    ) -> Floats:
        """Return poses that lie flat above sites of the scalp, with y closest to `directions`."""
        normals = self.head_scalp(places[0]).normals(sites)
        across = np.cross(normals, directions)
        lengths = np.linalg.norm(directions, axis=1)
        is_upright = np.linalg.norm(across, axis=1) <= _LEAST_SINE * lengths
        if is_upright.any():
            raise InputError(
                f"{places[is_upright.argmax()]}: the handle has no direction along the scalp. "
                "Give one that is not at right angles to it."
            )
        x_axes = unit(across)
        columns = [x_axes, np.cross(x_axes, normals), -normals, sites + distance * normals]
        matrices = np.tile(np.eye(4), (len(sites), 1, 1))
        matrices[:, :3] = np.stack(columns, axis=-1)
        return matrices


def refuse_off_scalp(scalp: Scalp, points: Floats, places: list[str]) -> None:
    """Refuse positions that are too far from the scalp to stand for a site on it."""
    offsets = np.abs(scalp.distance(points))
    if (offsets > MAX_OFFSET).any():
        row = int(np.argmax(offsets > MAX_OFFSET))
        raise InputError(
            f"{places[row]}: the position is {offsets[row] / MM:.0f} mm from the scalp. "
            f"Give one within {MAX_OFFSET / MM:g} mm, in millimetres in this head's frame."
        )
