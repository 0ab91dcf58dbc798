"""What concerns clusters and needs no SLURM."""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import psutil
import pytest
from distributed import LocalCluster
from studies import assert_same_results, listening, matching, start, wait_for, write_study

import hpcfield
from hpcfield.engine.clusters import environment
from hpcfield.engine.clusters.config import Cluster
from hpcfield.engine.clusters.dask_settings import make_keys
from hpcfield.engine.clusters.local import in_processes
from hpcfield.kernels.threads import thread_count
from hpcfield.store import leases

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

AWKWARD = "a b 'c' \"d\" $(touch pwned) `touch pwned`;"


@pytest.fixture(autouse=True)
def no_slurm(monkeypatch):
    """Whatever SLURM this machine belongs to is not asked."""
    monkeypatch.setattr("hpcfield.engine.clusters.slurm.node_types", lambda _: [])


def test_init_writes_every_template_and_overwrites_none(cli, tmp_path):
    assert cli("init", tmp_path)[0] == 0
    kinds = {Cluster.read(path).kind for path in tmp_path.glob("cluster_configs/*.toml")}
    assert kinds == {"local", "slurm", "scheduler"}
    (tmp_path / "slurm/array.sbatch").write_text("mine")
    (tmp_path / "workflows/precompute.toml").unlink()
    assert hpcfield.init(tmp_path) == [tmp_path / "workflows/precompute.toml"]
    assert (tmp_path / "slurm/array.sbatch").read_text() == "mine"


@pytest.mark.parametrize("route", ["driver", "allocation", "array"])
def test_scripts_pass_awkward_paths_on_as_text(cli, small_files, tmp_path, monkeypatch, route):
    study = write_study(tmp_path / AWKWARD, small_files, ["s1", "s2", "s3"])
    cluster = study.with_name("cluster.toml")
    cluster.write_text(f'kind = "slurm"\nroute = "{route}"\nthreads = 2\naccount = "lab"')
    spy = tmp_path / "python spy"
    spy.write_text('#!/bin/bash\nprintf "%s\\n" "$@"\n')
    spy.chmod(0o755)
    monkeypatch.setattr("sys.executable", str(spy))
    code, out, _ = cli("submit", study, "--cluster", cluster, "--dry-run", "--json")
    assert (code, json.loads(out)["jobs"]) == (0, [])
    assert not study.with_name("results").exists()
    for script in json.loads(out)["scripts"]:
        assert script.count("#SBATCH --account=lab") == script.count("#SBATCH --time=") == 1
        said = subprocess.check_output(["bash"], input=script, text=True, cwd=tmp_path)
        words = said.splitlines()
        assert words[:3] == ["-P", "-m", "hpcfield.engine.clusters.supervisor"]
        assert words[words.index("--") + 1 :][:2] == ["run", str(study)]
    assert not list(tmp_path.rglob("pwned"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('kind = "slurm"\nwalltime = "4h"', "line 2: walltime: '4h' is not a time"),
        ('kind = "slurm"\npartition = "a\\n#SBATCH --x"', "is not a name"),
        ('kind = "slurm"\ndirectives = ["qos=long"]', "not one option of sbatch"),
        ('kind = "slurm"\nmemory_gb = 0.1', "a worker needs"),
        ('kind = "slurm"\nwall_time = "1:00:00"', "Did you mean 'walltime'"),
        ('partition = "short"', 'belongs to kind = "slurm"'),
        ('kind = "scheduler"\naddress = "tcp://node7:8786"', "must start with tls://"),
        ('kind = "local"', "For this file, use `run`"),
    ],
)
def test_bad_cluster_files_are_refused(small_files, tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(hpcfield.InputError, match=message):
        hpcfield.submit(
            write_study(tmp_path, small_files), cluster=tmp_path / "c.toml", dry_run=True
        )


def test_shards_and_an_existing_scheduler_fill_the_same_stores(undisturbed, small_files, tmp_path):
    study, security = write_study(tmp_path, small_files, ["s0", "s1"]), make_keys(tmp_path / "keys")
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tls://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        security=security,
    ) as own:
        (tmp_path / "c.toml").write_text(
            f'kind = "scheduler"\naddress = "{own.scheduler_address}"\ntls_key = "keys/key.pem"\n'
            'tls_ca_file = "keys/certificate.pem"\ntls_cert = "keys/certificate.pem"\n'
        )
        assert hpcfield.run(study, cluster=tmp_path / "c.toml", shard=(2, 2)).complete
    assert [path.name for path in (tmp_path / "results").iterdir()] == ["s1"]
    assert_same_results(tmp_path / "results", undisturbed)


def test_a_local_run_listens_on_no_port_and_keeps_a_second_one_out(small_files, tmp_path):
    study = write_study(tmp_path, small_files, ["s1", "s2", "s3"])
    with start("run", study, "--workers=2") as process:
        try:
            wait_for(lambda: matching(tmp_path, "results/*/*/records/create.json"), process)
            family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]
            sockets = listening(family)
            with pytest.raises(hpcfield.InputError, match=f"another run .*process {process.pid}"):
                hpcfield.run(study)
            process.terminate()
            process.wait(60)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    assert len(family) == 3
    assert not sockets
    assert not list(tmp_path.glob("results/.*"))


@pytest.mark.parametrize("alive", [True, False])
def test_a_run_on_another_node_counts_while_its_heart_beats(tmp_path, monkeypatch, alive):
    monkeypatch.setattr(leases, "_SILENCE", 1.5)
    other = tmp_path / f"{leases.PREFIX}other"
    other.mkdir()
    claim = {
        "order": [0, ""],
        "host": "node7",
        "pid": 1,
        "job": "12",
        "restarts": 0,
        "stores": ["a"],
    }
    (other / "claim.json").write_text(json.dumps(claim))
    with leases.lease(tmp_path, [tmp_path / "b"]):
        assert other.exists()
    if alive:
        threading.Timer(0.3, (other / "beat").write_text, [str(time.time())]).start()
        with (
            pytest.raises(hpcfield.InputError, match="node7, SLURM job 12"),
            leases.lease(tmp_path, [tmp_path / "a"]),
        ):
            pass
    else:
        with leases.lease(tmp_path, [tmp_path / "a"]):
            assert not other.exists()


@pytest.mark.parametrize(("workers", "lent"), [(2, 6), (5, 12)])
def test_idle_workers_lend_their_cores_and_take_them_back(tmp_path, workers, lent):
    def watch(name):
        """Leave a file for each number of threads, until told to stop."""
        while not (tmp_path / f"stop-{name}").exists():
            (tmp_path / f"{name}-{thread_count()}").touch()
            time.sleep(0.01)

    def reaches(threads):
        (tmp_path / f"first-{threads}").unlink(missing_ok=True)
        wait_for((tmp_path / f"first-{threads}").exists)

    with in_processes(workers, 3) as pool:
        first, *others = pool.connected()
        pool.start(first, lambda: watch("first"))
        reaches(lent)
        for other in others:
            pool.start(other, lambda: watch("other"))
        reaches(3)
        (tmp_path / "stop-other").touch()
        reaches(lent)
        (tmp_path / "stop-first").touch()
        assert [pool.outcomes.get()[1] for _ in range(workers)] == [None] * workers
    assert max(int(path.name[6:]) for path in tmp_path.glob("first-*")) == lent


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 6),
        ({"job/cpu.max": "max 100000"}, 6),
        ({"job/cpu.max": "250000 100000"}, 3),
        ({"job/cpu.max": "900000 100000"}, 6),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 6),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
    ],
)
def test_a_run_keeps_to_its_affinity_and_its_quota(tmp_path, monkeypatch, files, cores):
    for name, text in (files | {"own": "0::/job"}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(environment, "_CGROUPS", tmp_path)
    monkeypatch.setattr(environment, "_OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    assert environment.core_limit() == cores


def test_a_command_on_one_head_imports_neither_dask_nor_xarray(small_files, tmp_path):
    program = (
        "import atexit, sys; from hpcfield.cli.main import main; "
        "atexit.register(lambda: print(*sys.modules)); main()"
    )
    given = "head.msh", "--coil=figure8", "--poses=poses.csv", "--points=points.csv"
    command = [sys.executable, "-c", program, "simulate", *given, "--out", tmp_path / "e.zarr"]
    words = subprocess.check_output(command, cwd=small_files, text=True).split()
    assert "hpcfield.jobs.simulate" in words
    assert not {"dask", "xarray"} & set(words)


def test_every_task_records_its_time_and_memory(undisturbed):
    store = undisturbed / "s1/basis.zarr"
    attributes = json.loads((store / "zarr.json").read_text())["attributes"]
    records = {path.stem: json.loads(path.read_text()) for path in store.glob("records/*")}
    records |= records["finish"]["scratch_tasks"]
    assert records.keys() == attributes["tasks"].keys()
    assert all(
        record["seconds"] >= 0 and record["peak_memory_bytes"] > 1e7 for record in records.values()
    )
    assert attributes["versions"]["hpcfield"] == hpcfield.__version__
    assert attributes["parameters"]["seed"] == 0


def test_without_petsc_the_error_says_how_to_get_it(small_files, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "petsc4py", None)
    with pytest.raises(hpcfield.InputError, match=r"pip install '\.\[petsc\]'"):
        hpcfield.basis(small_files / "head.msh", solver="petsc", out=tmp_path / "b")
