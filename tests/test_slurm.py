"""Studies of an ordinary user on a real SLURM, which `make test-cluster` starts on this machine."""

import os
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections import Counter
from pathlib import Path

import hosts
import numpy as np
import psutil
import pytest
import small_heads
import worker_diary
from studies import (
    STUDY,
    assert_same_results,
    finish_times,
    listening,
    matching,
    start,
    wait_for,
    write_study,
)
from toys import states

import hpcfield
from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.phantoms import phantom
from hpcfield.anatomy.points import grey_matter_points
from hpcfield.engine.clusters import slurm
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.formats.points import write_points

pytestmark = [pytest.mark.cluster, pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")]

NAMES = ["s1", "007", "two words", "$(touch pwned) 'x'"]
STAGES = """
[[targets]]
name = "M1"
centre_mm = [-35, -15, 55]
radius_mm = 15

[search]
step_mm = 5
step_deg = 10

[uncertainty]
samples = 200

[group]
step_mm = 5
"""
CLUSTER = hosts.CLUSTER + "workers = 2\nthreads = 1\n"


def cohort(folder, files, cluster=""):
    study = write_study(folder, files, text=STUDY + STAGES)
    for seed in range(len(NAMES)):
        write_gmsh(folder / f"{seed}.msh", phantom(seed, divisions=6))
    rows = "".join(f"{name}\t{seed}.msh\n" for seed, name in enumerate(NAMES))
    (folder / "participants.tsv").write_text("participant_id\thead\n" + rows)
    (folder / "cluster.toml").write_text(CLUSTER + cluster)
    return study, folder / "cluster.toml", folder / "results"


def queue(name=None, state=None):
    time.sleep(0.3)  # asking without a pause would take a core from the jobs
    return [job.id for job in hosts.jobs(name, state)]


def exit_code(job):
    shown = subprocess.check_output(["scontrol", "show", "job", job], text=True)
    return shown.split(" ExitCode=")[1].split()[0]


@pytest.fixture(autouse=True)
def own_slurm():
    if not hosts.is_test_cluster():
        pytest.fail("these tests need the SLURM that `make test-cluster` starts")
    wait_for(lambda: not queue() and hosts.all_are_idle())  # An earlier test may have cut one off.
    yield
    hosts.cancel_all()
    wait_for(lambda: not queue())


@pytest.fixture(scope="module")
def local(small_files, tmp_path_factory):
    study, _, results = cohort(tmp_path_factory.mktemp("local"), small_files)
    hpcfield.run(study)
    return results


def assert_done(results, local):
    logs = "\n".join(path.read_text()[-3000:] for path in results.glob("logs/*"))
    complete = hpcfield.verify(results).complete
    assert complete, logs
    assert_same_results(results, local, 1e-5)
    assert not list(results.glob(".*")), "the keys must be gone"
    assert not list(results.parent.rglob("pwned"))


@pytest.mark.parametrize("route", ["driver", "allocation", "array"])
def test_each_route_equals_the_local_run(local, small_files, tmp_path, route):
    more = 'directives = ["--nodes=2"]\n' * (route == "allocation")
    study, cluster, results = cohort(
        tmp_path / "a b $(touch pwned)", small_files, f'route = "{route}"\n{more}'
    )
    jobs = hpcfield.submit(study, cluster=cluster).jobs
    wait_for(lambda: not queue(), seconds=600)
    assert_done(results, local)
    assert exit_code(jobs[-1]) == "0:0"


def test_a_cancelled_worker_and_a_requeued_driver_lose_nothing(local, small_files, tmp_path):
    study, cluster, results = cohort(tmp_path, small_files)
    cluster.write_text(CLUSTER.replace("workers = 2", "workers = 1"))
    (driver,) = hpcfield.submit(study, cluster=cluster).jobs
    wait_for(lambda: matching(results, "*/*/records/solve-0.json"))
    (first,) = queue("worker")
    subprocess.run(["scancel", first], check=True)
    wait_for(lambda: set(queue("worker", "R")) - {first})
    wait_for(lambda: len(matching(results, "*/basis.zarr/records/finish.json")) >= 2)
    before = finish_times(results)
    subprocess.run(["scontrol", "requeue", driver], check=True)
    wait_for(lambda: not queue(), seconds=600)
    assert_done(results, local)
    assert before.items() < finish_times(results).items()


def test_a_standby_takes_over_from_a_lost_driver_but_not_from_a_cancelled_one(tmp_path):
    subjects = small_heads.names(24)
    small_heads.write_inputs(tmp_path, len(subjects))
    study = small_heads.write_study(tmp_path, "results", subjects)
    results = tmp_path / "results"
    (tmp_path / "c.toml").write_text(CLUSTER.replace("workers = 2", "workers = 1"))
    (first,) = hpcfield.submit(study, cluster=tmp_path / "c.toml").jobs
    wait_for(lambda: set(queue("driver")) - {first})
    (second,) = queue("driver", "PD")
    before = finish_times(results)
    hosts.kill_processes_of(first)
    wait_for(lambda: queue("driver", "R") == [second] and queue("driver", "PD"), seconds=300)
    (third,) = queue("driver", "PD")
    assert before.items() < finish_times(results).items()
    subprocess.run(["scancel", second], check=True)
    wait_for(lambda: not queue())
    assert "ended as CANCELLED" in (results / f"logs/driver-{third}.log").read_text()
    assert not hpcfield.status(results).complete


def test_workers_that_reach_their_wall_time_are_replaced(small_files, tmp_path):
    study = write_study(tmp_path, small_files, [f"s{i}" for i in range(60)])
    (tmp_path / "c.toml").write_text(
        CLUSTER.replace("workers = 2", 'workers = 1\nwalltime = "00:01:00"')
    )
    with start("run", study, "--cluster", tmp_path / "c.toml") as process:
        try:
            wait_for(lambda: queue("worker", "R"), process)
            first = set(queue("worker"))
            wait_for(lambda: set(queue("worker", "R")) - first, process)
            done = len(finish_times(tmp_path))
            wait_for(lambda: len(finish_times(tmp_path)) > done + 3, process)
        finally:
            process.terminate()
    wait_for(lambda: not queue())
    assert exit_code(first.pop()) == "0:0"
    assert not list(tmp_path.glob("results/.*"))


def test_twenty_kills_at_random_moments(local, small_files, tmp_path):
    study, _, results = cohort(tmp_path, small_files)
    rng, seen = np.random.default_rng(20), {}
    for _ in range(20):
        goal = len(finish_times(results)) + rng.integers(1, 5)
        with start("run", study) as process:
            try:
                wait_for(lambda goal=goal: len(finish_times(results)) >= goal, process)
                time.sleep(rng.uniform(0, 0.1))
                assert process.poll() is None
            finally:
                os.killpg(process.pid, signal.SIGKILL)
        for task, when in finish_times(results).items():
            assert seen.setdefault(task, when) == when, f"{task} was done twice"
    hpcfield.run(study)
    assert_done(results, local)


def test_no_one_without_the_certificate_gets_in(small_files, tmp_path):
    study, cluster, results = cohort(tmp_path, small_files)
    client = (
        "import sys, pathlib, distributed\n"
        "from hpcfield.engine.clusters import dask_settings as s\n"
        "address, keys = sys.argv[1], pathlib.Path(sys.argv[2])\n"
        "security = s.read_keys(keys) if keys.exists() else s.make_keys(keys)\n"
        "if keys.name == 'trusting': security.tls_ca_file = sys.argv[3]\n"
        "security = security if 'tls' in address else None\n"
        "distributed.Client(address, security=security, timeout=3).close()"
    )
    with start("run", study, "--cluster", cluster) as process:
        try:
            wait_for(lambda: matching(results, ".*/private/scheduler.json"), process)
            (private,) = results.glob(".*/private")
            assert (
                private.stat().st_mode & 0o777,
                (private / "key.pem").stat().st_mode & 0o777,
            ) == (0o700, 0o600)
            address = (private / "scheduler.json").read_text().split('"')[3]
            for where, keys, admitted in [
                (address, private, True),
                (address, tmp_path / "trusting", False),
                (address.replace("tls", "tcp"), private, False),
            ]:
                command = [sys.executable, "-c", client, where, keys, private / "certificate.pem"]
                run = subprocess.run(command, capture_output=True, timeout=90)
                assert (run.returncode == 0) == admitted, run.stderr
            sockets = listening([psutil.Process(process.pid)])
            ((host, port),) = sockets - {(hosts.LOGIN, int(address.rpartition(":")[2]))}
            assert host == "127.0.0.1"
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            for page in ("info/main/logs.html", "json/identity.json"):
                with pytest.raises(urllib.error.HTTPError, match="404"):
                    direct.open(f"http://127.0.0.1:{port}/{page}", timeout=10)
        finally:
            process.terminate()
    assert not private.exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("threads = 1", "threads = 64", "nodes of partition .* have 2"),
        ("threads = 1", "memory_gb = 500", "the largest node"),
        ("secret", "gpu", "Choose from: main"),
        ("threads = 1", 'walltime = "3-00:00:00"', "over the limit"),
        ("threads = 1", 'directives = ["--nodes=9"]', "SLURM would refuse"),
    ],
)
def test_what_cannot_fit_is_never_submitted(small_files, tmp_path, old, new, message):
    (tmp_path / "c.toml").write_text(CLUSTER.replace(old, new))
    with pytest.raises(hpcfield.InputError, match=message):
        hpcfield.submit(write_study(tmp_path, small_files), cluster=tmp_path / "c.toml")
    assert not queue()


def test_a_bad_subject_fails_the_last_job_but_not_the_others(small_files, tmp_path):
    study = write_study(tmp_path, small_files)
    (tmp_path / "junk.msh").write_text("junk")
    with (tmp_path / "participants.tsv").open("a") as stream:
        stream.write("bad\tjunk.msh\n")
    (tmp_path / "c.toml").write_text(CLUSTER + 'route = "array"')
    with pytest.warns(hpcfield.ResultWarning, match="bad will fail"):
        jobs = hpcfield.submit(study, cluster=tmp_path / "c.toml").jobs
    wait_for(lambda: not queue())
    assert exit_code(jobs[-1]) == "2:0"
    assert [s.state for s in hpcfield.status(tmp_path / "results").stores] == [
        "failed",
        "complete",
        "complete",
    ]


def test_workers_that_cannot_start_end_the_run(small_files, tmp_path):
    (tmp_path / "c.toml").write_text(
        CLUSTER.replace("workers = 2", 'workers = 1\nprologue = ["exit 1"]')
    )
    with pytest.raises(hpcfield.ComputeError, match="ended without reaching the driver"):
        hpcfield.run(write_study(tmp_path, small_files), cluster=tmp_path / "c.toml")


@pytest.mark.parametrize("route", ["driver", "allocation"])
def test_a_subject_that_kills_its_workers_fails_alone(tmp_path, route):
    program = (
        "import pathlib, sys, toys\n"
        "folder = pathlib.Path(sys.argv[1])\n"
        "cohort = toys.toy_cohort(folder, ['kill', 'kill once', 'stale once', 'lose scratch'])\n"
        "keys = dict(kind='slurm', interface='eth0', workers=2, route=sys.argv[2])\n"
        "toys.run_toys(cohort, folder, **keys)"
    )
    command = [sys.executable, "-c", program, tmp_path, route]
    if route == "allocation":
        command = ["salloc", "--ntasks=2", *command]
    path = os.pathsep.join([str(Path(__file__).parent), *sys.path[1:]])
    variables = os.environ | {"PYTHONPATH": path}
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=400)
    assert "1 of 4 participants failed.\ns0: " in done.stderr
    assert "ran out of memory or were killed" in done.stderr
    assert states(tmp_path) == ["failed", "complete", "complete", "complete"]


def test_a_successor_gets_the_script_and_its_arguments(tmp_path):
    script = '#!/bin/bash\n#SBATCH --output=said\necho "$1"\n'
    slurm.submit_script(script, tmp_path, arguments=["a b"])
    wait_for(lambda: not queue())
    assert (tmp_path / "said").read_text() == "a b\n"


@pytest.mark.parametrize(
    ("table", "task"),
    [('solver = "bem"\nrank = 96', "solve"), ('solver = "lu"\nrank = 12', "panel")],
)
def test_one_head_spreads_over_three_hosts_and_survives_the_loss_of_one(
    small_files, tmp_path, table, task
):
    text = STUDY.replace("rank = 12", table).partition("[sweep]")[0]
    studies = [write_study(tmp_path / name, small_files, text=text) for name in ("here", "there")]
    mesh = phantom(1, divisions=5 if task == "panel" else 4)
    for study in studies:
        write_gmsh(study.with_name("head.msh"), mesh)
        write_points(study.with_name("points.csv"), grey_matter_points(make_head(mesh), 500))
    hpcfield.run(studies[0], progress=False)
    diary = tmp_path / "diary"
    cluster = CLUSTER.replace("workers = 2", "workers = 3") + worker_diary.prologue(diary, 3)
    (tmp_path / "c.toml").write_text(cluster)

    def begun():
        return [each for each in worker_diary.entries(diary, "run_task") if task in each[3]]

    with start("run", studies[1], "--cluster", tmp_path / "c.toml") as process:
        try:
            wait_for(lambda: len({host for host, *_ in begun()}) >= 2, process)
            host, worker, *_ = begun()[-1]
            with hosts.cut_off(host):
                os.kill(int(worker), signal.SIGKILL)
                before = len(begun())
                assert process.wait(300) == 0
        finally:
            process.terminate()
    assert len(begun()) > before
    assert {host for host, *_ in worker_diary.entries(diary, "run_task")} == set(hosts.HOSTS)
    assert_done(tmp_path / "there/results", tmp_path / "here/results")


def test_with_one_of_eight_workers_each_head_is_prepared_once(tmp_path):
    subjects = small_heads.names(8)
    small_heads.write_inputs(tmp_path, len(subjects))
    study = small_heads.write_study(tmp_path, "results", subjects)
    diary = tmp_path / "diary"
    cluster = hosts.CLUSTER.replace("secret", "narrow") + "workers = 8\nthreads = 2\n"
    (tmp_path / "c.toml").write_text(cluster + worker_diary.prologue(diary))
    with start("run", study, "--cluster", tmp_path / "c.toml") as process:
        try:
            wait_for(lambda: len(queue("worker", "PD")) == 7 and queue("worker", "R"), process)
            assert process.wait(300) == 0
        finally:
            process.terminate()
    for event in ("load", "_prepare"):
        entries = worker_diary.entries(diary, event)
        assert Counter(Path(head).stem for *_, head in entries) == Counter(subjects)
        assert len({worker for _, worker, _ in entries}) == 1


def hungry_cohort(folder, count, cluster):
    small_heads.write_inputs(folder, count - 1)
    small_heads.write_bad_inputs(folder)
    subjects = [small_heads.HUNGRY, *small_heads.names(count - 1)]
    limits = f"threads = 1\nmemory_gb = {small_heads.MEMORY_GB}\n"
    (folder / "c.toml").write_text(hosts.CLUSTER + limits + cluster)
    return small_heads.write_study(folder, "results", subjects), folder / "c.toml"


def assert_only_the_hungry_subject_failed(results, count):
    stores = hpcfield.verify(results).stores
    (failed,) = [store for store in stores if store.state == "failed"]
    assert failed.path.parent.name == small_heads.HUNGRY
    assert "ran out of memory" in failed.problems[0]
    others = [store for store in stores if store.path.parent != failed.path.parent]
    assert [store.state for store in others] == ["complete"] * (3 * (count - 1) + 1)
    assert len(others[0].findings["targets"]["M1"]["participants"]) == count - 1


def test_fifty_subjects_on_ten_jobs_survive_a_hungry_subject_and_a_requeue(tmp_path):
    study, cluster = hungry_cohort(tmp_path, 50, 'route = "array"\nworkers = 9\n')
    results = tmp_path / "results"
    array, _ = hpcfield.submit(study, cluster=cluster).jobs
    assert len(queue()) == hosts.JOB_LIMIT
    # The last job of an array has the id of the array itself. Its first subject is the ninth.
    wait_for(lambda: matching(results, "sub-0007/M1.zarr/records/best-0.json"), seconds=600)
    before = finish_times(results)
    subprocess.run(["scancel", "--batch", "--signal=USR1", f"{array}_9"], check=True)
    wait_for(lambda: not queue(), seconds=900)
    assert_only_the_hungry_subject_failed(results, 50)
    assert before.items() <= finish_times(results).items()
    shown = subprocess.check_output(["scontrol", "-a", "-o", "show", "job", array], text=True)
    restarted = [line for line in shown.splitlines() if " Restarts=0 " not in line]
    assert [" ArrayTaskId=9 " in line for line in restarted] == [True]


def test_a_hungry_subject_does_not_take_an_allocation_along(tmp_path):
    study, cluster = hungry_cohort(tmp_path, 3, 'route = "allocation"\nworkers = 2\n')
    hpcfield.submit(study, cluster=cluster)
    wait_for(lambda: not queue(), seconds=600)
    assert_only_the_hungry_subject_failed(tmp_path / "results", 3)


def test_an_array_over_the_limit_on_jobs_leaves_nothing_queued(small_files, tmp_path):
    study = write_study(tmp_path, small_files, [f"s{number}" for number in range(10)])
    (tmp_path / "c.toml").write_text(hosts.CLUSTER + 'route = "array"\nworkers = 10\n')
    with (
        hosts.job_limit(9),
        pytest.raises(hpcfield.ComputeError, match=r"MaxSubmit.*fewer workers"),
    ):
        hpcfield.submit(study, cluster=tmp_path / "c.toml")
    assert not queue()
