"""Motor mapping after Numssen et al. (2021): where the field explains the MEPs best."""

from dataclasses import dataclass

import numpy as np

from hpcfield.analysis.sigmoids import Sigmoids, fit_sigmoids, sigmoid
from hpcfield.arrays import MM, Floats, Ints, blocks
from hpcfield.kernels import dense

NOISE_UV = 10.0  # A smaller MEP counts as this on the logarithmic scale.
ALPHA = 0.01  # of the test that any point's field goes with the MEPs

_SHUFFLES = 999
_LEAST_FIELD = 0.25  # of the strongest, which a hot spot must get from some pulse
_MOST_RIVALS = 1500  # points among which the bootstrap chooses
_RIVAL_LIKELIHOOD = 25  # by how much their logarithmic likelihood may be below the best
_TIED_LIKELIHOOD = 0.01
_WIDE = 10 * MM
_POOR_FIT = 0.3


@dataclass(frozen=True)
class Curve:
    """MEPs against ‖E‖: a sigmoid between two plateaus, on a logarithmic or a linear scale."""

    low_uv: float
    high_uv: float
    middle_v_per_m: float
    slope_m_per_v: float
    is_logarithmic: bool

    def __call__(self, fields: Floats) -> Floats:
        """Return the MEPs in µV."""
        rise = sigmoid(fields, self.middle_v_per_m, self.slope_m_per_v)
        if self.is_logarithmic:
            return self.low_uv * (self.high_uv / self.low_uv) ** rise
        return self.low_uv + (self.high_uv - self.low_uv) * rise


@dataclass(frozen=True)
class Spot:
    """The point whose field explains the MEPs best, and how sure that is."""

    point_mm: list[float]
    r_squared: float
    radius_95_mm: float  # round it, which holds the hot spot of 95 % of the bootstrap's resamples
    curve: Curve
    threshold_v_per_m: float | None  # None if the curve does not cross the threshold
    threshold_95_v_per_m: list[float] | None


@dataclass(frozen=True, eq=False)
class MotorMap:
    """The fit at every point, and the hot spot if there is one."""

    r_squared: Floats  # (point,)
    p_value: float  # of the strongest correlation of any point's field with the MEPs
    warnings: tuple[str, ...]
    spot: Spot | None = None
    spot_row: int | None = None


def map_motor_cortex(
    points: Floats,
    magnitudes: Floats,
    meps: Floats,
    *,
    is_logarithmic: bool,
    threshold_uv: float,
    resamples: int,
    seed: int,
) -> MotorMap:
    """Fit the MEPs in µV to ‖E‖, (point, pulse), at each point. The magnitudes are overwritten."""
    fit = _Fit(magnitudes, meps, is_logarithmic)
    found = fit_sigmoids(fit.x, fit.y)
    peaks = fit.lows + fit.spans
    stimulated = np.flatnonzero(peaks >= _LEAST_FIELD * np.quantile(peaks, 0.999))
    rng = np.random.default_rng(seed)
    p_value = _p_value(fit.x, stimulated, fit.y, rng)
    if p_value > ALPHA:
        warning = (
            f"no point's field explains the MEPs better than chance does (p = {p_value:.2f}), so "
            "there is no hot spot. Check that each MEP stands in the row of its pulse, and that "
            "the poses are in this head's frame."
        )
        return MotorMap(found.r_squared, p_value, (warning,))

    ranked = stimulated[np.argsort(-found.r_squared[stimulated], kind="stable")]
    best = int(ranked[0])
    residuals = (1 - found.r_squared[ranked]).clip(1e-9)
    less_likely = len(meps) / 2 * np.log(residuals / residuals[0])
    rivals = ranked[less_likely <= _RIVAL_LIKELIHOOD][:_MOST_RIVALS]
    spots, thresholds = _bootstrap(fit, found, rivals, threshold_uv, resamples, rng)
    distances = np.linalg.norm(points - points[best], axis=1)
    # Pulses at one pose fit all points alike, and then a resample has nothing to choose by.
    tied = ranked[less_likely <= _TIED_LIKELIHOOD]
    radius = max(np.quantile(distances[spots], 0.95, method="higher"), distances[tied].max())
    curve = fit.curve(best, found.shapes[best], np.arange(len(meps)))
    threshold = fit.threshold(best, curve, threshold_uv)
    has_interval = threshold is not None and len(thresholds) > 0.9 * resamples
    spot = Spot(
        point_mm=(points[best] / MM).tolist(),
        r_squared=float(found.r_squared[best]),
        radius_95_mm=float(radius / MM),
        curve=curve,
        threshold_v_per_m=threshold,
        threshold_95_v_per_m=np.quantile(thresholds, (0.025, 0.975)).tolist()
        if has_interval
        else None,
    )
    return MotorMap(found.r_squared, p_value, _warnings(spot, threshold_uv), spot, best)


class _Fit:
    """The fields and the MEPs as they are fitted: each point's from zero to one."""

    def __init__(self, magnitudes: Floats, meps: Floats, is_logarithmic: bool) -> None:
        self.is_logarithmic = is_logarithmic
        self.y = np.log(meps.clip(NOISE_UV)) if is_logarithmic else meps
        self.x = np.nan_to_num(magnitudes, copy=False)
        self.lows = self.x.min(axis=1)
        self.spans = (self.x.max(axis=1) - self.lows).clip(1e-30)
        self.x -= self.lows[:, None]
        self.x /= self.spans[:, None]

    def curve(self, point: int, shape: Floats, pulses: Ints) -> Curve:
        middle, slope = shape.tolist()
        rise, low = np.polyfit(sigmoid(self.x[point, pulses], middle, slope), self.y[pulses], 1)
        plateaus = np.array([low, low + rise])
        if self.is_logarithmic:
            plateaus = np.exp(plateaus.clip(-50, 50))
        return Curve(
            low_uv=float(plateaus[0]),
            high_uv=float(plateaus[1]),
            middle_v_per_m=float(self.lows[point] + middle * self.spans[point]),
            slope_m_per_v=float(slope / self.spans[point]),
            is_logarithmic=self.is_logarithmic,
        )

    def threshold(self, point: int, curve: Curve, threshold_uv: float) -> float | None:
        """Return the field for an MEP, if that lies among the fields that the point got."""
        fields = self.lows[point] + self.spans[point] * np.linspace(0, 1, 1001)
        meps = curve(fields)
        if not meps[0] < threshold_uv < meps[-1]:
            return None
        return float(np.interp(threshold_uv, meps, fields))


def _p_value(x: Floats, rows: Ints, y: Floats, rng: np.random.Generator) -> float:
    """Test the largest correlation over these points against that with shuffled MEPs."""
    responses = np.array([y, *(rng.permutation(y) for _ in range(_SHUFFLES))]) - y.mean()
    largest = np.full(len(responses), -np.inf)
    for part in blocks(len(rows), 8192):
        fields = x[rows[part]] - x[rows[part]].mean(axis=1, keepdims=True)
        fields /= np.linalg.norm(fields, axis=1, keepdims=True).clip(1e-30)
        largest = np.maximum(largest, dense.product(responses.astype("f4"), fields.T).max(axis=1))
    return float(np.mean(largest >= largest[0]))


def _bootstrap(
    fit: _Fit,
    found: Sigmoids,
    rivals: Ints,
    threshold_uv: float,
    resamples: int,
    rng: np.random.Generator,
) -> tuple[list[int], list[float]]:
    """Return the hot spot of each resample of the pulses, and the thresholds that exist."""
    x = fit.x[rivals]
    spots = []
    thresholds = []
    for pulses in rng.integers(len(fit.y), size=(resamples, len(fit.y))):
        again = fit_sigmoids(x[:, pulses], fit.y[pulses], found.shapes[rivals])
        best = int(again.r_squared.argmax())
        spots.append(int(rivals[best]))
        if again.r_squared[best] > 0:
            curve = fit.curve(spots[-1], again.shapes[best], pulses)
            thresholds.append(fit.threshold(spots[-1], curve, threshold_uv))
    return spots, [each for each in thresholds if each is not None]


def _warnings(spot: Spot, threshold_uv: float) -> tuple[str, ...]:
    warnings = []
    if spot.radius_95_mm > _WIDE / MM:
        warnings.append(
            f"the hot spot is uncertain by {spot.radius_95_mm:.0f} mm. Give more pulses, at more "
            "varied positions and handle angles."
        )
    if spot.r_squared < _POOR_FIT:
        warnings.append(
            f"the field at the hot spot explains only {spot.r_squared:.0%} of the MEPs' variance. "
            "Check the recording and the navigator's registration."
        )
    if spot.threshold_v_per_m is None:
        warnings.append(
            f"the fitted curve does not cross {threshold_uv:g} µV, so there is no threshold. That "
            "needs pulses with smaller and with larger MEPs."
        )
    return tuple(warnings)
