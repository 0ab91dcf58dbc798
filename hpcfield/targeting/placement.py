"""Monte Carlo over errors in placing the coil, on a map of the objective.

All nominal poses share one set of random errors. That keeps their statistics comparable, so that
the robust optimum is not a lucky draw, and makes results independent of how the work is split.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcfield.arrays import Floats, blocks
from hpcfield.coils.poses import lifted, tilted
from hpcfield.conventions import Distribution
from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.targeting.candidates import Candidates
from hpcfield.targeting.geodesics import Geodesics
from hpcfield.targeting.pose_map import PoseMap

_VALUES_AT_ONCE = 2**21  # angles times samples, in each thread


@dataclass(frozen=True, eq=False)
class Errors:
    """Random errors of placement, one row per sample."""

    shifts: Floats  # (n, 2), m along the scalp
    turns: Floats  # (n,), radians
    lifts: Floats  # (n,), m; never negative, since the coil rests on the head
    tilts: Floats  # (n, 2), radians about the coil's x and y axes

    @classmethod
    def drawn(
        cls, distribution: Distribution, sizes: tuple[float, ...], count: int, seed: int
    ) -> "Errors":
        """Draw errors whose `sizes` are those of shift, turn, lift and tilt.

        The sizes are bounds if the distribution is uniform, or else standard deviations.
        """
        streams = [np.random.default_rng([seed, part]) for part in range(4)]

        def ball(part: int, dimensions: int) -> Floats:
            values = streams[part].standard_normal((count, dimensions))
            if distribution == "uniform":
                lengths = streams[part].random((count, 1)) ** (1 / dimensions)
                values *= lengths / np.linalg.norm(values, axis=1, keepdims=True)
            return sizes[part] * values

        return cls(
            shifts=ball(0, dimensions=2),
            turns=ball(1, dimensions=1)[:, 0],
            lifts=np.abs(ball(2, dimensions=1)[:, 0]),
            tilts=ball(3, dimensions=2),
        )

    @property
    def change_attitude(self) -> bool:
        """Whether any error lifts or tilts the coil."""
        return bool(self.lifts.any() or self.tilts.any())

    @property
    def reach(self) -> float:
        """The longest shift."""
        return float(np.hypot(*self.shifts.T).max())


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    """Samples a map of the objective at nominal poses that are moved by the errors."""

    errors: Errors
    geodesics: Geodesics
    map: PoseMap
    attitude: PoseMap | None  # the coefficients of `attitude_response`, if there is lift or tilt

    def values(self, offset: Floats, angles: Floats) -> Floats:
        """Return the objective, (angle, sample), round poses at one offset; NaN off the map."""
        errors = self.errors
        moved = self.geodesics.moved(offset, errors.shifts)
        values = self.map.sample(moved, angles, errors.turns, np.ones((len(moved), 1)))
        if self.attitude:
            terms = _attitude_terms(errors.lifts, errors.tilts)
            values += self.attitude.sample(moved, angles, errors.turns, terms)
        return values

    def statistics(self, offsets: Floats, angles: Floats, quantiles: tuple[float, ...]) -> Floats:
        """Return the `statistics` round each nominal pose, (offset, angle, statistic)."""
        found = np.empty((len(offsets), len(angles), 3 + 2 * len(quantiles)))

        def sample(row: int, _: int) -> None:
            for part in blocks(len(angles), 1 + _VALUES_AT_ONCE // len(self.errors.turns)):
                found[row, part] = statistics(self.values(offsets[row], angles[part]), quantiles)

        with single_threaded_blas():
            in_parallel(sample, len(offsets), 1)
        return found

    def poses(self, candidates: Candidates, nominal: Floats, count: int) -> Floats:
        """Return the first sampled poses round a nominal place, (right, forwards, angle)."""
        errors = self.errors
        frames = candidates.frames(self.geodesics.moved(nominal[:2], errors.shifts[:count]))
        poses = candidates.poses(frames, nominal[2] + errors.turns[:count])[0]
        return tilted(lifted(poses, errors.lifts[:count]), errors.tilts[:count])


def _attitude_terms(lifts: Floats, tilts: Floats) -> Floats:
    """Return the nine terms of a quadratic without a constant, in the lift and the two tilts."""
    scaled = np.column_stack([100 * lifts, 10 * tilts])  # to be of the order of one
    first, second = np.triu_indices(3)
    return np.hstack([scaled, scaled[:, first] * scaled[:, second]])


def attitude_response(errors: Errors, poses: Floats, value: Callable[[Floats], Floats]) -> Floats:
    """Fit how lift and tilt change each pose's value, as a quadratic's coefficients, (pose, 9)."""
    attitudes = _trial_attitudes(errors)
    ones = np.ones(len(poses))
    values = []
    for attitude in attitudes:
        raised = lifted(poses, attitude[0] * ones)
        values.append(value(tilted(raised, np.outer(ones, attitude[1:]))))
    terms = _attitude_terms(attitudes[:, 0], attitudes[:, 1:])
    return np.linalg.lstsq(terms, values - value(poses))[0].T


def _trial_attitudes(errors: Errors) -> Floats:
    """Return rows of a lift and two tilts that are spread as the errors are.

    There are up to three levels of lift. The first and the third have a ring of six tilts.
    """
    radius = 1.15 * np.sqrt(np.mean(np.sum(errors.tilts**2, axis=1)))
    lifts = np.unique([0, *np.quantile(errors.lifts, [0.45, 0.9])])
    attitudes = []
    for level, lift in enumerate(lifts):
        if radius and level != 1:
            turns = (np.arange(6) + level / 4) * np.pi / 3
            attitudes += [(lift, radius * np.cos(turn), radius * np.sin(turn)) for turn in turns]
        if lift:
            attitudes.append((lift, 0, 0))
    return np.array(attitudes)


def statistics(values: Floats, quantiles: tuple[float, ...]) -> Floats:
    """Replace the samples along the last axis by their statistics.

    These are the mean, the standard deviation, the mean's standard error, the quantiles, and the
    quantiles' standard errors. Such an error is half the distance between the quantiles at the
    levels that lie one binomial standard error below and above.
    """
    count = values.shape[-1]
    mean = values.mean(axis=-1, dtype=np.float64, keepdims=True)
    squares = np.sum((values - mean.astype(values.dtype)) ** 2, axis=-1, keepdims=True)
    deviation = np.sqrt(squares / (count - 1))
    ordered = np.sort(values, axis=-1)

    def quantiles_at(shares: Floats) -> Floats:
        rank = np.clip(shares, 0, 1) * (count - 1)
        below = ordered[..., np.floor(rank).astype(int)]
        above = ordered[..., np.ceil(rank).astype(int)]
        return below + rank % 1 * (above - below)

    levels = np.array(quantiles)
    spread = np.sqrt(levels * (1 - levels) / count)
    errors = (quantiles_at(levels + spread) - quantiles_at(levels - spread)) / 2
    mean_error = deviation / np.sqrt(count)
    return np.concatenate([mean, deviation, mean_error, quantiles_at(levels), errors], axis=-1)
