"""Uncertainty of placement: extend the map as far as the errors reach, then sample it.

(extend, attitude) → sample → robust
"""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path

import numpy as np

from hpcfield.arrays import A_PER_US, MM, blocks, in_mm
from hpcfield.cache import LastValue
from hpcfield.engine.caches import worker_cache
from hpcfield.engine.job import WORKER_MEMORY, Footprint, Layout, Sizes, Task, parallel_tasks
from hpcfield.errors import InputError, errors_at, failing_in
from hpcfield.formats.pose_table import poses_csv
from hpcfield.jobs.stored_search import AfterSearch
from hpcfield.model.searching import POSITIONS_PER_BLOCK
from hpcfield.options.uncertainty import PlacementOptions
from hpcfield.store import targeting
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.results import write_result
from hpcfield.store.store import Store
from hpcfield.targeting.robustness import (
    ATTITUDE_ANGLES,
    ATTITUDE_TERMS,
    CHECKED_SAMPLES,
    ErrorSampler,
    Grids,
    Robustness,
    Statistics,
    fit_attitudes,
)

_NOMINAL_PER_TASK = 512  # positions
_ATTITUDES_PER_TASK = 128
_MOST_SAMPLES = 2e10  # over all nominal poses
_SAMPLE_SECONDS = 4e-8
_SEARCH_SECONDS = 0.1  # for laying out a search, before its first position
_POSITION_SECONDS = 0.003

_sampler: LastValue[ErrorSampler] = worker_cache()


class PlacementJob(AfterSearch, PlacementOptions):
    """Samples errors of placement round the poses of a search."""

    kind = "placement"
    result_type = Robustness

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Estimate the positions beyond the search, those of the attitudes, and the nominal."""
        positions = self.optimum.sizes("optimize", upstream)["positions"]
        return {"rim": positions, "attitude": positions // 8, "nominal": 1 + positions // 4}

    def layout(self) -> Layout:
        """Check that the errors stay on the chart, and that there are not too many samples."""
        search = self.stored_search()
        search.checked_coil()
        grids = self.grids()
        angles = self.sampling().angles
        positions = len(grids.nominal_offsets)
        count = positions * len(angles) * self.samples
        if count > _MOST_SAMPLES:
            raise InputError(
                f"{self.out}: that makes {count:.2g} samples, over the limit of "
                f"{_MOST_SAMPLES:.0e}. Take fewer samples or larger steps between nominal poses."
            )
        grid = {"position": positions, "angle_deg": len(angles)}
        levels = {"level": len(self.quantiles)}
        file = {"position": min(_NOMINAL_PER_TASK, positions)}
        samples = {"sample": min(CHECKED_SAMPLES, self.samples)}
        matrix = {"row": 4, "column": 4}
        arrays = targeting.grid_variables(grids.nominal_offsets, angles) | {
            "level": constant_variable(self.quantiles, "level", "of the quantiles"),
            "mean": Variable(grid, "of the objective, in V/m at 1 A/µs", file),
            "std": Variable(grid, "its standard deviation", file),
            "mean_se": Variable(grid, "the Monte Carlo standard error of the mean", file),
            "quantiles": Variable(grid | levels, "of the objective", file),
            "quantiles_se": Variable(grid | levels, "their standard errors", file),
            "robust_matrix_mm": Variable(matrix, "robust optimum", dtype="float64"),
            "sample_matrix_mm": Variable(
                samples | matrix,
                "the first sampled poses round the search's best pose",
                dtype="float64",
            ),
            "sample_value": Variable(samples, "the objective that they were given"),
        }
        sizes = {
            "rim": len(grids.map_cells) - search.store.sizes["positions"],
            "attitude": len(grids.attitude_offsets),
            "nominal": positions,
        }
        return Layout(sizes, arrays)

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the blocks of the wider map, of the attitudes and of the samples."""
        allocate = [Task(_allocate, scratch=True)]
        count = len(blocks(sizes["rim"], POSITIONS_PER_BLOCK))
        seconds = _SEARCH_SECONDS + _POSITION_SECONDS * sizes["rim"] / max(count, 1)
        maps = parallel_tasks(_extend, count, allocate, seconds, scratch=True)
        if self.lift_mm or self.tilt_deg:
            count = len(blocks(sizes["attitude"], _ATTITUDES_PER_TASK))
            maps += parallel_tasks(_attitude, count, allocate, 5, scratch=True)
        poses = min(sizes["nominal"], _NOMINAL_PER_TASK) * 360 / self.step_deg
        count = len(blocks(sizes["nominal"], _NOMINAL_PER_TASK))
        sample = parallel_tasks(_sample, count, maps, _SAMPLE_SECONDS * poses * self.samples)
        return allocate + maps + sample + parallel_tasks(_robust, 1, sample + maps, 0.1)

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the statistics, and of one position's samples."""
        angles = 360 / self.step_deg
        statistics = 3 + 2 * len(self.quantiles)
        disk = 4 * statistics * sizes["nominal"] * angles + 1e5
        memory = WORKER_MEMORY + 5e8 + 16 * self.samples * angles
        return Footprint(memory, disk, 1500 * sizes["rim"])

    def grids(self) -> Grids:
        """Lay out the grids on which the errors are sampled."""
        space = self.stored_search().space
        with errors_at(self.optimum.path):
            return Grids.of(space, self.sampling())


def _allocate(job: PlacementJob, store: Store, _: int) -> None:
    rim = Variable(
        {"position": store.sizes["rim"], "angle": job.stored_search().store.sizes["angles"]},
        "the map beyond the search",
        {"position": POSITIONS_PER_BLOCK},
    )
    attitude = Variable(
        {"cell": store.sizes["attitude"], "turn": len(ATTITUDE_ANGLES), "term": ATTITUDE_TERMS},
        "how lift and tilt change it",
        {"cell": _ATTITUDES_PER_TASK},
    )
    store.add_scratch({"rim": rim, "attitude": attitude})


def _extend(job: PlacementJob, store: Store, index: int) -> None:
    job.check_inputs(store)
    search = job.stored_search()
    grids = job.grids()
    rows = blocks(store.sizes["rim"], POSITIONS_PER_BLOCK)[index]
    cells = grids.map_cells[search.store.sizes["positions"] :][rows]
    found = search.landscape().map(search.space.step * cells, grids.radius)
    store.write("scratch/rim", found.values, rows)


def _attitude(job: PlacementJob, store: Store, index: int) -> None:
    job.check_inputs(store)
    landscape = job.stored_search().landscape()
    grids = job.grids()
    rows = blocks(store.sizes["attitude"], _ATTITUDES_PER_TASK)[index]
    terms = fit_attitudes(landscape, job.drawn_errors(), grids.attitude_offsets[rows], grids.radius)
    store.write("scratch/attitude", terms, rows)


def _error_sampler(job: PlacementJob, store: Store) -> ErrorSampler:
    def make() -> ErrorSampler:
        search = job.stored_search()
        values = np.concatenate([search.store.read("value"), store.read("scratch/rim")])
        attitudes = store.read("scratch/attitude") if store.sizes["attitude"] else None
        return ErrorSampler(search.landscape(), job.sampling(), job.grids(), values, attitudes)

    job.check_inputs(store)
    return _sampler.get(store.key, make)


def _sample(job: PlacementJob, store: Store, index: int) -> None:
    rows = blocks(store.sizes["nominal"], _NOMINAL_PER_TASK)[index]
    sampler = _error_sampler(job, store)
    offsets = store.read("offset_mm", rows) * MM
    with failing_in(job.out):
        statistics = sampler.statistics(offsets, job.sampling().angles)
    for name, values in vars(statistics).items():
        store.write(name, values, rows)


def _robust(job: PlacementJob, store: Store, _: int) -> None:
    sampler = _error_sampler(job, store)
    best = job.stored_search().result().best
    nominal = Statistics(*(store.read(statistic.name) for statistic in fields(Statistics)))
    with failing_in(job.out):
        result = sampler.robustness(best, nominal)
    poses, values = sampler.samples_round(best)
    store.write("robust_matrix_mm", np.array(result.robust.matrix))
    store.write("sample_matrix_mm", in_mm(poses))
    store.write("sample_value", values)
    table = poses_csv(["robust"], result.robust.pose[None], np.array([A_PER_US]))
    store.write_file("robust.csv", table)
    write_result(store, result)
