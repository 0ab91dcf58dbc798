"""How delivered poses differ from planned ones, and from each other."""

import numpy as np

from hpcfield.arrays import MM, Floats, Ints, blocks

DRIFT = ("shift_mm", "lift_mm", "tilt_deg", "twist_deg")
_LEVER = 50 * MM  # from the origin to the point that stands for a coil's orientation


def drift(planned: Floats, delivered: Floats) -> Floats:
    """Return the `DRIFT`, (n, 4), of poses from their plans, both (n, 4, 4).

    The shift lies in the planned coil's plane, and the lift along its axis, away from the head.
    The tilt is the angle between the two axes. The twist is the turn about the axis that is left
    once the tilt is undone, counter-clockwise as seen from outside.
    """
    turns = planned[:, :3, :3].transpose(0, 2, 1) @ delivered[:, :3, :3]
    offsets = np.einsum("nxa,nx->na", planned[:, :3, :3], (delivered - planned)[:, :3, 3])
    shift = np.hypot(offsets[:, 0], offsets[:, 1])
    tilt = np.arctan2(np.hypot(turns[:, 0, 2], turns[:, 1, 2]), turns[:, 2, 2])
    twist = np.arctan2(turns[:, 0, 1] - turns[:, 1, 0], turns[:, 0, 0] + turns[:, 1, 1])
    return np.column_stack([shift / MM, -offsets[:, 2] / MM, np.degrees(tilt), np.degrees(twist)])


def nearest_poses(poses: Floats, candidates: Floats) -> Ints:
    """Return for each pose the row of the candidate that is nearest in position and handle."""
    own = _features(poses)
    others = _features(candidates)
    parts = (own[rows, None] - others for rows in blocks(len(own), 1 + 2**20 // len(others)))
    distances = (np.nan_to_num(np.linalg.norm(part, axis=2), nan=np.inf) for part in parts)
    return np.concatenate([each.argmin(axis=1) for each in distances])


def middle_pose(poses: Floats) -> int:
    """Return the row of the most typical of some poses, of which untracked ones are NaN."""
    return int(nearest_poses(np.nanmedian(poses, axis=0)[None], poses)[0])


def _features(poses: Floats) -> Floats:
    return np.hstack([poses[:, :3, 3], _LEVER * poses[:, :3, 1]])
