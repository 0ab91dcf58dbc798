"""Where the driver sends tasks, and what it does when they fail."""

import os
import shutil
import warnings
from collections import Counter
from itertools import groupby

import numpy as np
import pytest
from toys import EarlyToy, Toy, diary, run_toys, stale_input, states, statuses, toy, toy_cohort

import hpcfield
from hpcfield.api.studies import Status
from hpcfield.cli.printing import print_status
from hpcfield.engine import dispatch
from hpcfield.engine.clusters.config import Cluster
from hpcfield.engine.dispatch import Dispatcher
from hpcfield.engine.driver import plan_cohort, run_cohort
from hpcfield.engine.failure import Cause, Failure
from hpcfield.engine.flow import Flow
from hpcfield.engine.inspection import StoreStatus
from hpcfield.engine.plan import check_disk
from hpcfield.engine.pool import Pool, Worker, attempt
from hpcfield.engine.progress import Activity, activity_in, meter
from hpcfield.engine.stamps import stamps_of
from hpcfield.errors import ComputeError, InputError
from hpcfield.model.frames import Registration
from hpcfield.model.heads import HeadInput
from hpcfield.options import inputs
from hpcfield.store.leases import check_lease, lease
from hpcfield.store.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")


@pytest.fixture(autouse=True)
def short_rests(monkeypatch):
    monkeypatch.setattr(dispatch, "_RESTS", (0.0, 0.0))


class Simulated(Pool):
    """Workers on imagined hosts, which do each call at once unless `mishap` gives a failure."""

    def __init__(self, hosts, mishap=lambda worker, job: None):
        super().__init__()
        self.workers = [Worker(str(number), host) for number, host in enumerate(hosts)]
        self.mishap = mishap
        self.calls = []
        self.retired = []

    def connected(self):
        return self.workers

    def start(self, worker, call):
        job = call.args[0]
        self.calls.append((worker, job.out.parent.name))
        self.outcomes.put((worker, self.mishap(worker, job) or attempt(call)))

    def retire(self, worker, *, avoid_host):
        self.retired.append((worker.host, avoid_host))
        self.workers.remove(worker)

    def run(self, cohort):
        """Return the failures by subject."""
        flows = [Flow(name, jobs, 3) for name, jobs in cohort.items()]
        steps = Dispatcher(self, lambda *_: None).run(flows)
        return {each.subject: each.result for each in steps if isinstance(each.result, Failure)}


def test_one_connected_worker_takes_each_subject_through_all_its_phases(tmp_path):
    cohort = toy_cohort(tmp_path, [""] * 4)
    for name, jobs in cohort.items():
        jobs.append(EarlyToy(out=tmp_path / name / "early.zarr", diary=tmp_path / "diary"))
    assert not Simulated("a").run(cohort)
    assert [name for name, _ in groupby(name for name, *_ in diary(tmp_path))] == list(cohort)
    assert [event for _, event, _ in diary(tmp_path)[:8]] == 2 * ["check", *3 * ["square"]]


def test_subjects_keep_to_their_workers_until_one_has_none(tmp_path):
    counts = {"a": 2, "b": 4, "c": 2, "last": 20}
    pool = Simulated("ab")
    pool.run({name: [toy(tmp_path, name, count=count)] for name, count in counts.items()})
    assert sorted(name for _, name in set(pool.calls)) == ["a", "b", "c", "last", "last"]


def test_a_bad_input_of_a_later_job_is_found_before_any_task(tmp_path):
    bad = Toy(out=tmp_path / "s/bad.zarr", diary=tmp_path / "diary", fault="input")
    assert Simulated("ab").run({"s": [toy(tmp_path, "s"), bad]})["s"].cause is Cause.INPUT
    assert {event for _, event, _ in diary(tmp_path)} == {"check"}


@pytest.mark.parametrize("trouble", ["stale", "unmounted"])
def test_a_sick_host_fails_no_subject_and_is_retired(tmp_path, trouble):
    def mishap(worker, _):
        if worker.host == "s" and trouble == "stale":
            return attempt(stale_input)
        if worker.host == "s":
            return Failure(Cause.INPUT, "there is no such file", missing_file=__file__)

    pool = Simulated("ssg", mishap)
    assert not pool.run(toy_cohort(tmp_path, [""] * 12))
    assert states(tmp_path) == 12 * ["complete"]
    assert pool.retired == 2 * [("s", True)]


@pytest.mark.parametrize("seed", range(3))
def test_random_mishaps_change_no_result(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def mishap(_, job):
        draw = rng.random()
        if draw < 0.04:
            return Failure(Cause.WORKER_LOST, "")
        if draw < 0.08:
            return attempt(stale_input)
        if draw < 0.12:
            (job.out / "scratch/squares/c.2").unlink(missing_ok=True)

    assert not Simulated("abc", mishap).run(toy_cohort(tmp_path, [""] * 5, count=5))
    assert [store.findings["total"] for store in statuses(tmp_path)] == 5 * [30]


def test_an_error_of_the_file_system_is_tried_again_and_never_called_bad_input(tmp_path):
    run_toys(toy_cohort(tmp_path, ["stale once"]), tmp_path)
    assert states(tmp_path) == ["complete"]
    with pytest.raises(ComputeError, match=r"file system or the network failed .*Stale"):
        run_toys(toy_cohort(tmp_path, ["stale"], count=1), tmp_path)


def test_a_run_stops_when_every_worker_keeps_failing(tmp_path):
    pool = Simulated("a", lambda *_: attempt(stale_input))
    pool.retire = lambda *_, **__: None
    with pytest.raises(ComputeError, match="fails on every worker"):
        pool.run(toy_cohort(tmp_path, [""] * 100))
    assert len(pool.calls) < 50


def test_a_subject_that_kills_the_only_local_worker_fails_alone(tmp_path):
    with pytest.raises(ComputeError, match=r"1 of 3 participants failed.\ns0: .*memory.*Killed"):
        run_toys(toy_cohort(tmp_path, ["kill", "kill once", ""], count=8), tmp_path)
    assert states(tmp_path) == ["failed", "complete", "complete"]
    assert Counter(row[:2] for row in diary(tmp_path))["s0", "square"] == 3
    assert str(os.getpid()) not in {process for *_, process in diary(tmp_path)}


def test_a_deadly_subject_does_not_take_a_worker_for_each_of_its_tasks(tmp_path):
    deaths = []

    def mishap(worker, job):
        if (job.out / "records/allocate-0.json").exists():
            deaths.append(worker)
            return Failure(Cause.WORKER_LOST, "")

    assert Simulated("abcd", mishap).run({"s": [toy(tmp_path, "s", count=100)]})
    assert len(deaths) <= 4 * 2 + 1


def test_a_chunk_that_is_lost_during_a_run_is_computed_again(tmp_path):
    run_toys(toy_cohort(tmp_path, ["lose scratch"]), tmp_path)
    assert statuses(tmp_path)[0].findings["total"] == 5
    assert [event for _, event, _ in diary(tmp_path)].count("square") == 4


def test_a_result_that_is_not_finite_is_never_complete(tmp_path):
    with pytest.raises(ComputeError, match=r"not finite \(total\)"):
        run_toys(toy_cohort(tmp_path, ["nan"]), tmp_path)
    store = Store(tmp_path / "s0/toy.zarr")
    assert not store.complete
    run_toys(toy_cohort(tmp_path, [""]), tmp_path)
    assert states(tmp_path) == ["complete"]

    store.write("total", np.nan)  # as an earlier release may have left it
    store.records.add("add-0", store.written, {})
    assert statuses(tmp_path)[0].problems == ["total is not finite"]
    run_toys(toy_cohort(tmp_path, [""]), tmp_path)
    assert statuses(tmp_path)[0].findings["total"] == 5


def test_a_full_quota_stops_the_run_and_the_waiting_subjects_are_incomplete(tmp_path):
    with pytest.raises(ComputeError, match="quota is full"):
        run_toys(toy_cohort(tmp_path, ["", "quota", "quota", "quota"]), tmp_path)
    assert states(tmp_path) == ["complete", "failed", "incomplete", "incomplete"]
    assert len(list(tmp_path.glob("*/*/scratch"))) == 1


def test_too_many_files_are_refused(tmp_path, monkeypatch):
    plans = plan_cohort(toy_cohort(tmp_path, [""] * 10))
    monkeypatch.setattr("hpcfield.engine.plan._free_files", lambda _: 100)
    with pytest.raises(InputError, match="files, and the file system has room for 100"):
        check_disk(plans, 1)


def test_a_users_copy_and_a_users_files_in_a_store_are_kept(tmp_path):
    run_toys({"s": [toy(tmp_path, "s")]}, tmp_path)
    store = tmp_path / "s/toy.zarr"
    copy = shutil.copytree(store, tmp_path / "s/toy.zarr.previous")
    before = {path: path.read_bytes() for path in copy.rglob("*") if path.is_file()}
    mine = ["notes.txt", "total/plot.png", "draft.partial"]
    for name in mine:
        (store / name).write_text("mine")
    run_toys({"s": [toy(tmp_path, "s", count=4)]}, tmp_path)
    assert statuses(tmp_path)[0].findings["total"] == 14
    assert {path: path.read_bytes() for path in before} == before
    (kept,) = copy.glob("other-files-*")
    assert {path for path in kept.rglob("*") if path.is_file()} == {kept / name for name in mine}


def test_one_lost_manifest_does_not_block_the_repair_of_other_stores(tmp_path, monkeypatch):
    monkeypatch.setattr("hpcfield.api.studies.JOB_TYPES", [Toy])
    for name in "ab":
        run_toys({name: [toy(tmp_path, name)]}, tmp_path)
    (tmp_path / "a/toy.zarr/zarr.json").unlink()
    (tmp_path / "b/toy.zarr/total/c.0").unlink()
    lost, repaired = hpcfield.verify(tmp_path, repair=True).stores
    assert (lost.state, repaired.state) == ("damaged", "complete")
    assert "zarr.json is lost" in lost.problems[0]


def test_the_like_warnings_of_a_cohort_are_summed_up(tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run_toys(toy_cohort(tmp_path, ["note"] * 20, count=1), tmp_path)
    texts = [str(each.message) for each in caught if each.category is hpcfield.ResultWarning]
    assert len(texts) == 4
    assert "s11, s12 and 7 more. The first: " in texts[-1]
    assert texts[-1].endswith("s3/toy.zarr: 1 points are outside.")


def test_the_status_of_a_large_cohort_is_short(tmp_path, capsys):
    stores = [StoreStatus(tmp_path / f"s{n}/basis.zarr", "complete") for n in range(900)]
    for n in range(100):
        cause = f"/data/b{n}.msh: line {n} is cut off." if n else "/data/b0.msh: it is empty."
        stores.append(StoreStatus(tmp_path / f"b{n}/basis.zarr", "failed", problems=[cause]))
    status = Status(False, stores, activity=Activity(3, 5, 3600))
    print_status(status, False)
    text = capsys.readouterr().out
    assert len(text.splitlines()) < 15
    assert text.splitlines()[1].split() == ["basis.zarr", "900", "0", "100", "0"]
    for words in ("99 stores: b1/", "1 store: b0/", "3 workers running and 5 pending", "1:00:00"):
        assert words in text
    print_status(status, False, every_store=True)
    assert len(capsys.readouterr().out.splitlines()) > 1000


def test_a_run_tells_its_workers_only_while_it_lives(tmp_path):
    plans = plan_cohort(toy_cohort(tmp_path, [""]))
    with lease(tmp_path, []) as own, meter(plans, own, shown=False) as bar:
        bar.publish(2, 6)
        assert activity_in(tmp_path) == Activity(2, 6, None)
    assert activity_in(tmp_path) is None


class ToyWithFile(Toy):
    file: inputs.FileInput


def test_a_large_input_is_read_again_only_if_its_size_or_time_has_changed(tmp_path, monkeypatch):
    large = tmp_path / "large"
    large.write_bytes(bytes(2**20))
    job = ToyWithFile(**dict(toy(tmp_path, "s")), file=inputs.FileInput(path=large))
    run_toys({"s": [job]}, tmp_path)
    inputs._cached_checksum.cache_clear()
    with monkeypatch.context() as patch:
        patch.setattr(inputs, "file_digest", lambda _: pytest.fail("the file was read"))
        assert plan_cohort({"s": [job]})[0].tasks_left == 0
        run_toys({"s": [job]}, tmp_path)
    large.touch()
    assert plan_cohort({"s": [job]})[0].tasks_left == 0
    large.write_bytes(b"x" * 2**20)
    assert plan_cohort({"s": [job]})[0].redone_because == "this changed: file"


def test_a_large_head_with_a_small_warp_has_a_stamp_that_follows_both(tmp_path):
    (tmp_path / "head.msh").write_bytes(bytes(2**20))
    registration = Registration(
        head=HeadInput(source=str(tmp_path / "head.msh"), conductivities={}),
        warp=inputs.FileInput(path=tmp_path / "warp"),
        store=tmp_path / "registration.zarr",
    )
    stamps = set()
    for warp, time in [("a", 1), ("a", 1), ("bb", 1), ("bb", 2)]:
        (tmp_path / "warp").write_text(warp)
        if (tmp_path / "head.msh").stat().st_mtime != time:
            os.utime(tmp_path / "head.msh", (time, time))
        stamps.add(stamps_of({"frame": registration})["frame"])
    assert len(stamps) == 3


class Vandal(Toy):
    """Deletes the result of the subject s0, the first time that it is checked."""

    def layout(self):
        (self.out.parents[1] / "s0/toy.zarr/total/c.0").unlink()
        return super().layout()


@pytest.mark.parametrize("culprit", ["a later subject", "the group"])
def test_a_file_that_is_lost_after_its_subject_is_done_is_computed_again(tmp_path, culprit):
    cohort = toy_cohort(tmp_path, [""])
    group = [Vandal(**dict(toy(tmp_path, "s1")))]
    if culprit == "a later subject":
        cohort["s1"] = [group.pop()]
    run_cohort(cohort, tmp_path, Cluster(workers=1), progress=False, group=lambda _: group)
    assert states(tmp_path) == ["complete", "complete"]
    assert Counter(each[:2] for each in diary(tmp_path))["s0", "square"] == 6


def test_a_subject_that_failed_before_goes_last(tmp_path):
    with pytest.raises(InputError):
        run_toys(toy_cohort(tmp_path, ["input"]), tmp_path)
    (tmp_path / "diary").unlink()
    run_toys(toy_cohort(tmp_path, ["", ""]), tmp_path)
    assert [name for name, _ in groupby(name for name, *_ in diary(tmp_path))] == ["s1", "s0"]
    assert states(tmp_path) == ["complete", "complete"]


def test_a_run_that_was_taken_for_dead_stops(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    with lease(tmp_path, [tmp_path / "a.zarr"]) as first:
        check_lease(first)
        monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
        with (
            lease(tmp_path, [tmp_path / "a.zarr"]),
            pytest.raises(ComputeError, match="taken over"),
        ):
            check_lease(first)
