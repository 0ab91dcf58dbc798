import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import hpcfield
from hpcfield.bases import modes
from hpcfield.formats.points import write_points
from hpcfield.formats.surfaces import read_surface_head


def errors(found, exact):
    found, exact = found["E"].to_numpy(), exact["E"].to_numpy()
    return np.linalg.norm(found - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))


def simulated(files, coil, out, poses="poses.csv"):
    return hpcfield.simulate(
        files / "head.msh", coil=coil, poses=files / poses, points=files / "points.csv", out=out
    )


@given(st.integers(0, 2**32), st.integers(1, 12))
def test_modes_are_the_leading_singular_vectors(seed, rank):
    rng = np.random.default_rng(seed)
    fields = rng.normal(size=(14, 30, 3)).astype(np.float32) * rng.uniform(0.1, 10, (14, 1, 1))
    mixing = modes.mixing_matrix(modes.gram(fields), 12, rank, None, equalise=True)
    found = modes.combine(mixing, fields[:12]).reshape(rank, -1)
    flat = fields[:12].reshape(12, -1)
    exact = np.linalg.svd(flat / np.linalg.norm(flat, axis=1, keepdims=True))[2][:rank]
    np.testing.assert_allclose(found.T @ found, exact.T @ exact, atol=1e-4)


@pytest.mark.parametrize("coil", ["figure8", "circular", "double-cone"])
def test_a_sweep_matches_direct_solves_as_the_stored_error_says(
    small_files, small_basis, tmp_path, coil
):
    swept = hpcfield.sweep(
        small_basis, coil=coil, poses=small_files / "poses.csv", out=tmp_path / "s"
    )
    found = errors(swept, simulated(small_files, coil, tmp_path / "d"))
    stored = xarray.open_zarr(small_basis)["error"].to_numpy()
    assert found.mean() < 0.01
    assert found.max() < stored.max() < 0.05
    assert swept["E"].dims == ("pose", "point", "xyz")
    assert swept["pose"].to_numpy().tolist() == [f"p{i}" for i in range(40)]
    assert swept["valid"].all()


@pytest.mark.filterwarnings("ignore:.*from the scalp")
def test_poses_outside_the_valid_region_are_flagged(small_basis, tmp_path):
    rows = "top,0,0,85,0,4\nunder,0,0,-85,0,4\nfar,0,0,85,0,60\n"
    (tmp_path / "p.csv").write_text("name,x_mm,y_mm,z_mm,angle_deg,distance_mm\n" + rows)
    with pytest.warns(hpcfield.ResultWarning, match=r"line 3 \('under'\).*2 of 3"):
        swept = hpcfield.sweep(
            small_basis, coil="figure8", poses=tmp_path / "p.csv", out=tmp_path / "s"
        )
    assert swept["valid"].to_numpy().tolist() == [True, False, False]


def test_a_region_or_a_list_selects_among_the_points(small_files, small_basis, tmp_path):
    def sweep(name, **selection):
        poses = small_files / "poses.csv"
        return hpcfield.sweep(
            small_basis, coil="figure8", poses=poses, out=tmp_path / name, **selection
        )

    whole = sweep("whole").load()
    points = whole["point_mm"].to_numpy()
    near = np.flatnonzero(np.linalg.norm(points - [-30, 0, 60], axis=1) <= 15)
    write_points(tmp_path / "some.csv", points[[900, 3, 77]] / 1000)
    for rows, part in [
        (near, sweep("sphere", target_mm=(-30, 0, 60), roi_radius_mm=15)),
        ([900, 3, 77], sweep("list", points=tmp_path / "some.csv")),
    ]:
        np.testing.assert_allclose(part["E"], whole["E"][:, rows], atol=1e-5)
    with pytest.raises(hpcfield.InputError, match=r"the nearest is \d+\.\d mm away"):
        sweep("empty", target_mm=(0, 0, 0))
    write_points(tmp_path / "other.csv", np.array([[0.01, 0.02, 0.03]]))
    with pytest.raises(hpcfield.InputError, match="point 1: it is"):
        sweep("other", points=tmp_path / "other.csv")


def test_the_tolerance_chooses_the_rank(small_files, tmp_path):
    def basis(**settings):
        head, points = small_files / "head.msh", small_files / "points.csv"
        return hpcfield.basis(head, points=points, out=tmp_path / "b", **settings)

    found = basis(tolerance=0.2, rank=96)
    assert 20 < found.sizes["mode"] < 90
    assert 0.15 < found["error"].mean() <= 0.2
    with pytest.warns(hpcfield.ResultWarning) as said:
        assert basis(tolerance=0.001, rank=8).sizes["mode"] == 8
    assert "not the tolerance of 0.10%" in str(said[-1].message)


def test_white_noise_trains_a_basis_with_one_solve_per_mode(small_files, tmp_path):
    with pytest.warns(hpcfield.ResultWarning, match="Raise the rank"):
        found = hpcfield.basis(
            small_files / "head.msh",
            points=small_files / "points.csv",
            training="noise",
            rank=100,
            out=tmp_path / "b",
        )
    assert found["mixing"].shape == (100, 100)
    assert found["error"].mean() < 0.5


def test_few_points_and_points_outside_the_head(small_files, tmp_path):
    (tmp_path / "few.csv").write_text("x_mm,y_mm,z_mm\n-30,0,60\n0,0,200\n0,20,60\n")
    with pytest.warns(hpcfield.ResultWarning, match="1 of 3 points are outside"):
        found = hpcfield.basis(
            small_files / "head.msh", points=tmp_path / "few.csv", rank=12, out=tmp_path / "b"
        )
    assert found.sizes["mode"] == 6
    assert found["error"].mean() < 0.005
    swept = hpcfield.sweep(
        tmp_path / "b", coil="figure8", poses=small_files / "poses.csv", out=tmp_path / "s"
    )
    assert np.isnan(swept["E"]).all(("pose", "xyz")).to_numpy().tolist() == [False, True, False]


def test_the_dipole_basis_matches_direct_solves(small_files, tmp_path):
    found = hpcfield.basis(
        small_files / "head.msh",
        points=small_files / "points.csv",
        method="msp",
        dipoles=1500,
        rank=200,
        out=tmp_path / "b",
    )
    assert found["mixtures"].shape == (608, 500, 3)
    poses = small_files / "poses.csv"
    swept = hpcfield.sweep(tmp_path / "b", coil="figure8", poses=poses, out=tmp_path / "s")
    assert errors(swept, simulated(small_files, "figure8", tmp_path / "d")).mean() < 0.03


@pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")
@pytest.mark.parametrize("method", ["modes", "msp"])
def test_both_methods_run_on_bem_and_a_head_of_surfaces(shared, tmp_path, method):
    shells = {"scalp": (0.33, 0), "outer_skull": (0.01, 0.33), "inner_skull": (0.33, 0.01)}
    (tmp_path / "head.toml").write_text(
        "".join(
            f'[[surfaces]]\nfile = "{shared}/data/surfaces/{name}.stl"\n'
            f"inside = {inside}\noutside = {outside}\n"
            for name, (inside, outside) in shells.items()
        )
    )
    head = read_surface_head(tmp_path / "head.toml")
    write_points(tmp_path / "points.csv", head.default_points(5000)[:3])
    given = {
        "head": tmp_path / "head.toml",
        "points": tmp_path / "points.csv",
        "out": tmp_path / "b",
    }
    with pytest.raises(hpcfield.InputError, match="needs a tetrahedral mesh"):
        hpcfield.basis(**given)
    more = {"dipoles": 900, "rank": 80} if method == "msp" else {"rank": 9}
    found = hpcfield.basis(**given, method=method, solver="bem", **more)
    assert np.median(found["error"]) < 0.05
