"""A vector field that is harmonic away from its sources, tabulated on an adaptive octree.

A look-up costs the same for a thousand sources as for a million, and is right to about 1e-5 of
the field nearby. Points in the cubes that touch the sources, or beyond the tree, are summed.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from hpcfield.arrays import Bools, Floats, Ints
from hpcfield.kernels import chebyshev
from hpcfield.kernels.jit import inlined, kernel
from hpcfield.kernels.simd import LANES, lane_zeros, load, splat, store
from hpcfield.kernels.threads import in_parallel

_ORDER = 5  # 3 components × 5 powers of z fill the lanes
_SEPARATION = 2.0  # distance from a cube's centre to the nearest source, in edges
_DEPTH = 7
_BATCH = 64  # points
_UNTABULATED = -1
_OCTANTS = np.array([[x, y, z] for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)])


class Cubes:
    """The octree round sources, within `reach` of the origin, and the nodes of its cubes.

    Given `where`, a sample of the points to be looked up, it covers only their surroundings.
    """

    def __init__(self, sources: Floats, reach: float, where: Floats | None = None) -> None:
        tree = KDTree(sources)
        asked = None if where is None else KDTree(where, balanced_tree=False)
        # A link is a cube's first child, or -2 - its row of coefficients, or _UNTABULATED.
        links, samples = [], []
        centres = np.zeros((1, 3))
        cubes = leaves = 0
        for depth in range(_DEPTH + 1):
            half = reach / 2**depth
            bound = _SEPARATION * 2 * half
            far = np.isinf(tree.query(centres, distance_upper_bound=bound)[0])
            near = ~far
            if asked:
                bound = half + reach / 2**_DEPTH
                wanted = np.isfinite(asked.query(centres, p=np.inf, distance_upper_bound=bound)[0])
                far, near = far & wanted, near & wanted
            cubes += len(centres)
            children = np.where(
                near & (depth < _DEPTH), cubes + 8 * np.cumsum(near) - 8, _UNTABULATED
            )
            links.append(np.where(far, -1 - leaves - np.cumsum(far), children))
            leaves += int(far.sum())
            samples.append(centres[far, None] + half * chebyshev.cube_nodes(_ORDER))
            centres = (centres[near, None] + half / 2 * _OCTANTS).reshape(-1, 3)
        self.links = np.concatenate(links).astype(np.int32)
        self.reach = reach
        self.nodes = np.concatenate(samples).reshape(-1, 3)


class FieldTable:
    """`values` are those of `field` at the cubes' nodes, if they are known already."""

    def __init__(
        self, field: Callable[[Floats], Floats], cubes: Cubes, values: Floats | None = None
    ) -> None:
        self._field = field
        self._links = cubes.links
        self._reach = cubes.reach
        values = field(cubes.nodes) if values is None else values
        powers = chebyshev.to_monomials(_ORDER)
        flat = np.kron(np.kron(powers, powers), powers).reshape(_ORDER**2, _ORDER, -1)
        products = np.tensordot(values.reshape(-1, _ORDER**3, 3), flat, (1, 2))
        self._coefficients = lane_zeros(len(products), _ORDER**2)
        self._coefficients[..., : 3 * _ORDER] = products.transpose(0, 2, 1, 3).reshape(
            len(products), _ORDER**2, -1
        )

    def __call__(self, points: Floats) -> Floats:
        """The field, (n, 3) float32, at C-contiguous float32 points."""
        values, missed = np.empty_like(points), np.empty(len(points), np.bool_)
        self.look_up(points, values, missed)
        rest = np.flatnonzero(missed)
        if len(rest):
            values[rest] = self._field(points[rest])
        return values

    def look_up(self, points: Floats, values: Floats, missed: Bools) -> None:
        """Fill in the values, and mark the points that the table lacks."""
        table = self._links, self._coefficients, 1 / self._reach
        in_parallel(_look_up, len(points), 32768, *table, points, values, missed)


@kernel
def _look_up(
    start: int, stop: int, links: Ints, coefficients: Floats, scale: float,
    points: Floats, values: Floats, missed: Bools,
) -> None:  # fmt: skip
    """Take each step for a batch of points, so that the processor works on several at once."""
    leaves = np.empty(_BATCH, np.int32)
    places = np.empty((_BATCH, 3), np.float32)
    sums = np.empty(_BATCH * LANES, np.float32)
    for first in range(start, stop, _BATCH):
        count = min(_BATCH, stop - first)
        for p in range(count):
            leaves[p] = _find_leaf(links, scale, points, first + p, places, p)
        for p in range(count):
            x, y = splat(places[p, 0]), splat(places[p, 1])
            last = (leaves[p] + 1) * _ORDER**2 - 1
            total = splat(0)
            for a in range(_ORDER if leaves[p] >= 0 else 0):
                line = load(coefficients, last - a * _ORDER)
                for b in range(1, _ORDER):
                    line = line * y + load(coefficients, last - a * _ORDER - b)
                total = total * x + line
            store(sums, p, total)
        for p in range(count):
            missed[first + p] = leaves[p] < 0
            for axis in range(3):
                lowest = p * LANES + axis * _ORDER
                value = sums[lowest + _ORDER - 1]
                for c in range(_ORDER - 2, -1, -1):
                    value = value * places[p, 2] + sums[lowest + c]
                values[first + p, axis] = value


@inlined
def _find_leaf(
    links: Ints, scale: float, points: Floats, row: int, places: Floats, slot: int
) -> int:
    """Return the row of a point's cube, or -1. Note its place in that cube, from -1 to 1."""
    cells = 1 << _DEPTH
    u = (points[row, 0] * scale + 1) * (cells / 2)
    v = (points[row, 1] * scale + 1) * (cells / 2)
    w = (points[row, 2] * scale + 1) * (cells / 2)
    if not (0 <= u < cells and 0 <= v < cells and 0 <= w < cells):
        return -1
    i, j, k = int(u), int(v), int(w)
    link, shift, stretch = links[0], _DEPTH, 2 / cells
    while link >= 0:
        shift -= 1
        stretch *= 2
        link = links[link + 4 * (i >> shift & 1) + 2 * (j >> shift & 1) + (k >> shift & 1)]
    places[slot, 0] = (u - (i >> shift << shift)) * stretch - 1
    places[slot, 1] = (v - (j >> shift << shift)) * stretch - 1
    places[slot, 2] = (w - (k >> shift << shift)) * stretch - 1
    return -2 - link
