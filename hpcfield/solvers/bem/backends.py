"""The FMM that the options ask for."""

from hpcfield.arrays import Floats
from hpcfield.kernels.fmm.native import Fmm
from hpcfield.kernels.fmm.sums import Sums
from hpcfield.solvers.bem.options import BemOptions


def sums_between(sources: Floats, targets: Floats, options: BemOptions) -> Sums:
    """Prepare the sums from sources to targets, with the options' back end and tolerance."""
    if options.fmm_backend == "native":
        return Fmm(sources, targets, options.fmm_tolerance)
    # Imported here, so that its Fortran runtime is loaded only by those who use it.
    from hpcfield.kernels.fmm.reference import Fmm3d

    return Fmm3d(sources, targets, options.fmm_tolerance)
