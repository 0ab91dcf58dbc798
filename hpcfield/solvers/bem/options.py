"""What a user may choose about the boundary element method."""

import math
from dataclasses import dataclass

from hpcfield.arrays import MM
from hpcfield.errors import InputError, suggest
from hpcfield.kernels.fmm.native import TOLERANCES

BACKENDS = ("native", "fmm3dpy")
MAX_LEVELS = 8
FINEST_RESIDUAL = 1e-6  # in float32
MOST_KRYLOV_BYTES = 5e9  # GMRES narrows its blocks, and then restarts, to keep its vectors in this


@dataclass(frozen=True)
class BemOptions:
    """Plain values in SI units. Each level of refinement cuts a facet in four."""

    tolerance: float = 1e-4  # of the residual, relative to the right-hand side
    fmm_tolerance: float = 1e-3
    fmm_backend: str = "native"
    refine: int = 0  # levels everywhere
    adaptive_centre: tuple[float, float, float] | None = None  # m
    adaptive_radius: float = 10 * MM  # m
    adaptive_levels: int = 2  # further levels round the centre, if there is one

    def __post_init__(self) -> None:
        if self.fmm_backend not in BACKENDS:
            raise InputError(
                f"there is no FMM back end '{self.fmm_backend}'. "
                + suggest(self.fmm_backend, BACKENDS)
            )
        finest = TOLERANCES[0] if self.fmm_backend == "native" else 1e-12
        for name, value, low, high in (
            ("the BEM's residual tolerance", self.tolerance, FINEST_RESIDUAL, 1e-1),
            (f"the {self.fmm_backend} FMM's tolerance", self.fmm_tolerance, finest, TOLERANCES[1]),
        ):
            if not low <= value <= high:
                raise InputError(f"{name} is {value:g}. Give one from {low:g} to {high:g}.")
        for name, levels in (("uniform", self.refine), ("adaptive", self.adaptive_levels)):
            if not isinstance(levels, int) or not 0 <= levels <= MAX_LEVELS:
                raise InputError(
                    f"{name} refinement has {levels} levels. Give a whole number from 0 to "
                    f"{MAX_LEVELS}; each level cuts a facet in four."
                )
        if not 0 < self.adaptive_radius < 1:
            raise InputError(
                f"the radius of adaptive refinement is {self.adaptive_radius / MM:g} mm. Give one "
                "above 0 and below 1000 mm."
            )
        centre = self.adaptive_centre
        if centre is not None and (len(centre) != 3 or not all(map(math.isfinite, centre))):
            raise InputError("the centre of adaptive refinement is not a point. Give x, y and z.")
