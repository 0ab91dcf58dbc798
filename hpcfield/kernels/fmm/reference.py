"""The same sums by fmm3dpy (Flatiron Institute's FMM3D): float64, one thread, many digits."""

from typing import Any

import fmm3dpy
import numpy as np

from hpcfield.arrays import Floats, blocks
from hpcfield.errors import ComputeError

_COLUMNS = 8  # in one call: more gain no speed, and take much memory


class Fmm3d:
    """`Sums` from sources, (n, 3), to targets, (m, 3)."""

    def __init__(self, sources: Floats, targets: Floats, tolerance: float = 1e-3) -> None:
        self._sources = sources
        self._targets = targets
        self._tolerance = tolerance

    def potentials(self, charges: Floats) -> Floats:
        return self._sum(self._sources, self._targets, "charges", charges, gradient=False)

    def gradients(self, charges: Floats) -> Floats:
        return self._sum(self._sources, self._targets, "charges", charges, gradient=True)

    def derivatives(self, charges: Floats, directions: Floats) -> Floats:
        return np.einsum("mxk,mx->mk", self.gradients(charges), directions)

    def potentials_transposed(self, weights: Floats) -> Floats:
        return self._sum(self._targets, self._sources, "charges", weights, gradient=False)

    def gradients_transposed(self, weights: Floats) -> Floats:
        return self._sum(self._targets, self._sources, "dipvec", weights, gradient=False)

    def derivatives_transposed(self, weights: Floats, directions: Floats) -> Floats:
        return self.gradients_transposed(directions[:, :, None] * weights[:, None])

    def _sum(
        self, sources: Floats, targets: Floats, name: str, strengths: Floats, *, gradient: bool
    ) -> Floats:
        shape = (len(targets), 3) if gradient else (len(targets),)
        sums = np.zeros((*shape, strengths.shape[-1]))
        if not (len(sources) and len(targets)):
            return sums
        order = 2 if gradient else 1
        same = targets is sources
        where: dict[str, Any] = {"pg": order} if same else {"targets": targets.T, "pgt": order}
        for columns in blocks(strengths.shape[-1], _COLUMNS):
            count = columns.stop - columns.start
            given = strengths[..., columns].T.astype(np.float64)
            result = fmm3dpy.lfmm3d(
                eps=self._tolerance, sources=sources.T, nd=count, **where,
                **{name: given if count > 1 else given[0]},
            )  # fmt: skip
            if result.ier:
                raise ComputeError("fmm3dpy ran out of memory. Take the native FMM back end.")
            values = getattr(result, ("grad" if gradient else "pot") + ("" if same else "targ"))
            sums[..., columns] = 4 * np.pi * values.reshape(count, *shape[::-1]).T
        return sums
