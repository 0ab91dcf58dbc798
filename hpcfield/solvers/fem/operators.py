"""The steps before and after a solve, on up to LANES sources at once.

Potentials are (n, lanes), vector fields (n, 3, lanes), both as `runs`;
`assembly` defines D, M and C.
"""

from hpcfield.anatomy.tetrahedra import gradients
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import inlined, kernel
from hpcfield.kernels.simd import lane, load, prefetch, prefetch_item, store, zero_run
from hpcfield.kernels.xyz import local_vectors

_AHEAD = 4  # points whose nodes are fetched before their turn, as points come in any order


@kernel
def charges(
    start: int, stop: int, bounds: Ints, columns: Ints, coupling: Floats, a: Floats, b: Floats
) -> None:
    """b = -C a."""
    for i in range(start, stop):
        x = y = z = zero_run(a)
        for k in range(bounds[i], bounds[i + 1]):
            j = 3 * columns[k]
            x -= coupling[k, 0] * load(a, j)
            y -= coupling[k, 1] * load(a, j + 1)
            z -= coupling[k, 2] * load(a, j + 2)
        store(b, i, x + y + z)


@inlined
def _prefetch_corners(
    nodes: Floats, holders: Ints, point: int, scalars: Floats, vectors: Floats
) -> None:
    for corner in range(4):
        node = holders[point, corner]
        prefetch_item(nodes, 3 * node)
        prefetch(scalars, node)
        for axis in range(3):
            prefetch(vectors, 3 * node + axis)


@kernel
def fields(
    start: int, stop: int, nodes: Floats, holders: Ints, rows: Ints, v: Floats, a: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """out[:, rows] = -D v - M a in the tetrahedra `holders`, (n, 4)."""
    slope = local_vectors(4)
    for p in range(start, stop):
        _prefetch_corners(nodes, holders, min(p + _AHEAD, stop - 1), v, a)
        gradients(nodes, holders, p, slope)
        base = load(v, holders[p, 0])
        for axis in range(3):
            total = zero_run(a)
            for corner in range(4):
                node = holders[p, corner]
                total -= slope[corner, axis] * (load(v, node) - base)
                total -= 0.25 * load(a, 3 * node + axis)
            for source in range(len(out)):
                out[source, rows[p], axis] = lane(total, source)


@kernel
def spread(nodes: Floats, holders: Ints, rows: Ints, c: Floats, b: Floats, j: Floats) -> None:
    """b += Dᵀc and j -= Mᵀc: the transpose of `fields`, for c as (point, 3, lanes)."""
    slope = local_vectors(4)
    for p in range(len(holders)):
        _prefetch_corners(nodes, holders, min(p + _AHEAD, len(holders) - 1), b, j)
        gradients(nodes, holders, p, slope)
        for corner in range(4):
            node = holders[p, corner]
            total = load(b, node)
            for axis in range(3):
                weight = load(c, 3 * rows[p] + axis)
                total += slope[corner, axis] * weight
                store(j, 3 * node + axis, load(j, 3 * node + axis) - 0.25 * weight)
            store(b, node, total)


@kernel
def add_return_currents(
    start: int, stop: int, bounds: Ints, columns: Ints, coupling: Floats, u: Floats, j: Floats
) -> None:
    """j += Cᵀu at the nodes from start to stop, on differences, since constants make no current.

    It looks through all rows of C, which must be sorted, and so needs no transposed copy.
    """
    for i in range(len(bounds) - 1):
        if columns[bounds[i + 1] - 1] < start or columns[bounds[i]] >= stop:
            continue
        own = load(u, i)
        for k in range(bounds[i], bounds[i + 1]):
            node = columns[k]
            if start <= node < stop:
                rise = own - load(u, node)
                for axis in range(3):
                    row = 3 * node + axis
                    store(j, row, load(j, row) + coupling[k, axis] * rise)


@kernel
def interleave(start: int, stop: int, vectors: Floats, lanes: Floats) -> None:
    """Transpose vectors, (k, n), into the first k columns of a plain array, (n, lanes)."""
    for i in range(start, stop):
        for k in range(len(vectors)):
            lanes[i, k] = vectors[k, i]
