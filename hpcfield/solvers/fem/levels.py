"""Heads that are refined round some points, in size and in order."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hpcfield.anatomy.bisection import TooManyElements, refined
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tetrahedra import EDGES, OUTSIDE
from hpcfield.arrays import Bools, Floats
from hpcfield.solvers.fem.second_order import SecondOrderSolver, has_chosen_edge

# The peak memory of a level, measured on real heads, for an element of each order.
FIRST_ORDER_BYTES = 650
SECOND_ORDER_BYTES = 1900
_TOLERANCE = 1e-4
_GRADING = 2  # the growth of the edges with distance, before they are divided by a level's step
_LONGEST_HALVED = 4  # in typical edges; where longer ones are allowed, none is halved
_MOST_SPARSE = 2000  # points that stand for all, where only long distances count


@dataclass(frozen=True)
class Level:
    """How finely a head is solved round some points."""

    step: float  # by which the edges there are shorter than the mesh's own; 1 leaves them
    reach: float  # in m, within which the elements are of second order; it may be infinite


@dataclass(frozen=True, eq=False)
class LevelMesh:
    """A level's elements, and the nodes between which they are of second order."""

    level: Level
    head: Head
    chosen: Bools

    def solver(self) -> SecondOrderSolver:
        """Assemble the matrices and build the multigrid."""
        return SecondOrderSolver(self.head, _TOLERANCE, self.chosen)


class Refiner:
    """Makes the levels of one head round fixed points, of which some lie in it."""

    def __init__(self, head: Head, points: Floats) -> None:
        holders = head.field_elements(points)
        inside = holders != OUTSIDE
        corners = head.nodes[head.tets[holders[inside]]]
        lengths = np.linalg.norm(corners[:, EDGES[:, 0]] - corners[:, EDGES[:, 1]], axis=2)
        self.edge = float(np.median(lengths.max(axis=1)))  # the typical longest one at the points
        self._head = head
        self._tree = KDTree(points[inside])
        self._sparse_tree = KDTree(points[inside][:: 1 + len(corners) // _MOST_SPARSE])

    def mesh(self, level: Level, most_bytes: float = math.inf) -> LevelMesh:
        """Refine the head. Raise `TooManyElements` if its solver would take more memory."""
        head = self._head
        if level.step > 1:
            spare = most_bytes - FIRST_ORDER_BYTES * len(head.tets)
            most = len(head.tets) + spare / SECOND_ORDER_BYTES
            head = refined(head, lambda places: self._sizes(places, level.step), most)
        chosen = np.ones(len(head.nodes), np.bool_)
        if level.reach < math.inf:
            chosen = np.isfinite(_distances(self._tree, head.nodes, 2 * self.edge))
            chosen |= np.isfinite(_distances(self._sparse_tree, head.nodes, level.reach))
        second_order = int(np.count_nonzero(has_chosen_edge(head, chosen)))
        if level_bytes(len(head.tets) - second_order, second_order) > most_bytes:
            raise TooManyElements
        return LevelMesh(level, head, chosen)

    def _sizes(self, places: Floats, step: float) -> Floats:
        """Return the longest edges allowed, which grow with the distance from the points.

        They grow only from one edge's length on, so that a lone point's element is refined too.
        """
        shortest = self.edge / step
        distances = _distances(self._tree, places, _LONGEST_HALVED * step * self.edge / _GRADING)
        return shortest + _GRADING / step * np.maximum(distances - shortest, 0)


def level_bytes(first_order: float, second_order: float) -> float:
    """Estimate the memory of a level with so many elements of each order."""
    return FIRST_ORDER_BYTES * first_order + SECOND_ORDER_BYTES * second_order


def _distances(tree: KDTree, places: Floats, farthest: float) -> Floats:
    """Return about how far places are from a tree's points, or infinity beyond `farthest`."""
    distances = np.full(len(places), np.inf)
    near = ((places >= tree.mins - farthest) & (places <= tree.maxes + farthest)).all(axis=1)
    distances[near] = tree.query(places[near], eps=0.1, distance_upper_bound=farthest)[0]
    return distances
