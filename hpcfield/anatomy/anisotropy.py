"""Conductivity tensors from diffusion tensors, by SimNIBS's three mappings."""

from dataclasses import replace

import numpy as np

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tissues import GREY_MATTER, WHITE_MATTER
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import Bools, Floats, Ints
from hpcfield.conventions import TensorMapping
from hpcfield.errors import InputError
from hpcfield.kernels.threads import in_parallel

_MOST_EIGENVALUE = 2.0
_MOST_RATIO = 10.0  # of a tensor's largest eigenvalue to its least
_COVERED = 0.5  # the least share of white matter that must have a tensor
_FSL_ORDER = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def with_tensors(head: Head, diffusion: Volume, mapping: TensorMapping) -> Head:
    """Return the head with anisotropic white and grey matter.

    The components of the diffusion tensors follow FSL's order and voxel axes. An element without a
    tensor keeps its conductivity.
    """
    rows = np.flatnonzero(np.isin(head.tags, [WHITE_MATTER, GREY_MATTER]))
    values, vectors = _decomposed(head, rows, diffusion)
    known = values[:, 2] > 0
    volumes = head.volumes(rows)
    white = head.tags[rows] == WHITE_MATTER
    if not known.any() or volumes @ (known & white) < _COVERED * volumes @ white:
        raise InputError(
            "most of the white matter has no diffusion tensor. Give tensors in the frame of the "
            "mesh, that is, registered to the T1."
        )
    rows = rows[known]
    values = values[known]
    vectors = vectors[known]
    if mapping == "vn":
        values = _normalised(values) * head.conductivity[rows, None]
    else:
        values = _scaled_alike(values, head.conductivity[rows], volumes[known], white[known])
    conductivity = head.conductivity.copy()
    if mapping == "mc":
        conductivity[rows] = _geometric_means(values)[:, 0]
    else:
        conductivity = conductivity[:, None, None] * np.eye(3)
        conductivity[rows] = (vectors * values[:, None]) @ vectors.transpose(0, 2, 1)
    return replace(head, conductivity=conductivity)


def _decomposed(head: Head, rows: Ints, diffusion: Volume) -> tuple[Floats, Floats]:
    """Return the rising eigenvalues at some elements, and the eigenvectors in the head's frame."""
    axes = diffusion.affine[:3, :3] / diffusion.voxel
    axes[:, 0] *= -np.sign(np.linalg.det(axes))  # FSL's voxel axes are always left-handed
    values = np.empty((len(rows), 3))
    vectors = np.empty((len(rows), 3, 3))

    def decompose(start: int, stop: int) -> None:
        centres = head.nodes[head.tets[rows[start:stop]]].mean(axis=1)
        values[start:stop], own = np.linalg.eigh(diffusion.at(centres)[:, _FSL_ORDER].astype("f8"))
        vectors[start:stop] = axes @ own

    in_parallel(decompose, len(rows), 65536)
    return values, vectors


def _normalised(values: Floats) -> Floats:
    """Scale each tensor to a geometric mean of one. Limiting changes that, so it is done twice."""
    for _ in range(2):
        values = _limited(values / _geometric_means(values), _MOST_EIGENVALUE)
    return values


def _scaled_alike(values: Floats, isotropic: Floats, volumes: Floats, white: Bools) -> Floats:
    """Scale all tensors by the one factor that best fits both tissues' isotropic conductivities."""
    values = _limited(values, np.inf)
    tissues = [part for part in (white, ~white) if part.any()]
    determinants = values.prod(axis=1)
    means = np.cbrt([np.average(determinants[part], weights=volumes[part]) for part in tissues])
    wanted = np.array([isotropic[part][0] for part in tissues])
    return _limited(values * (wanted @ means) / (means @ means), _MOST_EIGENVALUE)


def _geometric_means(values: Floats) -> Floats:
    """Return the geometric mean, (n, 1), of the sizes of each tensor's eigenvalues."""
    return np.cbrt(np.abs(values).clip(1e-12 * values[:, 2:]).prod(axis=1, keepdims=True))


def _limited(values: Floats, most: float) -> Floats:
    values = values.clip(max=most)
    return values.clip(values[:, 2:] / _MOST_RATIO)
