"""The solvers by name, and the options and costs of those that use finite elements."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import (
    ConfigDict,
    SerializationInfo,
    ValidationInfo,
    field_serializer,
    field_validator,
)
from scipy.sparse import csr_array

from hpcfield.anatomy.head import Head
from hpcfield.errors import InputError, suggest
from hpcfield.kernels.first_run import rehearse_if_compiling
from hpcfield.kernels.multigrid import TOLERANCE, Multigrid
from hpcfield.kernels.threads import meanwhile
from hpcfield.model.boundary_methods import Bem, Lu
from hpcfield.model.heads import AnyHead, HeadInput
from hpcfield.model.method import TOLERANCE_LIMITS, Method
from hpcfield.options.heads import SolverOptions
from hpcfield.options.settings import IDENTITY, Number, option
from hpcfield.solvers.contract import Solver
from hpcfield.solvers.fem.adaptive import FIRST_REACH
from hpcfield.solvers.fem.petsc import PetscSystem, check_options
from hpcfield.solvers.fem.second_order import SecondOrderSolver
from hpcfield.solvers.fem.solver import FemSolver


class Fem(Method):
    """First-order finite elements, solved by multigrid."""

    prepare_seconds = 1e-5
    solve_seconds = 2.3e-7
    memory = 2600
    description = "first-order finite elements"
    estimates_error = True
    has_independent_columns = True
    first_reach = FIRST_REACH
    tolerance: Number = option(TOLERANCE, "The relative residual.", **TOLERANCE_LIMITS)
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

    def prepare_beside(self, head: AnyHead, spare_work: Callable[[], None]) -> Solver:
        """Do the other work while the multigrid is built, as the assembly needs all cores."""

        def system(matrix: csr_array) -> Multigrid:
            return meanwhile(lambda: self.system(matrix), spare_work)[0]

        return FemSolver(_mesh(head), system, recovery=self.recovery)


class Fem2(Method):
    """Second-order finite elements."""

    prepare_seconds = 8e-5
    solve_seconds = 5e-6
    memory = 11_000
    description = "second-order finite elements"
    first_reach = math.inf
    remedy = "use the solver fem with the option recovery=true"
    tolerance: Number = option(1e-4, "The relative residual.", **TOLERANCE_LIMITS)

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


def options_for_surfaces(solver: str, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return a solver's options with recovery, if it has that.

    First-order elements have one field each, which is several per cent off at a vertex.
    """
    if solver in METHODS and "recovery" in METHODS[solver].model_fields:
        return {**(options or {}), "recovery": True}
    return dict(options or {})
