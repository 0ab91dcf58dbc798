"""The first process of a batch job. It runs hpcfield, and gets it more time if it needs that.

    python -m hpcfield.engine.clusters.supervisor SCRIPT [ITS ARGUMENTS] -- ARGUMENTS OF HPCFIELD

SLURM sends SIGUSR1 shortly before the wall time. The run is then stopped and given time to cancel
its workers and remove its keys, and the job goes back into the queue to resume from the stores.
A run that fails through the file system or the network is started again after a pause.
A run that makes progress gets a standby, which resumes the study if SLURM loses this job.
"""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from hpcfield.engine.clusters import slurm, standby
from hpcfield.engine.failure import Cause, Failure
from hpcfield.errors import ComputeError, InputError

_NOTES_VARIABLE = "HPCFIELD_SUPERVISOR_FOLDER"
_PROGRESS = "progress"
_MACHINE_TROUBLE = "machine-trouble"
_PAUSES = (15, 60, 300, 900)  # s before each further start
_POLL_PERIOD = 0.2  # s
_SIGNALLED = 128  # plus the signal's number is the exit status of a process that it ended


def note_progress() -> None:
    """Tell this run's supervisor, if it has one, that a task was computed."""
    _note(_PROGRESS)


def note_machine_trouble() -> None:
    """Tell this run's supervisor, if it has one, that another start may do better."""
    _note(_MACHINE_TROUBLE)


@contextmanager
def noting_machine_trouble() -> Iterator[None]:
    """Tell the supervisor if the block fails through the file system or the network."""
    try:
        yield
    except Exception as error:
        if Failure.of(error).cause is Cause.MACHINE:
            note_machine_trouble()
        raise


def _note(name: str) -> None:
    if folder := os.environ.get(_NOTES_VARIABLE):
        with suppress(OSError):
            Path(folder, name).touch()


def supervise(command: list[str], script: Path, script_arguments: list[str]) -> int:
    """Run a command to its end or to the notice of the wall time, and return the exit status."""
    if reason := standby.reason_to_stand_down():
        _say(reason)
        return 0
    received: set[int] = set()
    child: subprocess.Popen[bytes] | None = None

    def stop(number: int, _: object) -> None:
        if child and not received:
            child.terminate()
        received.add(number)

    signal.signal(signal.SIGUSR1, stop)
    signal.signal(signal.SIGTERM, stop)
    with TemporaryDirectory(prefix="hpcfield-") as folder:
        trouble = Path(folder, _MACHINE_TROUBLE)
        progress = Path(folder, _PROGRESS)
        for pause in (*_PAUSES, None):
            trouble.unlink(missing_ok=True)
            child = subprocess.Popen(command, env=os.environ | {_NOTES_VARIABLE: folder})
            # By the first result, the workers have their places under any limit on jobs. And each
            # standby follows some progress, so a job that is always lost does not return forever.
            while child.poll() is None and not progress.exists():
                time.sleep(_POLL_PERIOD)
            if child.poll() is None:
                _queue_standby(script, script_arguments)
            status = child.wait()
            if not status or received or pause is None or not trouble.exists():
                break
            _say(f"The file system or the network failed. The run resumes in {pause} s.")
            resumption = time.monotonic() + pause
            while not received and time.monotonic() < resumption:
                time.sleep(_POLL_PERIOD)
            if received:
                break
        has_progressed = progress.exists()
    # SIGTERM comes both when the job is cancelled and when it is requeued. The standby finds out.
    may_return = bool(status) and signal.SIGTERM in received
    if status and received == {signal.SIGUSR1}:
        if has_progressed:
            may_return = _continue_later(script, script_arguments)
        else:
            _say(
                "No task was finished within this job's wall time, so it is not queued again. "
                "Raise `walltime` or `driver_walltime`, and submit again."
            )
    if not may_return:
        _cancel_standby()
    return status if status >= 0 else _SIGNALLED - status


def _job_with_standby() -> slurm.QueuedJob | None:
    """Return this job, unless it is part of an array, whose work the job after it completes."""
    if "SLURM_JOB_ID" not in os.environ or "SLURM_ARRAY_TASK_ID" in os.environ:
        return None
    return slurm.QueuedJob(os.environ["SLURM_JOB_ID"])


def _queue_standby(script: Path, arguments: list[str]) -> None:
    if job := _job_with_standby():
        try:
            queued = standby.queue_for(job, script, arguments)
            _say(f"Job {queued.id} stands by, and resumes the study if SLURM loses this job.")
        except (ComputeError, InputError, OSError) as error:
            _say(f"This job goes on without a standby. {error}")


def _cancel_standby() -> None:
    if job := _job_with_standby():
        with suppress(ComputeError, InputError):  # at worst, the standby tries the study once more
            standby.cancel_for(job)


def _continue_later(script: Path, arguments: list[str]) -> bool:
    """Requeue this job and return True, or submit a successor where the site forbids that."""
    job = os.environ["SLURM_JOB_ID"]
    task = os.environ.get("SLURM_ARRAY_TASK_ID")
    try:
        # One task of an array has the id of the array itself, which would requeue them all.
        slurm.requeue(f"{os.environ['SLURM_ARRAY_JOB_ID']}_{task}" if task else job)
        return True
    except (ComputeError, InputError) as error:
        _say(f"This job cannot be requeued. {error}")
    if task:
        _say("The job that follows the array will do what is left.")
        return False
    try:
        text = script.read_text(encoding="utf-8")
        successor = slurm.submit_script(
            text, Path.cwd(), after=slurm.QueuedJob(job), arguments=arguments
        )
        _say(f"Job {successor.id} will resume the study.")
    except (ComputeError, InputError) as error:
        _say(f"No successor could be queued. {error} Submit again to resume.")
    return False


def _say(text: str) -> None:
    with suppress(OSError):  # the log may lie on the file system that fails
        print(text, file=sys.stderr, flush=True)


if __name__ == "__main__":
    separator = sys.argv.index("--")
    hpcfield = [sys.executable, "-P", "-m", "hpcfield", *sys.argv[separator + 1 :]]
    sys.exit(supervise(hpcfield, Path(sys.argv[1]), sys.argv[2:separator]))
