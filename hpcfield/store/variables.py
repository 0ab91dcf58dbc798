"""Variables that several kinds of store share. Stores hold millimetres, and say so in names."""

import numpy as np

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import A_PER_US, MM, Floats, from_mm, in_mm
from hpcfield.coils.poses import Poses
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.store import Store

XYZ = {"xyz": constant_variable(["x", "y", "z"], "xyz", "axes of the head frame")}


def point_variables(points: Floats) -> dict[str, Variable]:
    """Describe the points, (n, 3) in m, at which a store gives fields."""
    return {
        **XYZ,
        "point_mm": constant_variable(points / MM, "point xyz", "where the field is given"),
    }


def read_points(store: Store) -> Floats:
    """Read a store's points, (n, 3) in m."""
    return store.read("point_mm") * MM


def pose_variables(poses: Poses, gaps: Floats) -> dict[str, Variable]:
    """Describe poses, with their gaps to the scalp in m. An untracked pose has a gap of NaN."""
    return {
        "pose": constant_variable(
            poses.names, "pose", "the poses' names, in the order of the input rows"
        ),
        "matrix_mm": constant_variable(
            in_mm(poses.matrices), "pose row column", "coil frame to head frame"
        ),
        "didt_a_per_us": constant_variable(
            poses.didt / A_PER_US, "pose", "rate of change of the current"
        ),
        "tracked": constant_variable(
            ~np.isnan(gaps), "pose", "false where a navigator lost the coil"
        ),
        "gap_mm": constant_variable(gaps / MM, "pose", "least distance between windings and scalp"),
    }


def read_poses(store: Store, rows: slice) -> tuple[Floats, Floats]:
    """Read the matrices, (n, 4, 4) in m, and dI/dt in A/s of some poses."""
    return from_mm(store.read("matrix_mm", rows)), store.read("didt_a_per_us", rows) * A_PER_US


def field_variable(n_poses: int, n_points: int, poses_per_file: int) -> dict[str, Variable]:
    """Describe E. A chunk holds a power of two of whole poses, so that chunks divide the files."""
    per_chunk = 1 << max(0, (2**18 // n_points).bit_length() - 1)
    return {
        "E": Variable(
            {"pose": n_poses, "point": n_points, "xyz": 3},
            "electric field in V/m; NaN outside the head and where not yet computed",
            file={"pose": min(poses_per_file, n_poses)},
            chunk={"pose": per_chunk},
        )
    }


def scalp_variables(scalp: Scalp) -> dict[str, Variable]:
    """Describe the vertices and the triangles of a scalp."""
    return {
        **XYZ,
        "scalp_mm": constant_variable(
            scalp.vertices / MM, "scalp_vertex xyz", "the head's outer surface"
        ),
        "scalp_faces": constant_variable(
            scalp.faces, "scalp_face corner", "zero-based rows of scalp_mm"
        ),
    }


def read_scalp(store: Store) -> Scalp:
    """Read a store's scalp, in m."""
    return Scalp(store.read("scalp_mm") * MM, store.read("scalp_faces"))
