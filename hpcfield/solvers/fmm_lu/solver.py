"""The boundary element solver with a factor in place of its iteration."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.surfaces.head import SurfaceHead
from hpcfield.arrays import Floats
from hpcfield.errors import InputError
from hpcfield.solvers.bem.blocks import block_zeros
from hpcfield.solvers.bem.gmres import Operator
from hpcfield.solvers.bem.options import BemOptions
from hpcfield.solvers.bem.solver import BemSolver
from hpcfield.solvers.fmm_lu.panel import Panel
from hpcfield.solvers.fmm_lu.substitution import substitute

_SAME = 1e-7  # m between the centres of one facet
_SHARED = 0.5  # the least share of a head's facets that a factor must know


@dataclass(frozen=True, eq=False)
class Factor:
    """A factorised matrix, with the facets that it was computed for."""

    centres: Floats  # (n, 3), of the facets
    contrasts: Floats  # (n,)
    panels: Sequence[Panel]


class LuSolver(BemSolver):
    """Solves directly, or else refines against the FMM to the tolerance of the options.

    It always refines if the factor is that of other conductivities. Facets that only those
    conductivities, or only these, have are left to the iteration.
    """

    def __init__(
        self, head: Head | SurfaceHead, options: BemOptions, factor: Factor, *, refine: bool
    ) -> None:
        super().__init__(head, options)
        self._factor = factor
        centres = self.facets.centres
        self._own: Any = slice(None)
        self._theirs: Any = slice(None)
        if np.array_equal(centres, factor.centres):
            self._direct = not refine and np.array_equal(self.facets.contrasts, factor.contrasts)
        else:
            apart, rows = KDTree(factor.centres).query(centres)
            self._own = apart < _SAME
            self._theirs = rows[self._own]
            self._direct = False
            if np.mean(self._own) < _SHARED:
                raise InputError(
                    "the factor is that of another mesh, or of another refinement. Leave the "
                    "option `factor` out to compute this head's own."
                )
        if self._direct:
            self.block = 64

    def solve(self, b: Floats, *, transposed: bool = False, slack: float = 0) -> Floats:
        """Solve a block by substitution alone if that is allowed, and else by GMRES."""
        if self._direct:
            return self.preconditioner(transposed=transposed)(b)
        return super().solve(b, transposed=transposed, slack=slack)

    def preconditioner(self, *, transposed: bool = False) -> Operator:
        """Return the substitution with the factor, or with its transpose."""

        def apply(b: Floats) -> Floats:
            used = 1 + np.flatnonzero(b.any(axis=0)).max(initial=0)  # the rest is padding
            given = np.zeros((len(self._factor.centres), used), b.dtype)
            given[self._theirs] = b[self._own, :used]
            x = block_zeros(*b.shape)
            np.multiply(b, 2, out=x)  # the diagonal is a half
            solved = substitute(self._factor.panels, given, transposed=transposed)
            x[self._own, :used] = solved[self._theirs]
            return x

        return apply
