"""Poses: rigid maps from the coil frame to the head frame."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from hpcfield.arrays import Bools, Floats, unit
from hpcfield.errors import InputError

_ROUNDING = 5e-3  # navigators write as few as three decimals


@dataclass(frozen=True, eq=False)
class Poses:
    """Named coil poses, in the order of their file."""

    names: list[str]
    places: list[str]  # where each stands in its file, for messages
    matrices: Floats  # (n, 4, 4), m; NaN where a navigator lost the coil
    didt: Floats  # (n,), A/s


def are_tracked(matrices: Floats) -> Bools:
    """Tell at which poses, (n, 4, 4), the navigator had not lost the coil."""
    return ~np.isnan(matrices[:, 0, 0])


def made_rigid(matrices: Floats, places: list[str]) -> Floats:
    """Repair rounding in pose matrices, (n, 4, 4), and refuse shear, scale and mirroring."""
    lost = np.isnan(matrices).any(axis=(1, 2), keepdims=True)
    left, stretch, right = np.linalg.svd(np.where(lost, np.eye(3), matrices[:, :3, :3]))
    distortion = np.abs(stretch - 1).max(axis=1)
    is_distorted = distortion > _ROUNDING
    if is_distorted.any():
        row = is_distorted.argmax()
        raise InputError(
            f"{places[row]}: the matrix is sheared or scaled by {distortion[row]:.1%}, so it would "
            "distort the coil. Its first three columns must be perpendicular unit vectors; export "
            "the pose again with at least three decimals."
        )
    rigid = matrices.copy()
    rigid[:, :3, :3] = left @ right
    is_mirrored = np.linalg.det(rigid[:, :3, :3]) < 0
    if is_mirrored.any():
        row = is_mirrored.argmax()
        raise InputError(
            f"{places[row]}: the matrix is mirrored (its determinant is -1). Make the first "
            "column the cross product of the second and third, and check for a flipped image axis."
        )
    return np.where(lost, np.nan, rigid)


def oriented(origins: Floats, normals: Floats, angles: Floats) -> Floats:
    """Pose matrices, (n, 4, 4), of coils that face against outward normals.

    At angle zero the handle points to the back of the head: the coil's y axis is the head's +y,
    carried from the top of the head by the shortest rotation of +z into the normal. That is
    smooth everywhere but straight below the head. Angles are radians, counter-clockwise as seen
    from outside.
    """
    halfway = normals + np.array([0, 1e-7, 1])
    front = [0, 1, 0] - 2 * unit(halfway) * unit(halfway)[:, 1:2]
    left = unit(np.cross(normals, front))
    matrices = np.tile(np.eye(4), (len(origins), 1, 1))
    matrices[:, :3] = np.stack([left, np.cross(left, normals), -normals, origins], axis=-1)
    return turned(matrices, angles)


def lifted(matrices: Floats, lifts: Floats) -> Floats:
    """Poses moved away from the head along their own axes."""
    moved = matrices.copy()
    moved[:, :3, 3] -= lifts[:, None] * matrices[:, :3, 2]
    return moved


def tilted(matrices: Floats, tilts: Floats) -> Floats:
    """Poses turned about their origins by rotation vectors, (n, 2), in their own x-y planes."""
    turns = Rotation.from_rotvec(np.pad(tilts, ((0, 0), (0, 1)))).as_matrix()
    result = matrices.copy()
    result[:, :3, :3] = matrices[:, :3, :3] @ turns
    return result


def turned(matrices: Floats, angles: Floats) -> Floats:
    """Poses turned about their own axes, counter-clockwise as seen from outside the head."""
    x = matrices[:, :3, 0]
    y = matrices[:, :3, 1]
    cos = np.cos(angles)[:, None]
    sin = np.sin(angles)[:, None]
    result = matrices.copy()
    result[:, :3, 0] = cos * x - sin * y
    result[:, :3, 1] = cos * y + sin * x
    return result


def applied(matrix: Floats, points: Floats) -> Floats:
    """Points, (n, 3), under an affine map, (4, 4)."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]
