"""The options and the costs of the boundary element solvers, bem and lu.

The solvers themselves are imported only when they are used. Most runs use finite elements, and
should not wait for these imports.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import model_validator

from hpcfield.arrays import MM
from hpcfield.errors import InputError
from hpcfield.model.heads import AnyHead, usual_facets
from hpcfield.model.method import TOLERANCE_LIMITS, Method, require_memory
from hpcfield.options.settings import Count, Number, Settings, Triple, option
from hpcfield.solvers.bem.options import MOST_KRYLOV_BYTES, BemOptions
from hpcfield.solvers.contract import Solver
from hpcfield.store.store import Store

if TYPE_CHECKING:
    from hpcfield.solvers.fmm_lu.solver import Factor

_BEM = BemOptions()
_KRYLOV_BYTES_PER_FACET = 10_000
_WORK_BLOCKS_SHARE = 0.25  # what GMRES's work blocks add to the memory of its vectors

# The costs of a factor are fitted to those in docs/performance.md. They are given for a head of
# this many facets at this tolerance, per byte of the precision, with their exponents.
_REFERENCE_FACETS = 255_000
_REFERENCE_TOLERANCE = 1e-3
_FACTOR_VALUES = 1.5e9
_FACTOR_SECONDS = 55
_VALUES_BY_FACETS = 0.9
_SECONDS_BY_FACETS = 0.95
_RANK_BY_DIGITS = 2.6
_SECONDS_BY_RANK = 1.1
_LARGE_FACTOR = 2e9  # bytes, above which it is streamed from the disk
_STREAMED_SHARE = 0.05  # of a streamed factor that is in memory at a time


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
        """Estimate the memory of GMRES's vectors and work blocks."""
        vector_bytes = min(_KRYLOV_BYTES_PER_FACET * self.facets(nodes), MOST_KRYLOV_BYTES)
        return vector_bytes * (1 + _WORK_BLOCKS_SHARE)


class Bem(BoundaryElements, Method):
    """Boundary elements, solved by GMRES."""

    prepare_seconds = 1.2e-4
    solve_seconds = 5e-6
    memory = 2200
    description = "the charge-based boundary element fast multipole method (Makaroff et al. 2023)"
    # This solver's errors reach its slack only near sharp edges. In the cortex they are a third.
    basis_slack = 6e-3
    takes_surfaces = True
    tolerance: Number = _BEM.tolerance

    def model_post_init(self, _: Any) -> None:
        """Check the options."""
        self.in_si(self.tolerance)

    def prepare(self, head: AnyHead) -> Solver:
        """Find the facets, and set up their near field and the FMM."""
        from hpcfield.solvers.bem.solver import BemSolver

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
    tolerance: Number = option(1e-3, "The relative error of the compression.", **TOLERANCE_LIMITS)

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
        from hpcfield.solvers.fmm_lu.skeleton import precision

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
        from hpcfield.solvers.fmm_lu.solver import LuSolver
        from hpcfield.store.factor import factor_bytes, read_factor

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

    def _factor_in_memory(self, head: AnyHead) -> "Factor":
        from hpcfield.solvers.bem.solver import BemSolver
        from hpcfield.solvers.fmm_lu.factorisation import factor_in_memory
        from hpcfield.solvers.fmm_lu.matrix import Matrix
        from hpcfield.solvers.fmm_lu.solver import Factor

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
