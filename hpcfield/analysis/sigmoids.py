"""Least-squares fits of a rising sigmoid to the same responses, at very many points.

The curve is low + (high − low) / (1 + exp(−slope (x − middle))). For a given middle and slope the
fit is linear. So a small grid over those two, and Gauss-Newton steps from its best, need no
restarts. Each point's x runs from 0 to 1.
"""

from dataclasses import dataclass

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel

_GRID = np.array([(middle, slope) for middle in (0.25, 0.5, 0.7, 0.9) for slope in (6.0, 24.0)])
_MIDDLES = (0.0, 1.5)
_SLOPES = (1.0, 100.0)
_MOST_STEPS = 25
_LEAST_GAIN = 1e-6  # of R²
_POINTS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class Sigmoids:
    """The fitted curve at each point. R² is zero where the responses do not rise."""

    r_squared: Floats  # (point,)
    shapes: Floats  # (point, 2): the middle and the slope


def fit_sigmoids(x: Floats, y: Floats, starts: Floats | None = None) -> Sigmoids:
    """Fit the responses y, (n,), to each row of x, (point, n); from given shapes, if any."""
    first = np.broadcast_to(_GRID, (len(x), *_GRID.shape)) if starts is None else starts[:, None]
    found = Sigmoids(np.empty(len(x)), np.empty((len(x), 2)))
    centred = y - y.mean()
    centred /= np.linalg.norm(centred) or 1
    given = (np.ascontiguousarray(x, np.float32), centred, np.array(first))
    in_parallel(_fit, len(x), _POINTS_AT_ONCE, *given, found.r_squared, found.shapes)
    return found


def sigmoid(x: Floats, middle: float, slope: float) -> Floats:
    """Return the curve that rises from zero to one."""
    return (1 + np.tanh(slope * (x - middle) / 2)) / 2


@kernel
def _fit(
    start: int, stop: int, x: Floats, y: Floats, first: Floats, r_squared: Floats, shapes: Floats
) -> None:
    for point in range(start, stop):
        best = -1.0
        middle = slope = along = steeper = 0.0
        for shape in first[point]:
            tried = _score(x[point], y, shape[0], shape[1])
            if tried[0] > best:
                best, along, steeper = tried
                middle = shape[0]
                slope = shape[1]
        size = 1.0
        for _ in range(_MOST_STEPS if best > 0 else 0):
            new_middle = min(max(middle + size * along, _MIDDLES[0]), _MIDDLES[1])
            new_slope = min(max(slope * np.exp(size * steeper), _SLOPES[0]), _SLOPES[1])
            tried = _score(x[point], y, new_middle, new_slope)
            gain = tried[0] - best
            if gain > 0:
                best, along, steeper = tried
                middle = new_middle
                slope = new_slope
            if abs(gain) < _LEAST_GAIN:
                break
            size = min(1.0, 2 * size) if gain > 0 else size / 4
        r_squared[point] = best
        shapes[point, 0] = middle
        shapes[point, 1] = slope


@kernel
def _score(x: Floats, y: Floats, middle: float, slope: float) -> tuple[float, float, float]:
    """Return R², and the Gauss-Newton steps of the middle and of the slope's logarithm.

    y has mean zero and length one. The sums are of the curve s, of its derivatives m and r by those
    two, and of their products with each other and with y.
    """
    s = m = r = ss = sm = sr = mm = mr = rr = sy = my = ry = 0.0
    for pulse in range(len(x)):
        exponent = slope * (x[pulse] - middle)
        curve = 1 / (1 + np.exp(np.float32(-exponent)))
        by_middle = -slope * curve * (1 - curve)
        by_slope = exponent * curve * (1 - curve)
        s += curve
        m += by_middle
        r += by_slope
        ss += curve * curve
        sm += curve * by_middle
        sr += curve * by_slope
        mm += by_middle * by_middle
        mr += by_middle * by_slope
        rr += by_slope * by_slope
        sy += curve * y[pulse]
        my += by_middle * y[pulse]
        ry += by_slope * y[pulse]
    count = len(x)
    ss -= s * s / count
    if not (ss > 1e-12 and sy > 0):
        return 0.0, 0.0, 0.0
    # Take the mean, and then the curve itself, out of the derivatives.
    sm -= s * m / count
    sr -= s * r / count
    mm -= m * m / count + sm * sm / ss
    mr -= m * r / count + sm * sr / ss
    rr -= r * r / count + sr * sr / ss
    my -= sm * sy / ss
    ry -= sr * sy / ss
    divisor = (mm * rr - mr * mr) * sy / ss
    if not divisor > 1e-30:
        return sy * sy / ss, 0.0, 0.0
    along = (rr * my - mr * ry) / divisor
    steeper = (mm * ry - mr * my) / divisor
    length = max(1.0, 4 * abs(along), abs(steeper))
    return sy * sy / ss, along / length, steeper / length
