"""Uncertainty of conductivities: solve the best pose for each sample, then split the variance."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcfield.anatomy.tissues import element_conductivity, tissue_name
from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.coils.coil import PlacedCoil
from hpcfield.engine.job import Footprint, Layout, Sizes, Task, parallel_tasks
from hpcfield.errors import InputError
from hpcfield.jobs.resident import resident_coil, resident_subject
from hpcfield.jobs.solving import NARROW_BLOCK, SolvingJob, solver_footprint
from hpcfield.jobs.stored_search import AfterSearch
from hpcfield.model.heads import HeadInput
from hpcfield.options.uncertainty import CONDUCTIVITY_SPREAD, ConductivityOptions
from hpcfield.store import variables
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.results import write_result
from hpcfield.store.store import Store
from hpcfield.targeting.conductivity import (
    Sensitivity,
    log_uniform,
    split_variance,
    unit_samples,
    with_conductivities,
)

_SAMPLES_PER_TASK = 4
_PURPOSE = "varying conductivities by tissue"


class ConductivityJob(AfterSearch, SolvingJob, ConductivityOptions):
    """Solves a search's best pose for many sets of conductivities."""

    kind = "conductivity"
    result_type = Sensitivity
    head: HeadInput

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Count the nodes."""
        return {"nodes": self.head.count_nodes()}

    def layout(self) -> Layout:
        """Check the ranges against the head's tissues, and draw the samples."""
        self.stored_search().checked_coil()
        tags, ranges = self._varied_tissues()
        fewest = 2 * len(tags) + 2
        if self.samples < fewest:
            raise InputError(
                f"{self.out}: {len(tags)} tissues need at least {fewest} samples. Take more, or "
                "give ranges for fewer tissues."
            )
        drawn = log_uniform(unit_samples(self.samples, len(tags), self.seed), ranges)
        names = [tissue_name(tag) for tag in tags]
        samples = {"sample": self.samples}
        tissues = {"tissue": len(tags)}
        file = {"sample": _SAMPLES_PER_TASK}
        arrays = variables.XYZ | {
            "tissue": constant_variable(names, "tissue", "that are varied"),
            "tag": constant_variable(tags, "tissue", "in the mesh"),
            "range": constant_variable(
                ranges, "tissue end", "of the log-uniform conductivity, in S/m"
            ),
            "conductivity": constant_variable(drawn, "sample tissue", "in S/m"),
            "value": Variable(samples, "the objective at the best pose, V/m at 1 A/µs", file),
            "mean_E": Variable(samples | {"xyz": 3}, "the target's mean field", file),
            "share": Variable(tissues, "of the variance, due to this tissue alone"),
            "total_share": Variable(tissues, "the same with its interactions"),
        }
        return Layout(self.estimate_sizes({}), arrays)

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the blocks of samples, and the split of their variance."""
        method = self.solver_method
        sample_seconds = method.seconds_to_prepare(sizes["nodes"]) / 2
        sample_seconds += method.seconds_to_solve(sizes["nodes"], NARROW_BLOCK)
        count = len(blocks(self.samples, _SAMPLES_PER_TASK))
        solve = parallel_tasks(_solve, count, [], _SAMPLES_PER_TASK * sample_seconds)
        return solve + parallel_tasks(_split, 1, solve, 0.5)

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the solver."""
        return solver_footprint(self.solver_method, sizes["nodes"], memory=0, disk=1e5)

    def _varied_tissues(self) -> tuple[Ints, Floats]:
        """Return the tags that vary, and the low and high conductivity of each."""
        present = np.unique(resident_subject(self.head).anatomy.tetrahedra(_PURPOSE).tags)
        if not self.ranges:
            usual = element_conductivity(present, self.head.conductivities)
            return present, np.outer(usual, [1 / CONDUCTIVITY_SPREAD, CONDUCTIVITY_SPREAD])
        absent = [tag for tag in self.ranges if tag not in present]
        if absent:
            raise InputError(
                f"{self.head.source}: no element has tag {absent[0]}, for which a range is given. "
                f"The head has {', '.join(map(tissue_name, present))}."
            )
        return np.array(list(self.ranges)), np.array(list(self.ranges.values()))


def _solve(job: ConductivityJob, store: Store, index: int) -> None:
    job.check_inputs(store)
    search = job.stored_search()
    goal = search.goal()
    coil = resident_coil(search.checked_coil()).without_grids()
    placed = PlacedCoil(coil, search.result().best.pose)
    subject = job.solving_subject(store, job.head)
    subject.solving.release()  # each sample prepares a solver of its own
    head = subject.anatomy.tetrahedra(_PURPOSE)
    tags = store.read("tag").tolist()
    rows = blocks(job.samples, _SAMPLES_PER_TASK)[index]
    fields = []
    for conductivities in store.read("conductivity", rows):
        drawn = dict(zip(tags, conductivities, strict=True))
        varied = with_conductivities(head, job.head.conductivities, drawn)
        fields.append(subject.solving.method.prepare(varied).at(goal.points).forward([placed])[0])
    objective = goal.on(np.array(fields))
    store.write("value", objective(np.eye(len(fields))), rows)
    store.write("mean_E", objective.mean, rows)


def _split(job: ConductivityJob, store: Store, _: int) -> None:
    values = store.read("value").astype(np.float64)
    result = split_variance(values, store.read("tissue").tolist(), job.seed)
    store.write("share", np.array(list(result.shares.values())))
    store.write("total_share", np.array(list(result.total_shares.values())))
    write_result(store, result)
