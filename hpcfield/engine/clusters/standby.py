"""The standby: a copy of a batch job that waits in the queue, in case SLURM loses that job.

SLURM requeues a job whose node fails, but it may then fail the job for good, as when it restarts
the job on a node that has only just come back. No process of the run is left to notice that.
"""

import os
from pathlib import Path

from hpcfield.engine.clusters import slurm

_PREDECESSOR_VARIABLE = "HPCFIELD_STANDBY_FOR"
# A job that ends by itself cancels its standby, so these states mean that it had no chance to.
_LOST_STATES = (
    "FAILED",
    "NODE_FAIL",
    "BOOT_FAIL",
    "PREEMPTED",
    "OUT_OF_MEMORY",
    "TIMEOUT",
)


def queue_for(job: slurm.QueuedJob, script: Path, arguments: list[str]) -> slurm.QueuedJob:
    """Return a job's standby, which is submitted unless an earlier start of the job did that."""
    if waiting := slurm.jobs_waiting_for_failure(job):
        return waiting[0]
    return slurm.submit_script(
        script.read_text(encoding="utf-8"),
        Path.cwd(),
        arguments=arguments,
        more_options=[
            f"--dependency=afternotok:{job.id}",
            "--kill-on-invalid-dep=yes",
            f"--export=ALL,{_PREDECESSOR_VARIABLE}={job.id}",
        ],
    )


def cancel_for(job: slurm.QueuedJob) -> None:
    """Cancel a job's standby, if it has one."""
    slurm.cancel(slurm.jobs_waiting_for_failure(job))


def reason_to_stand_down() -> str | None:
    """Say why this job must not run, if it is the standby of a job that SLURM has not lost."""
    predecessor = os.environ.pop(_PREDECESSOR_VARIABLE, None)  # so that no later job inherits it
    has_taken_over = int(os.environ.get("SLURM_RESTART_COUNT", "0")) > 0
    if predecessor is None or has_taken_over:
        return None
    state = slurm.state_of(slurm.QueuedJob(predecessor))
    if state in _LOST_STATES:
        return None
    if state is None:
        return (
            f"SLURM no longer knows how job {predecessor} ended. It may have been cancelled, so "
            "its standby does not run. Submit again to resume."
        )
    return f"Job {predecessor} ended as {state}, so its standby does not run."
