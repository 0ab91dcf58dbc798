"""A head's prepared solver, and the fields that it gives."""

import gc
import threading
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import psutil

from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.cache import LastValue
from hpcfield.coils.coil import Coil as Windings
from hpcfield.coils.coil import PlacedCoil
from hpcfield.coils.poses import are_tracked
from hpcfield.errors import errors_at
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.method import Method
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.solvers.contract import Response, Solver, Source
from hpcfield.solvers.fem import adaptive
from hpcfield.solvers.fem.estimate import PointEstimator
from hpcfield.solvers.fem.levels import Level, Refiner
from hpcfield.solvers.fem.solver import FemSolver
from hpcfield.solvers.quantities import Quantities

BLOCK = 32  # sources that are solved together
_USABLE_SHARE = 0.7  # of a machine's memory, for refinement

_prepared = threading.Event()  # whether this process has prepared a solver yet


class Solving:
    """Prepares a head for one method when that is first needed, and keeps the result."""

    def __init__(self, anatomy: Anatomy, method: Method, shared: "Solving | None" = None) -> None:
        """Take over whatever `shared` has prepared, which must be of the same head."""
        self.anatomy = anatomy
        self.method = method
        self._solver: LastValue[Solver] = shared._solver if shared else LastValue()
        self._response: LastValue[Response] = shared._response if shared else LastValue()
        self._estimator: LastValue[PointEstimator] = shared._estimator if shared else LastValue()

    def solver(self, spare_work: Callable[[], None] | None = None) -> Solver:
        """Return the prepared solver. Should preparing it leave a core idle, that does the work."""
        return self._solver.get(repr(self.method), lambda: self._prepare(spare_work))

    def response(self, key: Hashable, points: Callable[[], Floats]) -> Response:
        """Return the response at some points, which are read only if the key is a new one."""
        solver = self.solver()
        return self._response.get(key, lambda: solver.at(points()))

    def estimator(self, solver: FemSolver, points: Floats) -> PointEstimator:
        """Return the estimator of the prepared solver's error at some points."""
        return self._estimator.get(points.tobytes(), lambda: PointEstimator(solver, points))

    def refine(
        self,
        sources: Sequence[Source],
        quantities: Quantities,
        options: AccuracyOptions,
        counted: adaptive.Counted | None = None,
    ) -> adaptive.Refinement | None:
        """Solve to an accuracy, or return None if no level fits in the memory.

        The last level takes the place of the prepared solver, and `at_level` finds it there.
        """
        self.method.check_accuracy(options)
        assert options.accuracy
        assert self.method.first_reach
        head = self.anatomy.tetrahedra("refinement")
        self.release()
        gc.collect()
        found = adaptive.refine(
            head,
            sources,
            quantities,
            options.accuracy,
            refinement_bytes(options),
            counted=counted,
            reach=self.method.first_reach,
        )
        if found:
            self._solver.get(_level_key(quantities.points, found.level), lambda: found.solver)
        return found

    def with_recovery(self) -> "Solving":
        """Return the same head with patch recovery, which suits surfaces, if the method has it."""
        if "recovery" not in type(self.method).model_fields:
            return self
        return Solving(self.anatomy, self.method.model_copy(update={"recovery": True}), self)

    def at_level(self, points: Floats, level: Level | None) -> "Solving":
        """Return the same head, refined round some points to a level if one is given."""
        return _RefinedSolving(self, points, level) if level else self

    def release(self) -> None:
        """Free the solver's memory."""
        self._solver.clear()
        self._forget_solver()

    def _forget_solver(self) -> None:
        """Free all that holds on to the last solver."""
        self._response.clear()
        self._estimator.clear()

    def _prepare(self, spare_work: Callable[[], None] | None) -> Solver:
        self._forget_solver()
        if _prepared.is_set():
            gc.collect()  # whatever the last solver left in cycles
        _prepared.set()
        head = self.anatomy.head
        with errors_at(self.anatomy.source.source):
            if spare_work:
                return self.method.prepare_beside(head, spare_work)
            return self.method.prepare(head)


class _RefinedSolving(Solving):
    """Prepares one level of refinement in place of the method's own solver."""

    def __init__(self, shared: Solving, points: Floats, level: Level) -> None:
        super().__init__(shared.anatomy, shared.method, shared)
        self._points = points
        self._level = level

    def solver(self, spare_work: Callable[[], None] | None = None) -> Solver:
        """Return the prepared solver, and leave the other work to the caller."""
        return self._solver.get(_level_key(self._points, self._level), self._prepare_level)

    def _prepare_level(self) -> Solver:
        self._forget_solver()
        gc.collect()
        refiner = Refiner(self.anatomy.tetrahedra("refinement"), self._points)
        return refiner.mesh(self._level).solver()


def _level_key(points: Floats, level: Level) -> Hashable:
    return points.tobytes(), level


def refinement_bytes(options: AccuracyOptions) -> float:
    """Return the memory that a refinement may take on this machine."""
    return min(options.refinement_gb * 1e9, _USABLE_SHARE * psutil.virtual_memory().total)


def tracked_rows(matrices: Floats) -> Ints:
    """Return the rows of the poses, (n, 4, 4), at which the coil was tracked."""
    return np.flatnonzero(are_tracked(matrices))


def fields_at_poses(
    response: Response, coil: Windings, matrices: Floats, didt: Floats, point_count: int
) -> Floats:
    """Solve for E, (pose, point, 3). It is NaN at the poses that were not tracked."""
    fields = np.full((len(matrices), point_count, 3), np.nan, np.float32)
    tracked = tracked_rows(matrices)
    for block in blocks(len(tracked), BLOCK):
        rows = tracked[block]
        fields[rows] = response.forward(
            [PlacedCoil(coil, matrices[row], didt[row]) for row in rows]
        )
    return fields
