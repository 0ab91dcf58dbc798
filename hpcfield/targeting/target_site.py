"""Where a target lies among the folds of the cortex, and what that means for its best pose."""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy import gyri
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats
from hpcfield.targeting.objective import Goal

NEAR_BEST = 0.95  # the share of the best value that counts as about as good
LEAST_COHERENCE = 0.8  # ‖⟨E⟩‖ over ⟨‖E‖⟩, below which the mean field misleads
IN_SULCUS = "the target is deep in a sulcus"  # how that warning starts

_DEEP = 4 * MM  # three quarters of a target lie below this depth if it is deep in a sulcus
_OPPOSED_NORMALS = 0.5  # the length of the mean normal, below which the normals cancel


@dataclass(frozen=True)
class TargetSite:
    """A target in one head. The last two figures need a region that uses the cortical surface."""

    centre_mm: list[float]
    sulcal_depth_mm: float  # the mean, below the nearest crowns
    warnings: tuple[str, ...] = ()
    moved_mm: float | None = None  # by snapping
    across_sulcus: list[float] | None = None  # the unit vector into the nearest sulcal wall


def describe_site(
    goal: Goal, scalp: Scalp, grey_matter: Floats, moved: float | None, wall: gyri.Wall | None
) -> TargetSite:
    """Describe a goal's target, given samples of all grey matter, and warn of what may mislead."""
    depths = gyri.sulcal_depths(
        scalp, grey_matter, gyri.evenly_by_weight(goal.points, goal.weights)
    )
    warnings = []
    if np.quantile(depths, 0.25) > _DEEP and goal.kind not in ("network", "map"):
        warnings.append(
            f"{IN_SULCUS}, {depths.mean() / MM:.0f} mm below the crowns on "
            "average. The field is weak there, and its best handle angle may be far from the usual "
            'one. To aim at the crown of its gyrus, give a centre with snap = "crown".'
        )
    if goal.kind == "normal":
        left = gyri.coherence(goal.directions, goal.weights)
        if left < _OPPOSED_NORMALS:
            warnings.append(
                f"the target's normals point opposite ways, so their mean cancels to {left:.0%}. "
                "Take one wall of the sulcus, the direction across-sulcus, or the magnitude."
            )
    return TargetSite(
        centre_mm=(goal.centre / MM).tolist(),
        sulcal_depth_mm=float(depths.mean() / MM),
        warnings=tuple(warnings),
        moved_mm=None if moved is None else moved / MM,
        across_sulcus=None if wall is None else wall.direction.tolist(),
    )


def cancelling_mean(field: Floats, weights: Floats) -> tuple[str, ...]:
    """Warn if the mean of a field, (n, 3), over a target is well below its mean magnitude."""
    left = gyri.coherence(field, weights)
    if not left < LEAST_COHERENCE:
        return ()
    return (
        f"the field turns within the target, so its mean cancels to {left:.0%} of its mean "
        "magnitude. Take a smaller target, or the objective mean-magnitude.",
    )


def near_best_angles(angles: Floats, values: Floats, best: int) -> tuple[float, float]:
    """Return the range of angles round the row `best` whose values are within 5 % of its value.

    The angles go once round the circle in even steps. The range runs counter-clockwise from its
    first end, may pass ±π, and is 2π wide if the angle does not matter.
    """
    count = len(angles)
    least = values[best] - (1 - NEAR_BEST) * abs(values[best])
    if (values >= least).all():
        return float(angles[best] - np.pi), float(angles[best] + np.pi)
    ends = []
    for sense in (-1, 1):
        onwards = values[(best + sense * np.arange(count)) % count]
        first_below = int(np.argmin(onwards >= least))
        last, after = onwards[first_below - 1], onwards[first_below]
        steps = first_below - 1 + (last - least) / (last - after)
        ends.append(float(angles[best] + sense * steps * 2 * np.pi / count))
    return ends[0], ends[1]


def turn_towards(pose: Floats, mean_field: Floats, direction: Floats) -> float:
    """Return the counter-clockwise turn of a coil that makes its own current follow a direction.

    The current is taken to run along the coil's y axis, in the sense of the target's mean field.
    """
    along = pose[:3, 1] if pose[:3, 1] @ mean_field >= 0 else -pose[:3, 1]
    outwards = -pose[:3, 2]
    return float(np.arctan2(np.cross(along, direction) @ outwards, along @ direction))
