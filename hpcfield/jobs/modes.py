"""The mode basis of Hasan et al.: an adjoint solve per mode, then equivalent sources."""

import numpy as np

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, blocks
from hpcfield.bases import training
from hpcfield.bases.huygens import HuygensSurfaces
from hpcfield.coils.coil import PlacedCoil
from hpcfield.engine.caches import worker_cache
from hpcfield.engine.job import Sizes, Task, parallel_tasks
from hpcfield.jobs.basis import TRAINING_STREAM, BasisJob, Stages
from hpcfield.jobs.resident import stored_scalp
from hpcfield.model.solving import BLOCK
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.store import Store

_noise_sites = worker_cache()


class ModesJob(BasisJob):
    """A basis whose modes are trained on random coils, or on white noise."""

    equalise = True
    description = "modes (Hasan et al. 2025)"

    @property
    def training_count(self) -> int:
        """The number of training sources. White noise needs only one for each mode."""
        return self.rank if self.training == "noise" else super().training_count

    def method_variables(self, scalp: Scalp) -> dict[str, Variable]:
        """Return the two surfaces between which the currents are fitted."""
        surfaces = HuygensSurfaces.of(scalp)
        return {
            "skeleton_mm": constant_variable(
                surfaces.skeleton / MM, "skeleton xyz", "sites of `currents`"
            ),
            "shell_mm": constant_variable(
                surfaces.shell / MM, "shell xyz", "where they were fitted"
            ),
        }

    def method_scratch(self, store: Store) -> dict[str, Variable]:
        """Return the potentials on the outer surface."""
        dims = {"mode": self.rank, "shell": store.shape("shell_mm")[0], "xyz": 3}
        return {"potentials": Variable(dims, "of each mode's currents", file={"mode": BLOCK})}

    def training_source(self, store: Store, row: int) -> PlacedCoil:
        """Return a random coil, or a layer of random dipoles."""
        if self.training == "coils":
            return self.random_coil(store, TRAINING_STREAM, row)
        sites = _noise_sites.get(store.key, lambda: training.noise_sites(stored_scalp(store)))
        return training.white_noise(sites, np.random.default_rng([self.seed, TRAINING_STREAM, row]))

    def currents_tasks(self, sizes: Sizes, stages: Stages) -> list[Task]:
        """List the adjoint solves, and the fit of their equivalent currents."""
        count = len(blocks(self.rank, BLOCK))
        seconds = 1.3 * self.block_seconds(sizes) + 0.5
        after = stages["modes"] + stages["allocate"]
        adjoint = parallel_tasks(_adjoint, count, after, seconds, scratch=True)
        return adjoint + parallel_tasks(_fit, 1, adjoint, 3)


def _surfaces(store: Store) -> HuygensSurfaces:
    return HuygensSurfaces(store.read("skeleton_mm") * MM, store.read("shell_mm") * MM)


def _adjoint(job: ModesJob, store: Store, index: int) -> None:
    rows = blocks(job.rank, BLOCK)[index]
    if rows.start >= store.shape("modes")[0]:  # the tolerance asked for fewer modes
        return
    modes = np.nan_to_num(store.read("modes", rows), copy=False)
    potentials = _surfaces(store).potentials(job.response(store).adjoint(modes))
    missing = rows.stop - rows.start - len(potentials)
    store.write("scratch/potentials", np.pad(potentials, ((0, missing), (0, 0), (0, 0))), rows)


def _fit(_job: ModesJob, store: Store, _index: int) -> None:
    rank = store.shape("modes")[0]
    potentials = store.read("scratch/potentials", slice(rank))
    store.write("currents", _surfaces(store).fit(potentials).moments)
