"""A cohort of distinct heads that each take little more than a second, and two that must fail."""

import nibabel
import numpy as np

from hpcfield.anatomy.head import Mesh
from hpcfield.anatomy.phantoms import phantom
from hpcfield.anatomy.tissues import tissue_tag
from hpcfield.formats.gmsh import write_gmsh

CORRUPT = "corrupt"
HUNGRY = "hungry"
MEMORY_GB = 1.3  # which is enough for all but the hungry subject

_SCALE = 0.55  # of an adult's head
_DIVISIONS = 3
_SWELLING = 0.35  # of an outlier's scalp at its top, as a share of the head's radius
_OUTLIER_EVERY = 300
_FIRST_OUTLIER = 7
# Along each axis. The warp must exceed the memory while it is held, and not only while it is read,
# as SLURM looks only once a second.
_WARP_VOXELS = 445
_WARP_VOXEL_MM = 0.5
# A comment that makes a head so large that hpcfield treats its file as one of full size.
_PADDING = b"\n$Comments\n" + b" " * 2**20 + b"\n$EndComments\n"
_COIL = "# two dipoles\n2\n# x y z mx my mz\n-0.015 0 -0.006 0 0 0.01\n0.015 0 -0.006 0 0 -0.01\n"
_CAP = "Fiducial,0,53,0,Nz\nFiducial,0,-53,0,Iz\nFiducial,-42,0,0,LPA\nFiducial,42,0,0,RPA\n"
_STUDY = """out = "{name}"

[cohort]
participants = "{name}.tsv"

[coil]
file = "coil.ccd"

[[targets]]
name = "M1"
centre_mm = [-19, -8, 30]
radius_mm = 8

[search]
search_radius_mm = 10
step_mm = 5
step_deg = 30
tolerance = 0.05

[uncertainty]
position_mm = 3
samples = 100
step_mm = 5
step_deg = 30

[group]
step_mm = 8
step_deg = 30
"""


def names(count):
    return [f"sub-{number:04}" for number in range(count)]


def outliers(count):
    """The subjects whose scalps are far thicker than the others'."""
    return names(count)[_FIRST_OUTLIER::_OUTLIER_EVERY]


def write_inputs(folder, count):
    """Write the coil, the cap and the heads. Files that are there already stay as they are."""
    (folder / "heads").mkdir(parents=True, exist_ok=True)
    for name, text in (("coil.ccd", _COIL), ("cap.csv", _CAP)):
        if not (folder / name).exists():
            (folder / name).write_text(text)
    for seed, name in enumerate(names(count)):
        path = folder / f"heads/{name}.msh"
        if not path.exists():
            _write_head(path, seed, is_outlier=name in outliers(count))


def write_bad_inputs(folder):
    """Write a head that is cut off, and a sound head whose warp takes gigabytes to read."""
    corrupt = folder / f"heads/{CORRUPT}.msh"
    _write_head(corrupt, 10**6)
    corrupt.write_bytes(corrupt.read_bytes()[:100_000])
    _write_head(folder / f"heads/{HUNGRY}.msh", 10**6 + 1)
    affine = np.diag([_WARP_VOXEL_MM] * 3 + [1])
    affine[:3, 3] = -_WARP_VOXEL_MM * _WARP_VOXELS / 2
    along = _SCALE * (_WARP_VOXEL_MM * np.arange(_WARP_VOXELS) + affine[0, 3])
    warp = np.empty((_WARP_VOXELS,) * 3 + (3,), np.float32, order="F")
    for axis, positions in enumerate(np.ix_(along, along, along)):
        warp[..., axis] = positions
    nibabel.Nifti1Image(warp, affine).to_filename(folder / "heads/warp.nii.gz")


def write_study(folder, name, subjects):
    """Write a study of these subjects, whose results go into the folder `name`."""
    rows = ["participant_id\thead\tcap\twarp"]
    for subject in subjects:
        # Without a cap, the landmarks come from the warp.
        files = "n/a\theads/warp.nii.gz" if subject == HUNGRY else "cap.csv\tn/a"
        rows.append(f"{subject}\theads/{subject}.msh\t{files}")
    (folder / f"{name}.tsv").write_text("\n".join(rows) + "\n")
    (folder / f"{name}.toml").write_text(_STUDY.format(name=name))
    return folder / f"{name}.toml"


def _write_head(path, seed, is_outlier=False):
    mesh = phantom(seed, _DIVISIONS)
    nodes = _SCALE * mesh.nodes
    if is_outlier:
        skin = np.setdiff1d(mesh.tets, mesh.tets[mesh.tags != tissue_tag("scalp")])
        upwards = (nodes[skin, 2] / np.linalg.norm(nodes[skin], axis=1)).clip(0)
        nodes[skin] *= 1 + _SWELLING * upwards[:, None]
    write_gmsh(path, Mesh(nodes, mesh.tets, mesh.tags))
    with path.open("ab") as stream:
        stream.write(_PADDING)
