"""Lead fields of current dipoles, by reciprocity: one solve for each sensor serves every dipole.

A dipole p gives the signal -p·E, where E is the field of a unit current through an EEG electrode,
or of a unit dI/dt in an MEG sensor's coil.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import model_validator
from scipy.sparse import csr_array

from hpcfield.anatomy.pads import point_weights
from hpcfield.arrays import MM, blocks
from hpcfield.coils.coil import PlacedCoil
from hpcfield.engine.job import Footprint, Layout, Sizes, Task, parallel_tasks
from hpcfield.formats.sensors import read_sensors
from hpcfield.formats.table import count_rows
from hpcfield.jobs.injecting import InjectionJob
from hpcfield.jobs.resident import resident_subject
from hpcfield.jobs.solving import VECTOR_BYTES, solver_footprint
from hpcfield.model.sensors import eeg_sites, meg_sites
from hpcfield.model.solving import BLOCK
from hpcfield.options.inputs import FileInput
from hpcfield.store import variables
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.store import Store

_TEN_TEN_SITES = 89


class LeadFieldJob(InjectionJob):
    """Computes the lead field of MEG sensors, or without them that of EEG electrodes."""

    kind = "leadfield"
    revision = 2  # the first lost the electrode Iz to the landmark of that name
    always_keyed = frozenset({"meg"})
    meg: FileInput | None = None

    @model_validator(mode="after")
    def _has_one_kind_of_sensor(self) -> Self:
        if self.meg and self.cap:
            raise ValueError("a store holds the lead field of EEG or of MEG. Ask for each in turn.")
        return self

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Estimate the nodes, the points and the sensors."""
        table = self.meg or self.cap
        count = count_rows(table.path) if table else _TEN_TEN_SITES
        return {**super().estimate_sizes(upstream), "sensors": count}

    def layout(self) -> Layout:
        """Check the head, the points and the sensors."""
        points, notes = self.checked_points()
        anatomy = resident_subject(self.head, cap=self.cap).anatomy
        if self.meg:
            sites = meg_sites(self.meg.path, anatomy.scalp)
            unit = "in T"
        else:
            self.mesh()
            sites = eeg_sites(anatomy)
            notes += anatomy.cap_notes()
            unit = "in V against the mean of all electrodes"
        positions = np.array(list(sites.values()))
        arrays = variables.point_variables(points) | {
            "sensor": constant_variable(list(sites), "sensor", "their names"),
            "sensor_mm": constant_variable(positions / MM, "sensor xyz", "their places"),
            "gain": Variable(
                {"sensor": len(sites), "point": len(points), "xyz": 3},
                f"the signal of a dipole of 1 A·m, {unit}",
                file={"sensor": min(BLOCK, len(sites))},
                chunk={"sensor": 1},
            ),
        }
        sizes = {"nodes": self.head.count_nodes(), "points": len(points), "sensors": len(sites)}
        return Layout(sizes, arrays, notes=notes)

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List a task for each block of sensors."""
        count = len(blocks(sizes["sensors"], BLOCK))
        return parallel_tasks(_solve, count, [], self.block_seconds(sizes))

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the solver and of a block of fields."""
        field = VECTOR_BYTES * sizes["points"]
        disk = field * sizes["sensors"]
        return solver_footprint(
            self.solver_method, sizes["nodes"], memory=6 * BLOCK * field, disk=disk
        )


def _solve(job: LeadFieldJob, store: Store, index: int) -> None:
    count = store.sizes["sensors"]
    rows = blocks(count, BLOCK)[index]
    if job.meg:
        job.check_inputs(store, "meg")
        coils = [PlacedCoil(coil, np.eye(4), 1.0) for coil in read_sensors(job.meg.path)[rows]]
        fields = job.response(store).forward(coils)
    else:
        injection = job.injection(store, [])
        contacts = point_weights(job.mesh(), store.read("sensor_mm") * MM)
        against_the_mean = csr_array(np.eye(count)[rows] - 1 / count)
        fields = job.probe(store)(injection.potentials(against_the_mean @ contacts)).field
    store.write("gain", -fields, rows)
