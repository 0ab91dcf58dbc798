"""The field of the facets' charges at points that may lie as close to them as they like."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy.surfaces.facets import Facets
from hpcfield.anatomy.surfaces.proximity import meeting_balls
from hpcfield.arrays import Floats
from hpcfield.solvers.bem.backends import sums_between
from hpcfield.solvers.bem.blocks import add_product
from hpcfield.solvers.bem.integrals import field_corrections
from hpcfield.solvers.bem.options import BemOptions

REACH = 4.0  # in a facet's radii
_SNAP = 0.03  # in its radii
_COULOMB = np.float32(-1 / (4 * np.pi))


class ChargeField:
    """The linear map from blocks of charges ρ × area, (n, k), to fields, (point, 3, k)."""

    def __init__(self, facets: Facets, points: Floats, options: BemOptions) -> None:
        # Right beside a centre, the point charge's field would drown the rest in rounding. On
        # the centre itself, the FMM leaves that charge out.
        stand_ins = points.copy()
        rows, columns = meeting_balls(points, 0, facets.centres, _SNAP * facets.radii).nonzero()
        stand_ins[rows] = facets.centres[columns]
        self._sums = sums_between(facets.centres, stand_ins, options)
        pairs = meeting_balls(points, 0, facets.centres, REACH * facets.radii)
        self._near = field_corrections(facets, points, stand_ins, pairs)

    def apply(self, charges: Floats) -> Floats:
        """Return the fields, (point, 3, k), of a block of charges."""
        fields = np.ascontiguousarray(self._sums.gradients(_COULOMB * charges), np.float32)
        add_product(self._near, charges, fields.reshape(-1, charges.shape[1]))
        return fields

    def apply_transposed(self, weights: Floats) -> Floats:
        """Apply the transpose to weights of the fields, (point, 3, k)."""
        sums = np.ascontiguousarray(self._sums.gradients_transposed(weights), np.float32)
        sums *= _COULOMB
        add_product(self._near_transposed, weights.reshape(-1, weights.shape[2]), sums)
        return sums

    @cached_property
    def _near_transposed(self) -> csr_array:
        return self._near.T.tocsr()
