"""Fields as fast as a navigator gives poses."""

import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpcfield.api.common import PathLike, finished_store
from hpcfield.arrays import A_PER_US, MM, Floats
from hpcfield.bases.realtime import Frames
from hpcfield.batch.inputs import CoilInput, FileInput
from hpcfield.batch.jobs.sweep import SweepOptions
from hpcfield.coils.poses import made_rigid
from hpcfield.errors import InputError
from hpcfield.kernels.threads import single_threaded_blas
from hpcfield.store import basis as basis_store
from hpcfield.store import variables


class Evaluator:
    """A basis and a coil, held in memory: call it with a pose to get E at `points_mm`.

    `points`, or a sphere round `target_mm`, selects among the basis's points. One evaluator serves
    one thread at a time.
    """

    def __init__(
        self,
        basis: PathLike,
        *,
        coil: PathLike,
        points: PathLike | None = None,
        target_mm: Sequence[float] | None = None,
        roi_radius_mm: float = 5.0,
    ) -> None:
        store, self._coil = (
            finished_store(basis, "basis").open("basis"),
            CoilInput.of(os.fspath(coil)).load(),
        )
        selection = SweepOptions.checked(centre_mm=target_mm, radius_mm=roi_radius_mm)
        rows = selection.rows_of(store, FileInput.of(points))
        self.points_mm: Floats = store.read("point_mm")[rows]
        self._frames = Frames(
            self._coil,
            basis_store.read_currents(store),
            self.points_mm * MM,
            lambda some: basis_store.read_modes(store, rows[some]),
        )
        self._scalp, self._region = variables.read_scalp(store), basis_store.read_region(store)
        far = np.eye(4)
        far[2, 3] = 1 / MM
        self(far)  # compile now, not at the first pose

    def __call__(self, matrix_mm: ArrayLike, didt_a_per_us: float = 1.0) -> Floats:
        """E in V/m, (point, xyz), for a 4×4 pose. The next call overwrites this array."""
        with single_threaded_blas():
            return self._frames(_pose(matrix_mm)[0], didt_a_per_us * A_PER_US)

    def is_valid(self, matrix_mm: ArrayLike) -> bool:
        """Whether a pose lies in the region that the basis was trained for."""
        pose = _pose(matrix_mm)
        gaps = self._scalp.distance.least(self._coil.positions, pose)
        return bool(self._region.holds(self._scalp, pose, gaps)[0])


def _pose(matrix_mm: ArrayLike) -> Floats:
    matrix = np.asarray(matrix_mm, np.float64)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or (matrix[3] != [0, 0, 0, 1]).any():
        raise InputError("a pose is a 4×4 matrix of finite numbers whose last row is 0, 0, 0, 1.")
    return made_rigid(variables.from_mm(matrix)[None], ["the pose"])
