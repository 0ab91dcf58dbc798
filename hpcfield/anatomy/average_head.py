"""A head round the fsaverage cortex, and smooth warps of it whose mappings are known exactly.

Only the brain is anatomy. CSF, skull and scalp are smooth layers of even thickness round it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from hpcfield.anatomy.distance import distance_grid
from hpcfield.anatomy.resampling import grid_round
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.tissues import BONE, CSF, GREY_MATTER, SCALP, WHITE_MATTER
from hpcfield.anatomy.volumes import Volume, voxel_centres
from hpcfield.arrays import MM, Floats, unit
from hpcfield.coils.poses import applied

# How far each layer reaches beyond the convex hull of the brain.
_CSF_REACH = 2 * MM
_SKULL_REACH = 8 * MM
_SCALP_REACH = 14 * MM
_BOX = np.array([[-96, -130, -96], [96, 98, 104]]) * MM  # in MNI space; it holds the head
_COARSE = 2 * MM  # the voxels in which heights above the hull are held
_HULL_BLUR = 4 * MM
_DEEP = 6 * MM  # below the white surface, from where the template gives nuclei and ventricles
_HINDBRAIN_BELOW = np.array([np.inf, -10, -2]) * MM  # the cerebellum and stem lie within these
_HINDBRAIN_GAP = 2 * MM  # between them and the cortex
# Points that fill the scalp out to the nasion, the ears and the inion.
_FACE = np.array([[0, 70, -43], [-66, -21, -48], [66, -21, -48], [0, -103, -30]]) * MM

_WAVES = 12
_WAVELENGTHS = (90 * MM, 180 * MM)
_AMPLITUDE = 1.7 * MM  # of each wave
_SIZES = (0.88, 1.0)  # along each axis; the MNI brain is larger than most
_TURN = np.radians(4)  # the standard deviation about each axis
_SHIFT = 4 * MM  # the standard deviation along each axis


@dataclass(frozen=True, eq=False)
class SmoothWarp:
    """A sum of plane waves of displacement, followed by an affine map."""

    affine: Floats  # (4, 4)
    wave_vectors: Floats  # (k, 3), 1/m
    phases: Floats  # (k,)
    amplitudes: Floats  # (k, 3), m

    @classmethod
    def seeded(cls, seed: int | None) -> "SmoothWarp":
        """Draw the warp that belongs to a seed. Without a seed it is the identity."""
        if seed is None:
            return cls(np.eye(4), np.zeros((0, 3)), np.zeros(0), np.zeros((0, 3)))
        rng = np.random.default_rng(seed)
        affine = np.eye(4)
        turn = Rotation.from_rotvec(_TURN * rng.standard_normal(3)).as_matrix()
        affine[:3, :3] = turn * rng.uniform(*_SIZES, 3)
        affine[:3, 3] = _SHIFT * rng.standard_normal(3)
        directions = unit(rng.standard_normal((_WAVES, 3)))
        wave_vectors = 2 * np.pi * directions / rng.uniform(*_WAVELENGTHS, (_WAVES, 1))
        phases = rng.uniform(0, 2 * np.pi, _WAVES)
        return cls(affine, wave_vectors, phases, _AMPLITUDE * unit(rng.normal(size=(_WAVES, 3))))

    def __call__(self, points: Floats) -> Floats:
        """Carry points, (n, 3), from MNI space to the head."""
        return applied(self.affine, points + self._displacements(points))

    def inverse(self, points: Floats) -> Floats:
        """Carry points, (n, 3), from the head to MNI space, by fixed-point iteration."""
        displaced = applied(np.linalg.inv(self.affine), points)
        found = displaced
        for _ in range(20):
            found = displaced - self._displacements(found)
        return found

    def sampled(self) -> Volume:
        """Return the positions in the head on a grid that covers MNI space."""
        shape, affine = grid_round(_BOX, 2 * _COARSE)
        positions = self(voxel_centres(shape, affine))
        return Volume(positions.reshape(*shape, 3).astype(np.float32), affine)

    def _displacements(self, points: Floats) -> Floats:
        return np.sin(points @ self.wave_vectors.T + self.phases) @ self.amplitudes


def average_labels(
    white: Sequence[Surface], pial: Sequence[Surface], template: Volume, warp: SmoothWarp
) -> Volume:
    """Return the tags of a warped head in voxels of 1 mm.

    The surfaces are those of both hemispheres in MNI space. The template holds the shares of brain
    and of white matter, and gives what they lack: the deep nuclei, cerebellum and brain stem.
    """
    voxels = voxel_centres(template.values.shape[:3], template.affine)
    in_hindbrain = (voxels < _HINDBRAIN_BELOW).all(axis=1) & (template.values[..., 0].ravel() > 0.5)
    deep = _distance(pial, voxels) > 3 * _HINDBRAIN_GAP
    brain = np.vstack([voxels[in_hindbrain & deep], *(side.vertices for side in pial)])
    above_brain = _heights(brain)
    above_face = _heights(np.vstack([brain, _FACE]))

    in_head = above_face.values.ravel() < _SCALP_REACH + _COARSE
    extent = warp(voxel_centres(above_face.values.shape, above_face.affine)[in_head])
    coarse_shape, coarse_affine = grid_round(extent, 3 * _COARSE)
    origins = warp.inverse(voxel_centres(coarse_shape, coarse_affine))
    inverse = Volume(origins.reshape(*coarse_shape, 3).astype(np.float32), coarse_affine)
    shape, affine = grid_round(extent, MM)
    points = inverse.at(voxel_centres(shape, affine), outside=np.nan)

    tags = np.zeros(len(points), np.int16)
    tags[above_face.at(points, outside=np.inf) < _SCALP_REACH] = SCALP
    heights = above_brain.at(points, outside=np.inf)
    tags[heights < _SKULL_REACH] = BONE
    tags[heights < _CSF_REACH] = CSF
    within = tags == CSF
    tags[within] = _brain_tags(points[within], white, pial, template)
    return Volume(tags.reshape(shape), affine)


def _distance(surfaces: Sequence[Surface], points: Floats) -> Floats:
    """The signed distance to the nearer hemisphere, negative inside."""
    return np.minimum.reduce([distance_grid(s.vertices, s.faces)(points) for s in surfaces])


def _brain_tags(
    points: Floats, white: Sequence[Surface], pial: Sequence[Surface], template: Volume
) -> Floats:
    to_white = _distance(white, points)
    to_pial = _distance(pial, points)
    tags = np.full(len(points), CSF)
    tags[to_pial < 0] = GREY_MATTER
    tags[to_white < 0] = WHITE_MATTER
    brain, white_share = template.at(points).T
    from_template = np.where(white_share > brain / 2, WHITE_MATTER, GREY_MATTER)
    from_template[brain < 0.5] = CSF
    hindbrain = (points < _HINDBRAIN_BELOW).all(axis=1) & (to_pial > _HINDBRAIN_GAP)
    return np.where((to_white < -_DEEP) | hindbrain, from_template, tags)


def _heights(hulled: Floats) -> Volume:
    """The height above the convex hull of points, with its edges rounded."""
    shape, affine = grid_round(_BOX, _COARSE)
    hull = distance_grid(hulled, ConvexHull(hulled).simplices)
    heights = hull(voxel_centres(shape, affine)).reshape(shape)
    smooth = gaussian_filter(heights, _HULL_BLUR / _COARSE, mode="nearest")
    return Volume(smooth.astype(np.float32), affine)
