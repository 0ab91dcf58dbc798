"""Conductivity tensors from diffusion tensors, by SimNIBS's three mappings."""

from dataclasses import replace

import numpy as np

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tissues import GREY_MATTER, WHITE_MATTER
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import Floats
from hpcfield.conventions import TensorMapping
from hpcfield.errors import InputError
from hpcfield.kernels.threads import in_parallel

_CAP = 2.0
_RATIO = 10.0
_COVERED = 0.5  # the least share of white matter that must have a tensor
_FSL_ORDER = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def with_tensors(head: Head, diffusion: Volume, mapping: TensorMapping) -> Head:
    """The head with anisotropic white and grey matter. Components follow FSL's voxel axes."""
    rows = np.flatnonzero(np.isin(head.tags, [WHITE_MATTER, GREY_MATTER]))
    axes = diffusion.affine[:3, :3] / diffusion.voxel
    axes[:, 0] *= -np.sign(np.linalg.det(axes))
    values: Floats = np.empty((len(rows), 3))
    vectors = np.empty((len(rows), 3, 3))

    def decompose(start: int, stop: int) -> None:
        centres = head.nodes[head.tets[rows[start:stop]]].mean(axis=1)
        values[start:stop], own = np.linalg.eigh(diffusion.at(centres)[:, _FSL_ORDER].astype("f8"))
        vectors[start:stop] = axes @ own

    in_parallel(decompose, len(rows), 65536)
    known, volumes, white = values[:, 2] > 0, head.volumes(rows), head.tags[rows] == WHITE_MATTER
    if not known.any() or volumes @ (known & white) < _COVERED * volumes @ white:
        raise InputError(
            "most of the white matter has no diffusion tensor. Give tensors in the frame of the "
            "mesh, that is, registered to the T1."
        )
    rows, values, vectors, volumes = rows[known], values[known], vectors[known], volumes[known]
    scalar = head.conductivity[rows]
    if mapping == "vn":
        for _ in range(2):
            values = _limited(values / _mean(values), _CAP)
        values *= scalar[:, None]
    else:
        values, white = _limited(values, np.inf), white[known]
        tissues = [part for part in (white, ~white) if part.any()]
        means = np.cbrt([np.average(values[t].prod(axis=1), weights=volumes[t]) for t in tissues])
        values = _limited(
            values * ([scalar[t][0] for t in tissues] @ means) / (means @ means), _CAP
        )
    conductivity = head.conductivity.copy()
    if mapping == "mc":
        conductivity[rows] = _mean(values)[:, 0]
    else:
        conductivity = conductivity[:, None, None] * np.eye(3)
        conductivity[rows] = (vectors * values[:, None]) @ vectors.transpose(0, 2, 1)
    return replace(head, conductivity=conductivity)


def _mean(values: Floats) -> Floats:
    """The geometric one, of their sizes."""
    return np.cbrt(np.abs(values).clip(1e-12 * values[:, 2:]).prod(axis=1, keepdims=True))


def _limited(values: Floats, cap: float) -> Floats:
    values = values.clip(max=cap)
    return values.clip(values[:, 2:] / _RATIO)
