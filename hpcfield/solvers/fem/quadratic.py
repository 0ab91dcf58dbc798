"""The operators of second-order elements, on `runs` of up to LANES sources at once.

An element has ten unknowns: its corners, and then the midpoints of its edges in the order of
`tetrahedra.EDGES`. dA/dt is linear between the corners, as ∇v is, so both are of second order.

An edge may stay of first order. It then repeats the unknown of its first corner, and the value at
its midpoint is the mean of its two corners.
"""

import numpy as np

from hpcfield.anatomy.tetrahedra import EDGES, GAUSS_POINTS, gradients
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import inlined, kernel
from hpcfield.kernels.simd import lane, load, store, zero_run
from hpcfield.kernels.xyz import dot, local_vectors, put, xyz
from hpcfield.solvers.fem.assembly import conducted

_HAT_CENTRES = (1 + np.eye(4)) / 5


@inlined
def _slopes(hats: Floats, at: Floats, point: int, unknowns: Ints, t: int, out: Floats) -> None:
    """The gradients of element t's ten shape functions, (10, 3), at the barycentric at[point]."""
    for corner in range(4):
        put(out, corner, (4 * at[point, corner] - 1) * xyz(hats, corner))
    for edge in range(6):
        a, b = EDGES[edge, 0], EDGES[edge, 1]
        slope = 4 * (at[point, a] * xyz(hats, b) + at[point, b] * xyz(hats, a))
        if unknowns[t, 4 + edge] == unknowns[t, a]:
            put(out, a, xyz(out, a) + 0.5 * slope)
            put(out, b, xyz(out, b) + 0.5 * slope)
            slope *= 0
        put(out, 4 + edge, slope)


@kernel
def fill_stiffness(
    start: int, stop: int, nodes: Floats, tets: Ints, sigma: Floats, unknowns: Ints, bounds: Ints,
    places: Ints, indptr: Ints, indices: Ints, stiffness: Floats,
) -> None:  # fmt: skip
    """Add up some rows of K, each from the elements round its unknown."""
    hats, slopes, row = local_vectors(4), local_vectors(10), np.empty(10)
    entry = np.empty(len(indptr), np.int32)
    for i in range(start, stop):
        for k in range(indptr[i], indptr[i + 1]):
            entry[indices[k]] = k
        for k in range(bounds[i], bounds[i + 1]):
            t, own = divmod(places[k], 10)
            weight = gradients(nodes, tets, t, hats) / 4
            for point in range(4):
                _slopes(hats, GAUSS_POINTS, point, unknowns, t, slopes)
                flux = weight * conducted(sigma, t, xyz(slopes, own))
                for other in range(10):
                    row[other] = (row[other] if point else 0) + dot(flux, xyz(slopes, other))
            for other in range(10):
                stiffness[entry[unknowns[t, other]]] += row[other]


@kernel
def couple(
    nodes: Floats, tets: Ints, sigma: Floats, unknowns: Ints, scalars: Floats, vectors: Floats,
    transposed: bool,
) -> None:  # fmt: skip
    """scalars -= C vectors, or if transposed vectors += Cᵀ scalars."""
    hats, slopes, block = local_vectors(4), local_vectors(10), np.empty((4, 10, 3), np.float32)
    for t in range(len(tets)):
        volume = gradients(nodes, tets, t, hats)
        for corner in range(4):
            # The mean of a linear function times a corner's hat is a quarter of its value here.
            _slopes(hats, _HAT_CENTRES, corner, unknowns, t, slopes)
            for shape in range(10):
                flux = volume / 4 * conducted(sigma, t, xyz(slopes, shape))
                for axis in range(3):
                    block[corner, shape, axis] = lane(flux, axis)
        if transposed:
            base = load(scalars, unknowns[t, 0])
            for corner in range(4):
                for axis in range(3):
                    total = load(vectors, 3 * tets[t, corner] + axis)
                    for shape in range(1, 10):
                        total += block[corner, shape, axis] * (
                            load(scalars, unknowns[t, shape]) - base
                        )
                    store(vectors, 3 * tets[t, corner] + axis, total)
            continue
        for shape in range(10):
            x = y = z = zero_run(scalars)
            for corner in range(4):
                at = 3 * tets[t, corner]
                x += block[corner, shape, 0] * load(vectors, at)
                y += block[corner, shape, 1] * load(vectors, at + 1)
                z += block[corner, shape, 2] * load(vectors, at + 2)
            store(scalars, unknowns[t, shape], load(scalars, unknowns[t, shape]) - (x + y + z))


@kernel
def fields(
    start: int, stop: int, nodes: Floats, holders: Ints, unknowns: Ints, shares: Floats, rows: Ints,
    v: Floats, a: Floats, out: Floats,
) -> None:  # fmt: skip
    """out[:, rows] = -∇v - a at barycentric points of the tetrahedra `holders`."""
    hats, slopes = local_vectors(4), local_vectors(10)
    for p in range(start, stop):
        gradients(nodes, holders, p, hats)
        _slopes(hats, shares, p, unknowns, p, slopes)
        base = load(v, unknowns[p, 0])
        for axis in range(3):
            total = zero_run(v)
            for shape in range(1, 10):
                total -= slopes[shape, axis] * (load(v, unknowns[p, shape]) - base)
            for corner in range(4):
                total -= shares[p, corner] * load(a, 3 * holders[p, corner] + axis)
            for source in range(len(out)):
                out[source, rows[p], axis] = lane(total, source)


@kernel
def spread(
    nodes: Floats, holders: Ints, unknowns: Ints, shares: Floats, rows: Ints, c: Floats, b: Floats,
    j: Floats,
) -> None:  # fmt: skip
    """The transpose of `fields`, as `operators.spread` is for the first order."""
    hats, slopes = local_vectors(4), local_vectors(10)
    for p in range(len(holders)):
        gradients(nodes, holders, p, hats)
        _slopes(hats, shares, p, unknowns, p, slopes)
        for axis in range(3):
            weight = load(c, 3 * rows[p] + axis)
            for shape in range(10):
                store(
                    b,
                    unknowns[p, shape],
                    load(b, unknowns[p, shape]) + slopes[shape, axis] * weight,
                )
            for corner in range(4):
                at = 3 * holders[p, corner] + axis
                store(j, at, load(j, at) - shares[p, corner] * weight)
