"""Maps of a group's fields in common spaces, and their permutation test."""

import nibabel
import numpy as np
import pandas
import pytest
import xarray
from matplotlib import pyplot
from ordinary import REGIONS, START, enrol, matrix_of, measures, prepare, run, stimulation, write
from scipy.ndimage import gaussian_filter1d
from scipy.stats import linregress, ttest_ind
from volumes import save_warp

import hpcfield
from hpcfield.analysis.map_statistics import ALPHA, Design, PermutationTest, covariate_columns
from hpcfield.anatomy.tissues import GREY_MATTER
from hpcfield.arrays import A_PER_US, MM
from hpcfield.formats.poses import write_poses
from hpcfield.formats.standard_brain import fsaverage_cortex

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

TRUSTING = START.replace("[coil]", "trust = ['warp']\n[coil]")
DOSED = stimulation("hot", "over = 'M1'", "didt_a_per_us = '{didt}'", "midline_deg = '{turn}'")


def smooth_maps(rng, people=20, points=300):
    """Return skewed, smooth maps of which each person lacks a fifth."""
    maps = np.exp(gaussian_filter1d(rng.normal(size=(people, points)), 4, axis=1))
    maps[rng.random(maps.shape) < 0.2] = np.nan
    return maps


@pytest.mark.parametrize("kind", ["outcome", "groups", "confounded"])
def test_random_outcomes_show_an_effect_in_one_of_twenty_data_sets(kind):
    effects = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        maps = smooth_maps(rng, points=100)
        design = Design(rng.normal(size=20), np.empty((20, 0)))
        if kind == "groups":
            design = Design(np.arange(20) % 2.0, design.covariates)
        elif kind == "confounded":
            age = rng.normal(size=(20, 1))
            maps += 0.3 * age
            design = Design(design.tested + age[:, 0], age)
        effects += np.nanmin(PermutationTest.of(maps, design, 199, seed).p) <= ALPHA
    assert 4 <= effects <= 17  # the binomial's central 97 %


def test_a_word_that_all_share_adds_no_covariate():
    assert covariate_columns(["f", "f"], "sex").shape == (2, 0)


def test_t_values_are_those_of_scipy():
    rng = np.random.default_rng(0)
    maps = rng.normal(size=(12, 3))
    outcome = rng.normal(size=12)
    groups = np.arange(12) % 2.0
    none = np.empty((12, 0))
    fit = linregress(outcome, maps[:, 0])
    found = PermutationTest.of(maps, Design(outcome, none), 100, 0)
    assert found.t[0] == pytest.approx(fit.slope / fit.stderr)
    found = PermutationTest.of(maps, Design(groups, none), 100, 0)
    assert found.t == pytest.approx(ttest_ind(maps[1::2], maps[::2]).statistic)


def test_a_planted_effect_is_found_where_it_was_planted():
    rng = np.random.default_rng(1)
    maps = smooth_maps(rng, people=40)
    outcome = rng.normal(size=40)
    maps[:, 100:120] += 0.8 * outcome[:, None]
    maps[:25, 200] = np.nan
    test = PermutationTest.of(maps, Design(outcome, np.empty((40, 0))), 500, 0)
    assert np.flatnonzero(test.p <= ALPHA).tolist() == list(range(100, 120))
    assert np.isnan(test.t[200])


def test_covariates_are_numbers_or_categories():
    assert covariate_columns(["3", "4.5"], "").tolist() == [[3], [4.5]]
    assert covariate_columns(["b", "a", "c"], "").tolist() == [[1, 0], [0, 0], [0, 1]]
    with pytest.raises(hpcfield.InputError, match="age: it mixes numbers with '4O'"):
        covariate_columns(["39", "4O"], "age")
    outcome = np.arange(8.0)
    assert "repeats" in Design(outcome, 2 * outcome[:, None]).obstacle
    assert "at least 5 participants" in Design(outcome[:4], np.empty((4, 0))).obstacle


def warped(folder, small_files, **people):
    prepare(folder, small_files)
    save_warp(folder / "warp.nii.gz", lambda at: 0.9 * at + np.array([1, 8, -6]))
    count = len(people["didt"])
    enrol(
        folder, {"participant_id": [f"s{n}" for n in range(count)], "warp": "warp.nii.gz"} | people
    )
    return folder


def test_voxels_hold_the_field_of_the_recording_where_they_land(small_files, small_head, tmp_path):
    folder = warped(tmp_path, small_files, didt=[1])
    poses = small_head.scalp.place(
        MM * np.array([[-40, 0, 60], [0, 30, 70]]), np.zeros(2), np.full(2, 6 * MM)
    )
    didt = np.array([30, 90])
    write_poses(folder / "two.csv", ["a", "b"], poses, A_PER_US * didt)
    study = (
        TRUSTING + "[maps]\nspaces = 'mni'\n" + REGIONS + stimulation("two", "poses = 'two.csv'")
    )
    run(folder, study)
    files = folder / "results/maps.zarr/participants/s0"
    image = nibabel.load(files / "two_magnitude.nii.gz")
    voxels = np.argwhere(image.get_fdata())[::20]
    points = 0.9 * nibabel.affines.apply_affine(image.affine, voxels) + [1, 8, -6]
    assert np.mean(small_head.tags_at(points * MM) == GREY_MATTER) > 0.999
    subject = hpcfield.Subject.load(folder / "head.msh")
    field = subject.simulate(folder / "coil.ccd", folder / "two.csv", points=points)["E"].to_numpy()
    normals = subject.anatomy.normals_at(points * MM)

    def assert_maps(fields):
        magnitude = np.linalg.norm(fields, axis=2).mean(axis=0)
        normal = np.sum(fields.mean(axis=0) * normals, axis=1)
        for name, expected in (("magnitude", magnitude), ("normal", normal)):
            found = nibabel.load(files / f"two_{name}.nii.gz").get_fdata()[tuple(voxels.T)]
            assert np.quantile(np.abs(found - expected) / magnitude, 0.99) < 2e-3

    assert_maps(field)
    assert run(folder, study + "didt_a_per_us = 50") == {"maps.zarr"}
    assert_maps(50 * field / didt[:, None, None])


@pytest.mark.slow
def test_a_group_with_an_outcome(small_files, tmp_path):
    from nilearn import datasets, plotting

    didt = np.array([40, 45, 50, 55, 60, 65, 70])
    people = {"didt": didt, "turn": -45, "sex": list("fmfmfmf"), "arm": list("aaabbbc")}
    folder = warped(tmp_path, small_files, relief=didt + np.arange(7) % 3, **people)
    maps = "[maps]\npermutations = 200\n"
    with pytest.raises(hpcfield.InputError, match="compares two groups, and there are 3: a, b, c"):
        hpcfield.plan(write(folder, f"{TRUSTING}{maps}group = '{{arm}}'\n{REGIONS}{DOSED}"))
    run(folder, TRUSTING + maps + REGIONS + DOSED)
    tested = f"{TRUSTING}{maps}outcome = '{{relief}}'\ncovariates = ['{{sex}}']\n{REGIONS}{DOSED}"
    assert run(folder, tested) == {"maps.zarr"}
    assert hpcfield.verify(folder / "results").complete

    store = folder / "results/maps.zarr"
    first = nibabel.load(store / "participants/s0/hot_magnitude.nii.gz").get_fdata()
    factors = {"mean": didt.mean() / 40, "std": didt.std(ddof=1) / 40}
    for name, factor in factors.items():
        found = nibabel.load(store / f"group/hot_magnitude_{name}.nii.gz").get_fdata()
        np.testing.assert_allclose(found, factor * first, rtol=1e-4)
    count = nibabel.load(store / "group/hot_magnitude_count.nii.gz").get_fdata()
    np.testing.assert_array_equal(count, 7 * (first > 0))
    t = xarray.open_zarr(store)["fsaverage5"].sel(
        stimulation="hot", quantity="magnitude", statistic="t"
    )
    assert t.min() > 10  # Each map is the same but for the dose, which the outcome follows.

    plotting.plot_stat_map(store / "group/hot_magnitude_logp.nii.gz")
    surface = datasets.load_fsaverage()["pial"].parts["left"]
    plotting.plot_surf_stat_map(surface, store / "group/hot_normal_mean.L.func.gii")
    pyplot.close("all")
    assert "adjusted for 1 covariate," in (folder / "results/report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_shuffled_head_lands_on_the_right_vertices_of_fsaverage(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\thead\ns1\tfsaverage-3\n")
    start = (
        START.replace("coil.ccd", "figure8")
        + "[mesh]\nsize_mm = 3.5\n[maps]\nspaces = 'fsaverage5'\n"
    )
    region = (
        "[[regions]]\nname = 'M1'\ncentre_mm = [-37, -21, 58]\nradius_mm = 12\non = 'surface'\n"
    )
    run(tmp_path, start + region + stimulation("C3", "electrode = 'C3'", "didt_a_per_us = 60"))
    row = measures(tmp_path).loc["s1", "C3", "M1"]
    subject = hpcfield.Subject.load("fsaverage-3", size_mm=3.5)
    solved = subject.simulate("figure8", matrix_of(row), points="cortex")
    own = fsaverage_cortex(3)
    field = 60 * solved["E"].to_numpy()[0]
    inside = np.linalg.norm(own.vertices / MM - [-37, -21, 58], axis=1) <= 12
    magnitudes = np.linalg.norm(field, axis=1)
    expected = np.average(magnitudes[inside], weights=own.areas[inside])
    assert (row["mean_v_per_m"], row["region_cm2"]) == pytest.approx(
        (expected, 1e4 * own.areas[inside].sum()), rel=1e-3
    )
    focal = 1e4 * own.areas[magnitudes >= row["surface_peak_99.9_v_per_m"] / 2].sum()
    assert row["focality_50_cm2"] == pytest.approx(focal, rel=0.01)

    order = pandas.DataFrame(own.on_sphere[own.sides == 0].round(6)).sort_values([0, 1, 2]).index
    template = fsaverage_cortex()
    places = (
        pandas.DataFrame(template.on_sphere[template.sides == 0].round(6))
        .sort_values([0, 1, 2])
        .index
    )
    for name, values in (
        ("magnitude", magnitudes),
        ("normal", np.sum(field * own.normals, axis=1)),
    ):
        path = tmp_path / f"results/maps.zarr/participants/s1/C3_{name}.L.func.gii"
        found = nibabel.load(path).agg_data()[places]
        np.testing.assert_allclose(found, values[order], atol=1e-3 * magnitudes.max())
