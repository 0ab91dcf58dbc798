"""Telling which input a file is meant to be, from its name, its header and its first rows."""

from pathlib import Path
from typing import Literal

import numpy as np

from hpcfield.errors import InputError
from hpcfield.formats import images
from hpcfield.formats.files import file_kind, read_text, read_toml, refuse_other_kind
from hpcfield.formats.navigators import brainsight
from hpcfield.formats.nifti import read_image
from hpcfield.formats.points import POSITION
from hpcfield.formats.pose_table import has_pose_header
from hpcfield.formats.position_list import COIL_POSITION, position_list
from hpcfield.formats.rows import read_candidates
from hpcfield.formats.table import has_header, is_number
from hpcfield.formats.vertex_maps.reading import is_vertex_file

Role = Literal[
    "head",
    "coil",
    "poses",
    "cap",
    "warp",
    "mask",
    "tensors",
    "currents",
    "surface",
    "vertex map",
    "points",
    "sensors",
    "tissue table",
    "participants",
    "study",
    "montages",
    "cluster",
]

_BY_SUFFIX: dict[str, Role] = {
    ".msh": "head",
    ".ccd": "coil",
    ".tcd": "coil",
    ".xml": "poses",
    ".mrk": "poses",
    ".stmpx": "poses",
    ".mat": "poses",
    ".sfp": "cap",
    ".elc": "cap",
    ".stl": "surface",
    ".annot": "vertex map",
    ".label": "vertex map",
    ".npy": "points",
}
_BY_TOML_KEY: dict[str, Role] = {
    "cohort": "study",
    "targets": "study",
    "surfaces": "head",
    "coils": "coil",
    "electrodes": "montages",
    "montages": "montages",
}
_BY_COLUMNS: dict[tuple[str, ...], Role] = {
    ("participant_id",): "participants",
    ("nx", "ny", "nz"): "sensors",
    ("wire", *POSITION): "coil",
    ("name", *POSITION): "cap",
    ("name", "x", "y", "z"): "cap",
    ("label", "x", "y", "z"): "cap",
    ("electrode", "x", "y", "z"): "cap",
    POSITION: "points",
    ("tissue",): "tissue table",
    ("index", "name"): "tissue table",
    ("label", "name"): "tissue table",
}
_STRONGEST_POTENTIAL = 1e-2  # T·m per ampere, or T: no coil comes near it
_LEAST_SPAN_MM = 100  # of the positions in a warp
_LEAST_HEAD_SHARE = 0.3  # of its own bounding box, which a head fills and scattered regions do not
_LEAST_HEAD_M3 = 2e-4
_TOP_LINES = 50


def role_of(path: Path) -> Role:
    """Return the input that a file is most likely meant to be. Its reader has the last word."""
    suffix = path.suffix.lower()
    kind = file_kind(path)
    key = kind.key if kind else None
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if suffix == ".toml":
        keys = read_toml(path)
        return next((role for key, role in _BY_TOML_KEY.items() if key in keys), "cluster")
    if key == "gifti":
        return "surface" if b"NIFTI_INTENT_POINTSET" in path.read_bytes() else "vertex map"
    if key == "freesurfer-surface":
        return "surface"
    if key in ("cifti", "freesurfer-values"):
        return "vertex map"
    if images.is_image(path) or key in ("nifti", "mgh"):
        return _image_role(path)
    refuse_other_kind(path, "a mesh, an image, a surface, a table or TOML", ("xlsx",))
    return _table_role(path)


def _image_role(path: Path) -> Role:
    image = read_image(path)
    components = image.values.shape[3:]
    values = np.nan_to_num(image.values, posinf=0, neginf=0)
    if components == (6,):
        return "tensors"
    if components and components[0] == 3:
        if np.abs(values).max() < _STRONGEST_POTENTIAL:
            return "coil"
        spans = np.ptp(values.reshape(-1, 3, order="F"), axis=0)
        return "warp" if spans.min() > _LEAST_SPAN_MM else "currents"
    filled = values != 0
    labels = np.unique(values[filled])
    if values.ndim > 3 or not 1 < len(labels) <= images.MOST_TISSUES:
        return "mask"
    box = np.prod([np.ptp(axis) + 1 for axis in np.nonzero(filled)])
    volume = filled.sum() * abs(np.linalg.det(image.affine[:3, :3]))
    is_solid = filled.sum() > _LEAST_HEAD_SHARE * box and volume > _LEAST_HEAD_M3
    return "head" if is_solid and np.allclose(labels, np.rint(labels), atol=1e-3) else "mask"


def _table_role(path: Path) -> Role:
    candidates = read_candidates(path)
    if has_pose_header(candidates):
        return "poses"
    if export := brainsight.find_export(candidates):
        return "poses" if brainsight.has_poses(export) else "cap"
    for columns, role in _BY_COLUMNS.items():
        if has_header(candidates, columns):
            return role
    if listed := position_list(candidates):
        return "poses" if COIL_POSITION in listed.columns["type"] else "cap"
    if path.suffix.lower() != ".xlsx":
        rows = [line.replace(",", " ").split() for line in read_text(path).split("\n", _TOP_LINES)]
        shapes = [tuple(map(is_number, row)) for row in rows[:_TOP_LINES] if row]
        if (False, True, True, True) in shapes:
            return "cap"
        if (True, False, True, True, True, True) in shapes:
            return "tissue table"  # a look-up table, with a colour for each label
        if shapes and set(shapes) == {(True,)} and is_vertex_file(path):
            return "vertex map"
    raise InputError(
        f"{path}: its first rows name the columns of no table that is read here. Poses need m00 "
        f"to m23 or angle_deg, points {', '.join(POSITION)}, a cap those and name, participants "
        "participant_id, and tissues label and tissue."
    )
