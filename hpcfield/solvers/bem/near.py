"""The sparse part of the matrix: its diagonal, and what point charges miss between near facets.

Beyond any affordable reach, point charges still miss about 1 % of the flux through a thin layer's
other side, which is as much as a skull lets through. But the flux of each facet's charge out of
each tissue is known from Gauss's law. What the sum lacks is spread over the near facets by area.
"""

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy.surfaces.facets import Facets
from hpcfield.anatomy.surfaces.proximity import meeting_balls
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.fmm.sums import Sums
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel
from hpcfield.solvers.bem.integrals import flux_corrections

REACH = 1.5  # in summed radii, whatever surfaces the two facets belong to
_PIECE = 4096


def near_matrix(facets: Facets, sums: Sums) -> csr_array:
    """In float32, for the unknowns ρ √area. `sums` leads from the centres to themselves."""
    reach = REACH * facets.radii
    pairs = meeting_balls(facets.centres, reach, facets.centres, reach)
    pattern = pairs.indptr, pairs.indices
    matrix = csr_array((flux_corrections(facets, pairs), *pattern[::-1]), pairs.shape)
    tissues = facets.tissues
    levels = _missing_flux(facets, tissues, matrix, sums)
    in_parallel(_balance, len(facets), _PIECE, *pattern, tissues, facets.areas, levels)
    in_parallel(
        _finish, len(facets), _PIECE, *pattern, tissues, levels, facets.contrasts,
        np.sqrt(facets.areas), matrix.data,
    )  # fmt: skip
    return matrix


def _missing_flux(facets: Facets, tissues: Ints, corrections: csr_array, sums: Sums) -> Floats:
    """By how much the flux of a unit charge on each facet out of each tissue falls short."""
    inside, outside = np.eye(tissues.max() + 1, dtype=np.float32)[tissues.T]
    exact = (inside + outside) / 2
    exact[:, 0] -= 1  # air also has the flux that leaves to infinity, through no facet
    outwards = inside - outside
    vectors = facets.areas[:, None] * facets.normals / (-4 * np.pi)
    found = sums.derivatives_transposed(outwards, vectors) + corrections.T @ outwards
    return np.ascontiguousarray(exact - found, np.float64)


@kernel
def _balance(
    start: int, stop: int, bounds: Ints, columns: Ints, tissues: Ints, areas: Floats, levels: Floats
) -> None:
    """Turn each charge's missing fluxes into levels whose differences, times area, supply them.

    That is the least change, and a Laplacian on the graph of the tissues that meet near the charge.
    """
    count = levels.shape[1]
    graph = np.empty((count, count))
    for j in range(start, stop):
        graph[:] = 0
        for k in range(bounds[j], bounds[j + 1]):
            a, b, area = tissues[columns[k], 0], tissues[columns[k], 1], areas[columns[k]]
            graph[a, a] += area
            graph[b, b] += area
            graph[a, b] -= area
            graph[b, a] -= area
        for a in range(count):
            graph[a, a] += 1e-6 * areas[j]  # fixes the mean level, which has no effect
            for b in range(a + 1, count):
                if graph[b, a] != 0:
                    factor = graph[b, a] / graph[a, a]
                    levels[j, b] -= factor * levels[j, a]
                    for c in range(a + 1, count):
                        graph[b, c] -= factor * graph[a, c]
        for a in range(count - 1, -1, -1):
            for b in range(a + 1, count):
                levels[j, a] -= graph[a, b] * levels[j, b]
            levels[j, a] /= graph[a, a]


@kernel
def _finish(
    start: int, stop: int, bounds: Ints, columns: Ints, tissues: Ints, levels: Floats,
    contrasts: Floats, roots: Floats, values: Floats,
) -> None:  # fmt: skip
    """Add the missing fluxes, and turn fluxes into entries of the matrix."""
    for i in range(start, stop):
        factor, area = -contrasts[i] / roots[i], roots[i] ** 2
        for k in range(bounds[i], bounds[i + 1]):
            j = columns[k]
            flux = values[k] + area * (levels[j, tissues[i, 0]] - levels[j, tissues[i, 1]])
            values[k] = factor * flux * roots[j] + 0.5 * (j == i)
