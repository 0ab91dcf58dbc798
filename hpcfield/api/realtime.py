"""Fields as fast as a navigator gives poses."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield.api.common import PathLike, finished_store
from hpcfield.arrays import A_PER_US, MM, Floats, from_mm
from hpcfield.bases.realtime import Frames
from hpcfield.coils.poses import made_rigid
from hpcfield.errors import InputError
from hpcfield.formats.memory import number_array, points_file
from hpcfield.kernels.threads import single_threaded_blas
from hpcfield.model.coil import windings_of
from hpcfield.model.points import selected_rows
from hpcfield.options.bases import PointSelection
from hpcfield.options.inputs import FileInput
from hpcfield.store import basis as basis_store
from hpcfield.store import variables

_SELECTION = PointSelection.defaults()


class Evaluator:
    """A basis and a coil in memory. Call it with a pose to get the field in milliseconds.

    One evaluator serves one thread at a time. Its attribute `points_mm`, shape (n, 3), holds the
    positions in mm at which it gives the field.

    Parameters
    ----------
    basis : path
        The store that `basis` wrote.
    coil : Coil, str or path
        The coil, or anything that `Coil.load` takes.
    points : array, DataFrame or path, optional
        Some of the basis's points, in mm. By default all are taken.
    target_mm : array, shape (3,), optional
        Keep only the basis's points near this position, in mm.
    roi_radius_mm : float
        The radius round `target_mm` in mm.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    """

    def __init__(
        self,
        basis: PathLike,
        *,
        coil: Any,
        points: Any = None,
        target_mm: ArrayLike | None = None,
        roi_radius_mm: float = _SELECTION.radius_mm,
    ) -> None:
        store = finished_store(basis, "basis").open("basis")
        self._coil = windings_of(coil)
        sphere = PointSelection.checked(centre_mm=target_mm, radius_mm=roi_radius_mm)
        listed = None if points is None else FileInput.of(points_file(points))
        rows = selected_rows(store, sphere, listed)
        self.points_mm: Floats = store.read("point_mm")[rows]
        self._frames = Frames(
            self._coil,
            basis_store.read_currents(store),
            self.points_mm * MM,
            lambda some: basis_store.read_modes(store, rows[some]),
        )
        self._scalp = variables.read_scalp(store)
        self._region = basis_store.read_region(store)
        far_away = np.eye(4)
        far_away[2, 3] = 1 / MM
        self(far_away)  # compile now, not at the first pose

    def __call__(self, matrix_mm: ArrayLike, didt_a_per_us: float = 1.0) -> Floats:
        """Compute the field of the coil at one pose.

        Parameters
        ----------
        matrix_mm : array, shape (4, 4)
            The pose: the map from the coil's frame to the head's, in mm.
        didt_a_per_us : float
            The rate of change of the coil's current, in A/µs.

        Returns
        -------
        ndarray, shape (n, 3)
            E in V/m at `points_mm`. The next call overwrites this array.
        """
        with single_threaded_blas():
            return self._frames(_rigid_pose(matrix_mm)[0], didt_a_per_us * A_PER_US)

    def is_valid(self, matrix_mm: ArrayLike) -> bool:
        """Tell whether a pose lies in the region that the basis was trained for.

        Parameters
        ----------
        matrix_mm : array, shape (4, 4)
            The pose: the map from the coil's frame to the head's, in mm.

        Returns
        -------
        bool
            False if the coil is too low, too tilted, too near or too far.
        """
        pose = _rigid_pose(matrix_mm)
        gaps = self._scalp.distance.least(self._coil.positions, pose)
        return bool(self._region.holds(self._scalp, pose, gaps)[0])

    def __repr__(self) -> str:
        return f"<Evaluator of {self._coil.name!r} at {len(self.points_mm):,} points>"


def _rigid_pose(matrix_mm: ArrayLike) -> Floats:
    matrix = number_array(matrix_mm, "the pose")
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or (matrix[3] != [0, 0, 0, 1]).any():
        raise InputError("a pose is a 4×4 matrix of finite numbers whose last row is 0, 0, 0, 1.")
    return made_rigid(from_mm(matrix)[None], ["the pose"])
