"""The integral equation for the charge, ρ/2 - K n·E(ρ) = K n·Eᵖ, averaged over each facet.

K is the contrast (σin - σout)/(σin + σout). The unknowns are x = ρ √area, so that their 2-norm is
that of the density. The matrix is the sum of three parts:

    A[i, j] = directions[i] · ∇ᵢ(1/|centreᵢ - centreⱼ|) roots[j] + near[i, j] + drain[i] roots[j]

The last one conserves charge. Without it the charge that spreads over the scalp with no field
inside could be added to any solution; with it, the total charge roots·x is zero.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy.surfaces.facets import Facets
from hpcfield.arrays import Floats
from hpcfield.kernels.fmm.sums import Sums
from hpcfield.solvers.bem.blocks import add_outer, add_product, block_zeros, scale_rows
from hpcfield.solvers.bem.near import near_matrix


@dataclass(frozen=True, eq=False)
class ChargeOperator:
    """The matrix A, in float32, on blocks of vectors."""

    facets: Facets
    sums: Sums  # from the facets' centres to themselves
    roots: Floats  # (n,), √area
    directions: Floats  # (n, 3)
    near: csr_array
    drain: Floats  # (n,)
    _transposed: list[csr_array] = field(default_factory=list)  # of `near`, after its first use

    def with_sums(self, sums: Sums) -> "ChargeOperator":
        """Return the matrix with another FMM. It shares the sparse part, and its transpose."""
        return replace(self, sums=sums)

    def apply(self, x: Floats) -> Floats:
        """Return A x for a block, (n, k)."""
        charges = block_zeros(*x.shape)
        scale_rows(self.roots, x, charges)
        y = np.ascontiguousarray(self.sums.derivatives(charges, self.directions), np.float32)
        add_product(self.near, x, y)
        add_outer(self.drain, self.roots, x, y)
        return y

    def apply_transposed(self, x: Floats) -> Floats:
        """Return Aᵀx for a block, (n, k)."""
        y = np.ascontiguousarray(self.sums.derivatives_transposed(x, self.directions), np.float32)
        scale_rows(self.roots, y, y)
        add_product(self.near_transposed, x, y)
        add_outer(self.roots, self.drain, x, y)
        return y

    @property
    def near_transposed(self) -> csr_array:
        """The transpose of the sparse part, stored by rows."""
        if not self._transposed:
            self._transposed.append(self.near.T.tocsr())
        return self._transposed[0]


def loads_of(facets: Facets) -> Floats:
    """Return the loads, (n, 3). The right-hand side is -loads · dA/dt at the centres."""
    return (facets.contrasts * np.sqrt(facets.areas))[:, None] * facets.normals


def charge_operator(facets: Facets, sums: Sums) -> ChargeOperator:
    """Set up the matrix of some facets. `sums` leads from their centres to themselves."""
    roots = np.sqrt(facets.areas)
    exposed = roots * (facets.outside == 0)
    return ChargeOperator(
        facets,
        sums,
        roots.astype(np.float32),
        (loads_of(facets) / (4 * np.pi)).astype(np.float32),
        near_matrix(facets, sums),
        (exposed / (2 * exposed @ roots)).astype(np.float32),
    )
