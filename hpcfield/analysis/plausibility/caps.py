"""A cap against the scalp that it is to lie on."""

import re
from collections.abc import Mapping

import numpy as np

from hpcfield.analysis.plausibility.doubts import Doubt
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats

# Digitised electrodes stand a few millimetres above the scalp, all by about the same.
_MOST_MEDIAN = 10 * MM
_MOST_SPREAD = 12 * MM  # from the 10th percentile of the heights to the 90th
_DEEPEST_MEDIAN = 4 * MM
# The electrodes from which and to which the head's axes lead: rightwards, forwards and upwards.
_ROW = "(fp|af|f|ft|fc|t|c|tp|cp|p|po|o)"
_AXES = (
    (rf"{_ROW}[13579]", rf"{_ROW}([2468]|10)"),
    (r"(tp|cp|p|po|o)(z|\d+)", r"(fp|af|f|ft|fc)(z|\d+)"),
    (r"(fp|o)[z12]|(f|t|p)[78]|t[3-6]", r"(fc|c|cp)[z12]"),
)
_LEAST_HANDEDNESS = 0.3  # the volume that unit vectors to the right, the front and the top span


def cap_doubts(electrodes: Mapping[str, Floats], scalp: Scalp, place: object) -> list[Doubt]:
    """Check that electrodes lie on the scalp, with the odd numbers on the left."""
    if not electrodes:
        return []
    positions = np.array(list(electrodes.values()))
    heights = scalp.distance(positions)
    low, median, high = np.percentile(heights, [10, 50, 90])
    if high - low > _MOST_SPREAD or not -_DEEPEST_MEDIAN < median < _MOST_MEDIAN:
        worst = np.abs(heights).argmax()
        text = (
            f"{place}: its electrodes lie {np.median(np.abs(heights)) / MM:.0f} mm from the scalp "
            f"in the median, and '{list(electrodes)[worst]}' {abs(heights[worst]) / MM:.0f} mm. It "
            "may be another person's cap, or in another frame. Give one in the frame of this "
            "head's T1; or none, to measure the 10-10 system on the scalp."
        )
        return [Doubt("cap", text)]
    if _handedness(electrodes) < -_LEAST_HANDEDNESS:
        text = (
            f"{place}: it is mirrored, with the odd numbers on the right of the head. Check the "
            "signs of its coordinates, which must be RAS."
        )
        return [Doubt("cap", text)]
    return []


def _handedness(electrodes: Mapping[str, Floats]) -> float:
    """Return about 1 for a cap with the usual names, -1 for its mirror image, 0 if unknown."""
    axes = []
    for ends in _AXES:
        start, end = (
            [at for name, at in electrodes.items() if re.fullmatch(pattern, name.casefold())]
            for pattern in ends
        )
        if not (start and end):
            return 0.0
        axes.append(np.mean(end, axis=0) - np.mean(start, axis=0))
    lengths = np.linalg.norm(axes, axis=1).prod()
    return float(np.linalg.det(axes) / lengths) if lengths else 0.0
