"""The hot spot of a field: the part of the cortex in which its magnitude is highest.

As with Lynch et al. (2022), its figures are means over ten sizes, from 0.1 to 1 % of the cortex.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcfield.analysis.dose import Dose
from hpcfield.anatomy.parcels import Parcels
from hpcfield.arrays import Floats
from hpcfield.conventions import ObjectiveKind
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel, single_threaded_blas

SIZES = np.linspace(0.001, 0.01, 10)  # as shares of the cortex

_LEAST_SIZE = 1e-4  # of the most selective hot spot: about 20 mm²
_AS_SELECTIVE = 1e-3  # of the best score, within which the larger hot spot is preferred
_BINS = 2048
_POSES_AT_ONCE = 48


@dataclass(frozen=True, eq=False)
class CortexValues:
    """What each sample of the whole cortex means to a hot spot."""

    weights: Floats  # (n,), which sum to one
    values: Floats  # (n,): what it is worth to have the sample in the hot spot
    networks: Parcels | None = None


@dataclass(frozen=True, eq=False)
class HotSpotScore:
    """Scores sums of some fields by their hot spots. The samples hold all of those."""

    kind: ObjectiveKind
    fields: Floats  # (k, 3, n), float32
    weights: Floats  # (n,), as shares of the whole cortex
    values: Floats  # (n,)

    def __call__(self, functionals: Floats, in_target: Floats) -> Floats:
        """Return the scores for the fields' weights, (pose, k), given ⟨‖E‖⟩ in the target."""
        thresholds, means = self.hot_spots(functionals)
        return in_target / thresholds[:, 0] if self.kind == "focality" else means.mean(axis=1)

    def hot_spots(self, functionals: Floats) -> tuple[Floats, Floats]:
        """Return the least ‖E‖ in each hot spot and its mean value, both (pose, size)."""
        thresholds, means = np.empty((2, len(functionals), len(SIZES)), np.float32)
        flat = self.fields.reshape(len(self.fields), -1)
        by_field = self.kind == "map"

        def score(start: int, stop: int) -> None:
            fields = (functionals[start:stop] @ flat).reshape(stop - start, 3, -1)
            given = (self.weights, self.values, by_field, SIZES)
            for row, field in enumerate(fields, start):
                _measure(field, *given, thresholds[row], means[row])

        with single_threaded_blas():
            in_parallel(score, len(functionals), _POSES_AT_ONCE)
        return thresholds, means


@kernel
def _measure(
    field: Floats, weights: Floats, values: Floats, by_field: bool, sizes: Floats,
    thresholds: Floats, means: Floats,
) -> None:  # fmt: skip
    """Sort the samples into bins of ‖E‖, and fill each hot spot from the highest bin down."""
    magnitudes = np.sqrt(field[0] * field[0] + field[1] * field[1] + field[2] * field[2])
    width = max(magnitudes.max(), 1e-30) / (_BINS - 1)
    bins = np.zeros((_BINS, 3))  # of the size, of what a mean is weighted by, and of the value
    for sample in range(len(magnitudes)):
        level = int(magnitudes[sample] / width)
        counted = weights[sample] * (magnitudes[sample] if by_field else 1.0)
        bins[level, 0] += weights[sample]
        bins[level, 1] += counted
        bins[level, 2] += counted * values[sample]
    above = np.zeros(3)
    level = _BINS - 1
    for row in range(len(sizes)):
        while level > 0 and above[0] + bins[level, 0] < sizes[row]:
            for column in range(3):
                above[column] += bins[level, column]
            level -= 1
        part = (sizes[row] - above[0]) / bins[level, 0]
        thresholds[row] = width * (level + 1 - part)
        means[row] = (above[2] + part * bins[level, 2]) / (above[1] + part * bins[level, 1])


@dataclass(frozen=True)
class SelectiveDose:
    """The dose at which the tissue that gets the wanted field has the best score."""

    score: float
    share_of_cortex: float  # that gets the wanted field
    dose: Dose


@dataclass(frozen=True)
class HotSpot:
    """One pose's hot spot."""

    shares: dict[str, float]  # in each network, the largest first
    selective: SelectiveDose | None = None

    def for_field(self, wanted_v_per_m: float) -> "HotSpot":
        """Return the same with the dose for another wanted field."""
        if self.selective is None:
            return self
        dose = self.selective.dose.for_field(wanted_v_per_m)
        return replace(self, selective=replace(self.selective, dose=dose))


def describe_hot_spot(
    kind: ObjectiveKind,
    magnitudes: Floats,
    cortex: CortexValues,
    wanted_v_per_m: float,
    max_didt: float | None,
) -> HotSpot:
    """Describe the hot spot of ‖E‖ at 1 A/µs all over the cortex."""
    order = np.argsort(-np.nan_to_num(magnitudes), kind="stable")
    order = order[cortex.weights[order] > 0]
    weights = cortex.weights[order]
    sizes = np.cumsum(weights)
    shares = {}
    if cortex.networks:
        within = (SIZES[:, None] - (sizes - weights)).clip(0, weights) / SIZES[:, None]
        in_order = Parcels(cortex.networks.names, cortex.networks.labels[order])
        totals = in_order.totals(within.mean(axis=0))
        ranked = np.argsort(-totals, kind="stable")
        shares = {in_order.names[row]: float(totals[row]) for row in ranked}
    if kind not in ("network", "map"):
        return HotSpot(shares)

    counted = weights * magnitudes[order] if kind == "map" else weights
    scores = np.cumsum(counted * cortex.values[order]) / np.cumsum(counted)
    first, last = np.searchsorted(sizes, [_LEAST_SIZE, SIZES[-1]])
    tried = scores[first : last + 1]
    best = first + np.flatnonzero(tried >= tried.max() - _AS_SELECTIVE * abs(tried.max()))[-1]
    dose = Dose.of(wanted_v_per_m, float(magnitudes[order[best]]), max_didt)
    return HotSpot(shares, SelectiveDose(float(scores[best]), float(sizes[best]), dose))
