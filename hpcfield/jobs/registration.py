"""The deformable registration of a head, which other jobs need before they can be checked."""

from collections.abc import Mapping
from pathlib import Path

from hpcfield.analysis.registration_checks import RegistrationResult
from hpcfield.engine.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task
from hpcfield.formats.standard_brain import WARP_VOXEL_MM, mni_template
from hpcfield.jobs.mesh import mesh_jobs
from hpcfield.jobs.resident import resident_subject
from hpcfield.model.frames import Registration
from hpcfield.store import warps
from hpcfield.store.results import write_result
from hpcfield.store.store import Store

REGISTRATION_STORE = "registration.zarr"  # in a participant's folder

_SECONDS = 15
_MEMORY_BYTES = 7e8
_NODE_BYTES = 1000
_DISK_BYTES = 1.3e7


class RegistrationJob(Job):
    """Registers the MNI template to a head's grey and white matter."""

    kind = "registration"
    phase = 0
    result_type = RegistrationResult
    registration: Registration

    def prerequisites(self) -> list[Job]:
        """List the mesh of a label volume."""
        return mesh_jobs(self.registration.head)

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Count the nodes."""
        return {"nodes": self.registration.head.count_nodes()}

    def layout(self) -> Layout:
        """Leave the arrays to the task, as the head may not be meshed yet."""
        return Layout(self.estimate_sizes({}), {})

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the one task."""
        return [Task(_register, seconds=_SECONDS)]

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the head and of the registration."""
        memory = WORKER_MEMORY + _MEMORY_BYTES + _NODE_BYTES * sizes["nodes"]
        return Footprint(memory, _DISK_BYTES, remedy="take a coarser mesh")


def registration_jobs(registration: Registration | None) -> list[Job]:
    """List the job of a deformable registration that is to be kept, after those that it needs."""
    if not (registration and registration.deformable and registration.store):
        return []
    job = RegistrationJob(out=registration.store, registration=registration)
    return [*job.prerequisites(), job]


def _register(job: RegistrationJob, store: Store, _: int) -> None:
    job.check_inputs(store)
    anatomy = resident_subject(job.registration.head).anatomy
    mni = anatomy.mni(job.registration)
    warps.write_warp(store, mni)
    head = anatomy.tetrahedra("registering the MNI template")
    write_result(store, RegistrationResult.of(head, mni_template(WARP_VOXEL_MM), mni))
