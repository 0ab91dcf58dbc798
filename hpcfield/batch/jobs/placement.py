"""Uncertainty of placement: extend the map as far as the errors reach, then sample it.

(extend, attitude) → sample → robust
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpcfield.anatomy.chart import MAX_RADIUS, disc
from hpcfield.arrays import A_PER_US, MM, Floats, Ints, blocks
from hpcfield.batch.cache import kept
from hpcfield.batch.inputs import StoreInput
from hpcfield.batch.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task, stage
from hpcfield.batch.jobs.optimize import (
    ANGLE_ZERO,
    POSITIONS_PER_TASK,
    circle,
    describe_pose,
    search_behind,
)
from hpcfield.batch.settings import Count, Number, Seed, Settings
from hpcfield.errors import ComputeError, InputError
from hpcfield.formats.pose_table import poses_csv
from hpcfield.store import targeting, variables
from hpcfield.store.layout import Variable, known
from hpcfield.store.store import Store
from hpcfield.targeting import placement
from hpcfield.targeting.geodesics import Geodesics
from hpcfield.targeting.placement import Distribution, Errors, MonteCarlo
from hpcfield.targeting.pose_map import PoseMap
from hpcfield.targeting.search import Search

_NOMINAL_PER_TASK = 512  # positions
_ATTITUDES_PER_TASK = 128
_MOST_SAMPLES = 2e10  # over all nominal poses
_KEPT_SAMPLES = 256  # poses round the best one, to check the map against
_ATTITUDE_STEP = 4 * MM
_ATTITUDE_ANGLES = circle(15)
_TERMS = 9
_SHARPEST = 70 * MM  # radius of curvature, by which the chart stretches shifts

Level = Annotated[Number, Field(gt=0, lt=1)]


class PlacementOptions(Settings):
    distribution: Distribution = "uniform"
    position_mm: Annotated[Number, Field(ge=0, le=30)] = 5.0
    angle_deg: Annotated[Number, Field(ge=0, le=180)] = 10.0
    lift_mm: Annotated[Number, Field(ge=0, le=10)] = 0.0
    tilt_deg: Annotated[Number, Field(ge=0, le=15)] = 0.0
    samples: Annotated[Count, Field(ge=10, le=1_000_000)] = 10_000
    quantiles: Annotated[tuple[Level, ...], Field(min_length=1, max_length=20)] = (0.05, 0.5, 0.95)
    robust: Literal["mean", "quantile"] = "mean"  # which the robust optimum maximises
    step_mm: Annotated[Number, Field(gt=0, le=100)] = 2.0  # between nominal poses
    step_deg: Annotated[Number, Field(ge=0.1, le=180)] = 10.0
    seed: Seed = 0

    @model_validator(mode="after")
    def _within_the_quadratic(self) -> Self:
        if self.distribution == "gaussian" and (self.lift_mm > 4 or self.tilt_deg > 6):
            raise ValueError("Gaussian errors may have at most 4 mm of lift and 6° of tilt.")
        if list(self.quantiles) != sorted(set(self.quantiles)):
            raise ValueError("list the quantiles in rising order.")
        return self

    @property
    def errors(self) -> Errors:
        sizes = self.position_mm * MM, np.radians(self.angle_deg), self.lift_mm * MM
        return Errors.drawn(
            self.distribution, (*sizes, np.radians(self.tilt_deg)), self.samples, self.seed
        )


class PlacementJob(Job, PlacementOptions):
    kind = "placement"
    optimum: StoreInput

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        searched = upstream.get(self.optimum.path) or self.optimum.open("optimize").sizes
        positions = searched["positions"]
        return {"rim": positions, "attitude": positions // 8, "nominal": 1 + positions // 4}

    def grids(self) -> tuple[float, Ints, Ints, Ints]:
        """The radius needed, and the cells of the map, of attitudes and of nominal poses."""
        search, _ = search_behind(self.optimum)
        radius, step, reach = search.search_radius_mm * MM, search.step_mm * MM, self.errors.reach
        stretch = 0.1 + 1 / np.sinc(min(radius + reach, MAX_RADIUS) / _SHARPEST / np.pi)
        wide = radius + stretch * reach + 1.5 * step
        if wide > MAX_RADIUS:
            raise InputError(
                f"{self.optimum.path}: the errors reach {wide / MM:.0f} mm from the target, "
                f"over the limit of {MAX_RADIUS / MM:g} mm. Search a smaller radius, or allow "
                "smaller errors."
            )
        stride = max(1, round(self.step_mm * MM / step))
        margin = 1.5 * _ATTITUDE_STEP * bool(self.lift_mm or self.tilt_deg)
        attitudes = disc(wide + margin, _ATTITUDE_STEP)[: None if margin else 0]
        return wide + margin, disc(wide, step), attitudes, stride * disc(radius, stride * step)

    def layout(self) -> Layout:
        search, source = search_behind(self.optimum)
        search.coil.check_unchanged(source, "coil")
        _, cells, attitudes, nominal = self.grids()
        angles = circle(self.step_deg)
        if (count := len(nominal) * len(angles) * self.samples) > _MOST_SAMPLES:
            raise InputError(
                f"{self.out}: that makes {count:.2g} samples, over the limit of "
                f"{_MOST_SAMPLES:.0e}. Take fewer samples or larger steps between nominal poses."
            )
        grid = {"position": len(nominal), "angle_deg": len(angles)}
        levels, file = (
            {"level": len(self.quantiles)},
            {"position": min(_NOMINAL_PER_TASK, len(nominal))},
        )
        kept_samples = {"sample": min(_KEPT_SAMPLES, self.samples)}
        rim = len(cells) - source.sizes["positions"]
        return Layout(
            {"rim": rim, "attitude": len(attitudes), "nominal": len(nominal)},
            {
                "angle_deg": known(np.degrees(angles).round(9), "angle_deg", ANGLE_ZERO),
                "offset_mm": known(search.step_mm * nominal, "position uv", "as in the search"),
                "level": known(self.quantiles, "level", "of the quantiles"),
                "mean": Variable(grid, "of the objective, in V/m at 1 A/µs", file),
                "std": Variable(grid, "its standard deviation", file),
                "mean_se": Variable(grid, "the Monte Carlo standard error of the mean", file),
                "quantiles": Variable(grid | levels, "of the objective", file),
                "quantiles_se": Variable(grid | levels, "their standard errors", file),
                "robust_matrix_mm": Variable(
                    {"row": 4, "column": 4}, "robust optimum", dtype="float64"
                ),
                "sample_matrix_mm": Variable(
                    kept_samples | {"row": 4, "column": 4},
                    "the first sampled poses round the search's best pose",
                    dtype="float64",
                ),
                "sample_value": Variable(kept_samples, "the objective that they were given"),
            },
        )

    def tasks(self, sizes: Sizes) -> list[Task]:
        allocate = stage(_allocate, 1, [], 0.1, scratch=True)
        extend = stage(
            _extend, len(blocks(sizes["rim"], POSITIONS_PER_TASK)), allocate, 3, scratch=True
        )
        count = len(blocks(sizes["attitude"], _ATTITUDES_PER_TASK)) * bool(
            self.lift_mm or self.tilt_deg
        )
        maps = extend + stage(_attitude, count, allocate, 5, scratch=True)
        positions = min(sizes["nominal"], _NOMINAL_PER_TASK)
        seconds = 4e-8 * positions * 360 / self.step_deg * self.samples
        sample = stage(_sample, len(blocks(sizes["nominal"], _NOMINAL_PER_TASK)), maps, seconds)
        return allocate + maps + sample + stage(_robust, 1, sample + maps, 1)

    def footprint(self, sizes: Sizes) -> Footprint:
        disk = 4 * (3 + 2 * len(self.quantiles)) * sizes["nominal"] * 360 / self.step_deg
        memory = WORKER_MEMORY + 5e8 + 16 * self.samples * 360 / self.step_deg
        return Footprint(memory, disk + 1e5, 1500 * sizes["rim"], setup_seconds=3)

    def findings(self, store: Store) -> tuple[dict[str, Any], list[str]]:
        return store.read_findings()

    @staticmethod
    def headline(findings: Mapping[str, Any]) -> str:
        best, robust = findings["best"], findings["robust"]
        return (
            f"{best['mean']:.3f} ± {best['std']:.3f} V/m at the best pose, "
            f"{robust['mean']:.3f} ± {robust['std']:.3f} at the robust one"
        )

    def search(self, store: Store) -> Search:
        self.optimum.check_unchanged(store, "optimum")
        job, source = search_behind(self.optimum)
        return job.search(source, self.grids()[0])

    def monte_carlo(self, store: Store) -> MonteCarlo:
        def make() -> MonteCarlo:
            job, source = search_behind(self.optimum)
            (_, cells, coarse, _), step, errors = self.grids(), job.step_mm * MM, self.errors
            values = np.concatenate([source.read("value"), store.read("scratch/rim")])
            sites = self.search(store).candidates.chart.sites(step * cells)
            attitude = None
            if len(coarse):
                attitude = PoseMap.of(_ATTITUDE_STEP, coarse, store.read("scratch/attitude"))
            geodesics = Geodesics(cells, step, sites, errors.reach)
            return MonteCarlo(errors, geodesics, PoseMap.of(step, cells, values), attitude)

        return kept("monte carlo", store.key, make)

    def statistics(self, store: Store, offsets: Floats, angles: Floats) -> Floats:
        """As `placement.statistics` gives them, (offset, angle, statistic)."""
        found = self.monte_carlo(store).statistics(offsets, angles, self.quantiles)
        if np.isnan(found).any():
            raise ComputeError(
                f"{self.out}: some errors lead off the map, as the scalp is too uneven there. "
                "Search a smaller radius, or allow smaller errors."
            )
        return found


def _allocate(job: PlacementJob, store: Store, _: int) -> None:
    rim = {"position": store.sizes["rim"], "angle": search_behind(job.optimum)[1].sizes["angles"]}
    attitude = {"cell": store.sizes["attitude"], "turn": len(_ATTITUDE_ANGLES), "term": _TERMS}
    store.add_scratch(
        {
            "rim": Variable(rim, "the map beyond the search", {"position": POSITIONS_PER_TASK}),
            "attitude": Variable(
                attitude, "how lift and tilt change it", {"cell": _ATTITUDES_PER_TASK}
            ),
        }
    )


def _extend(job: PlacementJob, store: Store, index: int) -> None:
    (behind, source), search = search_behind(job.optimum), job.search(store)
    rows = blocks(store.sizes["rim"], POSITIONS_PER_TASK)[index]
    cells = job.grids()[1][source.sizes["positions"] :][rows]
    frames = search.candidates.frames(cells * behind.step_mm * MM)
    functionals, _ = search.map(frames, behind.angles, tuple(source.read("auxiliary_order")))
    store.write("scratch/rim", targeting.read_objective(source)(functionals), rows)


def _attitude(job: PlacementJob, store: Store, index: int) -> None:
    rows, search = blocks(store.sizes["attitude"], _ATTITUDES_PER_TASK)[index], job.search(store)
    objective = targeting.read_objective(job.optimum.open("optimize"))
    frames = search.candidates.frames(job.grids()[2][rows] * _ATTITUDE_STEP)
    angles = np.tile(_ATTITUDE_ANGLES, len(frames))
    poses = search.candidates.poses(np.repeat(frames, len(_ATTITUDE_ANGLES), axis=0), angles)[0]
    terms = placement.attitude_response(job.errors, poses, lambda p: objective(search.exact(p)))
    store.write("scratch/attitude", terms.reshape(len(frames), -1, _TERMS), rows)


def _sample(job: PlacementJob, store: Store, index: int) -> None:
    rows, count = blocks(store.sizes["nominal"], _NOMINAL_PER_TASK)[index], len(job.quantiles)
    found = job.statistics(store, store.read("offset_mm", rows) * MM, circle(job.step_deg))
    for column, name in enumerate(("mean", "std", "mean_se")):
        store.write(name, found[..., column], rows)
    store.write("quantiles", found[..., 3 : 3 + count], rows)
    store.write("quantiles_se", found[..., 3 + count :], rows)


def _robust(job: PlacementJob, store: Store, _: int) -> None:
    (behind, source), search = search_behind(job.optimum), job.search(store)
    best = source.read_findings()[0]["best"]
    nominal = np.r_[np.array(best["offset_mm"]) * MM, np.radians(best["angle_deg"])]
    robust = max(
        [_robust_place(job, store), nominal],
        key=lambda x: _score(job, store, x[None, :2], x[2:])[0, 0],
    )
    monte_carlo, count = job.monte_carlo(store), len(job.quantiles)

    def described(place: Floats) -> dict[str, Any]:
        found = job.statistics(store, place[None, :2], place[2:])[0, 0].tolist()
        pose = search.at(place[None, :2], place[2:])[0][0]
        return describe_pose(pose, place) | {
            "mean": found[0],
            "std": found[1],
            "mean_se": found[2],
            "quantiles": dict(zip(map(str, job.quantiles), found[3 : 3 + count], strict=True)),
        }

    sampled = monte_carlo.poses(search.candidates, nominal, _KEPT_SAMPLES)
    given = monte_carlo.values(nominal[:2], nominal[2:])[0, : len(sampled)]
    exact = targeting.read_objective(source)(search.exact(sampled))
    error = float(np.linalg.norm(given - exact) / np.linalg.norm(exact))
    findings = {
        "best": described(nominal),
        "robust": described(robust),
        "interpolation_error": error,
    }
    cautions = []
    if error > 0.02:
        cautions.append(
            f"the sampled map is {error:.1%} from exact values. Search with finer steps."
        )
    if 0 < behind.search_radius_mm < np.hypot(*robust[:2]) / MM + behind.step_mm:
        cautions.append("the robust optimum lies on the edge of the search. Widen its radius.")
    matrix = np.array(findings["robust"]["matrix"])  # type: ignore[index]
    store.write("robust_matrix_mm", matrix)
    store.write("sample_matrix_mm", variables.in_mm(sampled))
    store.write("sample_value", given)
    store.write_file(
        "robust.csv", poses_csv(["robust"], variables.from_mm(matrix)[None], np.array([A_PER_US]))
    )
    store.write_findings(findings, cautions)


def _allowed(job: PlacementJob, store: Store, offsets: Floats, angles: Floats) -> Floats:
    """0 where the search allows a pose, and -inf where not; (offset, angle)."""
    behind, _ = search_behind(job.optimum)
    lifts: Floats = np.zeros((len(offsets), len(angles)))
    if behind.clearance == "reject":
        candidates = job.search(store).candidates
        lifts = candidates.lifts(candidates.frames(offsets), angles[None])
    return np.where(behind.allows(angles, lifts), 0, -np.inf)


def _score(job: PlacementJob, store: Store, offsets: Floats, angles: Floats) -> Floats:
    found = job.statistics(store, offsets, angles)[..., 0 if job.robust == "mean" else 3]
    return found + _allowed(job, store, offsets, angles)


def _robust_place(job: PlacementJob, store: Store) -> Floats:
    """The best nominal pose, then the best of a finer grid round it."""
    behind, _ = search_behind(job.optimum)
    offsets, angles = store.read("offset_mm") * MM, circle(job.step_deg)
    scores = store.read("mean") if job.robust == "mean" else store.read("quantiles")[..., 0]
    scores = scores + _allowed(job, store, offsets, angles)
    position, angle = np.unravel_index(scores.argmax(), scores.shape)
    offsets = offsets[position] + job.step_mm * MM / 2 * disc(2.5, 1)
    offsets = offsets[np.hypot(*offsets.T) <= behind.search_radius_mm * MM * (1 + 1e-6)]
    angles = angles[angle] + np.radians(job.step_deg) * np.linspace(-1, 1, 21)
    scores = _score(job, store, offsets, angles)
    position, angle = np.unravel_index(scores.argmax(), scores.shape)
    return np.r_[offsets[position], angles[angle]]
