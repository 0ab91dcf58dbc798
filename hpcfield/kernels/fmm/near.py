"""Direct sums between boxes. A tile of the kernel is made once and serves every density."""

from typing import Any

import numpy as np

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.fmm import sides
from hpcfield.kernels.fmm.product import ROWS, multiply_add
from hpcfield.kernels.fmm.sides import DERIVATIVE, GRADIENT, VALUE, Side
from hpcfield.kernels.fmm.tree import Boxes
from hpcfield.kernels.jit import inlined, kernel
from hpcfield.kernels.simd import LANES, load, rsqrt, store

SOURCE_ROWS = 336  # at a time: a tile stays in the L1 cache, and the strengths in L2
TARGET_ROWS = 96
_GROUPS = SOURCE_ROWS // LANES
_TINY = 1e-24  # added to squares, so that a source on its target gives 0 and not 0 × ∞


@kernel
def add_near(
    start: int, stop: int, scale: float, unit: float, bounds: Ints, partners: Ints,
    target_boxes: Boxes, source_boxes: Boxes, targets: Side, sources: Side, packed: Floats,
    sums: Floats,
) -> None:  # fmt: skip
    """Sum, for target boxes start..stop, over their partners. The last two are scratch space."""
    there, here = np.zeros((6, SOURCE_ROWS), np.float32), np.zeros((6, TARGET_ROWS), np.float32)
    tile = np.empty((ROWS, SOURCE_ROWS), np.float32)
    spans, cells, own = source_boxes.spans, target_boxes.cells, target_boxes.spans
    source_copies = sides.rows_per_point(sources.kind)
    target_copies = sides.rows_per_point(targets.kind)
    for box in range(start, stop):
        k, done = bounds[box], 0
        while k < bounds[box + 1]:
            count = 0
            while k < bounds[box + 1] and count < SOURCE_ROWS:
                first, end = spans[partners[k], 0] + done, spans[partners[k], 1]
                last = min(end, first + (SOURCE_ROWS - count) // source_copies)
                sides.fill_frame(sources, first, last, cells, box, scale, there, count)
                sides.pack(sources, first, last, packed, count)
                count += (last - first) * source_copies
                k, done = (k + 1, 0) if last == end else (k, done + last - first)
            for first in range(own[box, 0], own[box, 1], TARGET_ROWS // target_copies):
                last = min(first + TARGET_ROWS // target_copies, own[box, 1])
                rows = (last - first) * target_copies
                sides.fill_frame(targets, first, last, cells, box, scale, here, 0)
                sides.clear(sums, -(-rows // ROWS) * ROWS)
                for row in range(0, rows, ROWS):
                    _fill_tile(targets.kind, sources.kind, here, row, there, count, tile)
                    multiply_add(tile, 0, SOURCE_ROWS, 1, packed, 0, count, sums, row)
                sides.unpack(targets, first, last, sums, scale * unit)


@inlined
def _fill_tile(
    target_kind: int, source_kind: int, here: Floats, row: int, there: Floats, count: int,
    tile: Floats,
) -> None:  # fmt: skip
    """1/r, or its derivative at one end, from `count` sources to ROWS rows of targets."""
    groups = -(-count // LANES)
    for i in range(0, ROWS, sides.rows_per_point(target_kind)):
        target = here[0, row + i], here[1, row + i], here[2, row + i]
        u, v, w = here[3, row + i], here[4, row + i], here[5, row + i]
        at = i * _GROUPS
        # Each kind has its own loop, as branches within one loop would slow it down.
        if target_kind == GRADIENT:
            for g in range(groups):
                dx, dy, dz, inverse_cube = _separation(there, g, target)
                store(tile, at + g, u * dx * inverse_cube)
                store(tile, at + g + _GROUPS, u * dy * inverse_cube)
                store(tile, at + g + 2 * _GROUPS, u * dz * inverse_cube)
        elif target_kind == DERIVATIVE:
            for g in range(groups):
                dx, dy, dz, inverse_cube = _separation(there, g, target)
                store(tile, at + g, (u * dx + v * dy + w * dz) * inverse_cube)
        elif source_kind == VALUE:
            for g in range(groups):
                dx, dy, dz, inverse_cube = _separation(there, g, target)
                store(tile, at + g, (dx * dx + dy * dy + dz * dz) * inverse_cube)
        else:
            for g in range(groups):
                dx, dy, dz, inverse_cube = _separation(there, g, target)
                along = load(there, 3 * _GROUPS + g) * dx + load(there, 4 * _GROUPS + g) * dy
                along = along + load(there, 5 * _GROUPS + g) * dz
                store(tile, at + g, along * (-1 * inverse_cube))


@inlined
def _separation(there: Floats, group: int, target: tuple[float, float, float]) -> tuple[Any, ...]:
    """The vectors from a target to a group of LANES sources, and 1/r³."""
    dx = load(there, group) - target[0]
    dy = load(there, _GROUPS + group) - target[1]
    dz = load(there, 2 * _GROUPS + group) - target[2]
    inverse = rsqrt(dx * dx + _TINY + dy * dy + dz * dz)
    return dx, dy, dz, inverse * inverse * inverse
