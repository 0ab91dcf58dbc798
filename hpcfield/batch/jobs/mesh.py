"""The mesh of a label volume, which other jobs need before they can even be checked."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.anatomy.head import Mesh
from hpcfield.anatomy.meshing.mesher import mesh_labels, mesh_volumes, voxel_volumes
from hpcfield.anatomy.tetrahedra import signed_volumes
from hpcfield.anatomy.tissues import tissue_name
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import MM
from hpcfield.batch import cache
from hpcfield.batch.heads import HeadInput, LabelsInput
from hpcfield.batch.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task
from hpcfield.store import meshes
from hpcfield.store.store import Store

_VOLUME_ERROR = 0.03


class MeshJob(Job):
    kind, phase = "mesh", 0
    labels: LabelsInput

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        return {"nodes": self.labels.count_nodes()}

    def layout(self) -> Layout:
        self.labels.load()
        return Layout(self.estimate_sizes({}), {})

    def tasks(self, sizes: Sizes) -> list[Task]:
        return [Task(_mesh, seconds=5 + 6e-5 * sizes["nodes"])]

    def footprint(self, sizes: Sizes) -> Footprint:
        memory = WORKER_MEMORY + 4e8 + 2500 * sizes["nodes"]
        return Footprint(memory, 80 * sizes["nodes"], remedy="raise size_mm")

    def findings(self, store: Store) -> tuple[dict[str, Any], list[str]]:
        return store.read_findings()

    @staticmethod
    def headline(findings: Mapping[str, Any]) -> str:
        worst = max(map(abs, findings["volume_errors"].values()))
        return f"{findings['tetrahedra']:,} tetrahedra, volumes within {worst:.1%}"


def mesh_jobs(job: Job) -> list[Job]:
    heads = [each for each in job.inputs().values() if isinstance(each, HeadInput)]
    return [
        MeshJob(out=h.labels.store, labels=h.labels) for h in heads if h.labels and h.labels.store
    ]


def mesh_findings(labels: Volume, mesh: Mesh) -> tuple[dict[str, Any], list[str]]:
    meshed = mesh_volumes(mesh)
    errors = {
        tissue_name(tag): meshed.get(tag, 0) / volume - 1
        for tag, volume in voxel_volumes(labels).items()
    }
    findings = {
        "nodes": len(mesh.nodes),
        "tetrahedra": len(mesh.tets),
        "inverted": int(np.sum(signed_volumes(mesh.nodes, mesh.tets) <= 0)),
        "volume_errors": errors,
    }
    return findings, [
        f"the mesh changes the volume of tissue {name} by {error:+.1%}. Lower the element size, or "
        "remove specks and loose parts from the labels."
        for name, error in errors.items()
        if abs(error) > _VOLUME_ERROR
    ]


def _mesh(job: MeshJob, store: Store, _: int) -> None:
    job.labels.check_unchanged(store, "labels")
    cache.forget()
    labels = job.labels.load()
    mesh = mesh_labels(labels, job.labels.size_mm * MM)
    meshes.write_mesh(store, mesh)
    store.write_findings(*mesh_findings(labels, mesh))
