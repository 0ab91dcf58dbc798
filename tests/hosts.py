"""Looking at the cluster that slurm/three_hosts.sh starts, and asking it for faults."""

import signal
import subprocess
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

HOME = Path("/run/hpcfield-cluster")
HOSTS = ("n1", "n2", "n3")
LOGIN = "10.77.0.254"
JOB_LIMIT = 10
CLUSTER = 'kind = "slurm"\ninterface = "eth0"\npartition = "secret"\n'

_one_request = threading.Lock()


@dataclass(frozen=True)
class Job:
    id: str
    name: str  # such as worker or driver
    state: str  # PD, R or CG
    host: str


def is_test_cluster():
    return (HOME / "requests").is_fifo()


def jobs(name=None, state=None):
    command = ["squeue", "-h", "--all", "--array", "-o", "%i|%j|%t|%N"]
    listed = subprocess.check_output(command, text=True).replace("hpcfield-", "")
    found = [Job(*line.split("|")) for line in listed.splitlines()]
    return [job for job in found if name in (None, job.name) and state in (None, job.state)]


def ask(*words):
    with _one_request, (HOME / "answers").open() as answers:
        (HOME / "requests").write_text(" ".join(map(str, words)) + "\n")
        assert answers.readline() == "done\n", f"the cluster could not {words}"


@contextmanager
def cut_off(host):
    """Drop all packets to and from a host. Its processes go on, and keep their files."""
    ask("cut", host)
    try:
        yield
    finally:
        ask("join", host)


@contextmanager
def broken(host, folder):
    """Make every access to a folder fail on one host."""
    ask("break", host, folder)
    try:
        yield
    finally:
        ask("mend", host, folder)


@contextmanager
def job_limit(count):
    ask("limit", count)
    try:
        yield
    finally:
        ask("limit", JOB_LIMIT)


def clear_failed_launches():
    """Do as an administrator would where SLURM has drained a host and held a job, and say so.

    SLURM 22.05 does that when a job returns to a host on which it ended while that was cut off.
    """
    drained = subprocess.getoutput("sinfo -h -N -p main -t drain -o %N").split()
    for host in set(drained) & set(HOSTS):
        ask("resume", host)
    reasons = subprocess.getoutput("squeue -h --all -o '%i %r'").splitlines()
    held = [line.split()[0] for line in reasons if line.endswith("held")]
    for job in held:
        subprocess.run(["scontrol", "release", job], check=True)
    return [f"resumed {host}" for host in drained] + [f"released job {job}" for job in held]


def all_are_idle():
    """Tell whether SLURM has every host back, and resume those that it has given up."""
    listed = subprocess.getoutput("sinfo -h -N -p main -o '%N %t'")
    states = dict(line.split() for line in listed.splitlines())
    for host, state in states.items():
        if state.startswith(("down", "drain")):
            with suppress(AssertionError):  # It may just have come back by itself.
                ask("resume", host)
    return set(states.values()) == {"idle"}


def kill_processes_of(job):
    """End a job's processes at a stroke. SLURM counts it as failed, and does not requeue it."""
    processes = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("SLURM_JOB_ID") == job:
                processes.append(process)
    for number in (signal.SIGSTOP, signal.SIGKILL):
        for process in processes:
            with suppress(psutil.Error):
                process.send_signal(number)


def cancel_all():
    if found := jobs():
        subprocess.run(["scancel", *(job.id for job in found)], check=True)
