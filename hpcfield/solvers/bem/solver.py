"""The boundary element solver: A x = -L a on the facets, then E = F x - a at the points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.surfaces.facets import Facets, facets_of
from hpcfield.anatomy.surfaces.head import SurfaceHead
from hpcfield.anatomy.surfaces.refinement import refined, refined_around
from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.kernels.fmm.native import Fmm
from hpcfield.kernels.ordering import spatial_order
from hpcfield.kernels.threads import in_parallel
from hpcfield.solvers.bem.backends import sums_between
from hpcfield.solvers.bem.blocks import block_zeros
from hpcfield.solvers.bem.fields import ChargeField
from hpcfield.solvers.bem.gmres import Operator, Solution, gmres
from hpcfield.solvers.bem.operator import ChargeOperator, charge_operator, loads_of
from hpcfield.solvers.bem.options import FINEST_RESIDUAL, MOST_KRYLOV_BYTES, BemOptions
from hpcfield.solvers.bem.preconditioner import Preconditioner
from hpcfield.solvers.contract import Currents, Source

_DEFAULTS = BemOptions()
_ADJOINT = 0.2  # of the tolerance: a functional's right-hand side is mostly spikes at its points
_ERROR_BY_RESIDUAL = 1.5  # the mean error of fields by the largest residual, in a shared space
_RESTARTS = (20, 60)  # the fewest and most iterations in a cycle
# Looser tolerances of the FMM, each with the relative error of its products on a real head.
_ROUGH_SUMS = {1e-1: 3.5e-2, 1e-2: 4e-3, 3e-3: 1e-3}


def facets_for(head: Head | SurfaceHead, options: BemOptions) -> Facets:
    """Return a head's facets, refined as the options ask, in the order of the unknowns."""
    facets = refined(facets_of(head) if isinstance(head, Head) else head.facets, options.refine)
    if options.adaptive_centre is not None:
        centre = np.array(options.adaptive_centre)
        facets = refined_around(facets, centre, options.adaptive_radius, options.adaptive_levels)
    return facets.in_spatial_order()


class BemSolver:
    """A constant charge density on each facet between two conductivities."""

    def __init__(self, head: Head | SurfaceHead, options: BemOptions = _DEFAULTS) -> None:
        self.head = head
        self.options = options
        self.facets = facets_for(head, options)
        self.roots = np.sqrt(self.facets.areas).astype(np.float32)
        self.loads = loads_of(self.facets).astype(np.float32)
        vectors = int(MOST_KRYLOV_BYTES / (4 * len(self.facets)))
        self.block = next((k for k in (64, 32) if vectors >= k * _RESTARTS[0]), 16)
        self._restart = int(np.clip(vectors // self.block, *_RESTARTS))
        self._rough_operators: dict[float, ChargeOperator] = {}

    @cached_property
    def operator(self) -> ChargeOperator:
        """The matrix A, which is set up when it is first used."""
        centres = self.facets.centres
        return charge_operator(self.facets, sums_between(centres, centres, self.options))

    def at(self, points: Floats) -> "BemResponse":
        """Return the response at points, (n, 3) in m."""
        points = np.asarray(points, np.float64)
        rows = np.flatnonzero(self.head.contains(points))
        if len(rows):
            rows = rows[spatial_order(points[rows])]
        field = ChargeField(self.facets, points[rows], self.options)
        return BemResponse(self, len(points), rows, points[rows], field)

    def right_hand_sides(self, sources: Sequence[Source]) -> Floats:
        """A block with a column for each source."""
        centres = self.facets.centres.astype(np.float32)
        loads = self.loads
        stacked = np.empty((len(sources), len(centres)), np.float32)

        def evaluate(index: int, _: int) -> None:
            stacked[index] = -np.einsum("nx,nx->n", sources[index].dadt(centres), loads)

        in_parallel(evaluate, len(sources), 1)
        b = block_zeros(len(centres), len(sources))
        b[:, : len(sources)] = stacked.T
        return b

    def solve(self, b: Floats, *, transposed: bool = False, slack: float = 0) -> Floats:
        """Solve A x = b, or Aᵀx = b, for a block of at most `self.block` columns."""
        return self.iterate(b, transposed=transposed, slack=slack).values

    def iterate(self, b: Floats, *, transposed: bool = False, slack: float = 0) -> Solution:
        """Solve a block by GMRES, and also return its residuals and its count of products."""
        apply = self.operator.apply_transposed if transposed else self.operator.apply
        precondition = self.preconditioner(transposed=transposed)
        tolerance = self.options.tolerance
        if transposed:
            tolerance = max(_ADJOINT * tolerance, FINEST_RESIDUAL)
        allowed = slack / _ERROR_BY_RESIDUAL
        if allowed <= tolerance:
            return gmres(apply, b, tolerance, self._restart, precondition)

        def apply_roughly(x: Floats, error: float) -> Floats:
            operator = self._operator_within(error)
            return operator.apply_transposed(x) if transposed else operator.apply(x)

        return gmres(apply, b, allowed, self._restart, precondition, shared=apply_roughly)

    def _operator_within(self, error: float) -> ChargeOperator:
        """Return the cheapest form of the matrix whose products keep within a relative error."""
        tolerance = max((each for each, own in _ROUGH_SUMS.items() if own <= error), default=0)
        if tolerance <= self.options.fmm_tolerance:
            return self.operator
        if tolerance not in self._rough_operators:
            sums = Fmm(self.facets.centres, self.facets.centres, tolerance)
            self._rough_operators[tolerance] = self.operator.with_sums(sums)
        return self._rough_operators[tolerance]

    def preconditioner(self, *, transposed: bool = False) -> Operator:
        """Return the approximate inverse of the matrix, or that of its transpose."""
        return self._two_levels.apply_transposed if transposed else self._two_levels.apply

    @cached_property
    def _two_levels(self) -> Preconditioner:
        """Always built on the native FMM, as that takes hundreds of products."""
        operator = self.operator
        if not isinstance(operator.sums, Fmm):
            operator = operator.with_sums(Fmm(self.facets.centres, self.facets.centres))
        return Preconditioner(operator, self.block)


@dataclass(frozen=True, eq=False)
class BemResponse:
    """The primary field and that of the charges. The adjoint's currents lie on both."""

    solver: BemSolver
    n_points: int
    rows: Ints  # the points inside the head
    points: Floats  # (len(rows), 3)
    field: ChargeField

    def forward(self, sources: Sequence[Source], slack: float = 0) -> Floats:
        """Return E in V/m, (source, point, 3). It is NaN at points outside the head."""
        solver = self.solver
        fields = np.full((len(sources), self.n_points, 3), np.nan, np.float32)
        for block in blocks(len(sources) if len(self.rows) else 0, solver.block):
            x = solver.solve(solver.right_hand_sides(sources[block]), slack=slack)
            fields[block, self.rows] = self.fields_of(x, sources[block])
        return fields

    def fields_of(self, x: Floats, sources: Sequence[Source]) -> Floats:
        """The total fields at `self.points`, (source, point, 3), given the block of solutions."""
        secondary = self.field.apply(x * self.solver.roots[:, None])
        fields = np.empty((len(sources), len(self.points), 3), np.float32)

        def subtract_primary(index: int, _: int) -> None:
            fields[index] = secondary[..., index] - sources[index].dadt(self.points)

        in_parallel(subtract_primary, len(sources), 1)
        return fields

    def adjoint(self, functionals: Floats, slack: float = 0) -> Currents:
        """Return the currents of functionals of the field, which are given as (k, point, 3)."""
        solver = self.solver
        n = len(self.solver.facets)
        moments = np.empty((n + len(self.rows), 3, len(functionals)), np.float32)
        for block in blocks(len(functionals), solver.block):
            count = block.stop - block.start
            weights = block_zeros(len(self.rows), 3, count)
            weights[..., :count] = functionals[block, self.rows].transpose(1, 2, 0)
            b = self.field.apply_transposed(weights) * solver.roots[:, None]
            u = solver.solve(b, transposed=True, slack=slack)
            moments[:n, :, block] = -solver.loads[:, :, None] * u[:, None, :count]
            moments[n:, :, block] = -weights[..., :count]
        return Currents(np.concatenate([solver.facets.centres, self.points]), moments)
