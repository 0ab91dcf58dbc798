"""A head's prepared solver, and the fields that it gives."""

import gc
from collections.abc import Callable, Hashable

import numpy as np

from hpcfield.arrays import Floats, blocks
from hpcfield.cache import LastValue
from hpcfield.coils.coil import Coil as Windings
from hpcfield.coils.coil import PlacedCoil
from hpcfield.errors import located
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.solvers import Method
from hpcfield.solvers.contract import Response, Solver

BLOCK = 32  # sources that are solved together


class Solving:
    """Prepares a head for one method when that is first needed, and keeps the result."""

    def __init__(self, anatomy: Anatomy, method: Method, shared: "Solving | None" = None) -> None:
        """Take over whatever `shared` has prepared, which must be of the same head."""
        self.anatomy = anatomy
        self.method = method
        self._solver: LastValue[Solver] = shared._solver if shared else LastValue()
        self._response: LastValue[Response] = shared._response if shared else LastValue()

    def solver(self) -> Solver:
        """Return the prepared solver."""
        return self._solver.get(repr(self.method), self._prepare)

    def response(self, key: Hashable, points: Callable[[], Floats]) -> Response:
        """Return the response at some points, which are read only if the key is a new one."""
        solver = self.solver()
        return self._response.get(key, lambda: solver.at(points()))

    def release(self) -> None:
        """Free the solver's memory."""
        self._response.clear()
        self._solver.clear()

    def _prepare(self) -> Solver:
        self._response.clear()
        gc.collect()  # whatever the last solver left in cycles
        head = self.anatomy.head
        with located(self.anatomy.source.source):
            return self.method.prepare(head)


def fields_at_poses(
    response: Response, coil: Windings, matrices: Floats, didt: Floats, point_count: int
) -> Floats:
    """Solve for E, (pose, point, 3). It is NaN at the poses that were not tracked."""
    fields = np.full((len(matrices), point_count, 3), np.nan, np.float32)
    tracked = np.flatnonzero(~np.isnan(matrices[:, 0, 0]))
    for block in blocks(len(tracked), BLOCK):
        rows = tracked[block]
        fields[rows] = response.forward(
            [PlacedCoil(coil, matrices[row], didt[row]) for row in rows]
        )
    return fields
