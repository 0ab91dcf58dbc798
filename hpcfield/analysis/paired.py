"""Paired differences between two ways of stimulating the same people."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from hpcfield.arrays import Floats


@dataclass(frozen=True)
class Paired:
    """The mean of first − second over those who have both, with Student's 95 % interval."""

    participants: int
    first_mean: float
    second_mean: float
    difference: float
    low_95: float | None  # None for a single participant
    high_95: float | None


def paired_difference(first: Floats, second: Floats) -> Paired | None:
    """Compare two values of each participant, or return None if nobody has both."""
    both = np.isfinite(first) & np.isfinite(second)
    count = int(both.sum())
    if not count:
        return None
    differences = first[both] - second[both]
    means = (float(first[both].mean()), float(second[both].mean()))
    difference = float(differences.mean())
    if count == 1:
        return Paired(count, *means, difference, None, None)
    margin = float(stdtrit(count - 1, 0.975) * differences.std(ddof=1) / np.sqrt(count))
    return Paired(count, *means, difference, difference - margin, difference + margin)
