import shutil

import pytest
from studies import STUDY, write_study

import hpcfield
from hpcfield.study.study import Study

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rank", "rnak", r"line 9: the key 'basis.rnak' is unknown. Did you mean 'rank'\?"),
        ("[sweep]", "[swep]", r"line 12: .* Did you mean 'sweep'\?"),
        ("= 12", "= 0", "line 9: basis.rank is 0, but it should be greater"),
        ("= 12", "= true", "line 9: basis.rank: a number is needed"),
        ("= 12", "= 1,5", "line 9"),
        ("rank = 12", 'solver = "fme"', "no solver 'fme'"),
        ('poses = "poses.csv"', "", "'sweep.poses' is missing"),
        ('"poses.csv"', '"{participant_id}.csv"', r"sweep.poses: .*s1\.csv: there is no such file"),
        ('[coil]\nfile = "figure8"', "", "needs a coil"),
        ("figure8", "figure-8", r"Did you mean 'figure8'\?"),
        ('participants = "participants.tsv"', 'heads = "m2m_*"', "nothing matches"),
        ("[cohort]", '[cohort]\nheads = "*.msh"', "either participants"),
        ("[coil]", "[conductivities]\nskul = 0.01\n[coil]", "'skul' is neither"),
    ],
)
def test_mistakes_are_explained_before_anything_is_written(
    small_files, tmp_path, old, new, message
):
    study = write_study(tmp_path, small_files, text=STUDY.replace(old, new))
    with pytest.raises(hpcfield.InputError, match=message) as refusal:
        hpcfield.run(study)
    assert "study.toml" in str(refusal.value)
    assert not (tmp_path / "results").exists()


def test_a_pattern_finds_charm_and_headreco_folders(small_files, tmp_path):
    text = STUDY.replace('participants = "participants.tsv"', 'heads = "data/m2m_*"')
    study = write_study(tmp_path / "a [b]", small_files)
    study.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    meshes = {"007": "data/m2m_007/007.msh", "old": "data/old.msh"}
    for name, mesh in meshes.items():
        (study.parent / f"data/m2m_{name}").mkdir(parents=True)
        shutil.copy(small_files / "head.msh", study.parent / mesh)
    found = {name: jobs[0].head.source for name, jobs in Study(study).cohort.items()}
    assert found == {name: str(study.parent / mesh) for name, mesh in meshes.items()}


def study_with_a_target(folder, files, name, cohort=""):
    text = STUDY.partition("[basis]")[0].replace("[cohort]", f"[cohort]\n{cohort}")
    text += f'[[targets]]\nname = "{name}"\nspace = "mni"\ncentre_mm = [-37, -21, 58]\n'
    return write_study(folder, files, text=text)


@pytest.mark.parametrize("name", ["registration", "Registration"])
def test_a_target_cannot_take_the_store_of_a_registration(small_files, tmp_path, name):
    affine = Study(study_with_a_target(tmp_path, small_files, name))
    assert affine.cohort["s1"][0].out.name == f"{name}.zarr"
    deformable = study_with_a_target(tmp_path, small_files, name, 'registration = "deformable"')
    with pytest.raises(hpcfield.InputError, match=f"'{name}' would share .* Rename it"):
        Study(deformable)


def test_the_refusal_of_a_large_cohort_stays_short(small_files, tmp_path):
    names = [f"s{number}" for number in range(40)]
    text = STUDY.replace('"poses.csv"', '"{participant_id}.csv"')
    with pytest.raises(hpcfield.InputError, match=r"The others are s5, .* s14 and 25 more\.$"):
        Study(write_study(tmp_path, small_files, names, text))


def test_the_plan_writes_nothing_and_predicts_the_disk(small_files, tmp_path):
    study = write_study(tmp_path, small_files, ["a", "b"], STUDY.replace("12", "64"))
    plan = hpcfield.plan(study)
    assert not (tmp_path / "results").exists()
    status = hpcfield.run(study)
    for planned, store in zip(plan.stores, status.stores, strict=True):
        size = sum(path.stat().st_size for path in store.path.rglob("*") if path.is_file())
        assert planned.disk_bytes == pytest.approx(size, rel=0.35)
        assert planned.tasks == store.tasks - 2  # besides making and tidying the store


def test_what_cannot_fit_is_refused(small_files, tmp_path):
    study = write_study(tmp_path, small_files)
    with pytest.raises(hpcfield.InputError, match="GB of memory are needed"):
        hpcfield.run(study, cluster={"workers": 10_000})
    (tmp_path / "poses.csv").write_text("x_mm,y_mm,z_mm,angle_deg\n" + "0,0,90,0\n" * 1_500_000)
    (tmp_path / "points.csv").write_text("x_mm,y_mm,z_mm\n" + "0,0,9\n" * 1_500_000)
    with pytest.raises(hpcfield.InputError, match="GB are free"):
        hpcfield.run(study)


def test_one_bad_subject_does_not_stop_the_others(small_files, tmp_path):
    study = write_study(tmp_path, small_files, ["good $(x) 'y'"])
    (tmp_path / "cut.msh").write_bytes((tmp_path / "head.msh").read_bytes()[:-1000])
    (tmp_path / "junk.msh").write_text("junk")
    with (tmp_path / "participants.tsv").open("a") as stream:
        stream.write("cut\tcut.msh\njunk\tjunk.msh\n")
    with pytest.raises(hpcfield.InputError, match="2 of 3 participants failed"):
        hpcfield.run(study)
    stores = hpcfield.status(tmp_path / "results").stores
    assert [store.state for store in stores] == ["failed", "complete", "complete", "failed"]
    assert "$Elements is cut off" in stores[0].problems[0]
    assert "Traceback" in stores[0].log.read_text()
    for name in ("cut.msh", "junk.msh"):
        shutil.copy(tmp_path / "head.msh", tmp_path / name)
    hpcfield.run(study)
    assert hpcfield.status(tmp_path / "results").complete


def test_bad_poses_stop_a_subject_before_its_basis(small_files, tmp_path):
    study = write_study(tmp_path, small_files)
    (tmp_path / "poses.csv").write_text("x_mm,y_mm,z_mm,angle_deg\n0,0,900,0\n")
    with pytest.raises(hpcfield.InputError, match="from the scalp"):
        hpcfield.run(study)
    assert not list(tmp_path.glob("results/s1/*/records/solve*"))
