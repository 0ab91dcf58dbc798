"""A two-level approximate inverse: a coarse solve for smooth charges, then patches for the rest.

The coarse unknowns are uniform densities on the regions into which a grid cuts each interface.
They take the iterations that the skull's insulation would cost.
"""

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy.surfaces.facets import MOST_TISSUES, Facets
from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.solvers.bem.blocks import add_product, block_zeros
from hpcfield.solvers.bem.operator import ChargeOperator
from hpcfield.solvers.bem.patches import PatchInverse

REGIONS = 192  # at most, unless there are more interfaces; each costs a product with the matrix
_MOST_CELLS = 6  # along an axis
_PIECE = 4096


class Preconditioner:
    """For the operator's matrix and its transpose, set up `block` columns at a time."""

    def __init__(self, operator: ChargeOperator, block: int) -> None:
        region = _regions(operator.facets)
        count = int(region.max()) + 1
        rows = np.arange(len(region), dtype=np.int32)
        weights = operator.roots / np.sqrt(np.bincount(region, operator.facets.areas))[region]
        self._spread = csr_array((weights, (rows, region)), dtype=np.float32)  # orthonormal columns
        self._gather = self._spread.T.tocsr()
        self._images = np.empty((len(region), count), np.float32)
        for columns in blocks(count, block):
            width = columns.stop - columns.start
            x = block_zeros(len(region), width)
            add_product(self._spread, np.eye(count, x.shape[1], -columns.start, np.float32), x)
            self._images[:, columns] = operator.apply(x)[:, :width]
        self._inverse = np.linalg.inv((self._gather @ self._images).astype(np.float64))
        self._patches = PatchInverse(operator)

    def apply(self, x: Floats) -> Floats:
        """Solve for the smooth part of a block, (n, k), and then by patches for the rest."""
        sums = block_zeros(len(self._inverse), x.shape[1])
        rest = block_zeros(*x.shape)
        add_product(self._gather, x, sums)

        def subtract(start: int, stop: int) -> None:
            np.subtract(x[start:stop], self._images[start:stop] @ coarse, out=rest[start:stop])

        with single_threaded_blas():
            coarse = (self._inverse @ sums).astype(np.float32)
            in_parallel(subtract, len(x), _PIECE)
        y = self._patches.apply(rest)
        add_product(self._spread, coarse, y)
        return y

    def apply_transposed(self, x: Floats) -> Floats:
        """Apply the transpose of `apply`, which serves the transposed matrix just as well."""
        y = self._patches.apply_transposed(x)
        sums = block_zeros(len(self._inverse), x.shape[1])
        add_product(self._gather, x, sums)
        parts = np.empty((-(-len(x) // _PIECE), *sums.shape), np.float32)

        def project(start: int, stop: int) -> None:
            np.matmul(self._images[start:stop].T, y[start:stop], out=parts[start // _PIECE])

        with single_threaded_blas():
            in_parallel(project, len(x), _PIECE)
            coarse = self._inverse.T @ (sums - parts.sum(axis=0, dtype=np.float64))
        add_product(self._spread, coarse.astype(np.float32), y)
        return y


def _regions(facets: Facets) -> Ints:
    """Each facet's region, on the finest grid that gives at most REGIONS."""
    interface = facets.tissues @ [MOST_TISSUES, 1]
    place = (facets.centres - facets.centres.min(axis=0)) / (1.001 * np.ptp(facets.centres, axis=0))
    for cells in range(_MOST_CELLS, 0, -1):
        keys = (place * cells).astype(int) @ [cells**2, cells, 1] + interface * cells**3
        used = np.bincount(keys) > 0
        if used.sum() <= REGIONS:
            break
    return (np.cumsum(used, dtype=np.int32) - 1)[keys]
