"""Each person's fields at their dose in a common space, the group's maps, and their test.

(export, summarise) → conclude
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcfield.analysis.map_statistics import (
    Design,
    MapResult,
    PermutationTest,
    Tested,
    covariate_columns,
    describe_maps,
)
from hpcfield.analysis.regional import QUANTITIES
from hpcfield.arrays import Floats, blocks
from hpcfield.engine.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task, parallel_tasks
from hpcfield.errors import InputError
from hpcfield.formats.map_files import map_files, map_points
from hpcfield.jobs.members import MapMembers, participants_per_task
from hpcfield.options.stimulations import MapOptions, MapSpace, Traits
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.results import write_result
from hpcfield.store.store import Store

STATISTICS = ("mean", "std", "count", "t", "p")
_FEWEST_PER_TASK = 4  # participants
_MOST_NAMED = 6  # groups, in an error
# For the plan:
_POINTS = {"fsaverage5": 2.1e4, "mni": 2.8e5}
_FILE_BYTES = 2.5  # for each point
_TEST_BYTES = 40  # for each participant and point
_EXPORT_SECONDS = 4e-7  # for each point
_PERMUTATION_SECONDS = 5e-10  # for each participant and point


class MapsJob(Job, MapOptions):
    """Writes every participant's maps and the group's, and tests them against a trait."""

    kind = "maps"
    phase = 2
    result_type = MapResult
    members: MapMembers
    traits: tuple[Traits, ...]  # one for each member

    @property
    def participants(self) -> list[str]:
        """Those who are mapped."""
        return list(self.members.doses)

    @property
    def groups(self) -> list[str]:
        """The groups' names, of which the second is tested against the first."""
        return sorted({each.group for each in self.traits if each.group is not None})

    @property
    def participants_per_task(self) -> int:
        """How many participants' files one task writes."""
        return participants_per_task(len(self.participants), fewest=_FEWEST_PER_TASK)

    def design(self) -> Design | None:
        """Return what the maps are tested against, if anything."""
        groups = self.groups
        if len(groups) > 2:
            raise InputError(
                f"maps.group: the test compares two groups, and there are {len(groups)}: "
                f"{', '.join(groups[:_MOST_NAMED])}. Check their spelling, or leave some out."
            )
        if groups:
            tested = [float(each.group == groups[-1]) for each in self.traits]
        else:
            tested = [each.outcome for each in self.traits if each.outcome is not None]
        if not tested:
            return None
        covariates = zip(*(each.covariates for each in self.traits), strict=True)
        columns = [
            covariate_columns(values, f"maps.covariates, number {number}")
            for number, values in enumerate(covariates, start=1)
        ]
        no_columns = np.empty((len(tested), 0))
        return Design(np.array(tested, float), np.hstack([no_columns, *columns]))

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Count the participants and the stimulations."""
        return {
            "participant": len(self.participants),
            "stimulation": len(self.members.stimulations),
        }

    def layout(self) -> Layout:
        """Check that there is a group, and say whether it can be tested."""
        if not self.participants:
            raise InputError(
                f"{self.out}: every participant's registration to MNI space has collapsed, so "
                "there are no maps. Look at them in the report, and give warps."
            )
        sizes = self.estimate_sizes({})
        arrays = {
            "participant": constant_variable(self.participants, "participant", "who is mapped"),
            "stimulation": constant_variable(self.members.stimulations, "stimulation", "its name"),
            "quantity": constant_variable(QUANTITIES, "quantity", "‖E‖, or E·n inwards, in V/m"),
            "statistic": constant_variable(
                STATISTICS, "statistic", "over participants; p is corrected for all points"
            ),
        }
        dims = {"stimulation": sizes["stimulation"], "quantity": len(QUANTITIES)}
        for space in self.spaces:
            dimension, points = map_points(space)
            arrays[space] = Variable(
                dims | {"statistic": len(STATISTICS), dimension: len(points)},
                "the group's maps",
                {"stimulation": 1},
            )
        design = self.design()
        notes = []
        if design and design.obstacle:
            notes.append(f"the maps are not tested, as {design.obstacle}.")
        return Layout(sizes, arrays, notes=notes)

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the blocks of participants, each stimulation's maps in each space, and the end."""
        points = len(QUANTITIES) * sum(_POINTS[space] for space in self.spaces)
        count = len(blocks(sizes["participant"], self.participants_per_task))
        seconds = _EXPORT_SECONDS * points * sizes["stimulation"] * self.participants_per_task
        work = parallel_tasks(_export, count, [], seconds)
        permutations = self.permutations if self.design() else 0
        seconds = 1 + _PERMUTATION_SECONDS * points * sizes["participant"] * (100 + permutations)
        work += parallel_tasks(_summarise, sizes["stimulation"], [], seconds)
        return work + parallel_tasks(_conclude, 1, work, 0.5)

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of one test, and of all files."""
        points = [_POINTS[space] for space in self.spaces]
        memory = WORKER_MEMORY + 3e8 + _TEST_BYTES * sizes["participant"] * max(points)
        maps = len(QUANTITIES) * sizes["stimulation"] * (sizes["participant"] + 15)
        remedy = "map only on fsaverage5"
        return Footprint(memory, _FILE_BYTES * sum(points) * maps, remedy=remedy)


def _export(job: MapsJob, store: Store, index: int) -> None:
    rows = blocks(len(job.participants), job.participants_per_task)[index]
    for participant in job.participants[rows]:
        for row, stimulation in enumerate(job.members.stimulations):
            for space in job.spaces:
                maps = job.members.dosed_maps(participant, space, row)
                for quantity, values in zip(QUANTITIES, maps, strict=True):
                    stem = f"participants/{participant}/{stimulation}_{quantity}"
                    _write_files(store, stem, space, values)


def _summarise(job: MapsJob, store: Store, index: int) -> None:
    design = job.design()
    stimulation = job.members.stimulations[index]
    for space in job.spaces:
        maps = np.array([job.members.dosed_maps(name, space, index) for name in job.participants])
        statistics = np.full((len(QUANTITIES), len(STATISTICS), maps.shape[-1]), np.nan, np.float32)
        for column, quantity in enumerate(QUANTITIES):
            found = describe_maps(maps[:, column])
            if design and not design.obstacle:
                test = PermutationTest.of(maps[:, column], design, job.permutations, job.seed)
                found |= {"t": test.t, "p": test.p}
            for name, values in found.items():
                statistics[column, STATISTICS.index(name)] = values
            if "p" in found:  # Files have zero where nothing is known, which is no p value.
                found["logp"] = -np.log10(found.pop("p"))
            for name, values in found.items():
                _write_files(store, f"group/{stimulation}_{quantity}_{name}", space, values)
        store.write(space, statistics[None], slice(index, index + 1))


def _write_files(store: Store, stem: str, space: MapSpace, values: Floats) -> None:
    for ending, content in map_files(space, values).items():
        store.write_file(stem + ending, content)


def _conclude(job: MapsJob, store: Store, _: int) -> None:
    job.check_inputs(store)
    tests = []
    for row, stimulation in enumerate(job.members.stimulations):
        for space in job.spaces:
            for quantity, maps in zip(QUANTITIES, store.read(space, row), strict=True):
                test = PermutationTest(maps[STATISTICS.index("t")], maps[STATISTICS.index("p")])
                if np.isfinite(test.t).any():
                    names = (stimulation, space, quantity)
                    tests.append(Tested.of(names, test, map_points(space)[1]))
    write_result(store, MapResult(len(job.participants), tuple(tests), ()))
