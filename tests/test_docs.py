"""The manual's examples and the workflows work as they are written."""

import re
import shutil
import tomllib
from pathlib import Path

import matplotlib
import numpy as np
import pandas
import pytest
import xarray
from studies import write_study

import hpcfield
from hpcfield.formats.points import read_points
from hpcfield.formats.poses import read_poses
from hpcfield.options.heads import Meshing
from hpcfield.study.study_file import StudyFile

ROOT = Path(__file__).parents[1]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_python_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for code in examples("python.md", "python")[-1:] + examples("stores.md", "python"):
        exec(code, {"__name__": "__main__"})
    first, second = capsys.readouterr().out.splitlines()
    assert first.endswith("(1, 200000, 3)")
    # The printed values must be those of a solve of the stored pose, made apart from the stores.
    subject, search = hpcfield.Subject.load("phantom-1"), xarray.open_zarr("m1.zarr")
    in_target = subject.simulate("figure8", "m1.zarr/best.csv", points=search["point_mm"])["E"][0]
    value = np.linalg.norm(search["weight"].to_numpy() @ in_target.to_numpy())
    assert 0.5 < value == pytest.approx(float(first.split()[0]), rel=2e-3)
    mean = subject.simulate("figure8", "m1.zarr/best.csv")["E"].sel(xyz="y").mean().item()
    assert 1e-4 < abs(mean) == pytest.approx(abs(float(second)), rel=1e-2)


@pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")
def test_the_notebook_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(matplotlib.rcParams, "backend", "agg")
    names = {}
    for code in examples("python.md", "python")[:-1]:
        exec(code, names)
    at_best = names["at_best"]["E"].to_numpy()
    assert np.linalg.norm(at_best) == pytest.approx(names["best"].value, rel=0.25)
    assert (tmp_path / "field.png").stat().st_size > 20_000


def test_the_real_time_example_runs(small_basis, monkeypatch, capsys):
    monkeypatch.chdir(small_basis.parent)
    exec(*examples("lab.md", "python"), {})
    assert capsys.readouterr().out == "(3000, 3) True\n"


def test_the_example_tables_are_read(small_head, tmp_path):
    paths = []
    for index, text in enumerate(examples("coordinates.md", "csv") + examples("inputs.md", "csv")):
        paths.append(tmp_path / f"{index}.csv")
        paths[-1].write_text(text)
    assert [read_poses(path).on(small_head.scalp).names for path in paths[:2]] == [
        ["vertex"],
        ["left M1"],
    ]
    assert hpcfield.convert_poses(paths[2], head="phantom-1", out=tmp_path / "out.csv") == 2
    assert read_points(paths[3]).shape == (1, 3)
    assert Meshing.checked(**tomllib.loads(*examples("inputs.md", "toml"))["mesh"]).tissues[6] == 0


@pytest.mark.parametrize("path", sorted(ROOT.glob("workflows/*.toml")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_every_workflow_runs(small_files, tmp_path, path, recwarn):
    study = write_study(tmp_path, small_files, text=path.read_text())
    columns = {"rmt": 48, "hair_mm": 2, "improvement": 0.4, "age": 51, "sex": "f"}
    people = pandas.read_csv(tmp_path / "participants.tsv", sep="\t").assign(**columns)
    people.to_csv(tmp_path / "participants.tsv", sep="\t", index=False)
    (tmp_path / "navigator").mkdir()
    shutil.copy(tmp_path / "poses.csv", tmp_path / "navigator/s1_day1.csv")
    planned, status = hpcfield.plan(study), hpcfield.run(study)
    assert status.complete
    assert not [str(each.message) for each in recwarn if "--trust" in str(each.message)]
    results = [store.path for store in planned.stores if store.kind != "registration"]
    assert results == [store.path for store in status.stores]
    assert all(store.path.is_dir() for store in planned.stores)
    tables = tomllib.loads(path.read_text())
    has_report = "targets" in tables or "stimulations" in tables
    assert bool(status.report and status.report.is_file()) == has_report
    if "stimulations" in tables:
        measures = pandas.read_csv(tmp_path / "results/measures.csv")
        regions = tables.get("regions", []) + tables.get("targets", [])
        assert len(measures) == len(regions) * len(tables["stimulations"])
        assert (measures["mean_v_per_m"] > 0).all()


def test_the_example_of_stimulations_is_a_valid_study():
    (text,) = examples("stimulations.md", "toml")
    document = tomllib.loads(text.replace("{rmt}", "50"))
    assert StudyFile.of_document(ROOT, document).stimulations[1].dose.here == "DLPFC"


@pytest.mark.parametrize("page", ["atlases-and-networks.md", "motor-maps.md"])
def test_the_examples_of_mapping_are_valid_studies(page):
    start = '[cohort]\nheads = "m2m_*"\n[coil]\nfile = "figure8"\n'
    for text in examples(page, "toml"):
        assert StudyFile.of_document(ROOT, tomllib.loads(start + text)).has_search


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                anchors = [
                    re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
                ]
                assert anchor in anchors, f"{page.name}: {target}#{anchor}"
