"""The job for each method of computing a basis."""

from typing import Any

from hpcfield.jobs.basis import BasisJob
from hpcfield.jobs.modes import ModesJob
from hpcfield.jobs.msp import MspJob

BASIS_JOBS = (ModesJob, MspJob)


def basis_job(**values: Any) -> BasisJob:
    """Make the job of the `method` among these values."""
    job_type = MspJob if values.get("method") == "msp" else ModesJob
    return job_type.checked(**values)
