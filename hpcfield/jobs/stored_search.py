"""A finished optimisation, as the jobs that follow it read it."""

from contextlib import suppress

from hpcfield.anatomy.regions import Region
from hpcfield.engine.inputs import StoreInput
from hpcfield.engine.job import Job, check_unchanged
from hpcfield.engine.relocation import relocated
from hpcfield.errors import InputError
from hpcfield.jobs.optimize import OptimizeJob
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.coil import CoilInput
from hpcfield.store import targeting
from hpcfield.store.results import read_result
from hpcfield.store.store import Store
from hpcfield.targeting.landscape import Landscape
from hpcfield.targeting.objective import Goal
from hpcfield.targeting.optimum import SearchResult
from hpcfield.targeting.space import SearchSpace


class StoredSearch:
    """An optimisation's store, with its coil at the place where that is now."""

    def __init__(self, optimum: StoreInput, coil: CoilInput | None) -> None:
        """Take the study's present coil, or without one seek the coil that the store names."""
        self.store: Store = optimum.open("optimize")
        self._recorded = OptimizeJob.recorded(self.store)
        self._coil = coil

    @property
    def space(self) -> SearchSpace:
        """The poses that were tried."""
        return self._recorded.search_space()

    @property
    def lacks_estimate(self) -> bool:
        """Whether it wants an estimate of the error and could make none, as it used a basis."""
        return self._recorded.estimate_error and self._recorded.basis is not None

    def target_region(self, anatomy: Anatomy) -> Region | None:
        """Return the target's shape in the head, if it has one and its files are still there."""
        with suppress(InputError):
            return self._recorded.with_inputs_found(self.store, "goal").goal.target_region(anatomy)
        return None

    def checked_coil(self) -> CoilInput:
        """Return the coil, which must be the one that the search used."""
        wanted = self.store.attributes["inputs"]["coil"]
        with suppress(InputError):
            if self._coil and self._coil.fingerprint() == wanted:
                return self._coil
        found = relocated(self._recorded.coil, self.store, wanted)
        check_unchanged(found, self.store, "coil")
        return found

    def goal(self) -> Goal:
        """Read the goal."""
        return targeting.read_goal(self.store)

    def result(self) -> SearchResult:
        """Read the best pose and its dose."""
        return read_result(self.store, SearchResult)

    def landscape(self) -> Landscape:
        """Return what evaluates the goal at any other pose."""
        return self._recorded.model_copy(update={"coil": self.checked_coil()}).landscape(self.store)


class AfterSearch(Job):
    """A job that builds on one optimisation. The coil counts in its key through that."""

    never_keyed = frozenset({"coil"})
    optimum: StoreInput
    coil: CoilInput | None = None

    def stored_search(self) -> StoredSearch:
        """Open the optimisation."""
        return StoredSearch(self.optimum, self.coil)
