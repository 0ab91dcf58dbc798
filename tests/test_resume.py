"""No finished work is lost or repeated, and no stale result is returned."""

import errno
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray
from studies import STUDY, assert_same_results, finish_times, matching, start, wait_for, write_study

import hpcfield
from hpcfield.engine.worker import open_store, run_task
from hpcfield.store import store as store_module
from hpcfield.store.store import Store
from hpcfield.study.study import Study

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")


@pytest.fixture
def finished(undisturbed, small_files, tmp_path):
    """A study of one's own, already run."""
    study = write_study(tmp_path, small_files)
    shutil.copytree(undisturbed, tmp_path / "results")
    return study, tmp_path / "results"


def redone(before, folder):
    return {task for task, when in finish_times(folder).items() if before.get(task) != when}


@pytest.mark.slow
def test_a_killed_study_of_real_heads_resumes(shared, real_mesh, tmp_path):
    reference = shared / "reference/coarse"
    rows = "".join(f"{name}\t{real_mesh(name)}\n" for name in ("coarse", "medium"))
    (tmp_path / "participants.tsv").write_text("participant_id\thead\n" + rows)
    text = STUDY.replace("12", "40").replace("points.csv", f"{reference}/points.csv")
    text = text.replace("poses.csv", f"{reference}/MagStim_D70.poses.csv")
    text = text.replace("figure8", f"{shared}/data/coils/MagStim_D70.ccd")
    for name in ("calm", "killed"):
        (tmp_path / f"{name}.toml").write_text(f'out = "{name}"\n{text}')
    hpcfield.run(tmp_path / "calm.toml")

    with start("run", tmp_path / "killed.toml") as process:
        try:
            wait_for(lambda: matching(tmp_path, "killed/medium/*/records/solve-2.json"), process)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    before = finish_times(tmp_path / "killed")
    assert not hpcfield.status(tmp_path / "killed").complete
    assert np.isnan(xarray.open_zarr(tmp_path / "killed/medium/sweep.zarr")["E"]).all()
    assert hpcfield.run(tmp_path / "killed.toml").complete
    again = redone(before, tmp_path / "killed")
    assert again
    assert not again & before.keys()
    assert hpcfield.verify(tmp_path / "killed").complete
    assert_same_results(tmp_path / "killed", tmp_path / "calm")


def test_two_worker_processes_give_the_same_result(undisturbed, small_files, tmp_path):
    hpcfield.run(write_study(tmp_path, small_files), cluster={"workers": 2, "threads": 1})
    assert_same_results(tmp_path / "results", undisturbed)


def test_a_change_recomputes_only_what_depends_on_it(finished):
    study, results = finished
    before = finish_times(results)
    (study.parent / "head.msh").touch()
    hpcfield.run(study)
    assert not redone(before, results)
    assert hpcfield.plan(study).tasks == 0

    old = xarray.open_zarr(results / "s1/sweep.zarr")["E"].to_numpy()
    poses = study.parent / "poses.csv"
    poses.write_text(poses.read_text().replace("72,0,1\n", "72,0,5\n"))
    assert [store.tasks_left for store in hpcfield.plan(study).stores] == [0, 1]
    with pytest.warns(hpcfield.ResultWarning, match="as this changed: poses"):
        hpcfield.run(study)
    assert {store for store, _ in redone(before, results)} == {"s1/sweep.zarr"}
    new = xarray.open_zarr(results / "s1/sweep.zarr")["E"].to_numpy()
    np.testing.assert_allclose(new[0], 5 * old[0], atol=1e-5)

    before = finish_times(results)
    study.write_text(STUDY + "[conductivities]\ncsf = 1.0\n")
    hpcfield.run(study)
    assert redone(before, results) == before.keys()
    assert sorted(path.name for path in (results / "s1").iterdir()) == ["basis.zarr", "sweep.zarr"]


def test_a_mistaken_change_that_is_taken_back_loses_nothing(finished):
    study, results = finished
    before = finish_times(results)
    study.write_text(STUDY.replace("12", "120"))
    for job in Study(study).cohort["s1"]:
        open_store(job)
    assert not hpcfield.status(results).complete
    study.write_text(STUDY)
    assert hpcfield.run(study).complete
    assert not redone(before, results)


def test_tasks_that_run_twice_at_once_do_no_harm(undisturbed, small_files, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        for job in Study(write_study(tmp_path, small_files)).cohort["s1"]:
            opened, _ = pool.map(open_store, [job, job])
            tasks = job.tasks(opened.sizes)
            for task in [*tasks, None, *tasks]:
                list(pool.map(run_task, [job] * 2, [opened.key] * 2, [task] * 2))
    assert hpcfield.verify(tmp_path / "results").complete
    assert_same_results(tmp_path / "results", undisturbed)


def test_an_input_that_changes_during_a_run_is_noticed(small_files, tmp_path):
    job = Study(write_study(tmp_path, small_files)).cohort["s1"][0]
    opened = open_store(job)
    allocate, solve, *_ = job.tasks(opened.sizes)
    run_task(job, opened.key, allocate)
    with (tmp_path / "head.msh").open("ab") as stream:
        stream.write(b"\n")
    with pytest.raises(hpcfield.ComputeError, match="the head changed after"):
        run_task(job, opened.key, solve)


@pytest.mark.parametrize(
    ("file", "harm", "tasks"),
    [
        ("sweep.zarr/E/c.0.0.0", "alter", {"sweep-0"}),
        ("sweep.zarr/matrix_mm/c.0.0.0", "remove", {"create"}),
        ("basis.zarr/currents/c.0.0.0", "cut", {"allocate-0", "adjoint-0", "fit-0"}),
        ("basis.zarr/modes/c.0.0.0", "alter", {"allocate-0", "modes-0", "solve-0", "solve-1"}),
    ],
)
def test_damage_is_found_and_repaired_alone(finished, undisturbed, file, harm, tasks):
    _, results = finished
    before, path = finish_times(results), results / "s1" / file
    data = path.read_bytes()
    path.unlink()
    if harm != "remove":
        path.write_bytes(data[:100] if harm == "cut" else data[:99] + b"oops" + data[103:])
    (damaged,) = [store for store in hpcfield.verify(results).stores if store.state == "damaged"]
    assert file.partition("/")[2] in damaged.problems[0]
    assert hpcfield.verify(results, repair=True).complete
    assert {task for _, task in redone(before, results)} - {"finish"} == tasks
    assert_same_results(results, undisturbed)


def test_an_altered_basis_is_never_swept(finished):
    study, results = finished
    with (results / "s1/basis.zarr/modes/c.0.0.0").open("r+b") as stream:
        stream.write(b"oops")
    shutil.rmtree(results / "s1/sweep.zarr")
    with pytest.raises(hpcfield.ComputeError, match="'modes' is damaged"):
        hpcfield.run(study)


def test_a_full_disk_is_named_and_loses_nothing(undisturbed, small_files, tmp_path, monkeypatch):
    study, write = write_study(tmp_path, small_files), store_module.write_atomically

    def until_full(path, *parts):
        if path.parent.name == "modes" and path.name != "zarr.json":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, *parts)

    with monkeypatch.context() as patch:
        patch.setattr(store_module, "write_atomically", until_full)
        with pytest.raises(hpcfield.ComputeError, match="disk or your quota is full"):
            hpcfield.run(study)
    before = finish_times(tmp_path / "results")
    assert hpcfield.status(tmp_path / "results").stores[0].state == "failed"
    assert hpcfield.run(study).complete
    assert not redone(before, tmp_path / "results") & before.keys()
    assert_same_results(tmp_path / "results", undisturbed)


def test_part_of_a_file_cannot_be_written(undisturbed):
    with pytest.raises(ValueError, match="part of a file"):
        Store(undisturbed / "s1/sweep.zarr").write("E", np.zeros((2, 3000, 3)), slice(0, 2))


def test_a_later_format_is_refused(undisturbed, tmp_path):
    root = shutil.copytree(undisturbed / "s1/basis.zarr", tmp_path / "b") / "zarr.json"
    root.write_text(root.read_text().replace('"format_version": 1', '"format_version": 99'))
    with pytest.raises(hpcfield.InputError, match=r"format version 99.*Upgrade"):
        hpcfield.sweep(root.parent, coil="figure8", poses="p.csv", out=tmp_path / "s")


@pytest.mark.parametrize("name", ["summary.csv", "report.html", "study.json"])
@pytest.mark.parametrize("command", [hpcfield.plan, hpcfield.run])
def test_a_users_file_in_the_output_folder_is_never_replaced(small_files, tmp_path, name, command):
    target = '[[targets]]\nname = "M1"\ncentre_mm = [-35, -15, 55]\nradius_mm = 15\n'
    study = write_study(tmp_path, small_files, text=f'out = "."\n{STUDY}{target}')
    (tmp_path / name).write_text("participant_id,age\n")
    with pytest.raises(hpcfield.InputError, match=f"{name}: hpcfield did not write this"):
        command(study)
    assert (tmp_path / name).read_text() == "participant_id,age\n"
    assert not (tmp_path / "s1").exists()
