"""What a sampled field says about itself: where its windings are, and whether it is a potential.

Outside the windings, each component of a vector potential is harmonic. Its divergence is zero
there, and its curl, the magnetic field, is not.
"""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from scipy.ndimage import maximum_filter

from hpcfield.arrays import MM, Bools, Floats, Ints
from hpcfield.coils.poses import applied
from hpcfield.errors import InputError

_FINEST = 2 * MM  # a finer grid is thinned to about this step
_STRONG_VOLUME = 30e-6  # m³, in which the field exceeds what counts as its strength
_FAINT = 0.05  # of the strength: no winding lies where the field is weaker
_CLEARLY_ROUGH = 0.02  # of the strength: a roughness that only a winding causes
_MOST_ROUGHNESS = 0.3  # of the strength: more is the chance of a sample beside a source
_ROUGHEST_SAMPLES = 200
_NEAR_WINDING = 0.01  # of the windings' roughness
_LEAST_CURL = 0.2  # of the gradient; a coil's potential has about 1
_MOST_DIVERGENCE = 0.15  # of the gradient
_CHECKED_SAMPLES = 5000


@dataclass(frozen=True, eq=False)
class Survey:
    """A grid, with how far each of its samples is from being harmonic."""

    values: Floats  # (x, y, z, 3)
    affine: Floats  # (4, 4), voxels to m
    size: Floats  # (x, y, z), the magnitudes
    strength: float  # the magnitude near the windings, whatever single samples hold
    roughness: Floats  # (x, y, z), from 0 where the field is harmonic to 1 in the windings
    holds_windings: bool

    @property
    def step(self) -> float:
        """The longest side of a voxel."""
        return float(np.linalg.norm(self.affine[:3, :3], axis=0).max())

    @property
    def smooth(self) -> Bools:
        """The samples that are clear of the windings."""
        return self.roughness < _NEAR_WINDING

    def winding_points(self, least_roughness: float) -> Floats:
        """Return a point in the windings for each sample that is this rough, (n, 3).

        A source makes the samples rough for a voxel round it. So each rough sample is moved to the
        centre of the roughness round it.
        """
        voxels = np.argwhere(self.roughness > least_roughness)
        padded = np.pad(self.roughness, 1)
        shifts = np.zeros(voxels.shape)
        total = np.zeros(len(voxels))
        for offset in product((-1, 0, 1), repeat=3):
            weights = padded[tuple((voxels + 1 + offset).T)] ** 2
            shifts += weights[:, None] * offset
            total += weights
        return applied(self.affine, voxels + shifts / total[:, None])


def survey_grid(values: Floats, affine: Floats) -> Survey:
    """Find where a grid of finite values, (x, y, z, 3), passes through windings."""
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    strides = np.minimum(np.ceil(0.99 * _FINEST / steps), np.array(values.shape[:3]) // 8)
    i, j, k = strides.astype(int)
    values = values[::i, ::j, ::k]
    affine = affine * [i, j, k, 1]
    size = np.hypot(np.hypot(values[..., 0], values[..., 1]), values[..., 2])
    strong_count = min(_STRONG_VOLUME / abs(np.linalg.det(affine[:3, :3])), size.size / 20)
    strength = _ranked(size, int(strong_count))

    box = _box_round(size >= _FAINT * strength)
    inner = tuple(slice(span.start + 1, span.stop - 1) for span in box)
    residual = _laplace_residual(values[box].astype(np.float64), steps * strides)
    level = min(_ranked(residual, _ROUGHEST_SAMPLES), _MOST_ROUGHNESS * strength)
    # The magnitude of a harmonic field is greatest at the edge of the grid.
    peaks_inside = size[1:-1, 1:-1, 1:-1].max() == size.max()
    holds_windings = level > 0 and (peaks_inside or level > _CLEARLY_ROUGH * strength)
    roughness = np.zeros(size.shape, np.float32)
    if holds_windings:
        roughness[inner] = np.minimum(residual / level, 1)
        roughness = np.pad(roughness[1:-1, 1:-1, 1:-1], 1, mode="edge")
    return Survey(values, affine, size, strength, roughness, bool(holds_windings))


def check_potential(survey: Survey) -> None:
    """Refuse a field that cannot be the vector potential of a coil."""
    gradients = _gradients(survey, _checked_voxels(survey))
    sizes = np.linalg.norm(gradients, axis=(1, 2))
    curls = np.linalg.norm(gradients - gradients.transpose(0, 2, 1), axis=(1, 2)) / np.sqrt(2)
    divergences = np.abs(np.trace(gradients, axis1=1, axis2=2))
    # Most samples decide, because differences are inexact at the few beside the windings.
    majority = len(sizes) / 2
    if np.count_nonzero(curls < _LEAST_CURL * sizes) > majority:
        raise InputError(
            "its field has no curl outside the windings, so it is the magnetic field B, as "
            "`coil2nifti -b` writes it, and not the vector potential A. Give A, or the coil's .ccd "
            "or .tcd file."
        )
    if np.count_nonzero(divergences > _MOST_DIVERGENCE * sizes) > majority:
        raise InputError(
            "its field has a divergence, which a coil's vector potential has not, so it cannot be "
            "continued beyond the grid. Check that the three volumes are A along the x, y and z of "
            "the affine, or give the coil's .ccd or .tcd file."
        )


def _ranked(values: Floats, rank: int) -> float:
    """The value that `rank` others exceed, or the least if there are fewer."""
    place = max(values.size - 1 - rank, 0)
    return float(np.partition(values.ravel("K"), place)[place])


def _box_round(flags: Bools) -> tuple[slice, ...]:
    """The slices that hold all flagged voxels, with a margin of two."""
    spans = [np.flatnonzero(flags.any(axis=rest)) for rest in ((1, 2), (0, 2), (0, 1))]
    return tuple(
        slice(max(span[0] - 2, 0), min(span[-1] + 3, count))
        for span, count in zip(spans, flags.shape, strict=True)
    )


def _laplace_residual(values: Floats, steps: Floats) -> Floats:
    """How far each inner sample is from what its 26 neighbours imply for a harmonic field.

    This is the compact stencil of Spotz and Carey (1996), of sixth order for cubic voxels.
    """

    def differences(*axes: int) -> Floats:
        result = values[tuple(slice(None) if a in axes else slice(1, -1) for a in range(3))]
        for axis in axes:
            result = np.diff(result, 2, axis) / steps[axis] ** 2
        return result

    laplacian = differences(0) + differences(1) + differences(2)
    for first, second in combinations(range(3), 2):
        laplacian += (steps[first] ** 2 + steps[second] ** 2) / 12 * differences(first, second)
    laplacian += np.mean(steps**2) ** 2 / 30 * differences(0, 1, 2)
    return np.linalg.norm(laplacian, axis=3) / np.sum(2 / steps**2)


def _checked_voxels(survey: Survey) -> Ints:
    """Inner voxels with a strong field, whose neighbours are clear of the windings too."""
    strong = survey.size > _FAINT * survey.strength
    box = _box_round(survey.size >= _FAINT * survey.strength)
    usable = strong[box] & ~maximum_filter(~survey.smooth[box], 3)
    voxels = np.argwhere(usable[1:-1, 1:-1, 1:-1]) + [span.start + 1 for span in box]
    return voxels[:: 1 + len(voxels) // _CHECKED_SAMPLES]


def _gradients(survey: Survey, voxels: Ints) -> Floats:
    """The derivatives of the field along the coil's axes, (voxel, component, axis)."""
    rises = [
        survey.values[tuple((voxels + step).T)].astype(np.float64)
        - survey.values[tuple((voxels - step).T)]
        for step in np.eye(3, dtype=int)
    ]
    return np.stack(rises, axis=2) / 2 @ np.linalg.inv(survey.affine[:3, :3])
