"""Which tetrahedron holds a point."""

from typing import Any

import numpy as np

from hpcfield.anatomy.tetrahedra import OUTSIDE, gradients, group_by
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import inlined, kernel
from hpcfield.kernels.simd import lane
from hpcfield.kernels.threads import in_parallel
from hpcfield.kernels.xyz import dot, local_vectors, lower, packed, put, upper, xyz

_SLACK = 1e-6  # barycentric: a point rounded to just outside the mesh still counts
_RUN = 128  # consecutive tetrahedra, which share a bounding box
_PIECES = 4  # of the runs; each finds its own holder for every point
_FEWEST_CELLS = 32**3
_MOST_CELLS = 160**3


class ElementFinder:
    """Finds points in a mesh, and is fastest where consecutive tetrahedra are neighbours."""

    def __init__(self, nodes: Floats, tets: Ints) -> None:
        self._nodes = packed(nodes)
        self._tets = tets
        self._boxes = np.empty((-(-len(tets) // _RUN), 2, 3))
        in_parallel(_bound_runs, len(self._boxes), 256, self._nodes, tets, self._boxes)
        self._last: tuple[Floats, Ints] = np.empty((0, 3)), np.empty(0, np.int32)
        self._kept: tuple[Floats, Ints] = self._last

    def __call__(self, points: Floats) -> Ints:
        """Return the tetrahedron that holds each point, or OUTSIDE."""
        known, holders = self._last  # Checks and solvers ask for the same points in turn.
        if not np.array_equal(points, known):
            holders = self._find_before_kept(points)
            self._last = points.copy(), holders
        return holders.copy()

    def keep(self, points: Floats) -> None:
        """Find some points now, and never again in the queries that end with them."""
        self._kept = points.copy(), self(points)

    def _find_before_kept(self, points: Floats) -> Ints:
        kept, holders = self._kept
        count = len(points) - len(kept)
        if count < 0 or not np.array_equal(points[count:], kept):
            return self._find(packed(points))
        return np.concatenate([self._find(packed(points[:count])), holders])

    def _find(self, points: Floats) -> Ints:
        holders = np.full(len(points), OUTSIDE, np.int32)
        if not (len(self._tets) and len(points)):
            return holders
        low = self._boxes[:, 0].min(axis=0)
        size = self._boxes[:, 1].max(axis=0) - low
        step = float(np.cbrt(size.prod() / np.clip(8 * len(points), _FEWEST_CELLS, _MOST_CELLS)))
        shape = (size / step).astype(np.int64) + 2
        cells = np.clip((points - low) * (1 / step), 0, shape - 1).astype(np.int64)
        keys = np.ravel_multi_index(tuple(cells.T), tuple(shape))
        bounds, members = group_by(keys, shape.prod())

        corners = ((self._boxes - low) * (1 / step)).astype(np.int64)
        near = np.flatnonzero(_points_in_boxes(np.diff(bounds).reshape(shape), corners))
        piece = 1 + len(near) // _PIECES
        found = np.full((_PIECES, len(points)), OUTSIDE, np.int32)
        depth = np.full(found.shape, -_SLACK)
        grid = low, 1 / step, shape, bounds, points[members]

        def offer(start: int, stop: int) -> None:
            own = start // piece
            _offer(near[start:stop], self._nodes, self._tets, *grid, found[own], depth[own])

        in_parallel(offer, len(near), piece)
        holders[members] = found[depth.argmax(axis=0), np.arange(len(points))]
        return holders


def _points_in_boxes(counts: Ints, corners: Ints) -> Ints:
    """Add up a grid's counts between each pair of cells, (n, 2, 3), by a summed-area table."""
    table = np.pad(counts, (1, 0))
    for axis in range(3):
        np.cumsum(table, axis, out=table)
    ends = np.stack([corners[:, 0], corners[:, 1] + 1], axis=1)
    totals = np.zeros(len(corners), np.int64)
    for i, j, k in np.ndindex(2, 2, 2):
        totals -= (-1) ** (i + j + k) * table[ends[:, i, 0], ends[:, j, 1], ends[:, k, 2]]
    return totals


def locate(nodes: Floats, tets: Ints, points: Floats) -> Ints:
    """Return the tetrahedron that holds each point, or OUTSIDE."""
    return ElementFinder(nodes, tets)(points)


@inlined
def _box(nodes: Floats, tets: Ints, first: int, count: Any) -> Any:
    """The lowest and the highest corner of the box round some consecutive tetrahedra."""
    low = high = xyz(nodes, tets[first, 0])
    for t in range(first, first + count):
        for corner in range(4):
            node = xyz(nodes, tets[np.uint32(t), corner])
            low = lower(low, node)
            high = upper(high, node)
    return low, high


@inlined
def _run_length(tets: Ints, run: int) -> int:
    left = len(tets) - run * _RUN
    return _RUN if left > _RUN else left


@kernel
def _bound_runs(start: int, stop: int, nodes: Floats, tets: Ints, boxes: Floats) -> None:
    for run in range(start, stop):
        low, high = _box(nodes, tets, run * _RUN, _run_length(tets, run))
        put(boxes, 2 * run, low)
        put(boxes, 2 * run + 1, high)


@kernel
def _offer(
    chosen: Ints, nodes: Floats, tets: Ints, origin: Floats, scale: float, shape: Ints,
    bounds: Ints, points: Floats, found: Ints, depth: Floats,
) -> None:  # fmt: skip
    """Offer the tetrahedra of some runs to the points, binned in cells, within their boxes."""
    slope = local_vectors(4)
    for run in chosen:
        for t in range(run * _RUN, run * _RUN + _run_length(tets, run)):
            low, high = _box(nodes, tets, t, np.int64(1))
            low = (low - xyz(origin, 0)) * scale
            high = (high - xyz(origin, 0)) * scale
            is_ready = False
            for i in range(np.int64(lane(low, 0)), np.int64(lane(high, 0)) + 1):
                for j in range(np.int64(lane(low, 1)), np.int64(lane(high, 1)) + 1):
                    column = (i * shape[1] + j) * shape[2]
                    first = bounds[np.uint32(column + np.int64(lane(low, 2)))]
                    end = bounds[np.uint32(column + np.int64(lane(high, 2)) + 1)]
                    for p in range(first, end):
                        if not is_ready:
                            gradients(nodes, tets, t, slope)
                            is_ready = True
                        offset = xyz(points, p) - xyz(nodes, tets[t, 0])
                        least = 1.0
                        for corner in range(4):
                            share = (corner == 0) + dot(xyz(slope, corner), offset)
                            least = share if share < least else least
                        if least > depth[p]:
                            found[p] = t
                            depth[p] = least
