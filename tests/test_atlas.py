"""The best pose for every parcel, for one head and for a group."""

import json

import numpy as np
import pandas
import pytest
import xarray
from cortex_maps import NAMES, SITES_MM, image_of, in_voxels, parcel_at, save_atlas
from vertex_files import save_annot

import hpcfield
from hpcfield.anatomy.coordinates import on_sphere
from hpcfield.arrays import MM
from hpcfield.formats.atlases import numbered_parcels
from hpcfield.formats.vertex_maps.patches import read_surface_file
from hpcfield.targeting.atlas import scalp_grid
from hpcfield.targeting.atlas_results import common_pose, window
from hpcfield.targeting.common_placement import Rule
from hpcfield.targeting.group import ROUND_HEAD
from hpcfield.targeting.space import circle

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")
COARSE = {"step_mm": 6, "step_deg": 15}


@pytest.fixture(scope="module")
def subject(small_files):
    return hpcfield.Subject.load(small_files / "head.msh", estimate_error=False)


@pytest.fixture(scope="module")
def parcels(tmp_path_factory):
    return save_atlas(tmp_path_factory.mktemp("atlas"))


@pytest.fixture(scope="module")
def best(subject, small_basis, parcels):
    return subject.atlas("figure8", basis=small_basis, parcels=parcels, **COARSE)


def test_each_value_is_that_of_a_solve_and_near_that_of_a_search(
    subject, small_basis, parcels, best
):
    assert list(best["name"]) == NAMES
    points = xarray.open_zarr(small_basis)["point_mm"].to_numpy()
    fields = subject.simulate("figure8", best, points=points)["E"].to_numpy()
    for row, parcel in best.iterrows():
        inside = fields[row, parcel_at(in_voxels(points)) == 10 * (row + 1)]
        assert parcel.value_v_per_m == pytest.approx(np.linalg.norm(inside.mean(axis=0)), rel=0.01)
        assert parcel.mean_v_per_m == pytest.approx(np.linalg.norm(inside, axis=1).mean(), rel=0.01)
        searched = subject.optimize(
            "figure8",
            mask=parcels,
            labels=parcel["name"],
            basis=small_basis,
            step_mm=4,
            step_deg=10,
        )
        assert 0.99 < parcel.value_v_per_m / searched.value < 1.002
    np.testing.assert_allclose(best.dose_a_per_us * best.value_v_per_m, 100)
    assert (best.midline_deg.abs() <= 90).all()
    assert not best.on_edge.any()


def test_a_parcel_with_few_points_is_called_rough(subject, small_basis):
    points = in_voxels(xarray.open_zarr(small_basis)["point_mm"].to_numpy())
    distances = np.linalg.norm(points - SITES_MM[0], axis=1)
    radius = np.sort(distances)[60]

    def ball_and_half(positions):
        in_ball = np.linalg.norm(positions - SITES_MM[0], axis=-1) < radius
        return np.where(in_ball, 1, 2 * (positions[..., 0] > 0))

    with pytest.warns(hpcfield.ResultWarning, match="fewer than 100 points .* the parcel 1, so"):
        subject.atlas("figure8", basis=small_basis, parcels=image_of(ball_and_half), **COARSE)


def test_the_command_gives_the_same_as_a_poses_table(cli, small_basis, parcels, best, tmp_path):
    words = ["atlas", small_basis, "--coil=figure8", "--parcels", parcels, "--step-mm=6"]
    words += ["--step-deg=15", "--out", tmp_path / "atlas.zarr", "--json"]
    code, out, _ = cli(*words)
    assert code == 0
    assert [each["name"] for each in json.loads(out)["parcels"]] == NAMES
    table = pandas.read_csv(tmp_path / "atlas.zarr/best.csv")
    assert table["name"][1] == "'=frontal"
    np.testing.assert_allclose(table.value_v_per_m, best.value_v_per_m, rtol=1e-5)
    store = xarray.open_zarr(tmp_path / "atlas.zarr")
    gains = best.value_v_per_m / store["value"].max("position").to_numpy()
    assert gains.between(0.996, 1.02).all()
    assert gains.max() > 1.001
    swept = hpcfield.sweep(
        small_basis, coil="figure8", poses=tmp_path / "atlas.zarr/best.csv", out=tmp_path / "e.zarr"
    )
    assert list(swept["pose"].to_numpy()) == NAMES
    assert swept.attrs["warnings"] == []

    mapped = (tmp_path / "atlas.zarr/records/map-0.json").read_text()
    assert cli(*words, "--wanted-v-per-m=50")[0] == 0
    assert (tmp_path / "atlas.zarr/records/map-0.json").read_text() == mapped
    halved = pandas.read_csv(tmp_path / "atlas.zarr/best.csv")
    np.testing.assert_allclose(halved.dose_a_per_us, table.dose_a_per_us / 2, rtol=1e-5)
    assert hpcfield.verify(tmp_path / "atlas.zarr").complete


def test_the_handle_is_limited_from_the_midline(subject, small_basis, parcels):
    found = subject.atlas(
        "figure8", basis=small_basis, parcels=parcels, step_mm=20, handle_deg=(100, 120)
    )
    assert found.midline_deg.between(100, 120).all()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda at: parcel_at(at) / 7, "nearest neighbour"),
        (lambda at: -parcel_at(at), "no atlas"),
        (lambda at: np.abs(at).sum(axis=-1) < 5, "none of its parcels holds grey matter"),
        (lambda at: np.arange(at[..., 0].size).reshape(at.shape[:3]) % 3000, "over the limit"),
    ],
)
def test_a_volume_that_is_no_atlas_is_refused(subject, small_basis, function, message):
    with pytest.raises(hpcfield.InputError, match=message):
        subject.atlas("figure8", basis=small_basis, parcels=image_of(function))


def test_a_parcel_outside_grey_matter_is_left_out_with_a_warning(subject, small_basis):
    image = image_of(lambda at: parcel_at(at) + 7 * (np.abs(at).sum(axis=-1) < 5))
    with pytest.warns(hpcfield.ResultWarning, match="lies in the parcel 7. Those are left out"):
        found = subject.atlas("figure8", basis=small_basis, parcels=image, step_mm=20, step_deg=90)
    assert list(found["name"]) == ["10", "20", "30", "40"]


def test_the_hemispheres_of_a_surface_atlas_keep_their_parcels_apart(tmp_path):
    labels = np.arange(642) % 4
    left = save_annot(tmp_path / "lh.a.annot", labels, ["unknown", "M1", "Medial_wall", "Broca"])
    right = save_annot(tmp_path / "rh.a.annot", labels, ["unknown", "M1", "Medial_wall", "other"])
    file, names = numbered_parcels(read_surface_file([left, right], "fsaverage"))
    assert names == ["lh.M1", "Broca", "rh.M1", "other"]
    assert [each.values[:4].tolist() for each in file.maps] == [[0, 1, 0, 2], [0, 3, 0, 4]]


def test_the_grid_covers_the_upper_head_as_densely_as_a_square_one():
    sites = ROUND_HEAD * on_sphere(scalp_grid(3 * MM))
    assert len(sites) * (3 * MM) ** 2 == pytest.approx(2 * np.pi * ROUND_HEAD**2, rel=1e-3)
    tried = ROUND_HEAD * on_sphere(np.random.default_rng(0).uniform(0.03, 0.97, (300, 2)))
    assert np.linalg.norm(tried[:, None] - sites, axis=2).min(axis=1).max() < 0.8 * 3 * MM


def test_the_window_lies_round_the_median_and_ignores_a_stray_subject():
    grid = scalp_grid(3 * MM)
    own = np.array([[0.5, 0.3], [0.51, 0.3], [0.5, 0.31], [0.49, 0.3], [0.2, 0.9]])
    assert np.abs(grid[window(grid, own, 50)[0]] - [0.5, 0.3]).max() < 0.015


@pytest.mark.parametrize("objective", ["mean", "worst"])
def test_the_common_pose_and_its_losses_are_those_of_a_plain_search(objective):
    rng = np.random.default_rng(0)
    angles = circle(np.pi / 2)
    values = rng.uniform(0.5, 1, (5, 30, 4))
    values[:, :, 0] = np.nan
    values[2, :3] = np.nan
    sites = rng.random((30, 2))
    rule = Rule(objective, 0.25, relative=False, resamples=0, seed=0)
    found = common_pose("p", values, np.full(5, 2.0), sites, np.zeros(30, bool), angles, rule)
    combined = np.mean if objective == "mean" else np.min
    flat = values.reshape(5, -1)
    flat[:, np.isnan(flat).any(axis=0)] = 0
    best = combined(flat, axis=0).argmax()
    assert (found.nasion_inion, found.midline_deg) == (sites[best // 4, 0], 90 * (best % 4) - 180)
    assert found.worst_loss == pytest.approx(1 - flat[:, best].min() / 2)
    left_out = [flat[row, combined(np.delete(flat, row, 0), axis=0).argmax()] for row in range(5)]
    assert found.new_subject_loss == pytest.approx(1 - np.mean(left_out) / 2)
