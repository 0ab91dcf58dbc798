"""Fields as fast as a navigator gives poses."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield.analysis.plausibility.doubts import untrusted
from hpcfield.api.common import PathLike, finished_store
from hpcfield.api.registration import ChosenRegistration
from hpcfield.arrays import A_PER_US, MM, Floats, from_mm
from hpcfield.bases.realtime import Frames
from hpcfield.coils.poses import made_rigid
from hpcfield.errors import InputError, warn_of
from hpcfield.formats.memory import image_file, number_array, points_file
from hpcfield.kernels.threads import single_threaded_blas
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.coil import windings_of
from hpcfield.model.region_arguments import region_table
from hpcfield.model.selection import Selection
from hpcfield.options.bases import PointRegion
from hpcfield.options.inputs import FileInput
from hpcfield.options.regions import RegistrationChoice
from hpcfield.options.trust import Trust
from hpcfield.store import basis as basis_store
from hpcfield.store import variables

_REGION = PointRegion.defaults()
_REGISTRATION = RegistrationChoice.defaults()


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
    space : str
        The space of the region: "subject", "mni", "fsaverage" or "fs_lr".
    warp : path or nibabel image, optional
        SimNIBS's MNI2Conform_nonl, which carries MNI space to the head; by default that of the
        head's SimNIBS folder.
    registration : str
        How the MNI template is fitted to a head without a warp. "deformable" follows the gyri;
        "affine" is approximate.
    mask : path, pair of paths or nibabel image, optional
        In place of the sphere, a mask, weights or an atlas: a volume, or an .annot, .label,
        per-vertex, GIFTI or CIFTI file, or one such file for each hemisphere.
    labels : sequence of int or str
        The labels of that atlas that make the region, by number or name.
    sphere : sequence of path
        The spheres of a surface file's mesh, registered to fsaverage. "fs_lr" needs them.
    snap : str, optional
        Move the centre to the nearest "cortex", or to the nearest "crown" of a gyrus.
    on : str
        Keep the region's points in the "volume", or those nearest to its mid-cortical "surface".
    union : list of mapping
        Shapes that are added to the region. Each has the keys of a region in a study file, such
        as `centre_mm` and `radius_mm`, or `mask` and `labels`.
    intersection : list of mapping
        Shapes to which the region is then limited.
    difference : list of mapping
        Shapes that are then removed.
    largest_cluster : mapping, optional
        In place of all that, take a sphere round the largest cluster of a map within it. The keys
        are the map's `file` and wanted `sign`, and optionally its `space`, the `percent` of the
        wanted values that count, and `radius_mm`.
    trust : sequence of str
        The checks of plausibility whose warnings you accept: "tissues", "coil", "poses", "cap",
        "warp" or "region".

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
        roi_radius_mm: float = _REGION.radius_mm,
        space: str = "subject",
        warp: Any = None,
        registration: str = _REGISTRATION.registration,
        mask: Any = None,
        labels: Sequence[int | str] = _REGION.labels,
        sphere: Sequence[PathLike] = (),
        snap: str | None = None,
        on: str = _REGION.on,
        union: Sequence[Mapping[str, Any]] = (),
        intersection: Sequence[Mapping[str, Any]] = (),
        difference: Sequence[Mapping[str, Any]] = (),
        largest_cluster: Mapping[str, Any] | None = None,
        trust: Sequence[str] = (),
    ) -> None:
        store = finished_store(basis, "basis").open("basis")
        self._coil = windings_of(coil)
        self._scalp = variables.read_scalp(store)
        trusted = Trust.checked(trust=trust).trust
        keys = {
            "centre_mm": target_mm,
            "radius_mm": roi_radius_mm,
            "space": space,
            "mask": mask,
            "labels": labels,
            "sphere": sphere,
            "snap": snap,
            "on": on,
            "union": union,
            "intersection": intersection,
            "difference": difference,
            "largest_cluster": largest_cluster,
        }
        chosen = ChosenRegistration.in_memory(store, warp, registration, trusted)
        listed = None if points is None else FileInput.of(points_file(points))
        selection = Selection.of(region_table(PointRegion, keys, image_file), listed, chosen)
        chosen.refuse_unused(selection.region, space)
        kept = selection.kept_in(store, self._scalp, Anatomy)
        warn_of(untrusted(kept.notes, trusted))
        rows = kept.rows
        self.points_mm: Floats = store.read("point_mm")[rows]
        self._frames = Frames(
            self._coil,
            basis_store.read_currents(store),
            self.points_mm * MM,
            lambda some: basis_store.read_modes(store, rows[some]),
            basis_store.read_rounding(store),
        )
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
            return self._frames(rigid_pose(matrix_mm)[0], didt_a_per_us * A_PER_US)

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
        pose = rigid_pose(matrix_mm)
        gaps = self._scalp.distance.least(self._coil.positions, pose)
        return bool(self._region.holds(self._scalp, pose, gaps)[0])

    def __repr__(self) -> str:
        return f"<Evaluator of {self._coil.name!r} at {len(self.points_mm):,} points>"


def rigid_pose(matrix_mm: ArrayLike) -> Floats:
    """Check one pose, and repair its rounding.

    Parameters
    ----------
    matrix_mm : array, shape (4, 4)
        The map from the coil's frame to the head's, in mm.

    Returns
    -------
    ndarray, shape (1, 4, 4)
        The same pose in m.

    Raises
    ------
    InputError
        If the matrix is not that of a rigid motion.
    """
    matrix = number_array(matrix_mm, "the pose")
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or (matrix[3] != [0, 0, 0, 1]).any():
        raise InputError("a pose is a 4×4 matrix of finite numbers whose last row is 0, 0, 0, 1.")
    return made_rigid(from_mm(matrix)[None], ["the pose"])
