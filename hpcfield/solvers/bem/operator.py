"""The integral equation for the charge, ρ/2 - K n·E(ρ) = K n·Eᵖ, averaged over each facet.

K is the contrast (σin - σout)/(σin + σout). The unknowns are x = ρ √area, so that their 2-norm is
that of the density. The matrix is the sum of three parts:

    A[i, j] = directions[i] · ∇ᵢ(1/|centreᵢ - centreⱼ|) roots[j]  +  near[i, j]  +  drain[i] roots[j]

The last one conserves charge. Without it the charge that spreads over the scalp with no field
inside could be added to any solution; with it, the total charge roots·x is zero.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy.surfaces.facets import Facets
from hpcfield.arrays import Floats
from hpcfield.kernels.fmm.sums import Sums
from hpcfield.solvers.bem.blocks import add_outer, add_product
from hpcfield.solvers.bem.near import near_matrix


class ChargeOperator:
    """The matrix A on blocks of vectors. `sums` is an FMM from the facets' centres to themselves."""

    def __init__(self, facets: Facets, sums: Sums) -> None:
        roots = np.sqrt(facets.areas)
        exposed = roots * (facets.outside == 0)
        self.facets = facets
        self.roots = roots.astype(np.float32)
        self.drain = (exposed / (2 * exposed @ roots)).astype(np.float32)
        # The right-hand side is -loads · dA/dt.
        self.loads = ((facets.contrasts * roots)[:, None] * facets.normals).astype(np.float32)
        self.directions = self.loads / np.float32(4 * np.pi)
        self.near = near_matrix(facets)
        self._sums = sums

    def apply(self, x: Floats) -> Floats:
        charges = x * self.roots[:, None]
        y = np.ascontiguousarray(self._sums.derivatives(charges, self.directions), np.float32)
        add_product(self.near, x, y)
        add_outer(self.drain, self.roots, x, y)
        return y

    def apply_transposed(self, x: Floats) -> Floats:
        y = np.ascontiguousarray(self._sums.derivatives_transposed(x, self.directions), np.float32)
        y *= self.roots[:, None]
        add_product(self._near_transposed, x, y)
        add_outer(self.roots, self.drain, x, y)
        return y

    @cached_property
    def _near_transposed(self) -> csr_array:
        return self.near.T.tocsr()
