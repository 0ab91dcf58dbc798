"""Moving a box's points and numbers between the caller's arrays and small packed ones.

A side has one row for each value or derivative at each point. Packed numbers are (panel, row,
lane): a panel is LANES densities. A frame is (6, row): coordinates in the box, and a direction.
"""

from typing import NamedTuple

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import inlined, kernel
from hpcfield.kernels.simd import LANES, load, splat, store

VALUE, DERIVATIVE, GRADIENT = range(3)  # what targets receive; as sources, charges or dipoles


class Side(NamedTuple):
    """Sources with their strengths, or targets with the sums so far."""

    kind: int
    points: Floats  # (n, 3), in the unit cube and the order of the tree
    order: Ints  # (n,), each point's row in the two arrays below
    directions: Floats  # (n, 3) float32 for DERIVATIVE
    numbers: Floats  # (n or 3n, panels × LANES) float32


@kernel
def rows_per_point(kind: int) -> int:
    """Return how many numbers a point has for each density: three for a gradient, else one."""
    return 3 if kind == GRADIENT else 1


@kernel
def fill_frame(
    side: Side, first: int, last: int, cells: Ints, box: int, scale: float, frame: Floats, at: int
) -> None:
    """Enter points first..last, from row `at` on. `scale` is half-widths per unit length."""
    kind, points, order, directions, _ = side
    x, y, z = 2.0 * cells[box, 0] + 1, 2.0 * cells[box, 1] + 1, 2.0 * cells[box, 2] + 1
    for point in range(first, last):
        for copy in range(rows_per_point(kind)):
            frame[0, at] = points[point, 0] * scale - x
            frame[1, at] = points[point, 1] * scale - y
            frame[2, at] = points[point, 2] * scale - z
            if kind == DERIVATIVE:
                for axis in range(3):
                    frame[3 + axis, at] = scale * directions[order[point], axis]
            elif kind == GRADIENT:
                for axis in range(3):
                    frame[3 + axis, at] = scale if axis == copy else 0
            at += 1


@inlined
def pack(side: Side, first: int, last: int, packed: Floats, at: int) -> None:
    """Copy the strengths of points first..last, from row `at` on."""
    kind, _, order, _, numbers = side
    copies, (panels, stride, _) = rows_per_point(kind), packed.shape
    for point in range(first, last):
        for row in range(copies * order[point], copies * (order[point] + 1)):
            for panel in range(panels):
                store(packed, panel * stride + at, load(numbers, row * panels + panel))
            at += 1


@inlined
def unpack(side: Side, first: int, last: int, packed: Floats, factor: float) -> None:
    """Add packed sums, times a factor, to points first..last."""
    kind, _, order, _, numbers = side
    copies, (panels, stride, _) = rows_per_point(kind), packed.shape
    at = 0
    for point in range(first, last):
        for row in range(copies * order[point], copies * (order[point] + 1)):
            for panel in range(panels):
                place = row * panels + panel
                term = factor * load(packed, panel * stride + at)
                store(numbers, place, load(numbers, place) + term)
            at += 1


@inlined
def clear(packed: Floats, rows: int) -> None:
    """Zero the first rows of every panel."""
    for panel in range(len(packed)):
        for row in range(rows):
            store(packed, panel * packed.shape[1] + row, splat(0))


@kernel
def panels_of(side: Side) -> int:
    """Return how many panels of LANES densities a side has."""
    return side.numbers.shape[1] // LANES
