"""The FMM-LU factor of a head: panels, level by level and colour by colour, then a trial.

Every job that solves imports this module, so the solver is imported only where it is used.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpcfield.cache import LastValue
from hpcfield.engine.caches import worker_cache
from hpcfield.engine.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task
from hpcfield.errors import ComputeError, InputError, errors_at
from hpcfield.jobs.resident import in_place_of_solver, resident_subject
from hpcfield.model.boundary_methods import Factoring, Lu
from hpcfield.model.heads import HeadInput
from hpcfield.model.method import Method
from hpcfield.solvers.fmm_lu import levels
from hpcfield.store.layout import constant_variable
from hpcfield.store.results import write_result
from hpcfield.store.store import Store

if TYPE_CHECKING:
    from hpcfield.solvers.bem.solver import BemSolver
    from hpcfield.solvers.fmm_lu.matrix import Matrix

_USELESS_RESIDUAL = 0.5  # beyond this, a factor does not even precondition
_REMEDY = "loosen the solver's `tolerance` and give a `residual`, or use the solver bem"
# Per facet:
_SETUP_SECONDS = 5e-5
_TRIAL_SECONDS = 5e-6
_MEMORY_BYTES = 2500

_level: LastValue[levels.Level | levels.Root] = worker_cache()


@dataclass(frozen=True)
class FactorResult:
    """A factor's size, and the relative residual that it leaves in a trial."""

    bytes: int
    residual: float
    warnings: tuple[str, ...]

    @property
    def headline(self) -> str:
        """The result in a few words."""
        return f"{self.bytes / 1e9:.2f} GB, residual {self.residual:.1e}"


class FactorJob(Job, Factoring):
    """Factors the boundary element matrix of a head."""

    kind = "factor"
    result_type = FactorResult
    head: HeadInput

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Estimate the facets, the levels and the panels."""
        facets = self.facets(self.head.count_nodes())
        return _sizes(facets, levels.usual_levels(facets))

    def layout(self) -> Layout:
        """Find the facets."""
        from hpcfield.solvers.bem.solver import facets_for
        from hpcfield.solvers.fmm_lu.skeleton import precision

        head = resident_subject(self.head).anatomy.head
        with errors_at(self.head.source):
            facets = facets_for(head, self.in_si())
        variables = {
            "centre_m": constant_variable(
                facets.centres, "facet axis", "in the order of the unknowns"
            ),
            "contrast": constant_variable(facets.contrasts, "facet", "(σin - σout) / (σin + σout)"),
        }
        attributes = {"precision": np.dtype(precision(self.tolerance)).newbyteorder("<").str}
        sizes = _sizes(len(facets), levels.count_levels(facets.centres))
        return Layout(sizes, variables, attributes)

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the panels, of which those of one colour run side by side, and the trial."""
        places = levels.schedule(sizes["facets"], sizes["levels"])
        seconds = self.factor_seconds(sizes["facets"]) / len(places)
        tasks: list[Task] = []
        before: tuple[Task, ...] = ()
        for _, colour in groupby(range(len(places)), lambda index: places[index].earlier):
            before = tuple(Task(_panel, index, before, seconds, follows=True) for index in colour)
            tasks += before
        trial_seconds = 1 + _TRIAL_SECONDS * sizes["facets"]
        return [*tasks, Task(_trial, 0, before, trial_seconds, follows=True)]

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs. Of the factor, only the panels near at hand are in memory."""
        facets = sizes["facets"]
        size = self.factor_bytes(facets)
        memory = WORKER_MEMORY + _MEMORY_BYTES * facets + min(0.16 * size, 8e8)
        return Footprint(memory, size, setup_seconds=_SETUP_SECONDS * facets, remedy=_REMEDY)


def factor_job(method: Method, head: HeadInput, out: Path) -> FactorJob | None:
    """Return the factor that a job which writes `out` needs first, if any. Its key names it."""
    if not isinstance(method, Lu) or method.factor:
        return None
    job = FactorJob.checked(out=out, head=head, **method.values_of(Factoring))
    try:
        key = job.probable_key(Store(out))  # which knows the head, once it is begun
    except InputError:
        key = job.identity()["key"]
    name = f"factor-{key[:16]}.zarr"
    return job.model_copy(update={"out": Path(method.folder or out.parent) / name})


def _sizes(facets: int, level_count: int) -> Sizes:
    panels = len(levels.schedule(facets, level_count))
    return {"facets": facets, "levels": level_count, "panels": panels}


def _operator(job: FactorJob, store: Store) -> tuple["BemSolver", "Matrix"]:
    from hpcfield.solvers.bem.solver import BemSolver
    from hpcfield.solvers.fmm_lu.matrix import Matrix

    def make() -> tuple[BemSolver, Matrix]:
        solver = BemSolver(resident_subject(job.head).anatomy.head, job.in_si())
        return solver, Matrix.of(solver.operator)

    job.check_inputs(store)
    return in_place_of_solver(store.key, make)


def _panel(job: FactorJob, store: Store, index: int) -> None:
    from hpcfield.solvers.fmm_lu.factorisation import eliminations
    from hpcfield.solvers.fmm_lu.updates import State
    from hpcfield.store.factor import StoredPanels, write_panel

    _, matrix = _operator(job, store)
    place = levels.schedule(store.sizes["facets"], store.sizes["levels"])[index]
    level = _level.get((store.key, place.depth), lambda: levels.at(matrix.centres, place.depth))
    state = State(len(matrix.centres), StoredPanels(store, place.earlier))
    steps = eliminations(matrix, state, level.boxes(state.active, place), job.tolerance)
    write_panel(store, index, steps)


def _trial(job: FactorJob, store: Store, _index: int) -> None:
    from hpcfield.solvers.fmm_lu.factorisation import trial_residual
    from hpcfield.store.factor import StoredPanels, factor_bytes

    solver, _ = _operator(job, store)
    residual = trial_residual(solver, StoredPanels(store, store.sizes["panels"]))
    if not residual < _USELESS_RESIDUAL:
        raise ComputeError(
            f"{job.out}: the factor leaves a residual of {residual:.2g}, so it is of no use. "
            "Tighten the solver's `tolerance`, or use the solver bem."
        )
    write_result(store, FactorResult(factor_bytes(store), residual, ()))
