"""Jobs from their descriptions."""

from typing import Any

from hpcfield.batch.job import Job
from hpcfield.batch.jobs.conductivity import ConductivityJob
from hpcfield.batch.jobs.factor import FactorJob
from hpcfield.batch.jobs.field import FieldJob
from hpcfield.batch.jobs.group import GroupJob
from hpcfield.batch.jobs.leadfield import LeadFieldJob
from hpcfield.batch.jobs.mesh import MeshJob
from hpcfield.batch.jobs.modes import ModesJob
from hpcfield.batch.jobs.msp import MspJob
from hpcfield.batch.jobs.optimize import OptimizeJob
from hpcfield.batch.jobs.placement import PlacementJob
from hpcfield.batch.jobs.simulate import SimulateJob
from hpcfield.batch.jobs.sweep import SweepJob
from hpcfield.batch.jobs.tes import TesJob
from hpcfield.store.store import Store

_JOBS: dict[str, type[Job]] = {
    job.kind: job
    for job in (
        SimulateJob,
        SweepJob,
        OptimizeJob,
        PlacementJob,
        ConductivityJob,
        FactorJob,
        FieldJob,
        GroupJob,
        MeshJob,
        TesJob,
        LeadFieldJob,
    )
}


def basis_job(**values: Any) -> Job:
    return (MspJob if values.get("method") == "msp" else ModesJob).checked(**values)


def job_of(store: Store) -> Job:
    """The job that made a store, wherever that lies now."""
    make = basis_job if store.kind == "basis" else _JOBS[store.kind].checked
    return make(**store.attributes["job"], out=store.path)
