"""The solvers by name, with what they cost."""

from collections.abc import Callable
from dataclasses import dataclass

from hpcfield.anatomy.head import Head
from hpcfield.errors import InputError, suggest
from hpcfield.solvers.bem.solver import BemSolver
from hpcfield.solvers.contract import Solver
from hpcfield.solvers.fem.solver import FemSolver


@dataclass(frozen=True)
class Method:
    """A way to prepare a head. Costs are per mesh node, in seconds of one core and in bytes."""

    prepare: Callable[[Head], Solver]
    prepare_seconds: float
    solve_seconds: float
    memory: float


METHODS = {
    "fem": Method(FemSolver, prepare_seconds=2e-5, solve_seconds=4e-7, memory=3000),
    "bem": Method(BemSolver, prepare_seconds=1e-4, solve_seconds=1.6e-5, memory=30000),
}


def solver_method(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"there is no solver '{name}'. {suggest(name, METHODS)}")
    return METHODS[name]
