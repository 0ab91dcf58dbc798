"""The dipole basis: compress the dipoles before solving, and match coils to them afterwards."""

from typing import Literal

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats
from hpcfield.bases.msp import DipoleBasis
from hpcfield.bases.validity import ValidRegion
from hpcfield.cache import LastValue
from hpcfield.coils.coil import PlacedCoil
from hpcfield.engine.caches import worker_cache
from hpcfield.engine.job import Sizes, Task, parallel_tasks
from hpcfield.jobs.basis import BasisJob, Stages
from hpcfield.jobs.solving import FLOPS
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.store import Store

_sources: LastValue[tuple[DipoleBasis, Floats]] = worker_cache()


class MspJob(BasisJob):
    """A basis that starts from magnetic dipoles all over the scalp."""

    equalise = False
    description = "magnetic dipoles (Daneshzand et al. 2021)"
    method: Literal["msp"] = "msp"

    def training_count(self, sizes: Sizes) -> int:
        """Return the number of training sources, of which there are no more than dipoles."""
        return min(super().training_count(sizes), self.dipoles)

    def method_variables(self, scalp: Scalp) -> dict[str, Variable]:
        """Return the dipoles' sites, and the points at which coils are matched."""
        dipoles = DipoleBasis.of(scalp, ValidRegion.of(scalp), self.dipoles // 3)
        dims = {"source": self.training_count({}), "site": len(dipoles.sites), "xyz": 3}
        return {
            "skeleton_mm": constant_variable(
                dipoles.matching / MM, "skeleton xyz", "sites of `currents`"
            ),
            "site_mm": constant_variable(
                dipoles.sites / MM, "site xyz", "each holds three dipoles"
            ),
            "mixtures": Variable(dims, "the dipoles' moments in each source that was solved"),
        }

    def first_tasks(self, sizes: Sizes) -> list[Task]:
        """List the compression of the dipoles."""
        return [Task(_compress, seconds=15 * self.dipoles**3 / FLOPS)]

    def training_source(self, store: Store, row: int) -> PlacedCoil:
        """Return one mixture of the dipoles."""
        dipoles, mixtures = _sources.get(
            store.key, lambda: (_dipoles(store), store.read("mixtures"))
        )
        return dipoles.source(mixtures[row])

    def currents_tasks(self, sizes: Sizes, stages: Stages) -> list[Task]:
        """List the matching of coils to the mixtures."""
        return parallel_tasks(_match, 1, stages["gram"] + stages["spectrum"], 3)


def _dipoles(store: Store) -> DipoleBasis:
    return DipoleBasis(store.read("site_mm") * MM, store.read("skeleton_mm") * MM)


def _compress(job: MspJob, store: Store, _: int) -> None:
    store.write("mixtures", _dipoles(store).mixtures(job.training_count(store.sizes)))


def _match(job: MspJob, store: Store, _: int) -> None:
    solved = slice(job.training_count(store.sizes))
    products = store.read("scratch/gram", slice(None), solved, solved).sum(axis=0)
    in_modes = products @ store.read("mixing").T
    store.write("currents", _dipoles(store).matcher(store.read("mixtures")) @ in_modes)
