"""The first process of a batch job. It runs hpcfield, and gets it more time if it needs that.

    python -m hpcfield.engine.clusters.supervisor SCRIPT [ITS ARGUMENTS] -- ARGUMENTS OF HPCFIELD

SLURM sends SIGUSR1 shortly before the wall time. The run is then stopped and given time to cancel
its workers and remove its keys, and the job goes back into the queue to resume from the stores.
"""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from hpcfield.engine.clusters import slurm
from hpcfield.errors import ComputeError, InputError

_PROGRESS_VARIABLE = "HPCFIELD_PROGRESS_FILE"
_SIGNALLED = 128  # plus the signal's number is the exit status of a process that it ended


def note_progress() -> None:
    """Tell this run's supervisor, if it has one, that a task was computed."""
    if file := os.environ.get(_PROGRESS_VARIABLE):
        with suppress(OSError):
            Path(file).touch()


def supervise(command: list[str], script: Path, script_arguments: list[str]) -> int:
    """Run a command to its end or to the notice of the wall time, and return the exit status."""
    received: set[int] = set()
    with TemporaryDirectory(prefix="hpcfield-") as folder:
        progress = Path(folder, "progress")
        child = subprocess.Popen(command, env=os.environ | {_PROGRESS_VARIABLE: str(progress)})

        def stop(number: int, _: object) -> None:
            if not received:
                child.terminate()
            received.add(number)

        signal.signal(signal.SIGUSR1, stop)
        signal.signal(signal.SIGTERM, stop)
        status = child.wait()
        has_progressed = progress.exists()
    if status and received == {signal.SIGUSR1}:
        if has_progressed:
            _continue_later(script, script_arguments)
        else:
            _say(
                "No task was finished within this job's wall time, so it is not queued again. "
                "Raise `walltime` or `driver_walltime`, and submit again."
            )
    return status if status >= 0 else _SIGNALLED - status


def _continue_later(script: Path, arguments: list[str]) -> None:
    """Requeue this job, or submit a successor where the site forbids that."""
    job = os.environ["SLURM_JOB_ID"]
    task = os.environ.get("SLURM_ARRAY_TASK_ID")
    try:
        # One task of an array has the id of the array itself, which would requeue them all.
        slurm.requeue(f"{os.environ['SLURM_ARRAY_JOB_ID']}_{task}" if task else job)
        return
    except (ComputeError, InputError) as error:
        _say(f"This job cannot be requeued. {error}")
    if task:
        _say("The job that follows the array will do what is left.")
        return
    try:
        text = script.read_text(encoding="utf-8")
        successor = slurm.submit_script(
            text, Path.cwd(), after=slurm.QueuedJob(job), arguments=arguments
        )
        _say(f"Job {successor.id} will resume the study.")
    except (ComputeError, InputError) as error:
        _say(f"No successor could be queued. {error} Submit again to resume.")


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


if __name__ == "__main__":
    separator = sys.argv.index("--")
    hpcfield = [sys.executable, "-P", "-m", "hpcfield", *sys.argv[separator + 1 :]]
    sys.exit(supervise(hpcfield, Path(sys.argv[1]), sys.argv[2:separator]))
