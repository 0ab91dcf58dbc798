"""What the jobs that pass current through the scalp have in common."""

from hpcfield.anatomy.head import Head
from hpcfield.arrays import Ints
from hpcfield.cache import LastValue
from hpcfield.engine.caches import worker_cache
from hpcfield.errors import InputError
from hpcfield.jobs.resident import in_place_of_solver, resident_subject
from hpcfield.jobs.solving import PointsJob
from hpcfield.model.solvers import Fem
from hpcfield.options.inputs import FileInput
from hpcfield.solvers.fem.injection import Injection
from hpcfield.solvers.fem.probe import Probe
from hpcfield.store import variables
from hpcfield.store.store import Store

_probe: LastValue[Probe] = worker_cache()


class InjectionJob(PointsJob):
    """A job that solves first-order elements for currents through the scalp."""

    always_keyed = frozenset({"cap"})
    cap: FileInput | None = None

    def fem(self) -> Fem:
        """Return the solver's options, which must be those of `fem`."""
        method = self.solver_method
        if not isinstance(method, Fem):
            raise InputError(f"the solver {self.solver} takes no electrodes. Use the solver fem.")
        return method

    def mesh(self) -> Head:
        """Return the head, which must be a mesh."""
        self.fem()
        return resident_subject(self.head).anatomy.tetrahedra("current through electrodes")

    def injection(self, store: Store, pads: list[Ints]) -> Injection:
        """Return the prepared system, in which the nodes of each pad have one potential."""
        self.check_inputs(store, "head")
        return in_place_of_solver(
            (store.key, Injection), lambda: Injection(self.mesh(), pads, self.fem().system)
        )

    def probe(self, store: Store) -> Probe:
        """Return what evaluates potentials at the store's points."""

        def make() -> Probe:
            return Probe(self.mesh(), variables.read_points(store), recovery=self.fem().recovery)

        self.check_inputs(store, "head")
        return _probe.get(store.key, make)
