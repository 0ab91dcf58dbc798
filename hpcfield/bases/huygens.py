"""Equivalent sources: a few thousand currents that act on any coil as a whole head's do.

By Huygens' principle, currents that make the same vector potential on a surface round the head
make the same field everywhere beyond it. So currents on a skeleton of points under the scalp are
fitted to the potential on a shell just above it.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats
from hpcfield.coils.coil import Coil
from hpcfield.kernels.fmm.vectors import vector_sums
from hpcfield.kernels.ordering import spatial_order, thin_out
from hpcfield.kernels.threads import in_parallel, side_by_side, single_threaded_blas
from hpcfield.solvers.contract import Currents

_SPACING = 5.5 * MM
_MOST_POINTS = 4500  # about; a body larger than a head gets a wider spacing
_DEPTH = 1.5  # spacings under the scalp
_HEIGHT = 3.5 * MM
_SLACK_SHARE = 0.05  # for the sums, whose terms cancel
_ROWS_AT_ONCE = 128
_DAMPING = 1e-9  # relative to the normal equations' diagonal; keeps the currents from cancelling


@dataclass(frozen=True, eq=False)
class HuygensSurfaces:
    """The points at which the currents flow, and those at which they are fitted."""

    skeleton: Floats  # (s, 3), m
    shell: Floats  # (c, 3), m
    _factor: list[Any] = field(default_factory=list)  # of the normal equations, after the first fit

    @classmethod
    def of(cls, scalp: Scalp) -> "HuygensSurfaces":
        """Spread both evenly round a scalp."""
        area = np.linalg.norm(scalp.area_vectors, axis=1).sum()
        spacing = max(_SPACING, np.sqrt(0.65 * area / _MOST_POINTS))
        count = int(12 * area / spacing**2)

        def offset(height: float, spacing: float) -> Floats:
            points = scalp.offset_samples(height, count)
            points = points[thin_out(points, spacing)]
            return points[spatial_order(points)]

        skeleton, shell = side_by_side(
            lambda: offset(-_DEPTH * spacing, spacing), lambda: offset(_HEIGHT, 0.7 * spacing)
        )
        return cls(skeleton, shell)

    def potentials(self, currents: Currents, slack: float = 0) -> Floats:
        """Σ j/|d| on the shell, (functional, c, 3), of currents that are right to some slack."""
        sums = vector_sums(
            currents.positions, currents.moments, self.shell, curl=False, slack=_SLACK_SHARE * slack
        )
        return sums.transpose(2, 0, 1)

    def prepare(self) -> None:
        """Factorise the equations of `fit` now, unless that is done."""
        if not self._factor:
            kernel = self._kernel()
            normal = kernel @ kernel.T
            normal[np.diag_indices_from(normal)] *= 1 + _DAMPING
            self._factor.extend(cho_factor(normal.T, overwrite_a=True, check_finite=False))

    def _kernel(self, rows: slice = slice(None)) -> Floats:
        distances = cdist(self.skeleton[rows], self.shell)
        return np.reciprocal(distances, out=distances)

    def fit(self, on_shell: Floats) -> Currents:
        """The currents on the skeleton that make these potentials."""
        self.prepare()
        wanted = on_shell.transpose(1, 2, 0).reshape(len(self.shell), -1).astype(np.float64)
        projected = np.empty((len(self.skeleton), wanted.shape[1]))

        def project(start: int, stop: int) -> None:
            projected[start:stop] = self._kernel(slice(start, stop)) @ wanted

        with single_threaded_blas():
            in_parallel(project, len(projected), _ROWS_AT_ONCE)
        moments = cho_solve(self._factor, projected, check_finite=False)
        return Currents(self.skeleton, moments.reshape(len(moments), 3, -1).astype(np.float32))


def functional_values(currents: Currents, coil: Coil, matrices: Floats, didt: Floats) -> Floats:
    """The currents' functionals, (pose, k), for a coil at many poses: no solve is needed."""
    moments = currents.moments.reshape(3 * len(currents.positions), -1)
    values = np.empty((len(matrices), moments.shape[1]), np.float32)

    def evaluate(start: int, stop: int) -> None:
        dadt = coil.dadt(matrices[start:stop], didt[start:stop], currents.positions)
        values[start:stop] = dadt.reshape(stop - start, -1) @ moments

    with single_threaded_blas():
        in_parallel(evaluate, len(matrices), max(1, 2**18 // len(currents.positions)))
    return values
