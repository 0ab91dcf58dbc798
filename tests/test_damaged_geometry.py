"""Meshes, images, coils and surfaces that are cut, flipped and inflated: a value or InputError."""

import base64
import gzip
import json
import zlib

import nibabel
import numpy as np
import pytest
import trimesh
from gmsh_program import write_slabs
from mutation import check_mutations
from volumes import ball_labels, centred, save_surface

from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.phantoms import phantom
from hpcfield.arrays import MM
from hpcfield.coils.builtin import circular
from hpcfield.formats import images
from hpcfield.formats.coils import coil_files, read_coil
from hpcfield.formats.gmsh import count_nodes, gmsh_file, read_gmsh
from hpcfield.formats.nifti import open_image, read_mask
from hpcfield.formats.surface_mesh import read_surface
from hpcfield.formats.surfaces import read_surface_head
from hpcfield.formats.tissue_table import read_tissue_table

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

LABELS, AFFINE = ball_labels(np.array([40, 60, 80]), 20 * np.eye(3))
BALL = trimesh.creation.icosphere(1, 70)
LOOP = circular(np.array([0.03]), step=0.02)


def check(sample, name, reader, **options):
    assert check_mutations(sample, name, reader, **options) > 0


def read_head(path):
    count_nodes(path)
    make_head(read_gmsh(path))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(("version", "partitions"), [(2.2, 0), (4.1, 0), (4.1, 2)])
def test_gmsh(tmp_path, version, binary, partitions):
    groups = [(3, "gm"), (2, "bone"), (1, "scalp")]
    options = {"binary": binary, "partitions": partitions, "size": 80}
    check(
        write_slabs(tmp_path / "m.msh", groups, version, **options).read_bytes(), "m.msh", read_head
    )


def test_gmsh_as_simnibs_writes_it():
    check(gmsh_file(phantom(1, 2)), "simnibs.msh", read_head)


@pytest.mark.parametrize(
    ("kind", "name", "stored"),
    [
        (nibabel.Nifti1Image, "one.nii.gz", "u1"),
        (nibabel.Nifti2Image, "two.nii.gz", "f4"),
        (nibabel.MGHImage, "a.mgz", "i4"),
    ],
)
def test_labels_and_masks(kind, name, stored):
    image = kind(LABELS.astype(stored), AFFINE)
    if kind is not nibabel.MGHImage:
        image.set_qform(AFFINE, "scanner")

    def read(path):
        open_image(path)
        read_mask(path, [1])
        images.read_labels(path, {})

    check(image.to_bytes(), name, read, pack=gzip.compress)


def test_a_compressed_stream():
    check(
        gzip.compress(nibabel.Nifti1Image(LABELS.clip(max=1), AFFINE).to_bytes(), mtime=0),
        "packed.nii.gz",
        read_mask,
    )


@pytest.mark.parametrize("reader", [images.read_warp, images.read_tensors, images.read_currents])
def test_images_of_vectors(reader):
    affine, points = centred((10, 12, 10), 20 * np.eye(3))
    values = np.ones((10, 12, 10, 6)) if reader is images.read_tensors else points
    sample = nibabel.Nifti1Image(values.astype("f4"), affine).to_bytes()
    check(sample, f"{reader.__name__}.nii", reader)


@pytest.mark.slow
@pytest.mark.parametrize("start", [-25, 10])
def test_sampled_coils(start):
    affine, points = centred((18, 18, 16), 5 * np.eye(3))
    shift = np.array([0, 0, start - points[0, 0, 0, 2]])
    affine[:3, 3] += shift
    values = circular(np.array([0.02])).summed_potential(MM * (points + shift).reshape(-1, 3))
    sample = nibabel.Nifti1Image(values.reshape(points.shape), affine).to_bytes()
    check(sample, "coil.nii", read_coil)


def test_dipoles():
    rows = "".join(f"{x:.3f} {y:.3f} {z:.3f} 0 0 1e-3\n" for x, y, z in LOOP.positions)
    check(f"# dIdtmax=100.5;\n{len(LOOP.positions)}\n# x\n{rows}".encode(), "c.ccd", read_coil)


def test_wires():
    rows = "".join(
        f"{w},{x:.1f},{y:.1f},{z:.1f}\n" for w in "ab" for x, y, z in LOOP.positions / MM
    )
    check(f"wire,x_mm,y_mm,z_mm\n{rows}".encode(), "wire.csv", read_coil)


def test_flexible_coils():
    packed = base64.b64encode(zlib.compress((LOOP.positions / MM).tobytes())).decode()
    document = {
        "stimulatorList": [{"maxdIdt": 1e8}],
        "deformRangeList": [{"initial": 5, "range": [0, 30]}],
        "deformList": [
            {"type": "rot2p", "deformRange": 0, "point1": [0, 0, 1], "point2": [0, 1, 5]}
        ],
        "coilModels": [{"points": [[0, 0, 0], [20, 0, 0], [0, 20, 0]], "faces": [[0, 1, 2]]}],
        "coilCasing": 0,
        "coilElementList": [
            {"type": 1, "stimulator": 0, "points": [[1, 2, -3]], "values": [[0, 0, 0.1]]},
            {"type": 2, "stimulator": 0, "points": packed, "values": packed, "deformations": [0]},
        ],
    }
    check(json.dumps(document).encode(), "c.tcd", read_coil)


def test_lists_of_coils():
    entry = '[[coils]]\nfile = "circular"\ncurrents = [0.5]\n'
    matrix = "matrix_mm = [[0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, -12]]\n"
    check(
        (entry + matrix + entry).encode(),
        "coils.toml",
        lambda path: (coil_files(path), read_coil(path)),
    )


def test_lists_of_surfaces(tmp_path):
    BALL.export(tmp_path / "scalp.stl")

    def read(path):
        (path.parent / "scalp.stl").write_bytes((tmp_path / "scalp.stl").read_bytes())
        read_surface_head(path)

    text = 'unit = "mm"\n[[surfaces]]\nfile = "scalp.stl"\ninside = 0.465\noutside = "air"\n'
    check(text.encode(), "head.toml", read)


@pytest.mark.parametrize("name", ["binary.stl", "text.stl", "a.gii", "lh.pial"])
def test_surfaces(tmp_path, name):
    path = tmp_path / name
    if name == "a.gii":
        save_surface(path, BALL.vertices, BALL.faces)
    elif name == "lh.pial":
        volume = {"head": [2, 0, 20], "valid": "1", "filename": "T1.mgz", "volume": [8, 8, 8]}
        volume |= {"voxelsize": [1, 1, 1], "xras": [-1, 0, 0], "yras": [0, 0, -1]}
        volume |= {"zras": [0, 1, 0], "cras": [1, 2, 3]}
        nibabel.freesurfer.write_geometry(path, BALL.vertices, BALL.faces, "by a test", volume)
    else:
        BALL.export(path, "stl_ascii" if name == "text.stl" else "stl")
    check(path.read_bytes(), name, read_surface)


@pytest.mark.parametrize(
    "text", ["index\tname\n1\tWM\n2\tcsf\n", "# LUT\n1 WM 1 2 3 4\n2 CSF 1 2 3 4\n"]
)
def test_tables_of_tissues(text):
    check(text.encode(), "tissues.txt", read_tissue_table)
