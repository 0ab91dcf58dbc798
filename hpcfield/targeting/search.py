"""The map of a goal's functionals over candidate poses, and its best pose."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from hpcfield.arrays import A_PER_US, MM, Floats
from hpcfield.bases.huygens import functional_values
from hpcfield.coils.poses import lifted, turned
from hpcfield.kernels import chebyshev
from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.solvers.contract import Currents
from hpcfield.targeting.auxiliary import AuxiliaryDipoles, Order, ReciprocalField
from hpcfield.targeting.candidates import Candidates

_LOWEST: Order = (6, 1, 6)
_HIGHEST: Order = (28, 8, 48)
_GROWTH = (2, 1, 3)
_LEVEL_SPACING = 4 * MM  # between the heights at which lifted coils are sampled
_FLAT = 1e-3 * MM


@dataclass(frozen=True, eq=False)
class Search:
    """Evaluates the functionals at all angles of many positions."""

    candidates: Candidates
    currents: Currents
    survey: Floats  # (n, 2): offsets spread over the disc
    tolerance: float  # relative to the largest functionals there

    def exact(self, poses: Floats) -> Floats:
        """The functionals at 1 A/µs without auxiliary dipoles, (pose, k)."""
        didt = np.full(len(poses), A_PER_US)
        return functional_values(self.currents, self.candidates.coil, poses, didt)

    def at(self, offsets: Floats, angles: Floats) -> tuple[Floats, Floats, Floats]:
        """Poses, lifts and exact functionals, one for each offset and angle."""
        poses, lifts = self.candidates.poses(self.candidates.frames(offsets), angles)
        return poses, lifts, self.exact(poses)

    def map(self, frames: Floats, angles: Floats, order: Order) -> tuple[Floats, Floats]:
        """Functionals, (frame, angle, k), and lifts, (frame, angle).

        Where the coil's rings dip into the head, interpolation can fail. So each frame is checked
        at its lowest and highest pose, and evaluated exactly if it misses the tolerance.
        """
        lifts = self.candidates.lifts(frames, angles[None])
        values = self._interpolated(order, frames, angles, lifts)
        rows = np.arange(len(frames))
        quarter = np.roll(np.arange(len(angles)) == 0, len(angles) // 4) * _FLAT
        errors = np.zeros(len(frames))
        for column in (lifts.argmin(axis=1), (lifts + quarter).argmax(axis=1)):
            exact = self._exact(frames, angles[column][:, None], lifts[rows, column][:, None])
            errors = np.maximum(errors, np.linalg.norm(values[rows, column] - exact[:, 0], axis=1))
        failed = ~(errors <= self.tolerance * self._scale)
        values[failed] = self._exact(frames[failed], angles[None], lifts[failed])
        return values, lifts

    def order(self) -> Order:
        """The cheapest order found that keeps nine in ten surveyed positions well in tolerance."""
        frames, angles, lifts, exact = self._surveyed

        def error(order: Order) -> float:
            wrong = np.linalg.norm(self._interpolated(order, frames, angles, lifts) - exact, axis=2)
            return float(np.quantile(wrong.max(axis=1), 0.9)) / self._scale

        order, reached = _LOWEST, error(_LOWEST)
        while reached > self.tolerance / 2:
            steps = [np.multiply(_GROWTH, mask) for mask in (*np.eye(3, dtype=int), 1)]
            tries: list[Order] = [tuple(np.minimum(order + s, _HIGHEST).tolist()) for s in steps]
            errors = [error(each) for each in tries]
            if min(errors) > 0.95 * reached and np.all(np.array(order) >= np.array(_HIGHEST) // 2):
                break
            gains = [
                np.log(reached / found) / np.log(np.prod(each) / np.prod(order) + 1e-6)
                for each, found in zip(tries, errors, strict=True)
            ]
            pick = int(np.argmax(gains)) if min(errors) < 0.95 * reached else -1
            order, reached = tries[pick], errors[pick]
        return order

    def _exact(self, frames: Floats, angles: Floats, lifts: Floats) -> Floats:
        poses = turned(
            np.repeat(frames, lifts.shape[1], 0), np.broadcast_to(angles, lifts.shape).ravel()
        )
        values = self.exact(lifted(poses, lifts.ravel()))
        return values.reshape(*lifts.shape, self.currents.moments.shape[2])

    def _interpolated(self, order: Order, frames: Floats, angles: Floats, lifts: Floats) -> Floats:
        """Where the lift varies with the angle, sample at several heights and interpolate."""
        low, span = lifts.min(axis=1), np.ptp(lifts, axis=1)
        levels = np.where(span < _FLAT, 1, 2 + np.rint(span / _LEVEL_SPACING + 0.3)).astype(int)
        values = np.zeros((*lifts.shape, self.currents.moments.shape[2]), np.float32)
        kinds = self.candidates.coil.by_kind()
        parts = [(AuxiliaryDipoles.of(at, m, order), self._fields[curl]) for curl, at, m in kinds]

        def evaluate(start: int, stop: int) -> None:
            for count in np.unique(levels[start:stop]):
                rows = start + np.flatnonzero(levels[start:stop] == count)
                within = 2 * (lifts[rows] - low[rows, None]) / span[rows, None].clip(_FLAT) - 1
                weights = chebyshev.lagrange(count, within.ravel()).T.reshape(
                    count, len(rows), -1, 1
                )
                for node, weight in zip(chebyshev.nodes(count), weights, strict=True):
                    level = lifted(frames[rows], low[rows] + span[rows] * (node + 1) / 2)
                    for dipoles, field in parts:
                        values[rows] += weight * dipoles.functionals(field, level, angles)

        with single_threaded_blas():
            in_parallel(evaluate, len(frames), 32)
        return values

    @cached_property
    def _surveyed(self) -> tuple[Floats, Floats, Floats, Floats]:
        frames, angles = self.candidates.frames(self.survey), np.arange(11) * 2 * np.pi / 11
        lifts = self.candidates.lifts(frames, angles[None])
        return frames, angles, lifts, self._exact(frames, angles[None], lifts)

    @cached_property
    def _scale(self) -> float:
        return float(np.linalg.norm(self._surveyed[3], axis=2).max())

    @cached_property
    def _fields(self) -> dict[bool, ReciprocalField]:
        frames, _, lifts, _ = self._surveyed
        poses = np.vstack([lifted(frames, f(lifts, axis=1)) for f in (np.min, np.max)])
        return {
            curl: ReciprocalField(
                self.currents, curl, AuxiliaryDipoles.of(at, m, (12, 2, 24)).placed(poses)
            )
            for curl, at, m in self.candidates.coil.by_kind()
        }


def survey_offsets(radius: float, count: int = 40) -> Floats:
    """A sunflower of offsets from the centre of a disc to its rim."""
    turns = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radii = radius * np.sqrt(np.linspace(0, 1, count))
    return radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])


def refine(value: Callable[[Floats], float], start: Floats, steps: Floats) -> Floats:
    """Climb from a grid's best (u, v, angle); `value` is -inf where a pose is not allowed."""
    found = minimize(
        lambda x: -value(start + steps * x),
        np.zeros(3),
        method="Nelder-Mead",
        options={
            "initial_simplex": np.eye(4, 3, -1) / 2,
            "xatol": 0.02,
            "fatol": np.inf,
            "maxfev": 150,
        },
    )
    return start + steps * found.x
