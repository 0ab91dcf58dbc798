"""What the jobs that solve a head have in common."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from hpcfield.arrays import Floats
from hpcfield.engine.job import WORKER_MEMORY, Footprint, Job, Sizes
from hpcfield.jobs.factor import factor_job
from hpcfield.jobs.mesh import mesh_jobs
from hpcfield.jobs.provenance import solver_options_found
from hpcfield.jobs.resident import resident_subject
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.heads import HeadInput
from hpcfield.model.method import Method
from hpcfield.model.points import PointsInput, checked_points, estimate_points, names_cortex
from hpcfield.model.solvers import SolverChoice, options_for_surfaces
from hpcfield.model.solving import BLOCK
from hpcfield.model.subject import Subject
from hpcfield.options.inputs import FileInput
from hpcfield.solvers.contract import Response
from hpcfield.store import variables
from hpcfield.store.store import Store

FLOPS = 3e10  # of one core, for estimates
VECTOR_BYTES = 12  # of the field at one point
NARROW_BLOCK = 8  # sources in a full block that cost as much as one to four alone

_ORDINARY_NODES = 50_000
_LEAST_SHARE = 0.2


class SolvingJob(Job, SolverChoice):
    """A job that solves a head. Only an optimisation from a basis does without one."""

    head: HeadInput | None

    @classmethod
    def is_on_surface(cls, values: Mapping[str, Any]) -> bool:
        """Tell whether a job that is made of these values asks for the field on the cortex."""
        return names_cortex(values.get("points"))

    @model_validator(mode="before")
    @classmethod
    def _recovers_on_surfaces(cls, values: Any) -> Any:
        if not (isinstance(values, dict) and cls.is_on_surface(values)):
            return values
        solver = values.get("solver", SolverChoice.defaults().solver)
        options = options_for_surfaces(solver, values.get("solver_options"))
        return values | {"solver_options": options}

    def prerequisites(self) -> list[Job]:
        """List the mesh of a label volume and the factor of the solver lu, where they apply."""
        if self.head is None:
            return []
        factor = factor_job(self.solver_method, self.head, self.out)
        return [*mesh_jobs(self.head), factor] if factor else mesh_jobs(self.head)

    def with_inputs_found(self, store: Store, *roles: str) -> Self:
        """Also find a factor, or a folder of factors, that the solver's options name."""
        options = solver_options_found(self, store)
        found = super().with_inputs_found(store, *roles)
        return found.model_copy(update={"solver_options": options})

    def checked_anatomy(
        self, head: HeadInput, cap: FileInput | None = None, warp: FileInput | None = None
    ) -> Anatomy:
        """Check that the solver takes a head, and return that."""
        self.check_solver(head)
        self.solver_method.expect_to_solve()
        return resident_subject(head, cap=cap, warp=warp).anatomy

    def solving_subject(
        self,
        store: Store,
        head: HeadInput,
        cap: FileInput | None = None,
        warp: FileInput | None = None,
    ) -> Subject:
        """Return the worker's subject with this job's solver."""
        self.check_inputs(store, "head")
        method = self.solver_method
        if factor := factor_job(method, head, self.out):
            method = method.model_copy(update={"factor": str(factor.out)})
        return resident_subject(head, cap=cap, warp=warp, method=method)


def surface_share(nodes: int) -> float:
    """Estimate a head's share of the work on scalp and cortex that an ordinary mesh takes.

    That work grows with the surfaces' facets, up to a fixed number of samples. Zero nodes stand
    for a head that is not known.
    """
    facets = min(1, (nodes or _ORDINARY_NODES) / _ORDINARY_NODES) ** (2 / 3)
    return _LEAST_SHARE + (1 - _LEAST_SHARE) * facets


def solver_footprint(
    method: Method, nodes: int, *, memory: float, disk: float, scratch: float = 0
) -> Footprint:
    """Add the needs of a solver to those of a job."""
    total = WORKER_MEMORY + method.memory_bytes(nodes) + memory
    return Footprint(total, disk, scratch, method.seconds_to_prepare(nodes), method.remedy)


def refined_footprint(unrefined: Footprint, method: Method, nodes: int, memory: float) -> Footprint:
    """Put the memory of a refinement in place of the solver's. Its time counts in the tasks."""
    return replace(
        unrefined,
        memory=unrefined.memory - method.memory_bytes(nodes) + memory,
        setup_seconds=0,
        remedy="lower refinement_gb",
    )


class PointsJob(SolvingJob):
    """A job that solves a head for the field at the user's points, or all over grey matter."""

    always_keyed = frozenset({"points"})
    head: HeadInput
    points: PointsInput = None

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Estimate the nodes and the points."""
        return {"nodes": self.head.count_nodes(), "points": estimate_points(self.points)}

    def block_seconds(self, sizes: Sizes) -> float:
        """Estimate the time of one block of sources."""
        return self.solver_method.seconds_to_solve(sizes["nodes"], BLOCK)

    def checked_points(self) -> tuple[Floats, list[str]]:
        """Return the points, and the warnings about them and about the head."""
        anatomy = self.checked_anatomy(self.head)
        points, notes = checked_points(self.points, anatomy)
        return points, anatomy.notes + notes

    def response(self, store: Store) -> Response:
        """Return the solver's response at the store's points."""
        subject = self.solving_subject(store, self.head)
        return subject.solving.response(store.key, lambda: variables.read_points(store))
