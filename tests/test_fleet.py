"""Workers' jobs and batch scripts, with stand-ins for SLURM's commands."""

import os
import signal
import subprocess
import sys
import time

import pytest
from studies import wait_for
from toys import toy_cohort

from hpcfield.engine.clusters import fleet, slurm
from hpcfield.engine.clusters.config import Cluster
from hpcfield.engine.clusters.scripts import submission_scripts, worker_script
from hpcfield.engine.clusters.sizing import ClusterSize, size_cluster
from hpcfield.engine.driver import plan_cohort
from hpcfield.errors import ComputeError

# Each notes its arguments in `calls`. A job is a file in `queue`, which holds its script.
COMMANDS = {
    "sbatch": """
        [ "$1" = --test-only ] && exit
        [ -e refuse ] && { echo "QOSMaxSubmitJobPerUserLimit" >&2; exit 1; }
        env > environment
        cat > queue/$$
        [ -e fail ] && rm queue/$$
        echo "$$;far"
    """,
    "squeue": """
        [[ "$*" == *%E* ]] && { cat waiting 2> /dev/null; exit 0; }
        [[ "$*" == *%T* ]] && exec cat state
        [[ "$*" == *--all* && "$*" == *--clusters=far* && -z "$SQUEUE_PARTITION" ]] || exit 0
        echo "CLUSTER: far"
        for job in $(ls queue); do echo "$job node$job"; done
    """,
    "scancel": 'for job; do rm -f "queue/$job"; done',
    "sacct": "cat accounted_state",
    "scontrol": "[ ! -e no_requeue ]",
    "sinfo": 'echo "main* 16 1 infinite"',
}


@pytest.fixture
def site(tmp_path, monkeypatch):
    (tmp_path / "queue").mkdir()
    (tmp_path / "calls").touch()
    for name, text in COMMANDS.items():
        (tmp_path / name).write_text(
            f'#!/bin/bash\ncd {tmp_path}\necho {name} "$@" >> calls\n{text}'
        )
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("SQUEUE_PARTITION", "other")
    for name in ("_TICK", "_QUEUE_PERIOD", "_FIRST_PAUSE", "_LONGEST_PAUSE"):
        monkeypatch.setattr(fleet, name, 0.03)
    return tmp_path


@pytest.fixture
def jobs(site):
    started = fleet.WorkerJobs(Cluster(kind="slurm"), ClusterSize(3, 1, 10**9), site, site)
    yield started
    started.close()
    assert not list(site.glob("queue/*"))


def calls(site, start):
    return [line for line in (site / "calls").read_text().splitlines() if line.startswith(start)]


def queued(site, count):
    """Wait for this many jobs, and return each one's file by its worker's name."""
    wait_for(lambda: len(list(site.glob("queue/*"))) == count, seconds=20)
    after_more_looks(site, 2)
    files = list(site.glob("queue/*"))
    assert len(files) == count
    return {file.read_text().split("set -- ")[1].split()[1]: file for file in files}


def after_more_looks(site, count):
    goal = len(calls(site, "squeue")) + count
    wait_for(lambda: len(calls(site, "squeue")) >= goal, seconds=20)


def test_a_job_that_ends_before_connecting_is_replaced_once_under_a_new_name(site, jobs):
    assert jobs.review(8, set()) == 0
    queued(site, 3)["worker-0"].unlink()
    assert queued(site, 3).keys() == {"worker-1", "worker-2", "worker-3"}
    after_more_looks(site, 12)
    assert jobs.review(8, {"worker-1"}) == 2
    assert len(calls(site, "sbatch --parsable")) == 4


def test_failed_starts_end_a_run_only_if_no_worker_is_connected(site, jobs):
    jobs.review(1, set())
    queued(site, 1)
    (site / "fail").touch()
    jobs.review(2, {"worker-0"})
    wait_for(lambda: len(calls(site, "sbatch --parsable")) > 10, seconds=20)
    jobs.review(2, {"worker-0"})
    with pytest.raises(ComputeError, match="ended without reaching the driver"):
        wait_for(lambda: jobs.review(2, set()) < 0, seconds=20)


def test_a_refused_job_is_tried_again_and_the_reason_is_told(site, jobs, capsys):
    (site / "refuse").touch()
    jobs.review(3, set())
    wait_for(lambda: len(calls(site, "sbatch --parsable")) > 2, seconds=20)
    (site / "refuse").unlink()
    queued(site, 3)
    assert "QOSMaxSubmitJobPerUserLimit" in capsys.readouterr().err


def test_a_slow_sbatch_does_not_hold_up_the_driver(site, jobs):
    (site / "sbatch").write_text(
        f"#!/bin/bash\ntouch {site}/begun; sleep 1; touch {site}/ended; exit 1"
    )
    jobs.review(1, set())
    wait_for((site / "begun").exists, seconds=20)
    jobs.review(1, set())
    assert not (site / "ended").exists()


def test_waiting_jobs_and_idle_workers_are_given_back(site, jobs):
    jobs.review(3, set())
    queued(site, 3)
    jobs.review(2, {"worker-0", "worker-2"})
    assert queued(site, 2).keys() == {"worker-0", "worker-2"}
    assert not jobs.give_back("worker-0")
    jobs.review(1, {"worker-0", "worker-2"})
    assert jobs.give_back("worker-0")
    assert not jobs.give_back("worker-2")
    assert queued(site, 1).keys() == {"worker-2"}


def test_the_successor_of_a_sick_worker_keeps_off_its_node(site, jobs):
    jobs.review(1, set())
    sick = queued(site, 1)["worker-0"]
    jobs.dismiss("worker-0", avoid_node=True)
    wait_for(lambda: not sick.exists(), seconds=20)
    assert queued(site, 1).keys() == {"worker-1"}
    assert calls(site, "sbatch")[-1].endswith(f"--exclude=node{sick.name}")


def test_the_script_beats_the_environment(site, monkeypatch):
    for name in ("SBATCH_PARTITION", "SBATCH_MEM_PER_NODE", "SLURM_MEM_PER_NODE", "SBATCH_QOS"):
        monkeypatch.setenv(name, "9")
    cluster = Cluster(kind="slurm", partition="mine", directives=("-C 'a|b' # why",))
    slurm.submit_script(worker_script(cluster, ClusterSize(1, 1, 10**9), site, "w"), site)
    assert "--partition=mine" in calls(site, "sbatch")[0]
    assert calls(site, "sbatch")[0].endswith("-C a|b")
    assert "MEM_PER_NODE" not in (site / "environment").read_text()
    assert "SBATCH_QOS=9" in (site / "environment").read_text()


def test_the_driver_gets_its_own_resources(tmp_path):
    def script(**keys):
        cluster = Cluster(kind="slurm", directives=("--gres=gpu:1", "--qos=long"), **keys)
        return submission_scripts(cluster, ClusterSize(2, 1, 10**9), tmp_path, tmp_path, 5)[0]

    assert "--qos=long" in script()
    assert "--gres" not in script()
    assert "--mem=8192M" in script(driver_memory_gb=8)
    assert "--qos=long" not in script(driver_directives=("--qos=driver",))


def test_an_array_has_a_job_for_each_worker_and_asks_no_memory_where_none_is_known(site):
    cluster = Cluster(kind="slurm", route="array", workers=9)
    size = size_cluster(cluster, plan_cohort(toy_cohort(site, [""] * 50)))
    array, group = submission_scripts(cluster, size, site, site, 50)
    assert "#SBATCH --array=1-9\n" in array
    assert "--mem" not in array + group


SUPERVISED = """
import pathlib, signal, sys, time
def unwind(*_):
    time.sleep(0.2)
    with open("calls", "a") as calls:
        calls.write("unwound\\n")
    sys.exit(143)
signal.signal(signal.SIGTERM, unwind)
if sys.argv[1] == "True":
    from hpcfield.engine.clusters.supervisor import note_progress
    note_progress()
pathlib.Path("started").touch()
time.sleep(60)
"""
SUPERVISOR = """
import pathlib, sys
from hpcfield.engine.clusters.supervisor import supervise
sys.exit(supervise([sys.executable, "-c", *sys.argv[1:]], pathlib.Path("script"), ["a b"]))
"""
ARRAY = {"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "3"}
SUCCESSOR = "sbatch --parsable --time=5 --dependency=afterany:7 /dev/stdin a b"
STANDBY = (
    "sbatch --parsable --time=5 --dependency=afternotok:7 --kill-on-invalid-dep=yes "
    "--export=ALL,HPCFIELD_STANDBY_FOR=7 /dev/stdin a b"
)
STANDBY_IN_QUEUE = "8 afternotok:7(unfulfilled)\n"


def supervised(site, program, argument="", **variables):
    """Start a supervisor as job 7."""
    (site / "script").write_text("#!/bin/bash\n#SBATCH --time=5\n")
    command = [sys.executable, "-c", SUPERVISOR, program, str(argument)]
    return subprocess.Popen(command, cwd=site, env=os.environ | {"SLURM_JOB_ID": "7"} | variables)


@pytest.mark.parametrize(
    ("number", "progress", "variables", "can_requeue", "expected"),
    [
        (signal.SIGUSR1, True, ARRAY, True, ["scontrol requeue 7_3"]),
        (signal.SIGUSR1, True, {}, False, ["scontrol requeue 7", SUCCESSOR, "scancel --quiet 8"]),
        (signal.SIGUSR1, True, {}, True, ["scontrol requeue 7"]),
        (signal.SIGUSR1, False, {}, True, ["scancel --quiet 8"]),
        (signal.SIGTERM, True, {}, True, []),
    ],
)
def test_a_job_waits_for_its_run_and_goes_on_only_after_progress(
    site, number, progress, variables, can_requeue, expected
):
    (site / "waiting").write_text(STANDBY_IN_QUEUE)
    if not can_requeue:
        (site / "no_requeue").touch()
    with supervised(site, SUPERVISED, progress, **variables) as job:
        wait_for((site / "started").exists, job)
        time.sleep(0.05)
        job.send_signal(number)
        assert job.wait(30) == 143
    deeds = [call for call in calls(site, "") if not call.startswith("squeue")]
    assert deeds == ["unwound", *expected]


@pytest.mark.parametrize("is_refused", [False, True])
def test_a_job_that_makes_progress_asks_for_a_standby(site, is_refused):
    (site / "waiting").write_text("8 afternotok:77(unfulfilled)\n9 afterany:7(unfulfilled)\n")
    if is_refused:
        (site / "refuse").touch()
    with supervised(site, SUPERVISED, True, SLURM_RESTART_COUNT="1") as job:
        wait_for(lambda: calls(site, "sbatch"), job)
        job.terminate()
        assert job.wait(30) == 143
    assert calls(site, "sbatch") == [STANDBY]
    assert is_refused or "SLURM_RESTART_COUNT" not in (site / "environment").read_text()


@pytest.mark.parametrize("status", [0, 2])
def test_a_run_that_ends_by_itself_cancels_its_standby(site, status):
    (site / "waiting").write_text(STANDBY_IN_QUEUE)
    with supervised(site, f"raise SystemExit({status})") as job:
        assert job.wait(30) == status
    assert calls(site, "scancel") == ["scancel --quiet 8"]


@pytest.mark.parametrize(
    ("told", "restarts", "runs"),
    [
        ({"state": "FAILED"}, "0", True),
        ({"state": "CANCELLED"}, "0", False),
        ({"accounted_state": "NODE_FAIL"}, "0", True),
        ({"accounted_state": "CANCELLED by 1000"}, "0", False),
        ({}, "0", False),
        ({}, "1", True),
    ],
)
def test_a_standby_runs_only_for_a_job_that_was_lost(site, told, restarts, runs):
    for name, state in told.items():
        (site / name).write_text(state)
    program = "import os; open('ran', 'w').write(os.environ.get('HPCFIELD_STANDBY_FOR', ''))"
    with supervised(site, program, HPCFIELD_STANDBY_FOR="6", SLURM_RESTART_COUNT=restarts) as job:
        assert job.wait(30) == 0
    assert [file.read_text() for file in site.glob("ran")] == [""] * runs


def test_a_worker_whose_job_is_over_is_replaced_although_dask_still_lists_it(site, jobs):
    jobs.review(1, {"worker-0"})
    file = queued(site, 1)["worker-0"]
    assert not jobs.has_ended("worker-0")
    file.unlink()
    assert queued(site, 1).keys() == {"worker-1"}
    assert jobs.has_ended("worker-0")


def test_sick_nodes_are_tried_again_if_slurm_has_no_others(site, jobs):
    jobs.review(1, set())
    sick = queued(site, 1)["worker-0"]
    sbatch = site / "sbatch"
    sbatch.write_text(sbatch.read_text().replace("[ -e refuse ]", '[[ "$*" == *--exclude* ]]'))
    jobs.dismiss("worker-0", avoid_node=True)
    wait_for(lambda: not sick.exists(), seconds=20)
    assert queued(site, 1).keys() == {"worker-2"}


TROUBLED = """
import errno, pathlib, sys
from hpcfield.engine.clusters.supervisor import noting_machine_trouble
with pathlib.Path("starts").open("a") as starts:
    starts.write("x")
with noting_machine_trouble():
    if pathlib.Path("starts").read_text() == "x":
        raise OSError(getattr(errno, sys.argv[1]), "the first start fails")
"""


@pytest.mark.parametrize(("error", "starts", "status"), [("ESTALE", 2, 0), ("EACCES", 1, 1)])
def test_a_run_is_started_again_only_if_its_machine_failed_it(tmp_path, error, starts, status):
    program = SUPERVISOR.replace("sys.exit", "supervise.__globals__['_PAUSES'] = (0, 0)\nsys.exit")
    done = subprocess.run([sys.executable, "-c", program, TROUBLED, error], cwd=tmp_path)
    assert done.returncode == status
    assert len((tmp_path / "starts").read_text()) == starts
