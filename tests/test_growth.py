"""Studies and the program both change, and only what must be is computed again."""

import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from analytic import dipole_figure8
from matplotlib import pyplot
from studies import finish_times

import hpcfield
from hpcfield.anatomy.phantoms import phantom
from hpcfield.engine.keys import key_of
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.formats.poses import read_poses
from hpcfield.jobs.optimize import OptimizeJob
from hpcfield.jobs.placement import PlacementJob
from hpcfield.options.regions import RegionTable
from hpcfield.options.settings import option
from hpcfield.study.study import Study

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

STUDY = """
[cohort]
participants = "participants.tsv"
[conductivities]
csf = 1.79
fat = 0.05
[coil]
file = "coils/coil.ccd"
[[targets]]
name = "M1"
centre_mm = [-35, -15, 55]
radius_mm = 20
[group]
step_mm = 8
step_deg = 30
[search]
search_radius_mm = 10
step_mm = 5
step_deg = 30
handle_deg = [-90, 90]
"""
UNCERTAINTY = "[uncertainty]\nsamples = 50\nstep_mm = 5\nstep_deg = 45\n"
CAP = "name,x_mm,y_mm,z_mm\nNz,0,90,-25\nIz,0,-90,-25\nLPA,-72,0,-30\nRPA,72,0,-30\n"
TOY_STAGE = """
from dataclasses import dataclass

from hpcfield.engine.job import Footprint, Job, Layout, Task
from hpcfield.jobs.resident import resident_subject
from hpcfield.model.heads import HeadInput
from hpcfield.options.settings import Settings, option
from hpcfield.report.results import Chapter, Section
from hpcfield.store.results import write_result


class Table(Settings):
    scale: float = option(1.0, "A factor.", gt=0)


@dataclass(frozen=True)
class Count:
    nodes: float
    warnings: tuple[str, ...]
    headline = "counted"


class CountJob(Job, Table):
    kind = "count"
    result_type = Count
    head: HeadInput

    def estimate_sizes(self, upstream):
        return {}

    def layout(self):
        return Layout({}, {})

    def tasks(self, sizes):
        return [Task(_count)]

    def footprint(self, sizes):
        return Footprint(1e8, 1e3)


def _count(job, store, _):
    nodes = len(resident_subject(job.head).anatomy.head.nodes)
    write_result(store, Count(job.scale * nodes, ()))


def make_job(subject, table, out):
    return CountJob(out=out, head=subject.head, **dict(table))


CHAPTER = Chapter(
    columns=lambda case, _: {"nodes": case.result(Count).nodes},
    sections=lambda results, _: [Section("Counted nodes", f"<p>{len(results.cases)} heads</p>")],
    methods=lambda _: ["Nodes were counted."],
)
"""
TOY_ROW = """STAGES = (
    Stage(key="count", table=toy.Table, store="{participant}/count.zarr",
          job_types=(toy.CountJob,), make_job=toy.make_job, chapter=toy.CHAPTER),
"""


def enrol(folder, seeds, more_rows=""):
    for seed in seeds:
        write_gmsh(folder / f"heads/{seed}.msh", phantom(seed, divisions=3))
    rows = "".join(f"s{seed}\theads/{seed}.msh\tcap.csv\n" for seed in seeds)
    (folder / "participants.tsv").write_text(f"participant_id\thead\tcap\n{rows}{more_rows}")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A finished study, and a store of fields. The folder in which they were made is gone."""
    folder = tmp_path_factory.mktemp("growth") / "first"
    (folder / "coils").mkdir(parents=True)
    dipoles = np.hstack(dipole_figure8())
    header = f"# coil;dIdtmax=150\n{len(dipoles)}\n# m"
    np.savetxt(folder / "coils/coil.ccd", dipoles, header=header, comments="")
    (folder / "cap.csv").write_text(CAP)
    (folder / "study.toml").write_text(STUDY)
    enrol(folder, [1, 2])
    assert hpcfield.run(folder / "study.toml").complete
    hpcfield.simulate(
        folder / "heads/1.msh", coil=folder / "coils/coil.ccd", points=[[-35, -15, 55]],
        poses=folder / "results/s1/M1.zarr/best.csv", out=folder / "e.zarr",
    )  # fmt: skip
    return folder.rename(folder.with_name("renamed"))


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "study")


def run(folder, text=STUDY):
    """Run the study with this text, and return the stores in which any task was done."""
    before = finish_times(folder / "results")
    (folder / "study.toml").write_text(text)
    assert hpcfield.run(folder / "study.toml").complete
    after = finish_times(folder / "results")
    return {store for store, task in after if before.get((store, task)) != after[store, task]}


def summary(folder):
    with (folder / "results/summary.csv").open(encoding="utf-8") as stream:
        return {row["participant_id"]: row for row in csv.DictReader(stream)}


def methods(folder):
    return (folder / "results/report.html").read_text("utf-8").rpartition("Methods</h2>")[2]


def test_a_moved_study_computes_only_a_new_subject_a_new_stage_and_the_group(folder):
    enrol(folder, [1, 2, 3])
    (folder / "coils/coil.ccd").rename(folder / "another name.ccd")
    redone = run(folder, STUDY.replace("coils/coil.ccd", "another name.ccd") + UNCERTAINTY)
    assert redone == {
        "s1/M1_placement.zarr", "s2/M1_placement.zarr", "group.zarr",
        "s3/M1.zarr", "s3/M1_field.zarr", "s3/M1_placement.zarr",
    }  # fmt: skip
    for row in summary(folder).values():
        assert 0.9 < float(row["placement_mean_v_per_m"]) / float(row["value_v_per_m"]) <= 1.001


def test_moved_stores_are_repaired_exported_and_built_on(folder, original, tmp_path):
    (folder / "results/coil.ccd").write_text("a file of the same name, and nearer to the stores")
    lost = ["s1/M1.zarr/value", "s2/M1_field.zarr/view", "group.zarr/value"]
    for array in lost:
        next(folder.glob(f"results/{array}/c.*")).unlink()
    assert hpcfield.verify(folder / "results", repair=True).complete
    for store, name in (array.rsplit("/", 1) for array in lost):
        found, wanted = (xarray.open_zarr(f / "results" / store)[name] for f in (folder, original))
        np.testing.assert_array_equal(found, wanted)
    hpcfield.export(folder / "e.zarr", out=tmp_path / "e.csv", quantities=["normal", "magnitude"])
    *_, normal, magnitude = np.loadtxt(tmp_path / "e.csv", delimiter=",", skiprows=1)
    assert 0 < abs(normal) < magnitude
    varied = hpcfield.uncertainty(
        folder / "results/s1/M1.zarr", of="conductivity", samples=8, ranges={"csf": (1.7, 1.9)},
        out=tmp_path / "c.zarr",
    )  # fmt: skip
    assert varied["value"].mean() == pytest.approx(
        float(summary(folder)["s1"]["value_v_per_m"]), 0.01
    )


def test_another_wanted_field_changes_every_dose_and_computes_nothing(folder):
    before = summary(folder)
    text = STUDY + "wanted_v_per_m = 1e6\n"
    (folder / "study.toml").write_text(text)
    assert hpcfield.plan(folder / "study.toml").tasks == 0
    with pytest.warns(hpcfield.ResultWarning, match="common pose would take more .* in s1, s2"):
        assert run(folder, text) == set()
    for name, row in summary(folder).items():
        for column in ("didt_a_per_us", "group_didt_a_per_us"):
            assert float(row[column]) == pytest.approx(1e4 * float(before[name][column]), 1e-6)
        percent = 100 * float(row["group_didt_a_per_us"]) / 150
        assert float(row["group_percent_of_output"]) == pytest.approx(percent, 1e-6)
    with (folder / "results/group.zarr/M1.csv").open() as stream:
        doses = [float(row["didt_a_per_us"]) for row in csv.DictReader(stream)]
    assert doses == pytest.approx(
        [float(row["group_didt_a_per_us"]) for row in summary(folder).values()]
    )
    assert hpcfield.verify(folder / "results").complete
    assert run(folder, STUDY + "wanted_v_per_m = 1e-3\n") == set()
    assert "more than the stimulator gives" not in (folder / "results/report.html").read_text(
        "utf-8"
    )


def test_a_subject_without_a_field_of_the_wanted_sign_gets_no_dose(folder):
    enrol(folder, [1])
    text = STUDY.replace("[-90, 90]", "[-10, 10]")
    sign = np.sign(
        xarray.open_zarr(folder / "results/s1/M1.zarr")["mean_E"].sel(angle_deg=0, xyz="y")[0]
    )
    with pytest.warns(hpcfield.ResultWarning, match="no field of the wanted sign in s1"):
        run(
            folder,
            text.replace("radius_mm = 20", f"radius_mm = 20\ndirection = [0, {-int(sign)}, 0]"),
        )
    assert summary(folder)["s1"]["group_didt_a_per_us"] == "n/a"
    with pytest.raises(hpcfield.InputError, match="no row follows the header"):
        read_poses(folder / "results/group.zarr/M1.csv")


def test_a_new_option_counts_only_off_its_default(folder):
    class LaterRegion(RegionTable):
        hollow: bool = option(False, "A later option.")

    class LaterJob(OptimizeJob):
        effort: int = option(3, "A later option.")

    job = Study(folder / "study.toml").cohort["s1"][0]
    stored = json.loads((job.out / "zarr.json").read_text())["attributes"]

    def key(effort=3, hollow=False):
        target = LaterRegion(**dict(job.goal.target), hollow=hollow)
        values = dict(job) | {"goal": job.goal.model_copy(update={"target": target})}
        return LaterJob(**values, effort=effort).identity()["key"]

    assert key() == stored["key"] == key_of(stored | {"format_version": 2})
    assert len({key(), key(effort=4), key(hollow=True)}) == 3


def test_a_corrected_method_redoes_its_stores_and_the_plan_says_why(folder, cli, monkeypatch):
    run(folder, STUDY + UNCERTAINTY)
    (folder / "study.toml").write_text(STUDY + UNCERTAINTY.replace("50", "60"))
    code, out, _ = cli("plan", folder / "study.toml")
    assert (code, out.count("M1_placement.zarr will be replaced, as this changed: samples.")) == (
        0,
        2,
    )
    # A worker in a process of its own would not see the patch.
    monkeypatch.setattr("hpcfield.engine.driver._needs_isolation", lambda *_: False)
    monkeypatch.setattr(PlacementJob, "revision", 2)
    assert run(folder, STUDY + UNCERTAINTY) == {"s1/M1_placement.zarr", "s2/M1_placement.zarr"}
    assert hpcfield.verify(folder / "results").complete
    monkeypatch.setattr(OptimizeJob, "revision", 2)
    first, second, *_ = hpcfield.plan(folder / "study.toml").stores
    assert first.redone_because == "this changed: hpcfield's method for optimize"
    assert second.redone_because == "it rests on M1.zarr, which will be computed"


def test_missing_heads_are_all_named_and_their_failures_end_with_them(folder):
    absent = [f"gone{number}" for number in range(7)]
    enrol(folder, [1, 2], "".join(f"{name}\t{name}.msh\t\n" for name in absent) + "blank\t\t\n")
    with pytest.raises(hpcfield.InputError, match="8 of 10 participants failed") as failure:
        hpcfield.run(folder / "study.toml")
    assert all(name in str(failure.value) for name in [*absent, "blank"])
    states = {name: row["status"] for name, row in summary(folder).items()}
    assert (states["s1"], states["s2"]) == ("complete", "complete")
    assert "gone6.msh: there is no such file" in states["gone6"]
    assert "has no head" in states["blank"]
    enrol(folder, [1, 2])
    assert run(folder) == set()
    assert hpcfield.status(folder / "results").complete


def test_the_failure_of_a_stage_that_was_dropped_no_longer_counts(folder):
    (folder / "results/s1/M2.zarr.failed.log").write_text("the target M2 holds no grey matter")
    hpcfield.write_report(folder / "results")
    assert summary(folder)["s1"]["status"] == "complete"
    run(folder)
    assert hpcfield.status(folder / "results").complete


def test_the_searchs_own_solver_is_honoured_or_refused_beside_a_basis(folder):
    def jobs(text):
        (folder / "study.toml").write_text(f"{STUDY}{text}\n[basis]\nrank = 4")
        _, search, field = Study(folder / "study.toml").cohort["s1"]
        return bool(search.basis), field.solver

    assert jobs("") == jobs('solver = "fem"') == (True, "fem")
    assert jobs('solver = "bem"') == (False, "bem")
    with pytest.raises(hpcfield.InputError, match=r"would have no effect. Move solver"):
        jobs('solver = "bem"\nuse_basis = true')


def test_the_methods_paragraph_says_what_was_done(folder):
    text = methods(folder)
    assert "for 2 head models" in text
    assert "first-order finite elements and the coil coil.ccd." in text
    assert "defaults, except 1.79 S/m for CSF." in text  # the heads have no fat
    assert "radius 20 mm round (-35, -15, 55) in the participant&#39;s own space" in text
    assert "lifted along its axis; the handle was kept between -90° and 90°" in text
    assert not any(word in text for word in ("basis", "MNI", "avoid", "sampled", "hair"))

    enrol(folder, [1])
    avoided = "radius_mm = 20\navoid = [{ centre_mm = [35, -15, 55], radius_mm = 20, weight = 2 }]"
    basis = '[basis]\nmethod = "msp"\ndipoles = 30\nrank = 8\npoints = "elements"\n'
    errors = UNCERTAINTY + 'distribution = "gaussian"\nposition_mm = 2\nlift_mm = 1\n'
    run(folder, STUDY.replace("radius_mm = 20", avoided) + "hair_mm = 2\n" + basis + errors)
    text = methods(folder)
    assert "less the mean magnitude in a region to avoid, weighted by 2." in text
    assert "4 mm above 2 mm of hair" in text
    assert "basis of magnetic dipoles (Daneshzand et al. 2021)." in text
    assert "standard deviations of 2 mm in position, 10° in angle and 1 mm in lift." in text
    assert not any(word in text for word in ("Hasan", "leaving each one out"))


def test_the_groups_plot_shows_each_participants_loss(original):
    figure = hpcfield.plot.group(original / "results", target="M1")
    heights = [bar.get_height() for bar in figure.axes[2].patches]
    pyplot.close(figure)
    losses = [100 * float(row["group_loss"]) for row in summary(original).values()]
    assert heights == pytest.approx(losses, rel=1e-5)


def test_a_new_stage_takes_two_source_files(folder, tmp_path):
    package = shutil.copytree(Path(hpcfield.__file__).parent, tmp_path / "source/hpcfield")
    (package / "study/toy.py").write_text(TOY_STAGE)
    stages = (package / "study/stages.py").read_text("utf-8")
    stages = stages.replace("STAGES = (\n", "from hpcfield.study import toy\n" + TOY_ROW, 1)
    (package / "study/stages.py").write_text(stages, "utf-8")
    (folder / "study.toml").write_text(STUDY + "[count]\nscale = 2\n")

    def command(*arguments):
        environment = os.environ | {"PYTHONPATH": str(package.parent)}
        words = [sys.executable, "-m", "hpcfield", *arguments, "--json"]
        return json.loads(subprocess.check_output(words, cwd=folder, env=environment))

    stores = command("run", "study.toml")["stores"]
    nodes = 2 * len(phantom(1, divisions=3).nodes)
    assert (stores[0]["kind"], stores[0]["findings"]) == ("count", {"nodes": nodes})
    assert float(summary(folder)["s1"]["nodes"]) == nodes
    assert "Counted nodes</h2>\n<p>2 heads</p>" in (folder / "results/report.html").read_text(
        "utf-8"
    )
    assert "Nodes were counted." in methods(folder)
    (folder / "results/s2/count.zarr/findings.json").unlink()
    assert command("verify", "results", "--repair")["complete"]
