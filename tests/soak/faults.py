"""The faults of the bad night. Each returns what it hit, or None if it found nothing to hit."""

import os
import signal
import subprocess
import threading
import time
from contextlib import suppress

import hosts
import psutil
import worker_diary
from studies import matching

_CUT_SECONDS = 60
_REFUSAL_SECONDS = 15  # which is longer than the driver takes to miss a job
_ERROR_SECONDS = (2, 10)  # on either side of the time after which a worker is retired
_RECENT_TASKS = 6


class Faults:
    """The seed fixes the faults' order and timing. Whom they hit also depends on who is there."""

    def __init__(self, folder, results, diary):
        self._folder = folder
        self._results = results
        self._diary = diary
        # SLURM fails a job for good if it starts on a host where its log cannot be opened. So no
        # host has errors while the driver may be starting.
        self._one_outage = threading.Lock()
        self._one_refusal = threading.Lock()

    def worker_killed(self, rng):
        recent = {int(process) for _, process, *_ in self._recent_tasks()}
        living = [process for process in sorted(recent) if psutil.pid_exists(process)]
        if not living:
            return None
        process = rng.choice(living)
        with suppress(ProcessLookupError):
            os.kill(process, signal.SIGKILL)
            return f"process {process}"

    def worker_cancelled(self, rng):
        running = hosts.jobs("worker", "R")
        if not running:
            return None
        job = rng.choice(running)
        subprocess.run(["scancel", job.id], check=True)
        return f"job {job.id} on {job.host}"

    def sbatch_refused(self, rng):
        if not hosts.jobs("worker", "R"):
            return None
        with self._one_refusal, hosts.job_limit(0):
            cancelled = self.worker_cancelled(rng)
            time.sleep(_REFUSAL_SECONDS)
        return cancelled and f"the successor of {cancelled}"

    def driver_requeued(self, _rng):
        with self._one_outage:
            running = hosts.jobs("driver", "R")
            if not running:
                return None
            subprocess.run(["scontrol", "requeue", running[0].id], check=True)
            self._wait_for_the_driver()
        return f"job {running[0].id} on {running[0].host}"

    def driver_lost(self, _rng):
        with self._one_outage:
            running = hosts.jobs("driver", "R")
            if not running or not hosts.jobs("driver", "PD"):
                return None
            hosts.kill_processes_of(running[0].id)
            self._wait_for_the_driver()
        return f"job {running[0].id} on {running[0].host}"

    def host_cut_off(self, rng):
        with self._one_outage:
            running = hosts.jobs(state="R")
            if not running:
                return None
            host = rng.choice(running).host
            with hosts.cut_off(host):
                time.sleep(_CUT_SECONDS)
            self._wait_for_the_driver()
        return f"{host}, with {', '.join(job.name for job in running if job.host == host)}"

    def io_errors(self, rng):
        with self._one_outage:
            running = hosts.jobs("worker", "R")
            if not running:
                return None
            host = rng.choice(running).host
            folder = rng.choice([self._folder / "heads", self._results])
            seconds = rng.uniform(*_ERROR_SECONDS)
            with hosts.broken(host, folder):
                time.sleep(seconds)
        return f"{folder.name} on {host} for {seconds:.0f} s"

    def chunk_deleted(self, rng):
        """Delete a chunk of a store that is under way, or else of any that was begun."""
        tasks = rng.choice([self._recent_tasks(), worker_diary.entries(self._diary, "run_task")])
        if not tasks:
            return None
        store = self._results / rng.choice(tasks)[2]
        chunks = sorted(matching(store, "*/c.*") + matching(store, "scratch/*/c.*"))
        if not chunks:
            return None
        chunk = rng.choice(chunks)
        with suppress(FileNotFoundError):
            chunk.unlink()
            return str(chunk.relative_to(self._results))

    def _recent_tasks(self):
        return worker_diary.entries(self._diary, "run_task")[-_RECENT_TASKS:]

    def _wait_for_the_driver(self):
        time.sleep(1)
        while hosts.jobs("driver") and not hosts.jobs("driver", "R"):
            time.sleep(1)


# How often each occurs among 100 faults.
SHARES = {
    Faults.worker_killed: 30,
    Faults.worker_cancelled: 16,
    Faults.chunk_deleted: 32,
    Faults.io_errors: 11,
    Faults.sbatch_refused: 7,
    Faults.driver_requeued: 2,
    Faults.driver_lost: 0.5,
    Faults.host_cut_off: 1.5,
}
