import meshio
import nibabel
import numpy as np
import pytest
from analytic import relative_error

import hpcfield
from hpcfield.anatomy.cortex import cortical_normals
from hpcfield.formats.gmsh import read_gmsh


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
    mesh, count = read_gmsh(path), len(points)
    np.testing.assert_allclose(mesh.nodes[mesh.tets].mean(axis=1) * 1000, points, atol=1e-9)
    rest = path.read_bytes().split(f'$ElementData\n1\n"E"\n1\n0\n4\n0\n3\n{count}\n0\n'.encode())[1]
    records = np.frombuffer(rest, [("number", "<i4"), ("E", "<f8", 3)], count)
    assert rest[records.nbytes :] == b"$EndElementData\n"
    assert records["number"].tolist() == list(range(1, count + 1))
    assert relative_error(records["E"], fields[0]) == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pose": None}, "choose one pose"),
        ({"pose": 2}, "row from 0 to 1"),
        ({"quantities": ["magnitud"]}, "mean 'magnitude'"),
        ({"quantities": ["vector", "normal"]}, "one quantity"),
        ({"voxel_mm": 0.1}, "over the limit"),
    ],
)
def test_bad_requests_are_refused(solved, tmp_path, settings, message):
    with pytest.raises(hpcfield.InputError, match=message):
        hpcfield.export(solved[0], **{"pose": 0, "out": tmp_path / "f.nii"} | settings)
