"""The solvers by name: their options in users' units, and what they cost."""

import math
from abc import abstractmethod
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import psutil
from pydantic import (
    ConfigDict,
    SerializationInfo,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)
from scipy.sparse import csr_array

from hpcfield.anatomy.head import Head
from hpcfield.arrays import MM
from hpcfield.errors import InputError, suggest
from hpcfield.kernels.first_run import rehearse_if_compiling
from hpcfield.kernels.multigrid import TOLERANCE, Multigrid
from hpcfield.model.heads import AnyHead, HeadInput, usual_facets
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.heads import SolverOptions
from hpcfield.options.settings import IDENTITY, Count, Number, Settings, Triple, option
from hpcfield.solvers.bem.options import BemOptions
from hpcfield.solvers.bem.solver import BemSolver
from hpcfield.solvers.contract import Solver
from hpcfield.solvers.fem.adaptive import FIRST_REACH
from hpcfield.solvers.fem.petsc import PetscSystem, check_options
from hpcfield.solvers.fem.second_order import SecondOrderSolver
from hpcfield.solvers.fem.solver import FemSolver
from hpcfield.solvers.fmm_lu.factorisation import factor_in_memory
from hpcfield.solvers.fmm_lu.matrix import Matrix
from hpcfield.solvers.fmm_lu.skeleton import precision
from hpcfield.solvers.fmm_lu.solver import Factor, LuSolver
from hpcfield.store.factor import factor_bytes, read_factor
from hpcfield.store.store import Store

_BEM = BemOptions()
_TOLERANCES = {"ge": 1e-6, "le": 1e-2}
_KRYLOV_BYTES = 10_000  # per facet
_MOST_KRYLOV_BYTES = 5e9  # GMRES narrows its blocks on large heads, to keep within this

# The costs of a factor are fitted to those in docs/performance.md. They are given for a head of
# this many facets at this tolerance, per byte of the precision, with their exponents.
_REFERENCE_FACETS = 255_000
_REFERENCE_TOLERANCE = 1e-3
_FACTOR_VALUES = 1.5e9
_FACTOR_SECONDS = 75
_VALUES_BY_FACETS = 0.9
_SECONDS_BY_FACETS = 0.95
_RANK_BY_DIGITS = 2.6
_SECONDS_BY_RANK = 1.1
_LARGE_FACTOR = 2e9  # bytes, above which it is streamed from the disk
_STREAMED_SHARE = 0.05  # of a streamed factor that is in memory at a time


class Method(Settings):
    """One solver's options. Its costs are per unknown, in seconds of one core and in bytes."""

    prepare_seconds: ClassVar[float]
    solve_seconds: ClassVar[float]
    memory: ClassVar[float]
    description: ClassVar[str]  # for a paper's methods
    takes_surfaces: ClassVar[bool] = False
    estimates_error: ClassVar[bool] = False
    has_independent_columns: ClassVar[bool] = False  # to the last bit, in blocks of one width
    first_reach: ClassVar[float | None] = None  # of the second order, if it refines to an accuracy
    path_options: ClassVar[frozenset[str]] = frozenset()  # those that name a folder
    remedy: ClassVar[str] = "use fewer points or poses, or a coarser mesh"  # if it does not fit

    @abstractmethod
    def prepare(self, head: AnyHead) -> Solver:
        """Do the work on a head that all sources share."""

    def expect_to_solve(self) -> None:
        """Say that a head is about to be read for this solver, whose kernels may be lacking."""

    def check(self) -> None:
        """Refuse what only a trial can reveal."""

    def check_accuracy(self, options: AccuracyOptions) -> None:
        """Refuse an accuracy if this solver does not refine."""
        if options.accuracy and self.first_reach is None:
            raise InputError(
                f"the solver {type(self).__name__.lower()} does not refine to an accuracy. Use "
                "the solver fem or fem2, or leave the accuracy out."
            )

    def anchored(self, base: Path) -> Self:
        """Return the same options with their paths made absolute."""
        return self

    def unknowns(self, nodes: int) -> int:
        """Return the count that the costs go with, for a mesh of that many nodes."""
        return nodes

    def memory_bytes(self, nodes: int) -> float:
        """Estimate the memory of the prepared solver."""
        return self.memory * self.unknowns(nodes)

    def seconds_to_prepare(self, nodes: int) -> float:
        """Estimate the time of `prepare`."""
        return self.prepare_seconds * self.unknowns(nodes)

    def seconds_to_solve(self, nodes: int, sources: int) -> float:
        """Estimate the time of a block of sources."""
        return sources * self.solve_seconds * self.unknowns(nodes)


class Fem(Method):
    """First-order finite elements, solved by multigrid."""

    prepare_seconds = 1e-5
    solve_seconds = 2.3e-7
    memory = 2600
    description = "first-order finite elements"
    estimates_error = True
    has_independent_columns = True
    first_reach = FIRST_REACH
    tolerance: Number = option(TOLERANCE, "The relative residual.", **_TOLERANCES)
    recovery: bool = option(False, "Smooth the field within each tissue.")

    def expect_to_solve(self) -> None:
        """Let a second process compile the solver's kernels, if they are lacking."""
        rehearse_if_compiling("hpcfield.solvers.fem.rehearsal")

    def system(self, matrix: csr_array) -> Multigrid:
        """Prepare the linear system of a stiffness matrix."""
        return Multigrid(matrix, self.tolerance)

    def prepare(self, head: AnyHead) -> Solver:
        """Assemble the matrices and build the multigrid."""
        return FemSolver(_mesh(head), self.system, recovery=self.recovery)


class Fem2(Method):
    """Second-order finite elements."""

    prepare_seconds = 8e-5
    solve_seconds = 5e-6
    memory = 11_000
    description = "second-order finite elements"
    first_reach = math.inf
    remedy = "use the solver fem with the option recovery=true"
    tolerance: Number = option(1e-4, "The relative residual.", **_TOLERANCES)

    def prepare(self, head: AnyHead) -> Solver:
        """Assemble the matrices and build the multigrid."""
        return SecondOrderSolver(_mesh(head), self.tolerance)


class Petsc(Method):
    """First-order finite elements. Every option is PETSc's own, without its leading dash."""

    model_config = ConfigDict(extra="allow")
    prepare_seconds = 3e-5
    solve_seconds = 6e-6
    memory = 3500
    description = "first-order finite elements, solved by PETSc"
    estimates_error = True

    def check(self) -> None:
        """Try the options on a small system."""
        check_options(self._options())

    def prepare(self, head: AnyHead) -> Solver:
        """Assemble the matrices and hand them to PETSc."""
        return FemSolver(_mesh(head), partial(PetscSystem, options=self._options()))

    def _options(self) -> dict[str, str]:
        return {key.lstrip("-"): str(value) for key, value in (self.model_extra or {}).items()}


def _mesh(head: AnyHead) -> Head:
    if not isinstance(head, Head):
        raise InputError("finite elements need a tetrahedral mesh. Use the solver bem.")
    return head


class BoundaryElements(Settings):
    """The facets, and the FMM that applies their matrix."""

    always_keyed = frozenset({
        "fmm_tolerance", "fmm_backend", "refine", "adaptive_centre_mm", "adaptive_radius_mm",
        "adaptive_levels",
    })  # fmt: skip

    fmm_tolerance: Number = _BEM.fmm_tolerance
    fmm_backend: str = _BEM.fmm_backend
    refine: Count = _BEM.refine
    adaptive_centre_mm: Triple | None = None
    adaptive_radius_mm: Number = _BEM.adaptive_radius / MM
    adaptive_levels: Count = _BEM.adaptive_levels

    def in_si(self, residual: float | None = None) -> BemOptions:
        """Return these options in SI units, checked, with the residual that is to be reached."""
        centre = self.adaptive_centre_mm
        return BemOptions(
            _BEM.tolerance if residual is None else residual,
            self.fmm_tolerance,
            self.fmm_backend,
            self.refine,
            centre and (centre[0] * MM, centre[1] * MM, centre[2] * MM),
            self.adaptive_radius_mm * MM,
            self.adaptive_levels,
        )

    def facets(self, nodes: int) -> int:
        """Estimate the facets, after refinement, of a head of that many nodes."""
        return usual_facets(nodes) * 4**self.refine

    def krylov_bytes(self, nodes: int) -> float:
        """Estimate the memory of GMRES's vectors."""
        return min(_KRYLOV_BYTES * self.facets(nodes), _MOST_KRYLOV_BYTES)


class Bem(BoundaryElements, Method):
    """Boundary elements, solved by GMRES."""

    prepare_seconds = 1.2e-4
    solve_seconds = 5e-6
    memory = 2200
    description = "the charge-based boundary element fast multipole method (Makaroff et al. 2023)"
    takes_surfaces = True
    tolerance: Number = _BEM.tolerance

    def model_post_init(self, _: Any) -> None:
        """Check the options."""
        self.in_si(self.tolerance)

    def prepare(self, head: AnyHead) -> Solver:
        """Find the facets, and set up their near field and the FMM."""
        return BemSolver(head, self.in_si(self.tolerance))

    def unknowns(self, nodes: int) -> int:
        """Estimate the facets."""
        return self.facets(nodes)

    def memory_bytes(self, nodes: int) -> float:
        """Estimate the memory of the operator and of GMRES."""
        return super().memory_bytes(nodes) + self.krylov_bytes(nodes)


class Factoring(BoundaryElements):
    """What an FMM-LU factor depends on."""

    always_keyed = frozenset({"tolerance"})
    tolerance: Number = option(1e-3, "The relative error of the compression.", **_TOLERANCES)

    def factor_bytes(self, facets: int) -> float:
        """Estimate the size of the factor."""
        growth = (facets / _REFERENCE_FACETS) ** _VALUES_BY_FACETS * self._relative_rank()
        return self._bytes_per_value() * min(facets**2, _FACTOR_VALUES * growth)

    def factor_seconds(self, facets: int) -> float:
        """Estimate the time of the factorisation."""
        by_size = (facets / _REFERENCE_FACETS) ** _SECONDS_BY_FACETS
        by_rank = self._relative_rank() ** _SECONDS_BY_RANK
        return _FACTOR_SECONDS * self._bytes_per_value() * by_size * by_rank

    def _relative_rank(self) -> float:
        digits = np.log(2 * self.tolerance) / np.log(2 * _REFERENCE_TOLERANCE)
        return float(digits) ** _RANK_BY_DIGITS

    def _bytes_per_value(self) -> int:
        return int(np.dtype(precision(self.tolerance)).itemsize)


class Lu(Factoring, Method):
    """Boundary elements, solved by an FMM-LU factor."""

    prepare_seconds = 3e-5
    solve_seconds = 8e-7
    memory = 2200
    description = (
        "the charge-based boundary element method, factored directly (Makaroff et al. 2023)"
    )
    takes_surfaces = True
    path_options = frozenset({"folder", "factor"})
    never_keyed = path_options | {"stream"}
    remedy = (
        "keep the factor on disk with the option stream=true, loosen the solver's `tolerance`, or "
        "use fewer facets, points or poses"
    )
    residual: Number | None = option(None, "The residual that refinement by the FMM reaches.")
    folder: str | None = option(None, "The folder of the factors; by default that of the result.")
    factor: str | None = option(None, "A stored factor to use in place of this head's own.")
    stream: bool | None = option(None, "Keep the factor on disk; by default if it is large.")

    @model_validator(mode="before")
    @classmethod
    def _refine_with_another_factor(cls, values: Any) -> Any:
        return {"residual": _BEM.tolerance, **values} if values.get("factor") else values

    def model_post_init(self, _: Any) -> None:
        """Check the options."""
        self.in_si(self.residual)

    def anchored(self, base: Path) -> Self:
        """Return the same options with the folder and the factor made absolute."""
        given = self.model_dump(include=set(self.path_options), exclude_none=True)
        paths = {
            key: str((base / Path(path).expanduser()).resolve()) for key, path in given.items()
        }
        return self.model_copy(update=paths)

    def check(self) -> None:
        """Refuse a named factor that is none, or is unfinished."""
        if self.factor:
            _finished_factor(Path(self.factor))

    def prepare(self, head: AnyHead) -> Solver:
        """Read the named factor, or else compute one in memory."""
        if self.factor:
            store = _finished_factor(Path(self.factor))
            factor = read_factor(store, stream=self._streams(factor_bytes(store)))
        else:
            factor = self._factor_in_memory(head)
        return LuSolver(head, self.in_si(self.residual), factor, refine=self.residual is not None)

    def unknowns(self, nodes: int) -> int:
        """Estimate the facets."""
        return self.facets(nodes)

    def memory_bytes(self, nodes: int) -> float:
        """Estimate the memory of the operator, of the factor and of any refinement."""
        factor = self.factor_bytes(self.facets(nodes))
        if self._streams(factor):
            factor *= _STREAMED_SHARE
        krylov = self.krylov_bytes(nodes) / 2 if self.residual else 0
        return super().memory_bytes(nodes) + factor + krylov

    def _streams(self, size: float) -> bool:
        return size > _LARGE_FACTOR if self.stream is None else self.stream

    def _factor_in_memory(self, head: AnyHead) -> Factor:
        solver = BemSolver(head, self.in_si())
        require_memory(
            self.factor_bytes(len(solver.facets)),
            "the factor",
            "Loosen the solver's `tolerance`, or let `hpcfield simulate` store a factor and name "
            "that as the option `factor`.",
        )
        panels = factor_in_memory(Matrix.of(solver.operator), self.tolerance)
        return Factor(solver.facets.centres, solver.facets.contrasts, panels)


def _finished_factor(path: Path) -> Store:
    store = Store(path)
    if store.kind != "factor" or not store.complete:
        raise InputError(f"{store.path}: this is not a finished factor. Give one that is.")
    return store


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse something that would take more bytes than this machine has."""
    total = psutil.virtual_memory().total
    if needed > total:
        raise InputError(
            f"{what} would take {needed / 1e9:.3g} GB of memory, and this machine has "
            f"{total / 1e9:.3g} GB. {remedy}"
        )


METHODS: dict[str, type[Method]] = {"fem": Fem, "fem2": Fem2, "petsc": Petsc, "bem": Bem, "lu": Lu}


class SolverChoice(SolverOptions):
    """A solver's name, and those of its options that differ from their defaults."""

    @field_validator("solver")
    @classmethod
    def _is_known(cls, name: str) -> str:
        if name not in METHODS:
            raise InputError(f"there is no solver '{name}'. {suggest(name, METHODS)}")
        return name

    @field_validator("solver_options")
    @classmethod
    def _without_defaults(cls, options: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        """Drop the defaults, so that spelling one out does not change a result's key."""
        if "solver" not in info.data:
            return options
        method = METHODS[info.data["solver"]].checked(**options)
        base = info.context if isinstance(info.context, Path) else Path()
        return method.anchored(base).model_dump(mode="json", exclude_defaults=True)

    @field_serializer("solver_options")
    def _keyed_options(self, options: dict[str, Any], info: SerializationInfo) -> dict[str, Any]:
        left_out = METHODS[self.solver].unkeyed_fields() if info.context == IDENTITY else ()
        return {key: value for key, value in options.items() if key not in left_out}

    @property
    def solver_method(self) -> Method:
        """The chosen solver with all its options."""
        return METHODS[self.solver].checked(**self.solver_options)

    def check_solver(self, head: HeadInput) -> None:
        """Refuse options that do not work, and a head that the solver does not take."""
        method = self.solver_method
        method.check()
        if head.is_surfaces and not method.takes_surfaces:
            raise InputError(
                f"{head.source}: the solver {self.solver} needs a tetrahedral mesh. For a head of "
                "surfaces, use the solver bem."
            )
