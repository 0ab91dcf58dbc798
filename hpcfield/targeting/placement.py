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
        """`sizes` are of shift, turn, lift and tilt: bounds if uniform, or else deviations."""
        streams = [np.random.default_rng([seed, part]) for part in range(4)]

        def ball(part: int, dimensions: int) -> Floats:
            values = streams[part].standard_normal((count, dimensions))
            if distribution == "uniform":
                lengths = streams[part].random((count, 1)) ** (1 / dimensions)
                values *= lengths / np.linalg.norm(values, axis=1, keepdims=True)
            return sizes[part] * values

        return cls(ball(0, 2), ball(1, 1)[:, 0], np.abs(ball(2, 1)[:, 0]), ball(3, 2))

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
    errors: Errors
    geodesics: Geodesics
    map: PoseMap
    attitude: PoseMap | None  # the coefficients of `attitude_response`, if there is lift or tilt

    def values(self, offset: Floats, angles: Floats) -> Floats:
        """The objective, (angle, sample), round nominal poses at one offset; NaN off the map."""
        errors = self.errors
        moved = self.geodesics.moved(offset, errors.shifts)
        values = self.map.sample(moved, angles, errors.turns, np.ones((len(moved), 1)))
        if self.attitude:
            terms = _attitude_terms(errors.lifts, errors.tilts)
            values += self.attitude.sample(moved, angles, errors.turns, terms)
        return values

    def statistics(self, offsets: Floats, angles: Floats, quantiles: tuple[float, ...]) -> Floats:
        """Those of `statistics`, (offset, angle, statistic)."""
        found = np.empty((len(offsets), len(angles), 3 + 2 * len(quantiles)))

        def sample(row: int, _: int) -> None:
            for part in blocks(len(angles), 1 + 2**21 // len(self.errors.turns)):
                found[row, part] = statistics(self.values(offsets[row], angles[part]), quantiles)

        with single_threaded_blas():
            in_parallel(sample, len(offsets), 1)
        return found

    def poses(self, candidates: Candidates, nominal: Floats, count: int) -> Floats:
        """The first sampled poses round a nominal (u, v, angle)."""
        errors = self.errors
        frames = candidates.frames(self.geodesics.moved(nominal[:2], errors.shifts[:count]))
        poses = candidates.poses(frames, nominal[2] + errors.turns[:count])[0]
        return tilted(lifted(poses, errors.lifts[:count]), errors.tilts[:count])


def _attitude_terms(lifts: Floats, tilts: Floats) -> Floats:
    """The nine terms of a quadratic without a constant, in lift and the two tilts."""
    x = np.column_stack([100 * lifts, 10 * tilts])
    first, second = np.triu_indices(3)
    return np.hstack([x, x[:, first] * x[:, second]])


def attitude_response(errors: Errors, poses: Floats, value: Callable[[Floats], Floats]) -> Floats:
    """Fit that quadratic, (pose, 9), to how the value changes at attitudes spread as the errors."""
    radius = 1.15 * np.sqrt(np.mean(np.sum(errors.tilts**2, axis=1)))
    points = []
    for level, lift in enumerate(np.unique([0, *np.quantile(errors.lifts, [0.45, 0.9])])):
        turns = (np.arange(6 if radius and level != 1 else 0) + level / 4) * np.pi / 3
        points += [(lift, radius * np.cos(turn), radius * np.sin(turn)) for turn in turns]
        points += [(lift, 0, 0)] * bool(lift)
    design, ones = np.array(points), np.ones(len(poses))
    values = [value(tilted(lifted(poses, x[0] * ones), np.outer(ones, x[1:]))) for x in design]
    terms = _attitude_terms(design[:, 0], design[:, 1:])
    return np.linalg.lstsq(terms, values - value(poses))[0].T


def statistics(values: Floats, quantiles: tuple[float, ...]) -> Floats:
    """Along the last axis: mean, deviation, the mean's standard error, then the quantiles and
    their standard errors, which are half the span of the order statistics within one of theirs.
    """
    n, levels = values.shape[-1], np.array(quantiles)
    mean = values.mean(axis=-1, dtype=np.float64, keepdims=True)
    deviation = np.sqrt(
        np.sum((values - mean.astype(values.dtype)) ** 2, -1, keepdims=True) / (n - 1)
    )
    ordered, spread = np.sort(values, axis=-1), np.sqrt(levels * (1 - levels) / n)

    def at(shares: Floats) -> Floats:
        rank = np.clip(shares, 0, 1) * (n - 1)
        below, above = (
            ordered[..., np.floor(rank).astype(int)],
            ordered[..., np.ceil(rank).astype(int)],
        )
        return below + rank % 1 * (above - below)

    errors = (at(levels + spread) - at(levels - spread)) / 2
    return np.concatenate([mean, deviation, deviation / np.sqrt(n), at(levels), errors], axis=-1)
