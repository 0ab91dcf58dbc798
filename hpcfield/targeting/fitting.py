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

_SHIFT_MM, _TURN_DEG = 40, 30  # how far the pose may leave its start, per axis
_PATCHES = 48  # of the casing, each a constraint
_POINTS = 2000  # of contact
_MARGIN = 0.1 * MM
_HELMET = 150 * MM  # the largest radius of a coil that goes round the head


def fit_to_scalp(
    coil: FlexibleCoil, scalp: Scalp, start: Floats | None, gap: float, *, stays: bool = False
) -> tuple[Floats, Floats, float]:
    """The pose and deformations that bring the coil nearest, and its mean distance then.

    Without a start, the coil is set down on top of the head. One that `stays` moves only along its
    axis.
    """
    initial = coil.ranges[:, 0]
    body, contact = coil.points(initial, 1)
    stride, crown = 1 + len(contact) // _POINTS, _crown(contact)
    patches = np.array_split(spatial_order(body), min(_PATCHES, len(body)))
    to_crown = np.linalg.inv(crown)

    def cleared(frame: Floats, parameters: Floats) -> Floats:
        points = applied(to_crown, coil.points(parameters, 1)[0])
        lift = scalp.lifts(points, frame[None], gap)
        if not np.isfinite(lift[0]):
            raise ComputeError(f"{coil.name} cannot be lifted clear of this head. Start elsewhere.")
        return lifted(frame[None], lift)[0]

    top = scalp.vertices[[scalp.vertices[:, 2].argmax()]]
    first = scalp.place(top, np.zeros(1), np.zeros(1))[0] if start is None else start @ crown

    def frame_at(x: Floats) -> Floats:
        move = np.eye(4)
        move[:3, :3], move[:3, 3] = (
            Rotation.from_rotvec(x[3:6], degrees=True).as_matrix(),
            x[:3] * MM,
        )
        return first @ move

    def cost(x: Floats) -> float:
        near = applied(frame_at(x) @ to_crown, coil.points(x[6:], stride)[1])
        return float(np.abs(scalp.distance(near)).mean() / MM)

    def room(x: Floats) -> Floats:
        pose, points = (frame_at(x) @ to_crown)[None], coil.points(x[6:], 1)[0]
        gaps = np.concatenate([scalp.distance.least(points[rows], pose) for rows in patches])
        return (gaps - gap - _MARGIN) / MM

    bounds = [(-_SHIFT_MM, _SHIFT_MM)] * 3 + [(-_TURN_DEG, _TURN_DEG)] * 3
    if stays:
        bounds = [(0, 0), (0, 0), bounds[2], (0, 0), (0, 0), (0, 0)]
    bounds += coil.ranges[:, 1:].tolist()
    found = scipy.optimize.minimize(
        lambda x: 10 * cost(x),  # scaled so that the first steps are of a millimetre or so
        np.r_[np.zeros(6), initial],
        method="SLSQP",
        bounds=bounds,
        constraints={"type": "ineq", "fun": room},
        options={"eps": 0.02, "maxiter": 60, "ftol": 0.01},
    ).x.clip(*np.transpose(bounds))
    pose = cleared(frame_at(found), found[6:]) @ to_crown
    return (
        pose,
        found[6:],
        float(scalp.distance(applied(pose, coil.points(found[6:], 1)[1])).mean()),
    )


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
    """The frame, within the coil's, whose z is the way that it is put on.

    For a flat coil that is its own frame. A helmet's origin may lie anywhere on it.
    """
    terms = np.column_stack([2 * contact, np.ones(len(contact))])
    *centre, offset = np.linalg.lstsq(terms, np.sum(contact**2, axis=1))[0]
    radius, axis = np.sqrt(max(offset + np.dot(centre, centre), 0)), centre - contact.mean(axis=0)
    frame = np.eye(4)
    if radius < _HELMET and axis[2] > radius / 4:
        frame[:3, :3] = Rotation.align_vectors(unit(axis), [0, 0, 1])[0].as_matrix()
        frame[:3, 3] = centre - radius * unit(axis)
    return frame
