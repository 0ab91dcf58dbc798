"""Solve a tiny head, so that the kernels of finite elements are compiled."""

import gc
import os

import numpy as np

from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.phantoms import layered_sphere
from hpcfield.arrays import Floats
from hpcfield.kernels.simd import LANES
from hpcfield.solvers.fem.estimate import PointEstimator
from hpcfield.solvers.fem.solver import FemSolver


class _Curling:
    """The source of a uniform magnetic field."""

    def dadt(self, points: Floats) -> Floats:
        return np.cross(points, [0, 0, 1]).astype(np.float32)


def rehearse() -> None:
    """Take the steps of one pose with its error, and then those of a whole block."""
    head = make_head(layered_sphere(divisions=6))
    solver = FemSolver(head)
    source = _Curling()
    potentials = solver.potentials([source])
    points = head.nodes[head.tets[:2]].mean(axis=1)
    PointEstimator(solver, points)([source], potentials)
    if hasattr(os, "nice"):
        os.nice(19)  # The run at hand may never need the rest, and should not be slowed by it.
    response = solver.at(points)
    response.adjoint(response.forward([source] * LANES))


if __name__ == "__main__":
    gc.disable()  # It would take a tenth of the time, and this process ends soon.
    rehearse()
