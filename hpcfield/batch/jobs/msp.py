"""The dipole basis: compress the dipoles before solving, and match coils to them afterwards."""

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM
from hpcfield.bases.msp import DipoleBasis
from hpcfield.bases.validity import ValidRegion
from hpcfield.batch.cache import kept
from hpcfield.batch.job import Sizes, Task, stage
from hpcfield.batch.jobs.basis import BasisJob, Stages
from hpcfield.batch.jobs.solving import FLOPS
from hpcfield.coils.coil import PlacedCoil
from hpcfield.store.layout import Variable, known
from hpcfield.store.store import Store


class MspJob(BasisJob):
    equalise = False

    @property
    def n_training(self) -> int:
        return min(super().n_training, self.dipoles)

    def method_variables(self, scalp: Scalp) -> dict[str, Variable]:
        dipoles = DipoleBasis.of(scalp, ValidRegion.of(scalp), self.dipoles // 3)
        dims = {"source": self.n_training, "site": len(dipoles.sites), "xyz": 3}
        return {
            "skeleton_mm": known(dipoles.matching / MM, "skeleton xyz", "sites of `currents`"),
            "site_mm": known(dipoles.sites / MM, "site xyz", "each holds three dipoles"),
            "mixtures": Variable(dims, "the dipoles' moments in each source that was solved"),
        }

    def first_tasks(self) -> list[Task]:
        return stage(_compress, 1, [], 15 * self.dipoles**3 / FLOPS)

    def training_source(self, store: Store, row: int) -> PlacedCoil:
        dipoles, mixtures = kept(
            "sites", store.key, lambda: (_dipoles(store), store.read("mixtures"))
        )
        return dipoles.source(mixtures[row])

    def currents_tasks(self, sizes: Sizes, stages: Stages) -> list[Task]:
        return stage(_match, 1, stages["gram"] + stages["spectrum"], 3)


def _dipoles(store: Store) -> DipoleBasis:
    return DipoleBasis(store.read("site_mm") * MM, store.read("skeleton_mm") * MM)


def _compress(job: MspJob, store: Store, _: int) -> None:
    store.write("mixtures", _dipoles(store).mixtures(job.n_training))


def _match(job: MspJob, store: Store, _: int) -> None:
    solved = slice(job.n_training)
    products = store.read("scratch/gram", slice(None), solved, solved).sum(axis=0)
    in_modes = products @ store.read("mixing").T
    store.write("currents", _dipoles(store).matcher(store.read("mixtures")) @ in_modes)
