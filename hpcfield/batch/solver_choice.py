"""The solvers by name: their options in users' units, and what they cost."""

from abc import abstractmethod
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import (
    ConfigDict,
    Field,
    SerializationInfo,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)
from scipy.sparse import csr_array

from hpcfield.anatomy.head import Head
from hpcfield.arrays import MM
from hpcfield.batch.heads import AnyHead
from hpcfield.batch.settings import IDENTITY, Count, Number, Settings, Triple
from hpcfield.errors import InputError, suggest
from hpcfield.kernels.multigrid import TOLERANCE, Multigrid
from hpcfield.solvers.bem.options import BemOptions
from hpcfield.solvers.bem.solver import BemSolver
from hpcfield.solvers.contract import Solver
from hpcfield.solvers.fem.petsc import PetscSystem, check_options
from hpcfield.solvers.fem.second_order import SecondOrderSolver
from hpcfield.solvers.fem.solver import FemSolver
from hpcfield.solvers.fmm_lu.skeleton import precision
from hpcfield.solvers.fmm_lu.solver import LuSolver
from hpcfield.store.factor import factor_bytes, read_factor
from hpcfield.store.store import Store

_BEM = BemOptions()
_LARGE_FACTOR = 2e9  # bytes


class Method(Settings):
    """One solver's options. Its costs are per mesh node, in seconds of one core and in bytes."""

    prepare_seconds: ClassVar[float]
    solve_seconds: ClassVar[float]
    memory: ClassVar[float]
    takes_surfaces: ClassVar[bool] = False
    incidental: ClassVar[tuple[str, ...]] = ()  # options that no result depends on
    remedy: ClassVar[str] = "use fewer points or poses, or a coarser mesh"  # if it does not fit

    @abstractmethod
    def prepare(self, head: AnyHead) -> Solver: ...

    def check(self) -> None:
        """Refuse what only a trial can reveal."""

    def anchored(self, base: Path) -> Self:
        """The same with its paths made absolute."""
        return self

    def unknowns(self, nodes: int) -> int:
        """The count that the costs go with."""
        return nodes

    def memory_bytes(self, nodes: int) -> float:
        return self.memory * self.unknowns(nodes)


class Fem(Method):
    prepare_seconds, solve_seconds, memory = 2e-5, 3.5e-7, 2600
    tolerance: Annotated[Number, Field(ge=1e-6, le=1e-2)] = TOLERANCE
    recovery: bool = False

    def system(self, matrix: csr_array) -> Multigrid:
        return Multigrid(matrix, self.tolerance)

    def prepare(self, head: AnyHead) -> Solver:
        return FemSolver(_meshed(head), self.system, recovery=self.recovery)


class Fem2(Method):
    prepare_seconds, solve_seconds, memory = 8e-5, 5e-6, 11_000
    remedy = "use the solver fem with the option recovery=true"
    tolerance: Annotated[Number, Field(ge=1e-6, le=1e-2)] = 1e-4

    def prepare(self, head: AnyHead) -> Solver:
        return SecondOrderSolver(_meshed(head), self.tolerance)


class Petsc(Method):
    """The same elements. Every option is PETSc's own, without its leading dash."""

    model_config = ConfigDict(extra="allow")
    prepare_seconds, solve_seconds, memory = 3e-5, 6e-6, 3500

    def _options(self) -> dict[str, str]:
        return {key.lstrip("-"): str(value) for key, value in (self.model_extra or {}).items()}

    def check(self) -> None:
        check_options(self._options())

    def prepare(self, head: AnyHead) -> Solver:
        return FemSolver(_meshed(head), partial(PetscSystem, options=self._options()))


def _meshed(head: AnyHead) -> Head:
    if not isinstance(head, Head):
        raise InputError("finite elements need a tetrahedral mesh. Use the solver bem.")
    return head


class Elements(Settings):
    """The facets, and the FMM that applies their matrix."""

    fmm_tolerance: Number = _BEM.fmm_tolerance
    fmm_backend: str = _BEM.fmm_backend
    refine: Count = _BEM.refine
    adaptive_centre_mm: Triple | None = None
    adaptive_radius_mm: Number = _BEM.adaptive_radius / MM
    adaptive_levels: Count = _BEM.adaptive_levels

    def in_si(self, residual: float | None = None) -> BemOptions:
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
        """About how many a head of that many nodes has."""
        return int(11.7 * nodes**0.845) * 4**self.refine


class Bem(Elements, Method):
    prepare_seconds, solve_seconds, memory, takes_surfaces = 1.2e-4, 5e-6, 2200, True
    tolerance: Number = _BEM.tolerance

    def model_post_init(self, _: Any) -> None:
        self.in_si(self.tolerance)

    def prepare(self, head: AnyHead) -> Solver:
        return BemSolver(head, self.in_si(self.tolerance))

    def unknowns(self, nodes: int) -> int:
        return self.facets(nodes)

    def memory_bytes(self, nodes: int) -> float:
        return super().memory_bytes(nodes) + _krylov_bytes(self.facets(nodes))


def _krylov_bytes(facets: int) -> float:
    """GMRES narrows its blocks on large heads, to keep its vectors within 5 GB."""
    return min(10_000 * facets, 5e9)


class Factoring(Elements):
    """What a factor depends on. Its costs are fitted to those in docs/performance.md."""

    tolerance: Annotated[Number, Field(ge=1e-6, le=1e-2)] = 1e-3

    def _rank(self) -> float:
        """Relative to that at the default tolerance."""
        return float(np.log(self.tolerance / 0.5) / np.log(1e-3 / 0.5)) ** 2.6

    def _width(self) -> int:
        return int(np.dtype(precision(self.tolerance)).itemsize)

    def factor_bytes(self, facets: int) -> float:
        return self._width() * min(facets**2, 1.6e9 * (facets / 255e3) ** 0.9 * self._rank())

    def factor_seconds(self, facets: int) -> float:
        return 125 * self._width() * (facets / 255e3) ** 0.95 * self._rank() ** 1.1


class Lu(Factoring, Method):
    prepare_seconds, solve_seconds, memory, takes_surfaces = 3e-5, 8e-7, 2200, True
    incidental = ("folder", "factor", "stream")
    remedy = (
        "keep the factor on disk with the option stream=true, loosen the solver's `tolerance`, or "
        "use fewer facets, points or poses"
    )
    residual: Number | None = None  # that refinement against the FMM reaches
    folder: str | None = None  # of the factors; by default that of the result
    factor: str | None = None  # a store to precondition with, instead of this head's own factor
    stream: bool | None = None  # by default, if the factor is large

    @model_validator(mode="before")
    @classmethod
    def _refine_with_another_factor(cls, values: Any) -> Any:
        return {"residual": _BEM.tolerance, **values} if values.get("factor") else values

    def model_post_init(self, _: Any) -> None:
        self.in_si(self.residual)

    def anchored(self, base: Path) -> Self:
        given = self.model_dump(include={"folder", "factor"}, exclude_none=True)
        paths = {
            key: str((base / Path(path).expanduser()).resolve()) for key, path in given.items()
        }
        return self.model_copy(update=paths)

    def check(self) -> None:
        if self.factor:
            self._store()

    def _store(self) -> Store:
        store = Store(Path(self.factor or ""))
        if store.kind != "factor" or not store.complete:
            raise InputError(f"{store.path}: this is not a finished factor. Give one that is.")
        return store

    def prepare(self, head: AnyHead) -> Solver:
        store = self._store()
        factor = read_factor(store, stream=self._streams(factor_bytes(store)))
        return LuSolver(head, self.in_si(self.residual), factor, refine=self.residual is not None)

    def _streams(self, size: float) -> bool:
        return size > _LARGE_FACTOR if self.stream is None else self.stream

    def unknowns(self, nodes: int) -> int:
        return self.facets(nodes)

    def memory_bytes(self, nodes: int) -> float:
        size = self.factor_bytes(self.facets(nodes))
        krylov = _krylov_bytes(self.facets(nodes)) / 2 if self.residual else 0
        return super().memory_bytes(nodes) + krylov + (0.05 if self._streams(size) else 1) * size


METHODS: dict[str, type[Method]] = {"fem": Fem, "fem2": Fem2, "petsc": Petsc, "bem": Bem, "lu": Lu}


class SolverChoice(Settings):
    solver: str = "fem"
    solver_options: dict[str, Any] = Field(default_factory=dict)

    @field_validator("solver")
    @classmethod
    def _known(cls, name: str) -> str:
        if name not in METHODS:
            raise InputError(f"there is no solver '{name}'. {suggest(name, METHODS)}")
        return name

    @field_validator("solver_options")
    @classmethod
    def _without_defaults(cls, options: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        """So that spelling out a default does not change a result's key."""
        if "solver" not in info.data:
            return options
        method = METHODS[info.data["solver"]].checked(**options)
        base = info.context if isinstance(info.context, Path) else Path()
        return method.anchored(base).model_dump(mode="json", exclude_defaults=True)

    @field_serializer("solver_options")
    def _counted(self, options: dict[str, Any], info: SerializationInfo) -> dict[str, Any]:
        left_out = METHODS[self.solver].incidental if info.context == IDENTITY else ()
        return {key: value for key, value in options.items() if key not in left_out}

    @property
    def chosen(self) -> Method:
        return METHODS[self.solver].checked(**self.solver_options)
