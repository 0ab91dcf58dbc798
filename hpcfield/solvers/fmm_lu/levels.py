"""The boxes of each level, their colours, and the panels that they form.

Boxes are the cells of a body-centred cubic lattice. They are rounder than cubes and have 14
neighbours instead of 26, and four colours keep neighbours apart instead of eight.
"""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy.surfaces.proximity import meeting_balls
from hpcfield.anatomy.tetrahedra import group_by
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.ordering import morton_codes

COLOURS = 4
PROXY = 1.8  # the proxy sphere's radius, in the box's
ROOT = -1  # the depth at which all that is left is factored densely, in COLOURS blocks
_NEAR = 1.55  # in the box's radii: what lies nearer to its centre is not compressed
_GROWTH = 1.6  # of the lattice, from one level to the next
_TOP = 0.6  # the lattice's cubes at depth 0, in the body's length
_LEAF = 300  # unknowns, above which a box is crowded
_FEWEST = 32  # unknowns that are worth a try
_PANEL = 150_000  # facets of the head for each panel of a colour
_MOST_LEVELS = 16
_SHIFT = np.sqrt([2, 3, 5])


@dataclass(frozen=True, eq=False)
class Box:
    """The active unknowns of one cell of the lattice, and those round it."""

    centre: Floats
    radius: float  # of a ball round its own unknowns
    own: Ints
    near: Ints
    ring: Ints  # the others within the proxy sphere
    depth: int

    @property
    def has_far(self) -> bool:
        """Whether any unknowns are far from it. At the root, none are."""
        return self.depth != ROOT

    @property
    def reach(self) -> float:
        """The distance from its centre within which unknowns are near."""
        return _NEAR * self.radius


@dataclass(frozen=True)
class Place:
    """Which boxes a panel holds."""

    depth: int
    colour: int
    part: int
    parts: int
    earlier: int  # how many panels it rests on: all of deeper levels and of earlier colours


def schedule(unknowns: int, levels: int) -> list[Place]:
    """List the places of all panels in the order of their factorisation, deepest first."""
    places: list[Place] = []
    for depth in range(levels - 1, ROOT - 1, -1):
        parts = {ROOT: 1, 0: 2, 1: 2}.get(depth, 2 * min(8, max(2, unknowns // (2 * _PANEL))))
        for colour in range(COLOURS):
            places += [Place(depth, colour, part, parts, len(places)) for part in range(parts)]
    return places


def usual_levels(unknowns: int) -> int:
    """Estimate what `count_levels` finds for a head with so many unknowns."""
    return max(1, round(0.85 * np.log(max(unknowns, 1) / _LEAF)))


def count_levels(centres: Floats) -> int:
    """Count the levels down to boxes so small that few unknowns lie in crowded ones."""
    for depth in range(_MOST_LEVELS):
        counts = np.unique(morton_codes(_cells(centres, depth)), return_counts=True)[1]
        if counts[counts > _LEAF].sum() < len(centres) / 4:
            break
    return depth + 1


def _cells(centres: Floats, depth: int) -> Ints:
    """Each one's nearest point of the lattice at a depth below the coarsest, in half cubes.

    Skeletons gather at their boxes' faces. So each lattice is shifted against the last, which puts
    those faces inside the new boxes. The coarsest has too few boxes to even out, and is cut in
    equal octants instead.
    """
    if depth == 0:
        cells = np.zeros((len(centres), 3), np.int32)
        for axis in range(3):
            keys = cells @ [1, 2, 4]
            for key in np.unique(keys):
                own = centres[keys == key, axis]
                cells[keys == key, axis] = own > np.median(own)
        return cells
    side = _TOP * np.ptp(centres, axis=0).max() / _GROWTH**depth
    places = (centres - centres.min(axis=0)) / side + (depth + 1) * _SHIFT % 1
    corners = np.rint(places)
    nearer = np.abs(places - corners).sum(axis=1, keepdims=True) < 0.75
    return np.where(nearer, 2 * corners, 2 * np.floor(places) + 1).astype(np.int32)


def _shares(costs: Floats, parts: int) -> Ints:
    """Runs of equal cost; or of a few boxes, each in turn from the dearest to the cheapest part."""
    if len(costs) > 8 * parts:
        return (parts * (costs.cumsum() - costs / 2) / costs.sum()).astype(int)
    shares = np.zeros(len(costs), int)
    totals = np.zeros(parts)
    for box in np.argsort(-costs, kind="stable"):
        shares[box] = totals.argmin()
        totals[shares[box]] += costs[box]
    return shares


class Level:
    """The box and the colour of every unknown at one depth."""

    def __init__(self, centres: Floats, depth: int) -> None:
        cells = _cells(centres, depth)
        opposite = (cells[:, :2] ^ cells[:, 2:]) @ [1, 2]  # octants share a colour with those
        self._centres = centres
        self._colours = cells.sum(axis=1) % COLOURS if depth else opposite
        self._boxes = np.unique(morton_codes(cells), return_inverse=True)[1]

    def boxes(self, active: Ints, place: Place) -> list[Box]:
        """One of several compact and equally costly groups of the boxes of a colour."""
        colour = place.colour
        part = place.part
        parts = place.parts
        chosen = active[self._colours[active] == colour]
        bounds, members = group_by(self._boxes[chosen], int(self._boxes.max()) + 1)
        rows = np.flatnonzero(np.diff(bounds) >= _FEWEST)
        rows = rows[_shares(np.diff(bounds)[rows] ** 2.0, parts) == part]
        if not len(rows):
            return []
        owns = [chosen[members[bounds[row] : bounds[row + 1]]] for row in rows]
        middles = np.array([self._centres[own].mean(axis=0) for own in owns])
        radii = np.array(
            [self._apart(own, at).max() for own, at in zip(owns, middles, strict=True)]
        )
        found = meeting_balls(middles, PROXY * radii, self._centres[active], np.zeros(len(active)))
        boxes = []
        for row, own, middle, radius, around in zip(
            rows, owns, middles, radii, np.split(active[found.indices], found.indptr[1:-1]),
            strict=True,
        ):  # fmt: skip
            around = around[self._boxes[around] != row]
            # A box of the same colour is never near, so that neither changes the other's entries.
            near = (self._apart(around, middle) < _NEAR * radius) & (
                self._colours[around] != colour
            )
            boxes.append(Box(middle, float(radius), own, around[near], around[~near], place.depth))
        return boxes

    def _apart(self, unknowns: Ints, point: Floats) -> Floats:
        return np.linalg.norm(self._centres[unknowns] - point, axis=1)


class Root:
    """The last level, which factors all that is left without compressing it."""

    def __init__(self, centres: Floats) -> None:
        self._middle = centres.mean(axis=0)
        self._size = float(np.ptp(centres, axis=0).sum())

    def boxes(self, active: Ints, place: Place) -> list[Box]:
        """Return the next block of the active unknowns as a box, to which all others are near."""
        own, near = np.split(active, [-(-len(active) // (COLOURS - place.colour))])
        if not len(own):
            return []
        return [Box(self._middle, self._size, own, near, own[:0], ROOT)]


def at(centres: Floats, depth: int) -> Level | Root:
    """Return the level at a depth, for unknowns with these centres."""
    return Root(centres) if depth == ROOT else Level(centres, depth)
