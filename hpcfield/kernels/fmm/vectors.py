"""`direct.VectorSum` by the FMM, for many sources, targets or sets of moments."""

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.kernels.fmm.native import Fmm

_TOLERANCE = 1e-5


def vector_sums(
    sources: Floats, moments: Floats, targets: Floats, *, curl: bool, slack: float = 0
) -> Floats:
    """For moments (n, 3, k): (target, 3, k). A relative error of `slack` is allowed."""
    sums = Fmm(sources, targets, max(slack, _TOLERANCE))
    charges = moments.reshape(len(moments), -1).astype(np.float32, copy=False)
    if not curl:
        return sums.potentials(charges).reshape(len(targets), 3, -1)
    slopes = sums.gradients(charges).reshape(len(targets), 3, 3, -1)
    return slopes[:, [1, 2, 0], [2, 0, 1]] - slopes[:, [2, 0, 1], [1, 2, 0]]
