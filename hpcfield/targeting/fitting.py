"""Fitting a coil, flexible or not, to the scalp."""

import numpy as np
import scipy
from scipy.spatial.transform import Rotation

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats, unit
from hpcfield.coils.flexible import FlexibleCoil
from hpcfield.coils.poses import applied, lifted
from hpcfield.errors import ComputeError
from hpcfield.kernels.ordering import spatial_order

_SHIFT_MM = 40  # how far the pose may leave its start, along each axis
_TURN_DEG = 30  # and about each axis
_PATCHES = 48  # of the casing, each a constraint
_POINTS = 2000  # of contact
_MARGIN = 0.1 * MM
_HELMET = 150 * MM  # the largest radius of a coil that goes round the head
_COST_SCALE = 10  # which makes the optimiser's first steps about a millimetre long

# The optimiser's unknowns: a shift in mm, a rotation vector in degrees, and the deformations.
_SHIFT = slice(0, 3)
_TURN = slice(3, 6)
_SHAPE = slice(6, None)


def fit_to_scalp(
    coil: FlexibleCoil, scalp: Scalp, start: Floats | None, gap: float, *, stays: bool = False
) -> tuple[Floats, Floats, float]:
    """Return the pose and the deformations that bring a coil nearest, and its mean distance then.

    The coil keeps at least `gap` from the scalp. Without a start, it is set down on top of the
    head. One that `stays` moves only along its axis.
    """
    initial = coil.ranges[:, 0]
    body, contact = coil.points(initial, 1)
    stride = 1 + len(contact) // _POINTS
    patches = np.array_split(spatial_order(body), min(_PATCHES, len(body)))
    crown = _crown(contact)
    to_crown = np.linalg.inv(crown)
    if start is None:
        top = scalp.vertices[[scalp.vertices[:, 2].argmax()]]
        first = scalp.place(top, np.zeros(1), np.zeros(1))[0]
    else:
        first = start @ crown

    def crown_frame(unknowns: Floats) -> Floats:
        move = np.eye(4)
        move[:3, :3] = Rotation.from_rotvec(unknowns[_TURN], degrees=True).as_matrix()
        move[:3, 3] = unknowns[_SHIFT] * MM
        return first @ move

    def mean_distance_mm(unknowns: Floats) -> float:
        _, near = coil.points(unknowns[_SHAPE], stride)
        placed = applied(crown_frame(unknowns) @ to_crown, near)
        return float(np.abs(scalp.distance(placed)).mean() / MM)

    def spare_gaps_mm(unknowns: Floats) -> Floats:
        poses = (crown_frame(unknowns) @ to_crown)[None]
        points, _ = coil.points(unknowns[_SHAPE], 1)
        gaps = np.concatenate([scalp.distance.least(points[rows], poses) for rows in patches])
        return (gaps - gap - _MARGIN) / MM

    bounds = _pose_bounds(stays) + coil.ranges[:, 1:].tolist()
    solution = scipy.optimize.minimize(
        lambda unknowns: _COST_SCALE * mean_distance_mm(unknowns),
        np.r_[np.zeros(_SHAPE.start), initial],
        method="SLSQP",
        bounds=bounds,
        constraints={"type": "ineq", "fun": spare_gaps_mm},
        options={"eps": 0.02, "maxiter": 60, "ftol": 0.01},
    )
    found = solution.x.clip(*np.transpose(bounds))

    # The optimiser may stop short of its constraints, so the coil is lifted clear afterwards.
    deformations = found[_SHAPE]
    body, contact = coil.points(deformations, 1)
    frames = crown_frame(found)[None]
    lifts = scalp.lifts(applied(to_crown, body), frames, gap)
    if not np.isfinite(lifts[0]):
        raise ComputeError(f"{coil.name} cannot be lifted clear of this head. Start elsewhere.")
    pose = lifted(frames, lifts)[0] @ to_crown
    return pose, deformations, float(scalp.distance(applied(pose, contact)).mean())


def _pose_bounds(stays: bool) -> list[tuple[int, int]]:
    """Return the limits of the three shifts and the three turns."""
    shift = (-_SHIFT_MM, _SHIFT_MM)
    if stays:
        fixed = (0, 0)
        return [fixed, fixed, shift, fixed, fixed, fixed]
    turn = (-_TURN_DEG, _TURN_DEG)
    return [shift, shift, shift, turn, turn, turn]


def fit_over_site(
    coil: FlexibleCoil, scalp: Scalp, flat_pose: Floats, gap: float
) -> tuple[Floats, Floats]:
    """Return the pose and deformations of a coil that is put where a flat one would lie.

    A helmet is set down there with its crown, and then settles. Any other coil keeps its centre
    over the site, and its handle.
    """
    crown = _crown(coil.points(coil.ranges[:, 0], 1)[1])
    is_helmet = not np.array_equal(crown, np.eye(4))
    start = flat_pose @ np.linalg.inv(crown)
    pose, deformations, _ = fit_to_scalp(coil, scalp, start, gap, stays=not is_helmet)
    return pose, deformations


def _crown(contact: Floats) -> Floats:
    """Return the frame, within the coil's, whose z is the direction in which it is put on.

    For a flat coil that is its own frame. A helmet's origin may lie anywhere on it, so a
    sphere is fitted to its points of contact, and the frame lies at the top of that sphere.
    """
    terms = np.column_stack([2 * contact, np.ones(len(contact))])
    *centre, offset = np.linalg.lstsq(terms, np.sum(contact**2, axis=1))[0]
    radius = np.sqrt(max(offset + np.dot(centre, centre), 0))
    axis = centre - contact.mean(axis=0)
    frame = np.eye(4)
    if radius < _HELMET and axis[2] > radius / 4:
        frame[:3, :3] = Rotation.align_vectors(unit(axis), [0, 0, 1])[0].as_matrix()
        frame[:3, 3] = centre - radius * unit(axis)
    return frame
