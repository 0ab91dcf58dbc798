"""The mesh of a label volume, which other jobs need before they can even be checked."""

from collections.abc import Mapping
from pathlib import Path

from hpcfield.analysis.head_checks import MeshingResult
from hpcfield.anatomy.meshing.mesher import mesh_labels
from hpcfield.arrays import MM
from hpcfield.engine.caches import clear_head_caches
from hpcfield.engine.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task
from hpcfield.model.heads import HeadInput, LabelsInput
from hpcfield.store import meshes
from hpcfield.store.results import write_result
from hpcfield.store.store import Store

# Per node of the mesh:
_SECONDS = 3e-5
_MEMORY_BYTES = 2500
_DISK_BYTES = 80


class MeshJob(Job):
    """Meshes a label volume."""

    kind = "mesh"
    phase = 0
    result_type = MeshingResult
    never_keyed = frozenset({"head"})
    labels: LabelsInput
    head: HeadInput | None = None  # whose conductivities and trust say which tissues are possible

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Estimate the nodes."""
        return {"nodes": self.labels.count_nodes()}

    def layout(self) -> Layout:
        """Check the labels. The arrays' shapes are known only once they are meshed."""
        if self.head:
            self.head.refuse_impossible_labels()
        return Layout(self.estimate_sizes({}), {})

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the one task."""
        return [Task(_mesh, seconds=3 + _SECONDS * sizes["nodes"])]

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the mesher."""
        memory = WORKER_MEMORY + 4e8 + _MEMORY_BYTES * sizes["nodes"]
        return Footprint(memory, _DISK_BYTES * sizes["nodes"], remedy="raise size_mm")


def mesh_jobs(head: HeadInput) -> list[Job]:
    """List the job that meshes a head, if it is a label volume whose mesh is to be kept."""
    if head.labels and head.labels.store:
        return [MeshJob(out=head.labels.store, labels=head.labels, head=head)]
    return []


def _mesh(job: MeshJob, store: Store, _: int) -> None:
    job.check_inputs(store)
    clear_head_caches()
    labels = job.labels.load()
    mesh = mesh_labels(labels, job.labels.size_mm * MM)
    meshes.write_mesh(store, mesh)
    write_result(store, MeshingResult.of(labels, mesh))
