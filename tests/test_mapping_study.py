"""A study with an atlas, a network target, a motor map and a group."""

import numpy as np
import pandas
import pytest
from cortex_maps import NAMES, SITES_MM, mapping_poses, save_atlas, session_table, true_meps
from studies import write_study

import hpcfield
from hpcfield.study.study_file import StudyFile

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

START = """
[cohort]
participants = "participants.tsv"
[coil]
file = "figure8"
[basis]
rank = 64
points = "cortex"
"""
MAPPING = """
[atlas]
parcels = "parcels.nii.gz"
step_mm = 8
step_deg = 30
[motor_map]
poses = "{participant_id}_*.csv"
resamples = 20
[group]
step_mm = 6
step_deg = 30
resamples = 20
"""
NETWORK = """
[search]
step_mm = 5
step_deg = 30
search_radius_mm = 10
[[targets]]
name = "network"
mask = "parcels.nii.gz"
labels = ["motor"]
objective = "network"
[uncertainty]
samples = 100
lift_mm = 1
"""


@pytest.mark.slow
def test_the_stages_reach_their_tables_and_the_report(small_files, tmp_path):
    study = write_study(tmp_path, small_files, text=START + MAPPING)
    (tmp_path / "participants.tsv").write_text(
        "participant_id\thead\ns1\thead.msh\ns2\tphantom-2\n"
    )
    save_atlas(tmp_path)
    rng = np.random.default_rng(0)
    for name, head in (("s1", tmp_path / "head.msh"), ("s2", "phantom-2")):
        subject = hpcfield.Subject.load(head, estimate_error=False)
        poses = mapping_poses(subject, SITES_MM[0], 100, rng)
        field = subject.simulate("figure8", poses, points=SITES_MM[0])["E"][:, 0]
        sizes = np.linalg.norm(field, axis=1)
        meps = true_meps(sizes, np.median(sizes)) * rng.lognormal(0, 0.3, 100)
        table = session_table(poses, meps if name == "s1" else rng.permutation(meps))
        table.to_csv(tmp_path / f"{name}_session.csv", index=False)
    assert hpcfield.plan(study).seconds > 10
    assert hpcfield.run(study).complete
    results = tmp_path / "results"
    assert not (results / "group.zarr").exists()

    own = pandas.read_csv(results / "atlas.csv")
    common = pandas.read_csv(results / "group_atlas.csv").set_index("name")
    assert len(own) == 2 * len(common) == 2 * len(NAMES)
    assert common.mean_loss.between(0, 0.1).all()
    assert (common.new_subject_loss >= common.mean_loss - 3e-3).all()
    # The table must give its value on each head through the public scalp coordinates.
    site = common.loc[["motor"], ["nasion_inion", "left_right", "midline_deg"]]
    values = []
    for name in ("s1", "s2"):
        swept = hpcfield.sweep(
            results / name / "basis.zarr", coil="figure8", poses=site.reset_index(drop=True),
            mask=tmp_path / "parcels.nii.gz", labels="motor", out=tmp_path / f"{name}.zarr",
        )  # fmt: skip
        values.append(np.linalg.norm(swept["weight"].to_numpy() @ swept["E"].to_numpy()[0]))
    assert common.mean_value_v_per_m["motor"] == pytest.approx(np.mean(values), rel=2e-3)
    optima = own.query("name == 'motor'").value_v_per_m
    assert common.mean_loss["motor"] == pytest.approx(1 - np.mean(values / optima), abs=2e-3)

    maps = pandas.read_csv(results / "motor_maps.csv")
    assert np.linalg.norm(maps.loc[0, ["x_mm", "y_mm", "z_mm"]] - SITES_MM[0]) < 10
    assert np.isnan(maps.x_mm[1])
    page = (results / "report.html").read_text()
    for text in ("Best common placement for each parcel", "none (p = ", "Numssen et al. 2021"):
        assert text in page
    assert hpcfield.plan(study).tasks == 0

    study.write_text(START + MAPPING + NETWORK)
    assert hpcfield.run(study).complete
    summary = pandas.read_csv(results / "summary.csv")
    np.testing.assert_allclose(summary.score, summary.share_motor, atol=0.02)
    np.testing.assert_allclose(summary.value_v_per_m * summary.didt_a_per_us, 100, rtol=1e-5)
    assert (summary.placement_mean_score < summary.score + 0.02).all()
    assert (summary.group_score > 0.1).all()
    assert "Most selective dose" in (results / "report.html").read_text()
    assert hpcfield.verify(results).complete


def test_a_target_may_be_called_as_a_stage_that_the_study_lacks(tmp_path):
    document = {
        "cohort": {"heads": "*.msh"},
        "coil": {"file": "figure8"},
        "targets": [{"name": "atlas", "centre_mm": [0, 0, 60]}],
    }
    assert StudyFile.model_validate(document).targets[0].name == "atlas"
    with pytest.raises(ValueError, match="share a store's name"):
        StudyFile.model_validate(document | {"atlas": {"parcels": "a.nii"}})
