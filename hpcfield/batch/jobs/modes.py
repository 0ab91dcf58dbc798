"""The mode basis of Hasan et al.: an adjoint solve per mode, then equivalent sources."""

import numpy as np

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, blocks
from hpcfield.bases import training
from hpcfield.bases.huygens import HuygensSurfaces
from hpcfield.batch.cache import kept
from hpcfield.batch.job import Sizes, Task, stage
from hpcfield.batch.jobs.basis import BasisJob, Stages
from hpcfield.batch.jobs.solving import BLOCK, scalp_of
from hpcfield.coils.coil import PlacedCoil
from hpcfield.store.layout import Variable, known
from hpcfield.store.store import Store


class ModesJob(BasisJob):
    equalise = True

    @property
    def n_training(self) -> int:
        return self.rank if self.training == "noise" else super().n_training

    def method_variables(self, scalp: Scalp) -> dict[str, Variable]:
        surfaces = HuygensSurfaces.of(scalp)
        return {
            "skeleton_mm": known(surfaces.skeleton / MM, "skeleton xyz", "sites of `currents`"),
            "shell_mm": known(surfaces.shell / MM, "shell xyz", "where they were fitted"),
        }

    def method_scratch(self, store: Store) -> dict[str, Variable]:
        dims = {"mode": self.rank, "shell": store.shape("shell_mm")[0], "xyz": 3}
        return {"potentials": Variable(dims, "of each mode's currents", file={"mode": BLOCK})}

    def training_source(self, store: Store, row: int) -> PlacedCoil:
        if self.training == "coils":
            return self.random_coil(store, 0, row)
        sites = kept("sites", store.key, lambda: training.noise_sites(scalp_of(store)))
        return training.white_noise(sites, np.random.default_rng([self.seed, 0, row]))

    def currents_tasks(self, sizes: Sizes, stages: Stages) -> list[Task]:
        count, seconds = len(blocks(self.rank, BLOCK)), 1.3 * self.block_seconds(sizes) + 0.5
        adjoint = stage(
            _adjoint, count, stages["modes"] + stages["allocate"], seconds, scratch=True
        )
        return adjoint + stage(_fit, 1, adjoint, 3)


def _surfaces(store: Store) -> HuygensSurfaces:
    return HuygensSurfaces(store.read("skeleton_mm") * MM, store.read("shell_mm") * MM)


def _adjoint(job: ModesJob, store: Store, index: int) -> None:
    rows = blocks(job.rank, BLOCK)[index]
    if rows.start >= store.shape("modes")[0]:  # the tolerance asked for fewer modes
        return
    currents = job.response(store).adjoint(np.nan_to_num(store.read("modes", rows), copy=False))
    found = _surfaces(store).potentials(currents)
    missing = rows.stop - rows.start - len(found)
    store.write("scratch/potentials", np.pad(found, ((0, missing), (0, 0), (0, 0))), rows)


def _fit(_: ModesJob, store: Store, __: int) -> None:
    potentials = store.read("scratch/potentials", slice(store.shape("modes")[0]))
    store.write("currents", _surfaces(store).fit(potentials).moments)
