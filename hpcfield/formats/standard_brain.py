"""The MNI template, fsaverage5 and the built-in heads round it, from nilearn's own copies."""

import gzip
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from hpcfield.anatomy.average_head import SmoothWarp, average_labels
from hpcfield.anatomy.cortex import Cortex
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.volumes import Volume, voxel_centres
from hpcfield.arrays import MM, Bools, Floats, Ints

FSAVERAGE_VERTICES = 10_242  # of a hemisphere
WARP_VOXEL_MM = 2  # of the template that is deformed, and so of the warp
# fsaverage's brain is smaller than the template's, and its sulci are wider. This file holds the
# shift of each vertex by the deformable registration between the two, in steps of SHIFT_STEP.
# `python benchmarks/cortex.py shifts` writes it.
SHIFTS_FILE = Path(__file__).with_name("fsaverage_shifts.npy")
SHIFT_STEP = 0.1 * MM

_FILE_STEMS = {"sphere": "sphere", "white_matter": "white", "pial": "pial", "inflated": "infl"}
_GRID_SHAPE = (91, 109, 91)
_GRID_CORNER_MM = (-90, -126, -72)
_LEAST_BRAIN = 0.05  # the template's share of brain in a voxel that is mapped


@cache
def mni_template(voxel_mm: int = 3) -> Volume:
    """Return the shares of brain, and of white matter alone, in ICBM152 2009a."""
    grey, affine_mm = _template_shares("gm")
    white, _ = _template_shares("wm")
    x, y, z = (count // voxel_mm for count in grey.shape)
    fine = np.stack([grey + white, white], -1)[: voxel_mm * x, : voxel_mm * y, : voxel_mm * z]
    merge = np.diag([voxel_mm] * 3 + [1.0])
    merge[:3, 3] = (voxel_mm - 1) / 2
    return Volume(
        fine.reshape(x, voxel_mm, y, voxel_mm, z, voxel_mm, 2).mean(axis=(1, 3, 5)),
        np.diag([MM] * 3 + [1]) @ affine_mm @ merge,
    )


def _template_shares(tissue: str) -> tuple[Floats, Floats]:
    """Return the share of "gm" or "wm" in voxels of 1 mm, and their affine in millimetres."""
    from nibabel.nifti1 import Nifti1Image  # slow to import

    path = _nilearn_file(f"mni_icbm152_{tissue}_tal_nlin_sym_09a_converted.nii.gz")
    if path.is_file():
        image = Nifti1Image.from_filename(path)
    else:
        from nilearn import datasets

        image = getattr(datasets, f"load_mni152_{tissue}_template")(1)
    values = np.asarray(image.dataobj, np.float32)
    return values / values.max(), image.affine


def _nilearn_file(name: str) -> Path:
    """Return where one of nilearn's files usually lies. Importing nilearn would take a second."""
    package = find_spec("nilearn")
    assert package
    assert package.origin
    return Path(package.origin).with_name("datasets") / "data" / name


@dataclass(frozen=True, eq=False)
class MniVoxels:
    """The voxels in and round the brain, on the usual 2 mm grid of MNI space."""

    mask: Bools
    affine: Floats  # to m

    @cached_property
    def centres(self) -> Floats:
        """The centres of those voxels, (n, 3), in m."""
        return voxel_centres(self.mask.shape, self.affine)[self.mask.ravel()]

    def image(self, values: Floats) -> Floats:
        """Return the whole grid, with zero outside the mask and in place of NaN."""
        image = np.zeros(self.mask.shape, np.float32)
        image[self.mask] = np.nan_to_num(values)
        return image


@cache
def mni_voxels() -> MniVoxels:
    """Return the voxels at which fields are mapped."""
    affine = np.diag([2 * MM] * 3 + [1])
    affine[:3, 3] = np.array(_GRID_CORNER_MM) * MM
    shares = mni_template(WARP_VOXEL_MM).at(voxel_centres(_GRID_SHAPE, affine))[:, 0]
    return MniVoxels(shares.reshape(_GRID_SHAPE) > _LEAST_BRAIN, affine)


@cache
def fsaverage(kind: str) -> tuple[Surface, Surface]:
    """Return the left and the right "sphere", "white_matter", "pial" or "inflated" surface."""
    left, right = (
        Surface(MM * vertices.astype(float), faces.astype(np.int32))
        for vertices, faces in (_fsaverage_arrays(kind, side) for side in ("left", "right"))
    )
    return left, right


def _fsaverage_arrays(kind: str, side: str) -> tuple[Floats, Ints]:
    from nibabel.gifti.gifti import GiftiImage  # slow to import

    path = _nilearn_file(f"fsaverage5/{_FILE_STEMS[kind]}_{side}.gii.gz")
    if path.is_file():
        vertices, faces = GiftiImage.from_bytes(gzip.decompress(path.read_bytes())).darrays[:2]
        return vertices.data, faces.data
    from nilearn import datasets

    part = datasets.load_fsaverage("fsaverage5")[kind].parts[side]
    return part.coordinates, part.faces


@lru_cache(maxsize=4)
def fsaverage_cortex(seed: int | None = None) -> Cortex:
    """Return the mid-surface of fsaverage5, or with a seed that of a warped head.

    A warped head numbers its vertices in another order, so that only its spheres lead to them.
    """
    warp = SmoothWarp.seeded(seed)
    central = []
    spheres = []
    for white, pial, sphere in zip(
        fsaverage("white_matter"), fsaverage("pial"), fsaverage("sphere"), strict=True
    ):
        order = np.arange(FSAVERAGE_VERTICES)
        if seed is not None:
            order = np.random.default_rng(seed).permutation(order)
        faces = np.argsort(order)[white.faces].astype(np.int32)
        central.append(Surface(warp((white.vertices + pial.vertices) / 2)[order], faces))
        spheres.append(Surface(sphere.vertices[order], faces))
    return Cortex.of_hemispheres(central, spheres)


def fsaverage_in_mni() -> Floats:
    """Return where the vertices of fsaverage5's mid-surface lie in the MNI template."""
    return fsaverage_cortex().vertices + SHIFT_STEP * np.load(SHIFTS_FILE)


@lru_cache(maxsize=1)
def fsaverage_labels(seed: int | None = None) -> Volume:
    """Return the tags of the head `fsaverage`, or with a seed those of `fsaverage-N`."""
    surfaces = fsaverage("white_matter"), fsaverage("pial")
    return average_labels(*surfaces, mni_template(WARP_VOXEL_MM), SmoothWarp.seeded(seed))
