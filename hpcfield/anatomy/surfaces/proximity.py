"""Which balls of one set meet which of another, however much their sizes vary."""

import numpy as np
from scipy.sparse import csr_array

from hpcfield.arrays import Floats, Ints
from hpcfield.errors import InputError
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.ordering import spatial_order
from hpcfield.kernels.threads import in_parallel

MAX_PAIRS = 700_000_000  # three numbers for each can still be indexed in 32 bits
_LEAF = 16  # balls
_PIECE = 4096


def meeting_balls(
    centres: Floats, radii: Floats | float, others: Floats, other_radii: Floats
) -> csr_array:
    """True where a row's ball, of the first set, meets a column's."""
    order = spatial_order(others).astype(np.int32)
    balls = np.column_stack([others, other_radii])[order]
    queries = np.column_stack([centres, np.broadcast_to(radii, len(centres))]).astype(np.float64)
    search = queries, balls, order, _bounding_boxes(balls)
    counts = np.zeros(len(queries), np.int32)
    in_parallel(_search, len(queries), _PIECE, *search, counts, np.empty(0, np.int32))
    if counts.sum() > MAX_PAIRS:
        raise InputError(
            f"{counts.sum():,} pairs lie close together, over the limit of {MAX_PAIRS:,}. Use "
            "fewer points, less refinement or a coarser mesh."
        )
    bounds = np.cumsum(np.append(0, counts), dtype=np.int32)
    found = np.empty(bounds[-1], np.int32)
    if len(found):
        in_parallel(_search, len(queries), _PIECE, *search, bounds, found)
    return csr_array((np.ones(len(found), np.bool_), found, bounds), (len(queries), len(balls)))


def _bounding_boxes(balls: Floats) -> Floats:
    """A binary heap of boxes, each as its low corner and minus its high one."""
    extents = np.hstack([balls[:, :3], -balls[:, :3]]) - balls[:, 3:]
    filled = np.minimum.reduceat(extents, np.arange(0, len(balls), _LEAF))
    width = 1 << (len(filled) - 1).bit_length()
    heap = np.full((2 * width, 6), np.inf)
    heap[width : width + len(filled)] = filled
    while width > 1:
        heap[width // 2 : width] = heap[width : 2 * width].reshape(-1, 2, 6).min(axis=1)
        width //= 2
    return heap


@kernel
def _search(
    start: int, stop: int, queries: Floats, balls: Floats, order: Ints, heap: Floats, bounds: Ints,
    found: Ints,
) -> None:  # fmt: skip
    """List each query's balls from bounds[query] on, or if `found` is empty count them there."""
    leaves = len(heap) // 2
    hits = np.empty(len(balls) + 1, np.int32)
    for q in range(start, stop):
        x, y, z, radius = queries[q, 0], queries[q, 1], queries[q, 2], queries[q, 3]
        count, node = 0, 1
        while node:
            dx = max(0.0, max(heap[node, 0] - x, heap[node, 3] + x))
            dy = max(0.0, max(heap[node, 1] - y, heap[node, 4] + y))
            dz = max(0.0, max(heap[node, 2] - z, heap[node, 5] + z))
            if dx * dx + dy * dy + dz * dz <= radius * radius:
                if node < leaves:
                    node *= 2
                    continue
                first = (node - leaves) * _LEAF
                for b in range(first, min(first + _LEAF, len(balls))):
                    square = (
                        (balls[b, 0] - x) ** 2 + (balls[b, 1] - y) ** 2 + (balls[b, 2] - z) ** 2
                    )
                    hits[count] = order[b]
                    count += square <= (radius + balls[b, 3]) ** 2
            while node & 1:  # up to the first box that has a sibling still to visit
                node >>= 1
            node += node > 0
        if len(found):
            for k in range(count):
                found[bounds[q] + k] = hits[k]
        else:
            bounds[q] = count
