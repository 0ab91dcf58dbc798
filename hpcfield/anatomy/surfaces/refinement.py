"""Smaller facets on the same geometry, everywhere or round a target."""

import numpy as np

from hpcfield.anatomy.surfaces.closed import place
from hpcfield.anatomy.surfaces.facets import Facets
from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError

MAX_FACETS = 5_000_000


def refined(facets: Facets, levels: int) -> Facets:
    """Cut every facet in four, `levels` times."""
    _check_count(len(facets) * 4**levels)
    for _ in range(levels):
        facets = facets.split(np.ones(len(facets), np.bool_))
    return facets


def refined_around(facets: Facets, centre: Floats, radius: float, levels: int) -> Facets:
    """Split `levels` times whatever reaches into a ball, and less often farther out.

    Each earlier level extends one more radius, so that sizes change gradually.
    """
    for level in range(levels):
        gaps = np.linalg.norm(facets.centres - centre, axis=1) - facets.radii
        chosen = gaps < (levels - level) * radius
        if not level and not chosen.any():
            raise InputError(
                f"no surface is near {place(centre)}, the centre of adaptive "
                f"refinement: the nearest is {gaps.min() / MM:.0f} mm away. Move the centre, or "
                "widen the radius."
            )
        _check_count(len(facets) + 3 * np.count_nonzero(chosen))
        facets = facets.split(chosen)
    return facets


def _check_count(count: int | np.integer) -> None:
    if count > MAX_FACETS:
        raise InputError(
            f"the BEM would have {count:,} facets, over the limit of {MAX_FACETS:,}. Refine "
            "less, or only round the target, or use a coarser mesh."
        )
