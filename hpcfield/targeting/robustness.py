"""How errors of placement change a goal's value, and the pose that suffers least from them.

The search's map is first extended as far as the errors reach, and then sampled.
"""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy.chart import MAX_RADIUS, disc
from hpcfield.arrays import MM, Bools, Floats, Ints
from hpcfield.errors import ComputeError, InputError
from hpcfield.targeting.geodesics import Geodesics
from hpcfield.targeting.landscape import Landscape
from hpcfield.targeting.optimum import ChartPose
from hpcfield.targeting.placement import Errors, MonteCarlo, attitude_response
from hpcfield.targeting.pose_map import PoseMap
from hpcfield.targeting.space import SearchSpace, circle

CHECKED_SAMPLES = 256  # poses round the best one, against which the map is checked
ATTITUDE_ANGLES = circle(np.radians(15))  # at which the effect of lift and tilt is fitted
ATTITUDE_TERMS = 9
_ATTITUDE_STEP = 4 * MM
_SHARPEST_SCALP = 70 * MM  # radius of curvature, by which the chart stretches shifts
_LARGE_INTERPOLATION_ERROR = 0.02


@dataclass(frozen=True, eq=False)
class Sampling:
    """The errors, the steps between the nominal poses, and the statistics that are wanted."""

    errors: Errors
    step: float
    angle_step: float
    quantiles: tuple[float, ...]
    maximise_mean: bool  # or else the lowest quantile

    @property
    def angles(self) -> Floats:
        """The nominal handle angles."""
        return circle(self.angle_step)


@dataclass(frozen=True, eq=False)
class Grids:
    """The cells on which the errors of a search are sampled."""

    radius: float  # that the chart needs
    map_cells: Ints  # in the search's steps; the search's own come first
    attitude_offsets: Floats  # at which lift and tilt are fitted; none if there is neither
    nominal_offsets: Floats

    @classmethod
    def of(cls, space: SearchSpace, sampling: Sampling) -> "Grids":
        """Lay out the grids, or refuse errors that lead too far round the head."""
        reach = sampling.errors.reach
        arc = min(space.radius + reach, MAX_RADIUS) / _SHARPEST_SCALP
        stretch = 0.1 + 1 / np.sinc(arc / np.pi)
        map_radius = space.radius + stretch * reach + 1.5 * space.step
        if map_radius > MAX_RADIUS:
            raise InputError(
                f"the errors reach {map_radius / MM:.0f} mm from the target, over the limit of "
                f"{MAX_RADIUS / MM:g} mm. Search a smaller radius, or allow smaller errors."
            )
        radius = map_radius
        attitude_offsets: Floats = np.empty((0, 2))
        if sampling.errors.change_attitude:
            radius += 1.5 * _ATTITUDE_STEP
            attitude_offsets = _ATTITUDE_STEP * disc(radius, _ATTITUDE_STEP)
        nominal_step = max(1, round(sampling.step / space.step)) * space.step
        nominal_offsets = nominal_step * disc(space.radius, nominal_step)
        return cls(radius, disc(map_radius, space.step), attitude_offsets, nominal_offsets)


@dataclass(frozen=True, eq=False)
class Statistics:
    """Of the objective at nominal poses, (offset, angle), with Monte Carlo standard errors."""

    mean: Floats
    std: Floats
    mean_se: Floats
    quantiles: Floats  # (offset, angle, level)
    quantiles_se: Floats


@dataclass(frozen=True)
class SampledPose(ChartPose):
    """A nominal pose, and the statistics of the objective round it in V/m at 1 A/µs."""

    mean: float
    std: float
    mean_se: float
    quantiles: dict[str, float]


@dataclass(frozen=True)
class Robustness:
    """The search's best pose and the robust optimum, both under errors of placement."""

    best: SampledPose
    robust: SampledPose
    interpolation_error: float
    warnings: tuple[str, ...]
    is_score: bool = False  # whether the objective is a hot spot's score, which has no unit

    @property
    def headline(self) -> str:
        """The result in a few words."""
        unit = "" if self.is_score else " V/m"
        return (
            f"{self.best.mean:.3f} ± {self.best.std:.3f}{unit} at the best pose, "
            f"{self.robust.mean:.3f} ± {self.robust.std:.3f} at the robust one"
        )


def fit_attitudes(landscape: Landscape, errors: Errors, offsets: Floats, radius: float) -> Floats:
    """Fit how lift and tilt change the objective, (offset, angle, term)."""
    search = landscape.search(radius)
    frames = search.candidates.frames(offsets)
    repeated = np.repeat(frames, len(ATTITUDE_ANGLES), axis=0)
    poses, _ = search.candidates.poses(repeated, np.tile(ATTITUDE_ANGLES, len(frames)))
    terms = attitude_response(errors, poses, lambda moved: landscape.objective(search.exact(moved)))
    return terms.reshape(len(frames), -1, ATTITUDE_TERMS)


class ErrorSampler:
    """Samples errors of placement on a map, (cell, angle), that covers all of `grids.map_cells`."""

    def __init__(
        self,
        landscape: Landscape,
        sampling: Sampling,
        grids: Grids,
        values: Floats,
        attitudes: Floats | None,
    ) -> None:
        self._landscape = landscape
        self._sampling = sampling
        self._grids = grids
        self._search = landscape.search(grids.radius)
        step = landscape.space.step
        sites = self._search.candidates.chart.sites(step * grids.map_cells)
        geodesics = Geodesics(grids.map_cells, step, sites, sampling.errors.reach)
        attitude_map = None
        if attitudes is not None:
            cells = np.rint(grids.attitude_offsets / _ATTITUDE_STEP).astype(np.int64)
            attitude_map = PoseMap.of(_ATTITUDE_STEP, cells, attitudes)
        value_map = PoseMap.of(step, grids.map_cells, values)
        self._monte_carlo = MonteCarlo(sampling.errors, geodesics, value_map, attitude_map)

    def statistics(self, offsets: Floats, angles: Floats) -> Statistics:
        """Sample the errors round the nominal poses at all these offsets and angles."""
        found = self._monte_carlo.statistics(offsets, angles, self._sampling.quantiles)
        if np.isnan(found).any():
            raise ComputeError(
                "some errors lead off the map, as the scalp is too uneven there. Search a smaller "
                "radius, or allow smaller errors."
            )
        quantiles, quantiles_se = np.split(found[..., 3:], 2, axis=-1)
        return Statistics(found[..., 0], found[..., 1], found[..., 2], quantiles, quantiles_se)

    def samples_round(self, nominal: ChartPose) -> tuple[Floats, Floats]:
        """Return the first sampled poses round a nominal one, and the values they were given."""
        place = nominal.place
        poses = self._monte_carlo.poses(self._search.candidates, place, CHECKED_SAMPLES)
        return poses, self._monte_carlo.values(place[:2], place[2:])[0, : len(poses)]

    def robustness(self, best: ChartPose, nominal: Statistics) -> Robustness:
        """Find the robust optimum, given the search's best pose and all nominal statistics."""
        places = [self._best_place_near(nominal), best.place]
        robust = max(places, key=lambda place: self._scores(place[None, :2], place[2:])[0, 0])
        poses, sampled = self.samples_round(best)
        exact = self._landscape.objective(self._search.exact(poses))
        error = float(np.linalg.norm(sampled - exact) / (np.linalg.norm(exact) or 1))
        warnings = []
        if error > _LARGE_INTERPOLATION_ERROR:
            warnings.append(
                f"the sampled map is {error:.1%} from exact values. Search with finer steps."
            )
        if self._landscape.space.is_on_edge(robust[:2]):
            warnings.append("the robust optimum lies on the edge of the search. Widen its radius.")
        return Robustness(
            self._describe(best.place),
            self._describe(robust),
            error,
            tuple(warnings),
            is_score=self._landscape.objective.hot_spot is not None,
        )

    def _best_place_near(self, nominal: Statistics) -> Floats:
        """Return the best place of a finer grid round the best nominal pose."""
        sampling = self._sampling
        offsets = self._grids.nominal_offsets
        scores = self._scores(offsets, sampling.angles, nominal)
        position, angle = np.unravel_index(scores.argmax(), scores.shape)
        finer_offsets = offsets[position] + sampling.step / 2 * disc(2.5, 1)
        finer_offsets = finer_offsets[self._landscape.space.holds(finer_offsets)]
        finer_angles = sampling.angles[angle] + sampling.angle_step * np.linspace(-1, 1, 21)
        scores = self._scores(finer_offsets, finer_angles)
        position, angle = np.unravel_index(scores.argmax(), scores.shape)
        return np.r_[finer_offsets[position], finer_angles[angle]]

    def _scores(self, offsets: Floats, angles: Floats, known: Statistics | None = None) -> Floats:
        """Return what the robust optimum maximises, (offset, angle); -inf where not allowed."""
        found = known or self.statistics(offsets, angles)
        scores = found.mean if self._sampling.maximise_mean else found.quantiles[..., 0]
        return np.where(self._allowed(offsets, angles), scores, -np.inf)

    def _allowed(self, offsets: Floats, angles: Floats) -> Bools:
        space = self._landscape.space
        lifts: Floats = np.zeros((len(offsets), len(angles)))
        if not space.may_lift:
            candidates = self._search.candidates
            lifts = candidates.lifts(candidates.frames(offsets), angles[None])
        return space.allows(angles, lifts)

    def _describe(self, place: Floats) -> SampledPose:
        found = self.statistics(place[None, :2], place[2:])
        poses, _, _ = self._search.at(place[None, :2], place[2:])
        levels = map(str, self._sampling.quantiles)
        return SampledPose(
            **vars(ChartPose.of(poses[0], place)),
            mean=found.mean.item(),
            std=found.std.item(),
            mean_se=found.mean_se.item(),
            quantiles=dict(zip(levels, found.quantiles[0, 0].tolist(), strict=True)),
        )
