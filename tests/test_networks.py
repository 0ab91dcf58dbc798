"""Scores of the hot spot, and targets from maps."""

import json

import numpy as np
import pytest
import xarray
from cortex_maps import NAMES, SITES_MM, image_of, in_voxels, parcel_at, save_atlas
from hypothesis import given
from hypothesis import strategies as st

import hpcfield
from hpcfield.analysis.hot_spot import SIZES, CortexValues, HotSpotScore, describe_hot_spot
from hpcfield.anatomy.parcels import Parcels, largest_cluster
from hpcfield.arrays import MM

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")
COARSE = {"step_mm": 4, "step_deg": 30}
M1 = SITES_MM[0]


@pytest.fixture(scope="module")
def subject(small_files):
    return hpcfield.Subject.load(small_files / "head.msh", estimate_error=False)


@pytest.fixture(scope="module")
def points(small_basis):
    return xarray.open_zarr(small_basis)["point_mm"].to_numpy()


def magnitudes_at(subject, best, points):
    field = subject.simulate("figure8", best.matrix_mm, points=points)["E"].to_numpy()[0]
    return np.linalg.norm(field, axis=1)


def plain_score(magnitudes, values, *, by_field=False):
    """The mean over the ten hot spots, for points that count the same."""
    order = np.argsort(-magnitudes)
    tops = [order[: round(size * len(order))] for size in SIZES]
    return np.mean([np.average(values[top], weights=magnitudes[top] ** by_field) for top in tops])


def signed(at):
    """Negative in front of M1, and positive behind it."""
    return -np.tanh((at[..., 1] - M1[1]) / 10)


@given(st.integers(0, 10**6), st.sampled_from(["network", "map"]))
def test_scores_by_bins_equal_those_by_sorting(seed, kind):
    rng = np.random.default_rng(seed)
    fields = rng.normal(size=(2, 3, 20_000)).astype(np.float32)
    values = rng.random(20_000)
    mixing = rng.normal(size=(1, 2)).astype(np.float32)
    score = HotSpotScore(kind, fields, np.full(20_000, 1 / 20_000), values)
    magnitudes = np.linalg.norm(np.tensordot(mixing[0], fields, 1), axis=0)
    expected = plain_score(magnitudes, values, by_field=kind == "map")
    assert score(mixing, np.ones(1))[0] == pytest.approx(expected, abs=3e-3)
    assert score.hot_spots(mixing)[0][0, -1] == pytest.approx(np.quantile(magnitudes, 0.99), 5e-3)


def test_the_most_selective_dose_is_the_highest_that_stays_in_the_network():
    magnitudes = np.linspace(2, 0, 100_001)[:-1]
    labels = np.where(np.arange(100_000) < 250, 0, 1)
    networks = Parcels(["wanted", "other", "far"], labels)
    cortex = CortexValues(np.full(100_000, 1e-5), 1.0 - labels, networks)
    found = describe_hot_spot("network", magnitudes, cortex, 100, 200e6)
    share = np.minimum(1, 0.0025 / SIZES).mean()
    assert found.shares == pytest.approx({"other": 1 - share, "wanted": share, "far": 0})
    assert found.selective.share_of_cortex == pytest.approx(0.0025)
    assert found.selective.dose.didt_a_per_us == pytest.approx(100 / magnitudes[249])
    assert found.for_field(50).selective.dose.percent_of_output == pytest.approx(12.5, rel=0.01)


def test_the_share_in_a_network_less_that_in_a_region_to_avoid(
    subject, small_basis, points, tmp_path
):
    behind = M1 + np.array([0, -14, 0])
    best = subject.optimize(
        "figure8",
        mask=save_atlas(tmp_path),
        labels="motor",
        objective="network",
        avoid=[{"centre_mm": behind, "radius_mm": 14, "weight": 2}],
        basis=small_basis,
        **COARSE,
    )
    magnitudes = magnitudes_at(subject, best, points)
    inside = parcel_at(in_voxels(points)) == 10
    avoided = np.linalg.norm(points - behind, axis=1) <= 14
    assert (
        0.15
        < best.value
        == pytest.approx(plain_score(magnitudes, inside - 2.0 * avoided), abs=0.03)
    )
    assert best.offset_mm[1] > 2
    assert set(best.network_shares) == set(NAMES)
    assert best.network_shares["motor"] == pytest.approx(plain_score(magnitudes, inside), abs=0.03)
    assert best.didt_a_per_us == pytest.approx(100 / magnitudes[inside].mean(), rel=0.01)
    assert (best.selective_didt_a_per_us * magnitudes >= 100).mean() < 0.011


def test_the_sign_of_a_map_decides_the_side(subject, small_basis, points):
    for sign, factor in (("negative", -1), ("positive", 1)):
        best = subject.optimize(
            "figure8",
            target_mm=M1,
            roi_radius_mm=15,
            map={"file": image_of(signed), "sign": sign},
            basis=small_basis,
            **COARSE,
        )
        assert best.objective == "map"
        assert -factor * best.offset_mm[1] > 10
        values = factor * signed(in_voxels(points))
        expected = plain_score(magnitudes_at(subject, best, points), values, by_field=True)
        assert 0.5 < best.value == pytest.approx(expected, abs=0.02)


def test_focality_is_the_targets_share_of_the_peak(subject, small_basis, points):
    keys = {"target_mm": M1, "roi_radius_mm": 12, "basis": small_basis, **COARSE}
    ratios = {}
    for objective in ("mean-magnitude", "focality"):
        best = subject.optimize("figure8", objective=objective, **keys)
        magnitudes = magnitudes_at(subject, best, points)
        inside = np.linalg.norm(points - M1, axis=1) <= 12
        ratios[objective] = magnitudes[inside].mean() / np.sort(magnitudes)[-3]
    assert best.value == pytest.approx(ratios["focality"], rel=0.01)
    assert ratios["focality"] > ratios["mean-magnitude"]


def test_the_largest_cluster_wins_over_the_highest_peak():
    points = MM * np.indices((40, 40, 3)).reshape(3, -1).T.astype(float)
    broad = np.exp(-np.sum((points[:, :2] / MM - [10, 12]) ** 2, axis=1) / 100)
    sharp = 3 * np.exp(-np.sum((points[:, :2] / MM - [32, 30]) ** 2, axis=1) / 4)
    centre = largest_cluster(points, np.ones(len(points)), broad + sharp, 0.1)
    np.testing.assert_allclose(centre / MM, [10, 12, 1], atol=0.2)


def test_the_command_aims_at_a_cluster_and_reports_the_networks(cli, small_basis, points, tmp_path):
    wanted = points[np.linalg.norm(points - M1, axis=1).argmin()]

    def connectivity(at):
        return 0.05 - np.exp(-np.sum((at - wanted) ** 2, axis=-1) / 200)

    image_of(connectivity).to_filename(tmp_path / "map.nii")
    words = ["optimize", small_basis, "--coil=figure8", "--target=-30,0,55", "--roi-radius-mm=40"]
    words += ["--largest-cluster", f"{tmp_path / 'map.nii'}:negative,30,10", "--step-mm=4"]
    words += ["--step-deg=30", "--networks", save_atlas(tmp_path)]
    code, out, _ = cli(*words, "--out", tmp_path / "a.zarr", "--json")
    assert code == 0
    found = json.loads(out)
    assert found["objective"] == "magnitude"
    assert np.linalg.norm(found["target"]["centre_mm"] - wanted) < 4
    assert found["hot_spot"]["shares"]["motor"] > 0.15
    assert cli(*words, "--largest-cluster=map.nii", "--out", tmp_path / "b.zarr")[0] == 2
    words += ["--map", tmp_path / "map.nii", "--sign=negative"]
    code, out, _ = cli(*words, "--out", tmp_path / "b.zarr")
    assert code == 0
    assert all(text in out for text in ("a score of", "lies in: motor", "most selective dose"))
    assert hpcfield.verify(tmp_path / "b.zarr").complete


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"map": image_of(signed)}, "map.sign' is missing"),
        ({"objective": "map"}, "takes a map"),
        ({"map": {"file": image_of(lambda at: 0 * at[..., 0]), "sign": "positive"}}, "are zero"),
        ({"objective": "focality", "avoid": [{"centre_mm": M1}]}, "no region to avoid"),
        ({"objective": "network", "basis": None}, "Compute a basis"),
        (
            {"largest_cluster": {"file": image_of(parcel_at), "sign": "negative"}},
            "no value of the wanted sign",
        ),
    ],
)
def test_bad_requests_are_refused(subject, small_basis, keys, message):
    with pytest.raises(hpcfield.InputError, match=message):
        subject.optimize("figure8", target_mm=M1, roi_radius_mm=15, **{"basis": small_basis} | keys)


def test_schaefers_parcels_join_into_their_networks():
    names = ["7Networks_LH_Default_PFC_1", "7Networks_RH_Default_Temp_2", "lh.insula", "rh.insula"]
    networks = Parcels(names, np.array([3, -1, 1, 0, 2])).networks()
    assert networks.names == ["Default", "insula"]
    assert networks.labels.tolist() == [1, -1, 0, 0, 1]
