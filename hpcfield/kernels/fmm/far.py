"""The far field: moments up the source tree, translations across, and local expansions down.

Moments and local expansions are (box, panel, rank, lane). Kernels take boxes start..stop.
"""

import numpy as np

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.fmm import sides
from hpcfield.kernels.fmm.expansions import Expansions
from hpcfield.kernels.fmm.harmonics import tabulate
from hpcfield.kernels.fmm.product import ROWS, multiply_add
from hpcfield.kernels.fmm.sides import VALUE, Side
from hpcfield.kernels.fmm.tree import Boxes, offset_index
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import LANES, load, prefetch, store

_BATCH = 48  # rows of points at a time


@kernel
def form_moments(
    start: int, stop: int, scale: float, expansions: Expansions, boxes: Boxes, sources: Side,
    below: Floats, moments: Floats,
) -> None:  # fmt: skip
    """From the moments of the level below, or in a leaf from its sources."""
    combine, shifts, spans, children = expansions.combine, expansions.shifts, boxes[0], boxes[3]
    (rank, terms), panels = combine.shape, sides.panels_of(sources)
    frame, table = np.zeros((6, _BATCH), np.float32), np.zeros((terms, _BATCH), np.float32)
    packed = np.empty((panels, _BATCH, LANES), np.float32)
    raw = np.empty((panels, terms, LANES), np.float32)
    copies = sides.rows_per_point(sources.kind)
    for box in range(start, stop):
        leaf = True
        for octant in range(8):
            child = children[box, octant]
            if child >= 0:
                leaf = False
                _apply(shifts, octant * rank * rank, rank, 1, below, child, moments, box)
        if not leaf:
            continue
        sides.clear(raw, terms)
        for first in range(spans[box, 0], spans[box, 1], _BATCH // copies):
            last = min(first + _BATCH // copies, spans[box, 1])
            count = (last - first) * copies
            sides.fill_frame(sources, first, last, boxes.cells, box, scale, frame, 0)
            sides.pack(sources, first, last, packed, 0)
            tabulate(expansions.factors, frame, count, sources.kind != VALUE, table)
            for row in range(0, terms, ROWS):
                multiply_add(table, row * _BATCH, _BATCH, 1, packed, 0, count, raw, row)
        _apply(combine, 0, terms, 1, raw.reshape(1, panels, terms, LANES), 0, moments, box)


@kernel
def form_locals(
    start: int, stop: int, expansions: Expansions, bounds: Ints, partners: Ints, targets: Boxes,
    sources: Boxes, moments: Floats, above: Floats, local: Floats,
) -> None:  # fmt: skip
    """From the level above, unless that is empty, and the moments of each box's far partners."""
    _, _, shifts, starts, widths, entries = expansions
    here, there = targets.cells, sources.cells
    _, panels, rank, _ = local.shape
    for box in range(start, stop):
        x, y, z = here[box, 0], here[box, 1], here[box, 2]
        if len(above):
            octant = (x & 1) << 2 | (y & 1) << 1 | z & 1
            _apply(shifts, octant * rank * rank, 1, rank, above, targets.parents[box], local, box)
            for row in range(box * panels * rank, (box + 1) * panels * rank):
                store(local, row, 0.5 * load(local, row))  # 1/r in this level's half-widths
        for k in range(bounds[box], bounds[box + 1]):
            partner, following = partners[k], partners[min(k + 1, len(partners) - 1)]
            for panel in range(panels):
                prefetch(moments, (following * panels + panel) * rank)
            offset = offset_index(
                x - there[partner, 0], y - there[partner, 1], z - there[partner, 2]
            )
            at = starts[offset]
            for strip in range(rank // ROWS):
                width = widths[offset, strip]
                if width == 0:
                    break
                multiply_add(
                    entries, at, 1, ROWS, moments, partner * panels * rank, width, local,
                    box * panels * rank + strip * ROWS,
                )  # fmt: skip
                at += width * ROWS


@kernel
def add_far(
    start: int, stop: int, scale: float, unit: float, expansions: Expansions, boxes: Boxes,
    local: Floats, targets: Side,
) -> None:  # fmt: skip
    """Evaluate the local expansions of leaves at their targets."""
    combine, spans = expansions.combine, boxes.spans
    terms, panels = combine.shape[1], sides.panels_of(targets)
    used = len(expansions.factors) ** 2
    frame, table = np.zeros((6, _BATCH), np.float32), np.zeros((terms, _BATCH), np.float32)
    sums = np.empty((panels, _BATCH, LANES), np.float32)
    raw = np.empty((panels, terms, LANES), np.float32)
    copies = sides.rows_per_point(targets.kind)
    for box in range(start, stop):
        if boxes.children[box].max() >= 0:
            continue
        sides.clear(raw, terms)
        _apply(combine, 0, 1, terms, local, box, raw.reshape(1, panels, terms, LANES), 0)
        for first in range(spans[box, 0], spans[box, 1], _BATCH // copies):
            last = min(first + _BATCH // copies, spans[box, 1])
            count = (last - first) * copies
            sides.fill_frame(targets, first, last, boxes.cells, box, scale, frame, 0)
            tabulate(expansions.factors, frame, count, targets.kind != VALUE, table)
            sides.clear(sums, -(-count // ROWS) * ROWS)
            for row in range(0, count, ROWS):
                multiply_add(table, row, 1, _BATCH, raw, 0, used, sums, row)
            sides.unpack(targets, first, last, sums, scale * unit)


@kernel
def _apply(
    matrix: Floats, at: int, down: int, across: int, x: Floats, i: int, y: Floats, j: int
) -> None:
    """y[j] += matrix x[i], in every panel."""
    panels, columns, rows = x.shape[1], x.shape[2], y.shape[2]
    for row in range(0, rows, ROWS):
        multiply_add(
            matrix, at + row * down, down, across, x, i * panels * columns, columns, y,
            j * panels * rows + row,
        )  # fmt: skip
