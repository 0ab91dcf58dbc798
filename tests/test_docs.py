"""The manual's examples and the workflows work as they are written."""

import re
import shutil
import subprocess
import sys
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


@pytest.mark.slow
@pytest.mark.filterwarnings("error::hpcfield.ResultWarning")
def test_the_notebook_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(matplotlib.rcParams, "backend", "agg")
    names = {}
    for code in examples("python.md", "python")[:-1]:
        exec(code, names)
    best, at_best = names["best"], names["at_best"]
    nearest = np.linalg.norm(at_best["point_mm"] - best.target_mm, axis=1).argmin()
    assert np.linalg.norm(at_best["E"][0, nearest]) == pytest.approx(best.value, rel=0.25)
    people = names["people"]
    assert (people["percent_of_output"] / people["rmt"]).between(0.9, 1.5).all()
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
        measures = pandas.read_csv(tmp_path / tables["out"] / "measures.csv")
        regions = tables.get("regions", []) + tables.get("targets", [])
        assert len(measures) == len(regions) * len(tables["stimulations"])
        assert (measures["mean_v_per_m"] > 0).all()


def test_no_workflow_replaces_the_results_of_another():
    folders = [tomllib.loads(path.read_text())["out"] for path in ROOT.glob("workflows/*.toml")]
    assert len(set(folders)) == len(folders) > 1


@pytest.mark.parametrize("page", ["own-data.md", "stimulations.md", "dosing.md"])
def test_the_whole_studies_of_the_manual_are_valid(page):
    (text,) = examples(page, "toml")
    assert StudyFile.of_document(ROOT, tomllib.loads(text.replace("{rmt}", "50"))).has_report


def test_the_dosing_page_holds_all_that_its_study_needs(tmp_path):
    (tmp_path / "participants.csv").write_text(*examples("dosing.md", "csv"))
    (tmp_path / "study.toml").write_text(*examples("dosing.md", "toml"))
    stores = hpcfield.plan(tmp_path / "study.toml").stores
    dosed = [store.path.parent.name for store in stores if store.path.stem == "stimulations"]
    assert dosed == ["sub-01", "sub-02"]


@pytest.mark.parametrize(
    ("page", "rest"),
    [
        ("atlases-and-networks.md", ""),
        ("motor-maps.md", ""),
        ("recordings.md", ""),
        ("regions.md", ""),
        ("maps.md", '[[stimulations]]\nname = "F3"\nelectrode = "F3"\n'),
        ("group.md", '[[targets]]\nname = "any"\ncentre_mm = [-35, -15, 55]\n'),
    ],
)
def test_the_parts_of_studies_in_the_manual_are_valid(page, rest):
    start = '[cohort]\nheads = "m2m_*"\n[coil]\nfile = "figure8"\n'
    parts = examples(page, "toml")
    assert parts
    for text in parts:
        filled = re.sub(r"\{(improvement|age|sex)\}", "1", text)
        assert StudyFile.of_document(ROOT, tomllib.loads(start + rest + filled)).has_report


def test_links_between_pages_lead_somewhere_in_the_repository():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                anchors = [
                    re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
                ]
                assert anchor in anchors, f"{page.name}: {target}#{anchor}"


def test_pages_that_the_code_names_exist():
    sources = [*ROOT.glob("hpcfield/**/*.py"), ROOT / "CITATION.cff", ROOT / "Makefile"]
    pages = {name for file in sources for name in re.findall(r"docs/[\w-]+\.md", file.read_text())}
    assert pages
    assert not [name for name in pages if not (ROOT / name).is_file()]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The manual as `make docs` builds it. Any warning fails the build."""
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return folder


@pytest.mark.slow
def test_the_reference_has_the_public_names_the_released_flags_and_the_workflows_keys(site):
    python = (site / "api.html").read_text()
    for name in set(hpcfield.__all__) - {"__version__", "plot"}:
        assert f'id="hpcfield.{name}"' in python
    assert 'id="hpcfield.Subject.optimize"' in python
    assert 'id="hpcfield.plot.field"' in python
    commands = (site / "commands.html").read_text()
    interface = (ROOT / "tests/interface.txt").read_text()
    released = re.findall(r"^command\.(\S+) (.*)", interface, re.MULTILINE)
    assert len(released) > 15
    for name, flags in released:
        section = commands.split(f'<h3 id="{name}">')[1].split("<h3")[0]
        assert not [flag for flag in re.findall(r"--[a-z-]+", flags) if flag not in section], name
    keys = (site / "study-keys.html").read_text()
    for workflow in ROOT.glob("workflows/*.toml"):
        for key in re.findall(r"^(\w+) = ", workflow.read_text(), re.MULTILINE):
            assert f"<code>{key}</code>" in keys, key


@pytest.mark.slow
def test_the_site_loads_nothing_from_the_network(site):
    pages = list(site.rglob("*.html"))
    assert len(pages) > 30
    for file in [*pages, *site.rglob("*.css")]:
        loaded = re.findall(r"""(?:src=|<link[^>]*href=|url\()["']?([^"')]*)""", file.read_text())
        assert not [each for each in loaded if re.match(r"(https?:)?//", each)], file.name
