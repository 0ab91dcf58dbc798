"""From MNI space to a head: by its warp, or by an affine fit of the template to its brain."""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
import scipy
from scipy.ndimage import binary_dilation, gaussian_filter
from scipy.spatial import KDTree

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.regions import Mask, Sphere
from hpcfield.anatomy.resampling import grid_round
from hpcfield.anatomy.tetrahedra import used_nodes
from hpcfield.anatomy.tissues import GREY_MATTER, WHITE_MATTER
from hpcfield.anatomy.volumes import Volume, voxel_centres
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.coils.poses import applied
from hpcfield.errors import InputError

_VOXEL = 3 * MM
_BLUR = 4 * MM
_STARTS = 3  # of the principal axes' 24 alignments, besides the upright one
_DECISIVE = 0.8  # of the upright start's misfit, below which a turned start is believed
_BRAIN = np.array([[-60, -90, -30], [60, 55, 65]]) * MM  # a box in MNI space
_STRETCHES = (0.4, 1.6)  # between which a head's brain lies to the template's, along any axis
_SHIFT_UNIT = 50 * MM  # in which the fit counts its shift, so that all its unknowns are alike
_NOWHERE = 9.0  # m: a coordinate outside any head
_INVERSE_STEPS = 60
_DAMPING = 0.4  # of each of those, which then converge where the warp stretches up to fivefold


@dataclass(frozen=True, eq=False)
class MniMap:
    """A map from MNI space to a head: an affine one, or a warp."""

    affine: Floats  # (4, 4); with a warp, the one that is nearest to it over the brain
    warp: Volume | None = None  # positions in the head; NaN where the registration has none

    @classmethod
    def of_warp(cls, warp: Volume) -> "MniMap":
        """Fit the affine map to a warp, or refuse a warp that cannot lead to a head."""
        grid = np.meshgrid(*np.linspace(_BRAIN[0], _BRAIN[1], 12).T)
        points = np.stack(grid, axis=-1).reshape(-1, 3)
        found = warp.at(points, outside=np.nan)
        known = np.isfinite(found).all(axis=1)
        homogeneous = np.column_stack([points, np.ones(len(points))])
        affine = np.eye(4)
        affine[:3] = np.linalg.lstsq(homogeneous[known], found[known])[0].T
        stretches = np.linalg.svd(affine[:3, :3], compute_uv=False)
        is_plausible = _STRETCHES[0] < stretches.min() and stretches.max() < _STRETCHES[1]
        if known.mean() < 0.5 or not is_plausible:
            raise InputError(
                "this does not carry the MNI brain to a head. Give MNI2Conform_nonl, whose voxels "
                "hold positions in millimetres, not displacements."
            )
        return cls(affine, warp)

    def __call__(self, points: Floats) -> Floats:
        """Carry points, (n, 3), to the head. They become NaN where the warp has no position."""
        if self.warp is None:
            return applied(self.affine, points)
        return self.warp.at(points, outside=np.nan).astype(np.float64)

    def carried(self, region: Sphere | Mask) -> Sphere | Mask:
        """A region of MNI space in the head. A sphere keeps its radius."""
        if isinstance(region, Mask):
            return _CarriedMask(region.values, region.affine, self)
        return Sphere(self.carried_point(region.centre), region.radius)

    def carried_point(self, point: Floats) -> Floats:
        """Return a point of MNI space, (3,), in the head; or refuse one that the warp lacks."""
        found = self(point[None])[0]
        if np.isnan(found).any():
            raise InputError(
                f"the warp does not cover {tuple(np.round(point / MM, 1).tolist())}. Give a point "
                "of the brain, in MNI millimetres."
            )
        return found

    def origins(self, points: Floats) -> Floats:
        """Return the points of MNI space that land on some points of the head, (n, 3).

        Beyond the warp, the affine map stands in for it.
        """
        inverse = np.linalg.inv(self.affine)
        found = applied(inverse, points)
        if self.warp is not None:
            for _ in range(_INVERSE_STEPS):
                found += _DAMPING * np.nan_to_num(points - self(found)) @ inverse[:3, :3].T
        return found


@dataclass(frozen=True, eq=False)
class _CarriedMask(Mask):
    """Each point takes the weight of the voxel that lands nearest, so no inverse is needed."""

    through: MniMap

    def weights(self, points: Floats) -> Floats:
        padded = np.pad(self.values, 1)
        voxels = np.argwhere(binary_dilation(padded != 0, np.ones((3, 3, 3))))
        landed = self.through(applied(self.affine, voxels - 1.0))
        known = np.isfinite(landed).all(axis=1)
        reach = 2 * np.linalg.norm(self.affine[:3, :3], axis=0).max()
        nearest = KDTree(landed[known]).query(points, distance_upper_bound=reach)[1]
        return np.append(padded[tuple(voxels[known].T)], 0)[nearest].astype(np.float64)

    def probes(self) -> Floats:
        return self.through(super().probes())

    def miss(self, points: Floats) -> str:
        return "the mask holds no grey matter once it is carried from MNI space. Widen the mask"


def fit_template(head: Head, template: Volume) -> MniMap:
    """Find the affine map that best lays the template's brain on the head's, however that lies.

    `template` holds the shares of brain, and of white matter alone. The fit's twelve unknowns are
    a matrix, row by row, and a shift; both act about the centres of the two brains.
    """
    own = _blurred(_brain_of(head))
    own_centre, own_axes, own_size = _moments(own)
    centre, axes, size = _moments(template)
    blurred = _blurred(template).values
    chosen = np.zeros(blurred.shape[:3], np.bool_)
    chosen[::2, ::2, ::2] = blurred[::2, ::2, ::2, 0] > 0.01
    wanted = blurred[chosen]
    arms = voxel_centres(chosen.shape, template.affine)[chosen.ravel()] - centre

    def in_head(x: Floats) -> Floats:
        return own_centre + _SHIFT_UNIT * x[9:] + arms @ x[:9].reshape(3, 3).T

    def misfit(x: Floats) -> Floats:
        return (own.at(in_head(x)) - wanted).ravel().astype(np.float64)

    def slopes(x: Floats) -> Floats:
        at = in_head(x)
        rises = np.stack([own.at(at + s) - own.at(at - s) for s in MM * np.eye(3)], -1) / (2 * MM)
        linear = (rises[..., None] * arms[:, None, None]).reshape(-1, 9)
        return np.hstack([linear, _SHIFT_UNIT * rises.reshape(-1, 3)])

    def start(turn: Floats) -> Floats:
        return np.r_[own_size / size * turn.ravel(), 0, 0, 0]

    turned = [start(turn) for turn in _alignments(axes, own_axes)]
    turned.sort(key=lambda x: float(np.sum(misfit(x) ** 2)))
    fits = [
        scipy.optimize.least_squares(misfit, x, slopes, max_nfev=12)
        for x in (start(np.eye(3)), *turned[:_STARTS])
    ]
    best = min(fits, key=lambda fit: fit.cost * (_DECISIVE if fit is fits[0] else 1))
    x = scipy.optimize.least_squares(misfit, best.x, slopes, ftol=1e-6, max_nfev=30).x
    affine = np.eye(4)
    affine[:3, :3] = x[:9].reshape(3, 3)
    affine[:3, 3] = own_centre + _SHIFT_UNIT * x[9:] - affine[:3, :3] @ centre
    return MniMap(affine)


def _alignments(axes: Floats, other_axes: Floats) -> list[Floats]:
    """Return the 24 rotations that lay one set of principal axes along another."""
    matrices = (
        other_axes[:, list(order)] * signs @ axes.T
        for order, signs in product(permutations(range(3)), product((-1, 1), repeat=3))
    )
    return [matrix for matrix in matrices if np.linalg.det(matrix) > 0]


def carried_tags(head: Head, mni: MniMap, points: Floats) -> Ints:
    """Return the head's tags at points of MNI space. They are 0 where the warp has no position."""
    return head.tags_at(np.nan_to_num(mni(points), nan=_NOWHERE))


def overlap(head: Head, template: Volume, mni: MniMap) -> float:
    """Return Dice's coefficient of the head's brain and the template's."""
    centres = voxel_centres(template.values.shape[:3], template.affine)
    own = np.isin(carried_tags(head, mni, centres), [WHITE_MATTER, GREY_MATTER])
    wanted = template.values[..., 0].ravel() > 0.5
    return float(2 * np.sum(own & wanted) / (own.sum() + wanted.sum()))


def _brain_of(head: Head) -> Volume:
    corners = head.tets[np.isin(head.tags, [WHITE_MATTER, GREY_MATTER]), 0]
    if not len(corners):
        raise InputError("it has no white or grey matter to fit the MNI template to. Give a warp.")
    in_brain = head.nodes[used_nodes(corners, len(head.nodes))]
    low = in_brain.min(axis=0)
    high = in_brain.max(axis=0)
    shape, affine = grid_round(np.array([low - 3 * _BLUR, high + 3 * _BLUR]), _VOXEL)
    tags = head.tags_at(voxel_centres(shape, affine)).reshape(shape)
    parts = [np.isin(tags, [WHITE_MATTER, GREY_MATTER]), tags == WHITE_MATTER]
    return Volume(np.stack(parts, axis=-1).astype(np.float32), affine)


def _blurred(volume: Volume) -> Volume:
    widths = [*(_BLUR / volume.voxel), 0]
    return Volume(gaussian_filter(volume.values, widths, mode="constant"), volume.affine)


def _moments(volume: Volume) -> tuple[Floats, Floats, float]:
    """The brain's centre, principal axes and size."""
    weights = volume.values[..., 0].ravel()
    points = voxel_centres(volume.values.shape[:3], volume.affine)
    spreads, axes = np.linalg.eigh(np.cov(points.T, aweights=weights))
    return np.average(points, axis=0, weights=weights), axes, float(spreads.prod() ** (1 / 6))
