"""The map of a goal's functionals over candidate poses, and its best pose."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from hpcfield.arrays import A_PER_US, MM, Floats
from hpcfield.bases.huygens import functional_values
from hpcfield.coils.poses import lifted, turned
from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.solvers.contract import Currents
from hpcfield.targeting.auxiliary import AuxiliaryDipoles, Order, ReciprocalField
from hpcfield.targeting.candidates import LIFT_ANGLES, Candidates
from hpcfield.targeting.thinning import thinned_currents

NO_DIPOLES: Order = (0, 0, 0)  # for so many functionals that exact values cost less

_LOWEST: Order = (6, 1, 6)
_HIGHEST: Order = (28, 8, 48)
_STEPS: tuple[Order, ...] = ((2, 0, 0), (0, 1, 0), (0, 0, 3), (2, 1, 3))  # by which it is raised
_IMPROVED = 0.95  # of the error, below which a step counts as a gain
_KNOTS = np.pi * np.arange(2 * LIFT_ANGLES) / LIFT_ANGLES  # the lift's corners, and midway
_TABULATED: Order = (12, 2, 24)  # of the dipoles near which the reciprocal field is tabulated
_SURVEYED_ANGLES = 11
_FLAT = 1e-3 * MM  # the range of a lift that counts as the same at all angles
_THINNING_SHARE = 0.4  # of the tolerance, for the error of fewer currents


@dataclass(frozen=True, eq=False)
class Search:
    """Evaluates the functionals at all angles of many positions."""

    candidates: Candidates
    currents: Currents
    survey: Floats  # (n, 2): offsets spread over the disc
    tolerance: float  # relative to the largest functionals there
    narrower: "Search | None" = None  # whose survey and tables serve in place of its own

    def exact(self, poses: Floats) -> Floats:
        """Return the functionals at 1 A/µs without auxiliary dipoles, (pose, k)."""
        didt = np.full(len(poses), A_PER_US)
        return functional_values(self.currents, self.candidates.coil, poses, didt)

    def at(self, offsets: Floats, angles: Floats) -> tuple[Floats, Floats, Floats]:
        """Return poses, lifts and exact functionals, one for each offset and angle."""
        poses, lifts = self.candidates.poses(self.candidates.frames(offsets), angles)
        return poses, lifts, self.exact(poses)

    def map(self, frames: Floats, angles: Floats, order: Order) -> tuple[Floats, Floats]:
        """Return the functionals, (frame, angle, k), and the lifts, (frame, angle).

        Auxiliary dipoles serve the frames whose lift is the same at all angles; elsewhere their
        rings would dip into the head. Those others, and any that miss the tolerance at two angles,
        are interpolated between angles at which the coil itself is evaluated.
        """
        found = self.candidates.lifts(frames, np.r_[angles, _KNOTS][None])
        lifts, at_knots = np.split(found, [len(angles)], axis=1)
        if order == NO_DIPOLES and len(angles) <= len(_KNOTS):
            return self._exact(frames, angles, lifts), lifts
        if order == NO_DIPOLES:
            return _from_knots(angles) @ self._exact(frames, _KNOTS, at_knots), lifts
        values = np.empty((*lifts.shape, self.currents.moments.shape[2]), np.float32)
        served = np.ptp(at_knots, axis=1) < _FLAT
        level = lifted(frames[served], at_knots[served, 0])
        values[served] = self._auxiliary(order, level, angles)
        checked = [0, len(angles) // 4]
        wrong = values[:, checked][served] - self._exact(level, angles[checked], 0)
        served[served] = np.linalg.norm(wrong, axis=2).max(axis=1) <= self.tolerance * self._scale
        values[~served] = _from_knots(angles) @ self._exact(
            frames[~served], _KNOTS, at_knots[~served], thinned=True
        )
        return values, lifts

    def order(self) -> Order:
        """Find a cheap order that keeps nine in ten surveyed positions well within the tolerance.

        Each round raises the radii, the heights, the harmonics or all three: whichever gains most
        for its cost. It gives up at a high order that no longer improves.
        """
        frames, angles, exact = self._surveyed

        def error(order: Order) -> float:
            wrong = np.linalg.norm(self._auxiliary(order, frames, angles) - exact, axis=2)
            return float(np.quantile(wrong.max(axis=1), 0.9)) / self._scale

        order = _LOWEST
        reached = error(order)
        while reached > self.tolerance / 2:
            tries = [_raised(order, step) for step in _STEPS]
            errors = [error(each) for each in tries]
            is_high = np.all(np.array(order) >= np.array(_HIGHEST) // 2)
            if is_high and min(errors) > _IMPROVED * reached:
                break
            gains = [
                np.log(reached / found) / np.log(np.prod(each) / np.prod(order) + 1e-6)
                for each, found in zip(tries, errors, strict=True)
            ]
            pick = int(np.argmax(gains)) if min(errors) < _IMPROVED * reached else -1
            order = tries[pick]
            reached = errors[pick]
        return order

    def _exact(
        self, frames: Floats, angles: Floats, lifts: Floats | float, *, thinned: bool = False
    ) -> Floats:
        shape = len(frames), len(angles)
        poses = turned(np.repeat(frames, len(angles), 0), np.tile(angles, len(frames)))
        poses = lifted(poses, np.broadcast_to(lifts, shape).ravel())
        coil = self.candidates.coil
        currents = self.currents
        if thinned:
            currents = thinned_currents(currents, coil, poses, _THINNING_SHARE * self.tolerance)
        values = functional_values(currents, coil, poses, np.full(len(poses), A_PER_US))
        return values.reshape(*shape, self.currents.moments.shape[2])

    def _auxiliary(self, order: Order, frames: Floats, angles: Floats) -> Floats:
        values = np.zeros((len(frames), len(angles), self.currents.moments.shape[2]), np.float32)
        parts = []
        for curl, positions, moments in self.candidates.coil.by_kind():
            dipoles = AuxiliaryDipoles.of(positions, moments, order)
            parts.append((dipoles, self._fields[curl], dipoles.weights_at(angles)))

        def evaluate(start: int, stop: int) -> None:
            for dipoles, field, weights in parts:
                values[start:stop] += dipoles.functionals(field, frames[start:stop], weights)

        with single_threaded_blas():
            in_parallel(evaluate, len(frames), 32)
        return values

    @cached_property
    def _surveyed(self) -> tuple[Floats, Floats, Floats]:
        """Frames that are lifted enough for every angle, some angles, and the functionals."""
        if self.narrower:
            return self.narrower._surveyed
        frames = self.candidates.frames(self.survey)
        angles = np.arange(_SURVEYED_ANGLES) * 2 * np.pi / _SURVEYED_ANGLES
        frames = lifted(frames, self.candidates.lifts(frames, _KNOTS[None]).max(axis=1))
        return frames, angles, self._exact(frames, angles, 0)

    @cached_property
    def _scale(self) -> float:
        return float(np.linalg.norm(self._surveyed[2], axis=2).max())

    @cached_property
    def _fields(self) -> dict[bool, ReciprocalField]:
        if self.narrower:
            return self.narrower._fields
        frames = self._surveyed[0]
        return {
            curl: ReciprocalField(
                self.currents, curl, AuxiliaryDipoles.of(at, m, _TABULATED).placed(frames)
            )
            for curl, at, m in self.candidates.coil.by_kind()
        }


def _raised(order: Order, step: Order) -> Order:
    radii, heights, harmonics = np.minimum(np.add(order, step), _HIGHEST).tolist()
    return radii, heights, harmonics


def _from_knots(angles: Floats) -> Floats:
    """Return the weights, (angle, knot), of a parabola between each two corners of the lift."""
    piece, share = np.divmod(angles * LIFT_ANGLES / (2 * np.pi), 1)
    t = 2 * share - 1
    weights = np.zeros((len(angles), len(_KNOTS)), np.float32)
    for step, weight in enumerate((t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2)):
        weights[np.arange(len(angles)), (2 * piece.astype(int) + step) % len(_KNOTS)] = weight
    return weights


def survey_offsets(radius: float, count: int = 40) -> Floats:
    """Return offsets that cover a disc evenly, in a spiral from its centre to its rim."""
    turns = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radii = radius * np.sqrt(np.linspace(0, 1, count))
    return radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])


def refine(value: Callable[[Floats], float], start: Floats, steps: Floats) -> Floats:
    """Climb from a grid's best (right, forwards, angle); `value` is -inf where not allowed."""
    found = scipy.optimize.minimize(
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
