"""The sparse part of the matrix: its diagonal, and what point charges miss between near facets."""

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy.surfaces.facets import Facets
from hpcfield.anatomy.surfaces.proximity import meeting_balls
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.solvers.bem.integrals import flux_corrections

REACH = 2.0  # in summed radii, whatever surfaces the two facets belong to


def near_matrix(facets: Facets) -> csr_array:
    """In float32, for the unknowns ρ √area."""
    reach = REACH * facets.radii
    pairs = meeting_balls(facets.centres, reach, facets.centres, reach)
    values = flux_corrections(facets, pairs)
    _scale(pairs.indptr, pairs.indices, facets.contrasts, np.sqrt(facets.areas), values)
    return csr_array((values, pairs.indices, pairs.indptr), pairs.shape)


@kernel
def _scale(bounds: Ints, columns: Ints, contrasts: Floats, roots: Floats, values: Floats) -> None:
    for i in range(len(roots)):
        factor = -contrasts[i] / roots[i]
        for k in range(bounds[i], bounds[i + 1]):
            values[k] = factor * values[k] * roots[columns[k]] + 0.5 * (columns[k] == i)
