"""The solvers by name: their options in users' units, and what they cost."""

from abc import abstractmethod
from functools import partial
from typing import Annotated, Any, ClassVar

from pydantic import ConfigDict, Field, ValidationInfo, field_validator

from hpcfield.anatomy.head import Head
from hpcfield.arrays import MM
from hpcfield.batch.inputs import AnyHead
from hpcfield.batch.settings import Count, Number, Settings, Triple
from hpcfield.errors import InputError, suggest
from hpcfield.kernels.multigrid import TOLERANCE, Multigrid
from hpcfield.solvers.bem.options import BemOptions
from hpcfield.solvers.bem.solver import BemSolver
from hpcfield.solvers.contract import Solver
from hpcfield.solvers.fem.petsc import PetscSystem, check_options
from hpcfield.solvers.fem.solver import FemSolver

_BEM = BemOptions()


class Method(Settings):
    """One solver's options. Its costs are per mesh node, in seconds of one core and in bytes."""

    prepare_seconds: ClassVar[float]
    solve_seconds: ClassVar[float]
    memory: ClassVar[float]
    takes_surfaces: ClassVar[bool] = False

    @abstractmethod
    def prepare(self, head: AnyHead) -> Solver: ...

    def check(self) -> None:
        """Refuse what only a trial can reveal."""

    def unknowns(self, nodes: int) -> int:
        """The count that the costs go with."""
        return nodes

    def memory_bytes(self, nodes: int) -> float:
        return self.memory * self.unknowns(nodes)


class Fem(Method):
    prepare_seconds, solve_seconds, memory = 2e-5, 3.5e-7, 2600
    tolerance: Annotated[Number, Field(ge=1e-6, le=1e-2)] = TOLERANCE

    def prepare(self, head: AnyHead) -> Solver:
        return FemSolver(_meshed(head), partial(Multigrid, tolerance=self.tolerance))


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


class Bem(Method):
    prepare_seconds, solve_seconds, memory, takes_surfaces = 2e-4, 8e-6, 3500, True
    tolerance: Number = _BEM.tolerance
    fmm_tolerance: Number = _BEM.fmm_tolerance
    fmm_backend: str = _BEM.fmm_backend
    refine: Count = _BEM.refine
    adaptive_centre_mm: Triple | None = None
    adaptive_radius_mm: Number = _BEM.adaptive_radius / MM
    adaptive_levels: Count = _BEM.adaptive_levels

    def model_post_init(self, _: Any) -> None:
        self._in_si()

    def _in_si(self) -> BemOptions:
        centre = self.adaptive_centre_mm
        return BemOptions(
            **self.model_dump(exclude={"adaptive_centre_mm", "adaptive_radius_mm"}),
            adaptive_centre=centre and (centre[0] * MM, centre[1] * MM, centre[2] * MM),
            adaptive_radius=self.adaptive_radius_mm * MM,
        )

    def prepare(self, head: AnyHead) -> Solver:
        return BemSolver(head, self._in_si())

    def unknowns(self, nodes: int) -> int:
        return nodes * 4**self.refine

    def memory_bytes(self, nodes: int) -> float:
        """GMRES narrows its blocks on large heads, to keep its vectors within 5 GB."""
        return super().memory_bytes(nodes) + min(16_000 * self.unknowns(nodes), 5e9)


METHODS: dict[str, type[Method]] = {"fem": Fem, "petsc": Petsc, "bem": Bem}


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
        return method.model_dump(mode="json", exclude_defaults=True)

    @property
    def chosen(self) -> Method:
        return METHODS[self.solver].checked(**self.solver_options)
