"""Atlases, maps and mapping sessions with known answers, for the small head."""

import nibabel
import numpy as np
import pandas

from hpcfield.formats.pose_table import MATRIX

SITES_MM = np.array([[-40, -15, 55], [38, 20, 50], [0, -60, 45], [-20, 55, 40]])
NAMES = ["motor", "=frontal", "occipital", "pole"]
_AFFINE = np.array([[2.0, 0, 0, -100], [0, 2, 0, -120], [0, 0, 2, -100], [0, 0, 0, 1]])
_VOXELS_MM = np.moveaxis(np.indices((101, 121, 101)), 0, -1) * 2 + _AFFINE[:3, 3]


def image_of(function):
    """A volume of a function of positions in mm, (..., 3)."""
    return nibabel.Nifti1Image(function(_VOXELS_MM).astype(np.float32), _AFFINE)


def in_voxels(points_mm):
    """The centres of the voxels that hold some points."""
    return 2 * np.rint(np.asarray(points_mm) / 2)


def parcel_at(points_mm):
    """Balls of 18 mm round the sites, numbered 10, 20, 30 and 40."""
    distances = np.linalg.norm(points_mm[..., None, :] - SITES_MM, axis=-1)
    return np.where(distances.min(axis=-1) < 18, 10 * (distances.argmin(axis=-1) + 1), 0)


def save_atlas(folder):
    image_of(parcel_at).to_filename(folder / "parcels.nii.gz")
    rows = "".join(f"{10 * row}\t{name}\n" for row, name in enumerate(NAMES, start=1))
    (folder / "parcels.tsv").write_text("index\tname\n" + rows)
    return folder / "parcels.nii.gz"


def mapping_poses(subject, centre_mm, count, rng):
    """Pulses of varied intensity within 30 mm of the site above a point, at all angles."""
    frame = subject.place(centre_mm).matrix_mm[0]
    radii = 30 * np.sqrt(rng.random(count))
    turns = rng.uniform(0, 2 * np.pi, count)
    offsets = np.column_stack([radii * np.cos(turns), radii * np.sin(turns)])
    return subject.place(
        frame[:3, 3] + offsets @ frame[:3, :2].T,
        angle_deg=rng.uniform(-90, 90, count),
        didt_a_per_us=rng.uniform(90, 110, count),
    )


def true_meps(fields, middle):
    """In µV: from 15 to 2,500, with their logarithm a sigmoid of the field."""
    return 15 * (2500 / 15) ** (1 / (1 + np.exp(-8 * (fields / middle - 1))))


def session_table(poses, meps):
    table = pandas.DataFrame(poses.matrix_mm[:, :3].reshape(-1, 12), columns=MATRIX)
    return table.assign(didt_a_per_us=poses.didt_a_per_us, mep_uv=meps)
