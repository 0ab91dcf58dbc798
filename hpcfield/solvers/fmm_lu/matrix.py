"""Entries of the matrix that `bem.operator` applies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.solvers.bem.operator import ChargeOperator


@dataclass(frozen=True, eq=False)
class Matrix:
    """What is needed to compute any entry of the boundary elements' matrix."""

    centres: Floats  # (n, 3)
    charges: Floats  # (n, 5): each facet's direction, root and drain
    near: csr_array
    near_transposed: csr_array

    @classmethod
    def of(cls, operator: ChargeOperator) -> "Matrix":
        """Take the parts of an operator's matrix."""
        charges = np.column_stack([operator.directions, operator.roots, operator.drain])
        return cls(operator.facets.centres, charges, operator.near, operator.near_transposed)

    @cached_property
    def drain_norms(self) -> Floats:
        """Of the drains and of the roots, whose outer product is part of the matrix."""
        return np.linalg.norm(self.charges[:, [4, 3]], axis=0)

    def sites(self, unknowns: Ints, origin: Floats) -> Floats:
        """A column for each unknown: its place relative to the origin, then `charges`."""
        return np.vstack([(self.centres[unknowns] - origin).T, self.charges[unknowns].T])

    def add_near(self, own: Ints, slots: Ints, strips: Floats) -> None:
        """Add the near integrals to the strips A[zone, own] and A[own, zone]ᵀ."""
        for part, strip in zip((self.near_transposed, self.near), strips, strict=True):
            _add_sparse(part.indptr, part.indices, part.data, own, slots, strip)


@kernel
def _add_sparse(
    bounds: Ints, columns: Ints, values: Floats, own: Ints, slots: Ints, strip: Floats
) -> None:
    for a, i in enumerate(own):
        for k in range(bounds[i], bounds[i + 1]):
            if slots[columns[k]] >= 0:
                strip[slots[columns[k]], a] += values[k]


@kernel
def set_point_charges(sites: Floats, others: Floats, first: int, strips: Floats) -> None:
    """Enter A[sites, others] and A[others, sites]ᵀ, without near integrals, from row `first` on."""
    count, tiny = others.shape[1], np.float32(1e-20)
    for a in range(sites.shape[1]):
        x, y, z = sites[0, a], sites[1, a], sites[2, a]
        u, v, w, root, drain = sites[3, a], sites[4, a], sites[5, a], sites[6, a], sites[7, a]
        row, column = strips[0, first + a], strips[1, first + a]
        for b in range(count):
            dx, dy, dz = others[0, b] - x, others[1, b] - y, others[2, b] - z
            square = dx * dx + dy * dy + dz * dz + tiny
            cube = np.float32(1) / (square * np.sqrt(square))
            row[b] = ((u * dx + v * dy + w * dz) * cube + drain) * others[6, b]
            along = others[3, b] * dx + others[4, b] * dy + others[5, b] * dz
            column[b] = (others[7, b] - along * cube) * root
