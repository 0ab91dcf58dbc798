"""Surfaces: their checks and repairs, their files, and points on and in them."""

import nibabel as nib
import numpy as np
import pytest
from analytic import in_ball
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from trimesh import Trimesh
from trimesh.creation import box, icosphere

from hpcfield.anatomy.surfaces.closed import Surface, closed_pieces, encloses
from hpcfield.anatomy.surfaces.facets import facets_of
from hpcfield.anatomy.surfaces.head import Shell, make_surface_head
from hpcfield.anatomy.surfaces.proximity import meeting_balls
from hpcfield.anatomy.surfaces.refinement import refined_around
from hpcfield.anatomy.surfaces.sampling import beside, mid_surface, tissue_surface
from hpcfield.errors import InputError
from hpcfield.formats.surface_mesh import read_surface
from hpcfield.formats.surfaces import read_surface_head, surface_files

LISTING = """unit = "mm"

[[surfaces]]
file = "brain.stl"
inside = "grey_matter"
outside = 0.465

[[surfaces]]
file = "scalp.stl"
inside = 0.465
outside = "air"
"""


def ball(radius, centre=(0, 0, 0), subdivisions=2):
    mesh = icosphere(subdivisions)
    return Surface(np.asarray(mesh.vertices) * radius + centre, np.asarray(mesh.faces))


def joined(one, other):
    faces = np.vstack([one.faces, other.faces + len(one.vertices)])
    return Surface(np.vstack([one.vertices, other.vertices]), faces)


def write(path, surface, kind="stl"):
    vertices, faces = (1000 * surface.vertices).astype("f4"), surface.faces.astype("i4")
    if kind == "gifti":
        arrays = [(vertices, "pointset"), (faces, "triangle")]
        nib.save(nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(*a) for a in arrays]), path)
    elif kind == "freesurfer":
        nib.freesurfer.write_geometry(path, vertices, faces)
    else:
        data = Trimesh(vertices, faces, process=False).export(file_type=kind)
        path.write_bytes(data if kind == "stl" else data.replace("\n", "\r\n").encode("utf-8-sig"))
    return path


@pytest.fixture
def listing(tmp_path):
    write(tmp_path / "brain.stl", ball(0.07))
    write(tmp_path / "scalp.stl", ball(0.09))
    (tmp_path / "head.toml").write_text(LISTING)
    return tmp_path / "head.toml"


@given(st.integers(1, 300), st.integers(1, 300))
def test_meeting_balls_are_those_that_brute_force_finds(n, m):
    rng = np.random.default_rng([n, m])
    a, b, r, s = rng.random((n, 3)), rng.random((m, 3)), rng.random(n) ** 6, rng.random(m) ** 9
    assert (meeting_balls(a, r, b, s).toarray() == (cdist(a, b) <= r[:, None] + s)).all()


def test_facets_hold_the_conductivity_of_the_volume(small_head):
    """By the divergence theorem, also after refinement."""
    whole = small_head.volumes(np.arange(len(small_head.tets))) @ small_head.conductivity
    plain = facets_of(small_head)
    finer = refined_around(plain, np.array([0, 0, 0.07]), 0.01, 2)
    assert len(finer) > len(plain)
    for facets in (plain, finer):
        cones = (facets.centres * facets.normals).sum(axis=1) * facets.areas / 3
        assert cones @ (facets.inside - facets.outside) == pytest.approx(whole)


@given(st.integers(0, 1000), st.floats(0, 1))
def test_any_triangles_may_face_inwards(seed, share):
    surface = joined(ball(0.02), ball(0.03, (0.1, 0, 0)))
    wrong = np.random.default_rng(seed).random(len(surface.faces)) < share
    faces = np.where(wrong[:, None], surface.faces[:, ::-1], surface.faces)
    pieces, turned = closed_pieces(Surface(surface.vertices, faces))
    assert turned == wrong.sum()
    assert sorted(p.volume for p in pieces) == pytest.approx([ball(0.02).volume, ball(0.03).volume])


def test_a_cube_encloses_the_lattice_points_within_it():
    mesh = box([2, 2, 2]).subdivide().subdivide()
    points = np.indices((13, 13, 13)).reshape(3, -1).T / 4 - 1.5
    points = points[np.abs(points).max(axis=1) != 1]
    found = encloses(Surface(np.asarray(mesh.vertices), np.asarray(mesh.faces)), points)
    np.testing.assert_array_equal(found, np.abs(points).max(axis=1) < 1)


SCALP, BRAIN = Shell("scalp", ball(0.09), 0.4, 0), ball(0.07)


@pytest.mark.parametrize(
    ("surface", "outside", "message"),
    [
        (Surface(BRAIN.vertices, BRAIN.faces[1:]), 0.4, "'brain': the surface is open: 3 edges"),
        (Surface(BRAIN.vertices, BRAIN.faces[[0, *range(320)]]), 0.4, "'brain'.* branches"),
        (Surface(BRAIN.vertices * np.nan, BRAIN.faces), 0.4, "not a number"),
        (ball(0.07, (0, 0, 0.03)), 0.4, "'scalp' crosses or touches surface 'brain' at"),
        (ball(0.09), 0.4, "crosses or touches"),
        (ball(0.07, (0, 0, 0.3)), 0.4, "'brain' lies outside 'scalp'"),
        (BRAIN, 0.01, "0.01 S/m outside, but lies in 'scalp', which has 0.4"),
        (BRAIN, -1, "conductivity outside is -1"),
        (ball(0.1), 0.4, "'brain' is the outermost"),
        (ball(70), 0.4, "Set `unit`"),
    ],
)
def test_a_faulty_surface_is_named(surface, outside, message):
    with pytest.raises(InputError, match=message):
        make_surface_head([SCALP, Shell("brain", surface, 0.3, outside)])


def test_a_surface_that_crosses_itself_is_noted():
    vertices = BRAIN.vertices.copy()
    vertices[0] *= -1.1
    head = make_surface_head([SCALP, Shell("brain", Surface(vertices, BRAIN.faces), 0.3, 0.4)])
    assert "'brain' crosses itself" in head.notes[0]


@pytest.mark.parametrize(("grey", "conductivity"), [(True, 0.3), (False, 0.1)])
def test_default_points_fill_grey_matter_or_the_innermost_compartment(grey, conductivity):
    white = joined(ball(0.025, (0.03, 0, 0)), ball(0.025, (-0.03, 0, 0)))
    shells = [Shell("white", white, 0.1, 0.3), SCALP, Shell("pial", BRAIN, 0.3, 0.4, grey)]
    head = make_surface_head(shells)
    points = head.default_points(3000)
    assert len(points) == pytest.approx(3000, rel=0.1)
    assert (head.conductivity_at(points) == conductivity).all()
    assert head.surface("white").volume == pytest.approx(white.volume)
    assert (head.conductivity_at(in_ball(9, 0.01) + 0.1) == 0).all()


def test_points_beside_and_between_surfaces(small_head):
    white = tissue_surface(small_head, [1])
    assert encloses(white, beside(white, "inside")).all()
    assert not encloses(white, beside(white, "outside")).any()
    for outer in (ball(0.08), ball(0.08, subdivisions=4)):
        radii = np.linalg.norm(mid_surface(BRAIN, outer).vertices, axis=1)
        np.testing.assert_allclose(radii, 0.075, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("a.stl", "stl"), ("a.STL", "stl_ascii"), ("a.gii", "gifti"), ("lh.pial", "freesurfer")],
)
def test_each_format_is_read_and_refused_when_cut_short(tmp_path, name, kind):
    path = write(tmp_path / name, BRAIN, kind)
    np.testing.assert_allclose(read_surface(path).corners, BRAIN.corners, atol=1e-8)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=f"{name}: this is not a whole"):
        read_surface(path)


def test_freesurfer_surfaces_are_moved_to_the_scanner(tmp_path):
    affine = np.array([[0, 0, 1, -90], [-1, 0, 0, 140], [0, 1, 0, -100], [0, 0, 0, 1.0]])
    header = nib.MGHImage(np.zeros((8, 8, 8), np.uint8), affine).header
    volume = dict(zip(("xras", "yras", "zras"), header["Mdc"], strict=True))
    volume |= {"head": [20], "valid": "1", "filename": "T1.mgz", "cras": header["Pxyz_c"]}
    volume |= {"volume": [8, 8, 8], "voxelsize": [1, 1, 1]}
    path = tmp_path / "lh.white"
    nib.freesurfer.write_geometry(path, 1000 * BRAIN.vertices, BRAIN.faces, volume_info=volume)
    to_scanner = header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
    wanted = nib.affines.apply_affine(to_scanner, 1000 * BRAIN.vertices) / 1000
    np.testing.assert_allclose(read_surface(path).vertices, wanted, atol=1e-7)
    stored = read_surface(path, scanner_ras=False)
    np.testing.assert_allclose(stored.vertices, BRAIN.vertices, atol=1e-7)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_listing_is_read(listing, encoding):
    listing.write_bytes(LISTING.replace("\n", "\r\n").encode(encoding))
    head = read_surface_head(listing)
    found = [(shell.name, shell.inside, shell.grey_matter) for shell in head.shells]
    assert found == [("scalp", 0.465, False), ("brain", 0.275, True)]
    assert np.linalg.norm(head.scalp.vertices, axis=1) == pytest.approx(0.09)
    assert surface_files(listing) == [listing.parent / "brain.stl", listing.parent / "scalp.stl"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("inside = 0.465", "insde = 0.465", "number 2: the key 'insde' is unknown.*'inside'"),
        ("inside = 0.465", "", "number 2: the key 'inside' is missing"),
        ("inside = 0.465", "inside = 0,465", "line 10.*a point in decimals"),
        ("inside = 0.465", "inside = true", "inside is True"),
        ("inside = 0.465", "inside = nan", "conductivity inside is nan"),
        ('"grey_matter"', '"grey_mater"', "Did you mean 'grey_matter'"),
        ('"brain.stl"', '"brian.stl"', "brian.stl: there is no such file"),
        ('"brain.stl"', '"scalp.stl"', "also called 'scalp'"),
        ('"brain.stl"', '"head.toml"', "neither .stl"),
        ('"brain.stl"', "3", "file is 3"),
        ('"mm"', '"m"', "Set `unit`"),
        ('"mm"', '"inch"', "unit 'inch' is unknown"),
        (LISTING, "", "lists no surfaces"),
    ],
)
def test_a_faulty_listing_is_explained(listing, old, new, message):
    listing.write_text(LISTING.replace(old, new))
    with pytest.raises(InputError, match=f"head.toml.*{message}"):
        read_surface_head(listing)


def volume_geometry(centre):
    rows = {"X": (-1, 0, 0), "Y": (0, 0, -1), "Z": (0, 1, 0), "C": centre}
    return {f"VolGeom{row}_{a}": str(rows[row][i]) for row in rows for i, a in enumerate("RAS")}


@pytest.mark.parametrize(
    ("centre", "spaces", "declared", "radius", "shift"),
    [
        ((1, 18, -12), ("unknown", "unknown"), (0, 0, 0), 70, (1, 18, -12)),
        ((1, 18, -12), ("unknown", "talairach"), (5, 5, 5), 70, (1, 18, -12)),
        (None, ("unknown", "scanner"), (1, 18, -12), 70, (1, 18, -12)),
        ((1, 18, -12), ("unknown", "scanner"), (1, 18, -12), 70, (1, 18, -12)),
        ((1, 18, -12), ("scanner", "unknown"), (-1, -18, 12), 70, (0, 0, 0)),
        ((0, 1, 0), ("unknown", "unknown"), (0, 0, 0), 70, (0, 0, 0)),  # from SimNIBS
        ((1, 18, -12), ("unknown", "unknown"), (0, 0, 0), 100, (0, 0, 0)),  # a registered sphere
    ],
)
def test_gifti_surfaces_are_moved_to_the_scanner(tmp_path, centre, spaces, declared, radius, shift):
    sphere = ball(radius / 1000)
    codes = [nib.nifti1.xform_codes.code[space] for space in spaces]
    points = nib.gifti.GiftiDataArray(
        (1000 * sphere.vertices).astype("f4"),
        "NIFTI_INTENT_POINTSET",
        coordsys=nib.gifti.GiftiCoordSystem(*codes, nib.affines.from_matvec(np.eye(3), declared)),
        meta=volume_geometry(centre) if centre else {},
    )
    triangles = nib.gifti.GiftiDataArray(sphere.faces.astype("i4"), "NIFTI_INTENT_TRIANGLE")
    nib.save(nib.GiftiImage(darrays=[points, triangles]), tmp_path / "a.gii")
    moved = read_surface(tmp_path / "a.gii").vertices
    np.testing.assert_allclose(moved, sphere.vertices + np.array(shift) / 1000, atol=1e-7)
    stored = read_surface(tmp_path / "a.gii", scanner_ras=False).vertices
    np.testing.assert_allclose(stored, sphere.vertices, atol=1e-7)


def test_values_by_vertex_are_not_taken_for_a_damaged_surface(tmp_path):
    nib.save(
        nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.ones(9, "f4"))]), tmp_path / "a.gii"
    )
    nib.freesurfer.write_morph_data(tmp_path / "lh.curv", np.ones(9))
    for name in ("a.gii", "lh.curv"):
        with pytest.raises(InputError, match="values by vertex"):
            read_surface(tmp_path / name)
