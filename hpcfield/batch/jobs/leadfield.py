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

from hpcfield.anatomy.coordinates import LANDMARKS
from hpcfield.anatomy.electrodes import ALIASES, as_written, ten_ten
from hpcfield.anatomy.pads import point_weights
from hpcfield.arrays import MM, Floats, blocks
from hpcfield.batch.frames import site_finder
from hpcfield.batch.inputs import FileInput
from hpcfield.batch.job import Footprint, Layout, Sizes, Task, stage
from hpcfield.batch.jobs.injecting import InjectionJob
from hpcfield.batch.jobs.solving import BLOCK, solver_footprint
from hpcfield.coils.coil import PlacedCoil
from hpcfield.errors import InputError
from hpcfield.formats.caps import read_cap
from hpcfield.formats.sensors import read_sensors
from hpcfield.formats.table import count_rows
from hpcfield.store import variables
from hpcfield.store.layout import Variable, known
from hpcfield.store.store import Store

_STRAY = 20 * MM  # from the scalp, for an electrode
_TEN_TEN = 89


class LeadFieldJob(InjectionJob):
    kind = "leadfield"
    meg: FileInput | None = None  # the sensors; without them it is EEG
    cap: FileInput | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.meg and self.cap:
            raise ValueError("a store holds the lead field of EEG or of MEG. Ask for each in turn.")
        return self

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        table = self.meg or self.cap
        count = count_rows(table.path) if table else _TEN_TEN
        return {**super().estimate_sizes(upstream), "sensors": count}

    def layout(self) -> Layout:
        points, notes = self.checked_points()
        sites = self._coils(self.meg) if self.meg else self._electrodes()
        meaning = "in T" if self.meg else "in V against the mean of all electrodes"
        return Layout(
            {"nodes": self.head.count_nodes(), "points": len(points), "sensors": len(sites)},
            variables.point_variables(points)
            | {
                "sensor": known(list(sites), "sensor", "their names"),
                "sensor_mm": known(
                    np.array(list(sites.values())) / MM, "sensor xyz", "their places"
                ),
                "gain": Variable(
                    {"sensor": len(sites), "point": len(points), "xyz": 3},
                    f"the signal of a dipole of 1 A·m, {meaning}",
                    {"sensor": min(BLOCK, len(sites))},
                    {"sensor": 1},
                ),
            },
            notes=notes,
        )

    def _coils(self, table: FileInput) -> dict[str, Floats]:
        scalp, sensors = self.head.load().scalp, read_sensors(table.path)
        for sensor in sensors:
            if scalp.distance(sensor.positions).min() <= 0:
                raise InputError(
                    f"{table.path}: the sensor '{sensor.name}' is inside the head. Give the "
                    "sensors in this head's frame, in millimetres."
                )
        return {sensor.name: sensor.positions.mean(axis=0) for sensor in sensors}

    def _electrodes(self) -> dict[str, Floats]:
        scalp, marks = self.elements()[0].scalp, {name.lower() for name in LANDMARKS}
        given = read_cap(self.cap.path, as_typed=True) if self.cap else {}
        if sites := {name: at for name, at in given.items() if name.lower() not in marks}:
            apart = np.abs(scalp.distance(np.array(list(sites.values()))))
            if len(sites) < 2 or apart.max() > _STRAY:
                raise InputError(
                    f"{self.cap and self.cap.path}: '{list(sites)[apart.argmax()]}' is "
                    f"{apart.max() / MM:.0f} mm from the scalp, of {len(sites)} electrodes. Give "
                    "at least two, in this head's frame and in millimetres."
                )
            return sites
        measured = ten_ten(site_finder(lambda: self.head, self.cap).system(self.head.source))
        return {as_written(name): at for name, at in measured.items() if name not in ALIASES}

    def tasks(self, sizes: Sizes) -> list[Task]:
        return stage(_solve, len(blocks(sizes["sensors"], BLOCK)), [], self.block_seconds(sizes))

    def footprint(self, sizes: Sizes) -> Footprint:
        field = 12 * sizes["points"]
        return solver_footprint(
            self.chosen, sizes["nodes"], memory=6 * BLOCK * field, disk=field * sizes["sensors"]
        )


def _solve(job: LeadFieldJob, store: Store, index: int) -> None:
    count = store.sizes["sensors"]
    rows = blocks(count, BLOCK)[index]
    if job.meg:
        job.meg.check_unchanged(store, "meg")
        coils = [PlacedCoil(coil, np.eye(4), 1.0) for coil in read_sensors(job.meg.path)[rows]]
        fields = job.response(store).forward(coils)
    else:
        injection = job.injection(store, [])
        contacts = point_weights(job.elements()[0], store.read("sensor_mm") * MM)
        potentials = injection.potentials(csr_array(np.eye(count)[rows] - 1 / count) @ contacts)
        fields = job.fields(store, potentials)["E"]
    store.write("gain", -fields, rows)
