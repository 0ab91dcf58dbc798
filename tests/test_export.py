import warnings

import meshio
import nibabel
import numpy as np
import pytest
import trimesh
from analytic import relative_error
from gmsh_program import running_gmsh
from matplotlib.figure import Figure
from volumes import save_surface

import hpcfield
from hpcfield.anatomy.cortex import cortical_normals
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.nifti import read_volume
from hpcfield.formats.surface_mesh import read_surface


@pytest.fixture(scope="module")
def solved(small_files, tmp_path_factory):
    """Two poses at every element: the store, its points and its fields."""
    folder = tmp_path_factory.mktemp("solved")
    (folder / "p.csv").write_text(
        "name,x_mm,y_mm,z_mm,angle_deg\nleft,-40,0,70,0\nright,40,0,70,0\n"
    )
    data = hpcfield.simulate(
        small_files / "head.msh",
        coil="figure8",
        poses=folder / "p.csv",
        points="elements",
        out=folder / "e",
    )
    return folder / "e", data["point_mm"].to_numpy(), data["E"].to_numpy()


def test_formats_of_points_hold_the_field_and_its_components(cli, small_head, solved, tmp_path):
    store, points, fields = solved
    wanted = [f"--quantity={name}" for name in ("vector", "normal", "tangential")]
    for end in ("csv", "npz", "vtu"):
        assert cli("export", store, "--pose=right", *wanted, "--out", tmp_path / f"f.{end}")[0] == 0
    table, arrays = (
        np.genfromtxt(tmp_path / "f.csv", delimiter=",", names=True),
        np.load(tmp_path / "f.npz"),
    )
    np.testing.assert_allclose(table["E_y"], fields[1, :, 1], rtol=1e-6)
    np.testing.assert_array_equal(meshio.read(tmp_path / "f.vtu").point_data["E"], fields[1])
    np.testing.assert_allclose(
        arrays["E_normal"],
        np.sum(fields[1] * cortical_normals(small_head, points / 1000), axis=1),
        atol=1e-5,
    )
    np.testing.assert_allclose(
        np.hypot(arrays["E_normal"], arrays["E_tangential"]),
        np.linalg.norm(fields[1], axis=1),
        atol=1e-5,
    )


def test_volumes_and_surfaces_peak_under_the_coil(solved, tmp_path):
    volume = nibabel.load(
        hpcfield.export(solved[0], pose="left", voxel_mm=4, out=tmp_path / "f.nii.gz")
    )
    peak = np.unravel_index(np.nanargmax(volume.get_fdata()), volume.shape)
    vertices, _, magnitude, *vector = nibabel.load(
        hpcfield.export(solved[0], pose=0, out=tmp_path / "f.gii")
    ).agg_data()
    for place in ((volume.affine @ [*peak, 1])[:3], vertices[np.nanargmax(magnitude)]):
        assert np.linalg.norm(place - [-38, 0, 66]) < 25
    np.testing.assert_allclose(np.linalg.norm(vector, axis=0), magnitude, rtol=1e-5)
    again = hpcfield.export(
        [solved[0]] * 2, pose="left", like=tmp_path / "f.nii.gz", out=tmp_path / "g.nii"
    )
    np.testing.assert_allclose(nibabel.load(again).get_fdata(), 2 * volume.get_fdata(), rtol=1e-5)


def test_gmsh_is_written_as_simnibs_reads_it(solved, tmp_path):
    store, points, fields = solved
    path = hpcfield.export(store, pose="left", out=tmp_path / "f.msh")
    mesh = read_gmsh(path)
    np.testing.assert_allclose(mesh.nodes[mesh.tets].mean(axis=1) * 1000, points, atol=1e-9)
    count = mesh.numbers[-1]  # The triangles come first, and each has a record too.
    rest = path.read_bytes().split(f'$ElementData\n1\n"E"\n1\n0\n4\n0\n3\n{count}\n0\n'.encode())[1]
    records = np.frombuffer(rest, [("number", "<i4"), ("E", "<f8", 3)], count)
    assert rest[records.nbytes :] == b"$EndElementData\n"
    assert records["number"].tolist() == list(range(1, count + 1))
    assert relative_error(records["E"][-len(points) :], fields[0]) == 0


def test_gmsh_finds_closed_surfaces_with_the_field_of_their_tissue(solved, small_head, tmp_path):
    store, points, fields = solved
    path = hpcfield.export(store, pose="left", out=tmp_path / "f.msh")
    with running_gmsh() as gmsh:
        gmsh.open(str(path))
        numbers, positions, _ = gmsh.model.mesh.getNodes()
        nodes = positions.reshape(-1, 3)[np.argsort(numbers)]
        surfaces = {
            tag: gmsh.model.mesh.getElementsByType(2, tag) for _, tag in gmsh.model.getEntities(2)
        }
        _, elements, magnitudes, _, _ = gmsh.view.getHomogeneousModelData(gmsh.view.getTags()[0], 0)
    assert sorted(surfaces) == [1000 + tag for tag in np.unique(small_head.tags)]
    triangles, corners = surfaces[1002]
    enclosed = np.linalg.det(nodes[corners.reshape(-1, 3) - 1] / 1000).sum() / 6
    assert enclosed == pytest.approx(small_head.volumes(np.flatnonzero(small_head.tags <= 2)).sum())
    in_grey_matter = np.linalg.norm(fields[0], axis=1)[small_head.tags == 2]
    assert np.isin(magnitudes[np.isin(elements, triangles)], in_grey_matter).all()
    assert len(elements) == len(points) + sum(len(found[0]) for found in surfaces.values())


def structure(path):
    return nibabel.load(path).meta["AnatomicalStructurePrimary"]


def test_nilearn_plots_each_hemisphere(solved, tmp_path):
    from nilearn import plotting, surface

    hpcfield.export(solved[0], pose="left", out=tmp_path / "f.gii")
    files = {
        kind: {"left": tmp_path / f"f.L.{kind}.gii", "right": tmp_path / f"f.R.{kind}.gii"}
        for kind in ("surf", "func")
    }
    image = surface.SurfaceImage(files["surf"], files["func"])
    assert image.mesh.parts["left"].coordinates[:, 0].mean() < -20
    assert np.nanmax(image.data.parts["left"]) > np.nanmax(image.data.parts["right"])
    for paths in files.values():
        assert [structure(path) for path in paths.values()] == ["CortexLeft", "CortexRight"]
    axes = Figure().add_subplot(projection="3d")
    plotting.plot_surf_stat_map(files["surf"]["left"], files["func"]["left"], axes=axes)
    assert len(axes.collections) == 1

    alone = hpcfield.export(solved[0], pose="left", out=tmp_path / "g_hemi-R.func.gii")
    assert alone.read_bytes() == files["func"]["right"].read_bytes()
    assert (tmp_path / "g_hemi-R.surf.gii").read_bytes() == files["surf"]["right"].read_bytes()


def test_a_given_surface_names_the_hemisphere_and_is_never_replaced(solved, tmp_path):
    ball = trimesh.creation.icosphere(2, 65)
    like = tmp_path / "lh.mid.surf.gii"
    save_surface(like, ball.vertices, ball.faces)
    before = like.read_bytes()
    given = {"pose": 0, "overwrite": True}
    with warnings.catch_warnings(action="error", category=hpcfield.ResultWarning):
        hpcfield.export(solved[0], like=like, out=tmp_path / "lh.mid.func.gii", **given)
        values = hpcfield.export(solved[0], like=like, out=tmp_path / "f.func.gii", **given)
    assert structure(values) == "CortexLeft"
    assert nibabel.load(values).agg_data().shape == (len(ball.vertices),)
    np.testing.assert_allclose(
        read_surface(tmp_path / "f.surf.gii").vertices, ball.vertices / 1000, atol=1e-7
    )
    with pytest.warns(hpcfield.ResultWarning, match="was left as it is"):
        hpcfield.export(solved[0], out=tmp_path / "lh.mid.func.gii", **given)
    assert like.read_bytes() == before


@pytest.mark.parametrize(
    ("shape", "shear", "codes"),
    [
        ((30, 30), 0, (2, 0)),
        ((30, 30, 1), 0, (1, 1)),
        ((30, 30, 4, 2), 0, (0, 1)),
        ((30, 30, 4), 0.3, (4, 0)),
    ],
)
def test_an_image_keeps_the_grid_and_the_codes_of_the_given_one(
    solved, tmp_path, shape, shear, codes
):
    affine = np.array([[-6, shear, 0, 90], [0, 6, 0, -90], [0, 0, 6, 40], [0, 0, 0, 1]])
    like = nibabel.Nifti1Image(np.ones(shape, "u1"), affine)
    like.set_qform(affine, codes[1])
    like.set_sform(affine, codes[0])
    nibabel.save(like, tmp_path / "like.nii.gz")
    path = hpcfield.export(solved[0], pose=0, like=tmp_path / "like.nii.gz", out=tmp_path / "f.nii")
    image = nibabel.load(path)
    assert (image.header["sform_code"], image.header["qform_code"]) == codes
    np.testing.assert_allclose(image.affine, affine, atol=1e-5)
    values, _ = read_volume(path)
    assert values.shape == (*shape, 1)[:3]
    assert np.nanmax(values) > 0.1


def test_a_store_of_tes_is_exported(small_files, small_head, tmp_path):
    pads = [
        f'[[electrodes]]\nname = "{name}"\nposition_mm = [{x}, 0, 50]\ndiameter_mm = 50\n'
        for name, x in (("a", -70), ("b", 70))
    ]
    montages = [
        f'[[montages]]\nname = "m{k}"\ncurrents_ma = {{ a = {k}, b = -{k} }}\n' for k in (1, 2)
    ]
    (tmp_path / "m.toml").write_text("".join(pads + montages))
    with warnings.catch_warnings(action="ignore", category=hpcfield.ResultWarning):
        data = hpcfield.tes(
            small_files / "head.msh",
            montage=tmp_path / "m.toml",
            points="elements",
            out=tmp_path / "t",
        )
    wanted = ["vector", "current-magnitude", "potential"]
    arrays = np.load(
        hpcfield.export(tmp_path / "t", pose="m2", quantities=wanted, out=tmp_path / "f.npz")
    )
    np.testing.assert_array_equal(arrays["v"], data["V"][1])
    field = np.linalg.norm(data["E"][1], axis=1)
    np.testing.assert_allclose(arrays["magnJ"], small_head.conductivity * field, rtol=1e-4)
    path = hpcfield.export(tmp_path / "t", pose="m2", out=tmp_path / "f.msh")
    with running_gmsh() as gmsh:
        gmsh.open(str(path))
        magnitudes = gmsh.view.getHomogeneousModelData(gmsh.view.getTags()[0], 0)[2]
    np.testing.assert_allclose(magnitudes[-len(field) :], field, rtol=1e-6)
    with pytest.raises(hpcfield.InputError, match="choose one montage"):
        hpcfield.export(tmp_path / "t", out=tmp_path / "g.csv")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pose": None}, "choose one pose"),
        ({"pose": 2}, "row from 0 to 1"),
        ({"quantities": ["magnitud"]}, "mean 'magnitude'"),
        ({"quantities": ["vector", "normal"]}, "one quantity"),
        ({"quantities": ["potential"]}, "only a store of tES"),
        ({"quantities": "potential"}, "only a store of tES"),
        ({"out": "f.gii", "like": nibabel.GiftiImage()}, "like: this is a GiftiImage"),
        ({"out": "f.stl"}, r"end the name in \.csv, .* or \.msh"),
        ({"voxel_mm": 0.1}, "over the limit"),
    ],
)
def test_bad_requests_are_refused(solved, tmp_path, settings, message):
    with pytest.raises(hpcfield.InputError, match=message):
        hpcfield.export(solved[0], **{"pose": 0, "out": tmp_path / "f.nii"} | settings)
