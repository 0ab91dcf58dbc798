"""The best pose of a map, refined off its grid, and the dose there."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpcfield.analysis.dose import OVER_OUTPUT, Dose, exceeds_output
from hpcfield.analysis.hot_spot import HotSpot
from hpcfield.arrays import MM, Bools, Floats, from_mm, in_mm
from hpcfield.bases.validity import ValidRegion
from hpcfield.conventions import SCORES, ObjectiveKind
from hpcfield.errors import ComputeError
from hpcfield.targeting.landscape import Landscape
from hpcfield.targeting.search import refine
from hpcfield.targeting.space import ANGLE_ZERO, SearchSpace
from hpcfield.targeting.target_site import (
    TargetSite,
    near_best_angles,
    turn_towards,
)


@dataclass(frozen=True)
class ChartPose:
    """A pose in users' units, and where it lies in the search."""

    matrix: list[list[float]]  # in mm
    offset_mm: list[float]
    angle_deg: float

    @classmethod
    def of(cls, pose: Floats, place: Floats) -> "ChartPose":
        """Describe a pose, (4, 4), and its place in the search, (right, forwards, angle)."""
        angle_deg = (np.degrees(place[2]) + 180) % 360 - 180
        return cls(in_mm(pose).tolist(), (place[:2] / MM).tolist(), float(angle_deg))

    @property
    def pose(self) -> Floats:
        """The matrix in m."""
        return from_mm(np.array(self.matrix))

    @property
    def place(self) -> Floats:
        """The offset in m and the angle in radians, (3,)."""
        return np.r_[np.array(self.offset_mm) * MM, np.radians(self.angle_deg)]


@dataclass(frozen=True)
class BestPose(ChartPose):
    """The best pose, with its values in V/m at 1 A/µs. A hot spot's `value` is its score."""

    value: float
    lift_mm: float
    target_value: float  # the objective without the penalty on regions to avoid
    mean_E: list[float]
    error: float | None = None  # the relative numerical error of `target_value`, and of the dose
    region_mean_error: float | None = None  # that of the target's ⟨‖E‖⟩


@dataclass(frozen=True)
class AboveTarget:
    """The best value straight above the target, and the best pose's relative gain over it."""

    value: float | None
    gain: float | None


@dataclass(frozen=True)
class Handle:
    """How much the handle's angle matters at the best position."""

    within_5_percent_deg: list[float]  # counter-clockwise from the first; it may pass ±180
    across_sulcus_deg: float | None = None


@dataclass(frozen=True)
class SearchResult:
    """What a search finds."""

    best: BestPose
    above_target: AboveTarget
    dose: Dose
    objective: ObjectiveKind
    angle_zero: str
    warnings: tuple[str, ...]
    handle: Handle | None = None  # These two are absent from the stores of the first release.
    target: TargetSite | None = None
    hot_spot: HotSpot | None = None

    @property
    def headline(self) -> str:
        """The result in a few words."""
        value = f"{self.best.value:.3f}"
        value = f"a score of {value}" if self.objective in SCORES else f"{value} V/m"
        return f"{value} at {self.best.angle_deg:.0f}°"

    def for_field(self, wanted_v_per_m: float) -> "SearchResult":
        """Return the same result with the dose for another wanted field, flagged if too high."""
        dose = self.dose.for_field(wanted_v_per_m)
        warnings = [text for text in self.warnings if OVER_OUTPUT not in text]
        if exceeds_output(dose.percent_of_output):
            warnings.append(f"{wanted_v_per_m:g} V/m {OVER_OUTPUT}.")
        hot_spot = self.hot_spot.for_field(wanted_v_per_m) if self.hot_spot else None
        selective = hot_spot.selective if hot_spot else None
        if selective and exceeds_output(selective.dose.percent_of_output):
            warnings.append(f"the most selective dose {OVER_OUTPUT}.")
        return replace(self, dose=dose, warnings=tuple(warnings), hot_spot=hot_spot)


def find_optimum(
    landscape: Landscape,
    values: Floats,
    allowed: Bools,
    *,
    kind: ObjectiveKind,
    site: TargetSite | None,
    wanted_v_per_m: float,
    valid_region: ValidRegion | None = None,
) -> SearchResult:
    """Climb from the best allowed pose of a map, (position, angle), to the optimum.

    `valid_region` is that of the basis from which the landscape came, if it did.
    """
    space = landscape.space
    objective = landscape.objective
    scores = np.where(allowed, values, -np.inf)
    if scores.max() == -np.inf:
        raise ComputeError(
            "the coil touches the head at every candidate. Use the clearance 'lift', or a larger "
            "distance."
        )
    position, angle = np.unravel_index(scores.argmax(), scores.shape)
    start = np.r_[space.offsets[position], space.angles[angle]]
    steps = np.array([space.step, space.step, space.angle_step])
    place = refine(lambda tried: _allowed_value(landscape, tried), start, steps)

    poses, lifts, functionals = landscape.search().at(place[None, :2], place[2:])
    best = BestPose(
        **vars(ChartPose.of(poses[0], place)),
        value=float(objective(functionals)[0]),
        lift_mm=float(lifts[0] / MM),
        target_value=float(objective.without_penalty()(functionals)[0]),
        mean_E=(functionals[0] @ objective.mean).tolist(),
    )
    above = float(scores[0].max())
    above_target = AboveTarget(
        value=above if above > -np.inf else None,
        gain=best.value / above - 1 if above > 0 else None,
    )
    warnings = list(_limits_reached(space, place))
    coil = landscape.setting.coil
    if kind in SCORES and best.value <= 0:
        warnings.append(
            "no pose has a positive score. Check the sign of the map, or aim at a part of the "
            "network that lies near the scalp."
        )
    if site:
        warnings += site.warnings
        site = replace(site, warnings=())
    if valid_region:
        scalp = landscape.setting.scalp
        gaps = scalp.distance.least(coil.positions, poses)
        if not valid_region.holds(scalp, poses, gaps)[0]:
            warnings.append(
                "the best pose is outside the basis's valid region. Start from the head."
            )
    dose = Dose.of(wanted_v_per_m, best.target_value, coil.max_didt)
    handle = _handle(best, space.angles, values[position], int(angle), site)
    result = SearchResult(best, above_target, dose, kind, ANGLE_ZERO, tuple(warnings), handle, site)
    return result.for_field(wanted_v_per_m)


def _handle(
    best: BestPose, angles: Floats, values: Floats, row: int, site: TargetSite | None
) -> Handle:
    """Describe the values over the angles at the best position, of which `row` is the best."""
    first, last = np.degrees(near_best_angles(angles, values, row)).tolist()
    whole_turns = 360 * round((best.angle_deg - np.degrees(angles[row])) / 360)
    near_best = [first + whole_turns, last + whole_turns]
    if not (site and site.across_sulcus):
        return Handle(near_best)
    turn = turn_towards(best.pose, np.array(best.mean_E), np.array(site.across_sulcus))
    return Handle(near_best, float((best.angle_deg + np.degrees(turn) + 180) % 360 - 180))


def _allowed_value(landscape: Landscape, place: Floats) -> float:
    """Return the exact objective at a place of the search, or -inf where it is not allowed."""
    if not landscape.space.holds(place[None, :2])[0]:
        return -np.inf
    _, lifts, functionals = landscape.search().at(place[None, :2], place[2:])
    if not landscape.space.allows(place[2:], lifts)[0]:
        return -np.inf
    return float(landscape.objective(functionals)[0])


def _limits_reached(space: SearchSpace, place: Floats) -> Iterator[str]:
    if space.is_on_edge(place[:2]):
        yield "the best pose lies on the edge of the search. Widen its radius."
    neighbours = place[2] + space.angle_step * np.array([-0.5, 0.5])
    if not space.handle_permits(neighbours).all():
        yield "the best pose lies at the limit of the handle's direction."
