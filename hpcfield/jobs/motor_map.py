"""A motor map: the cortex whose field explains the MEPs of a session."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcfield.arrays import A_PER_US, from_mm
from hpcfield.engine.inputs import StoreInput
from hpcfield.engine.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task
from hpcfield.errors import errors_at
from hpcfield.formats.pose_table import poses_csv
from hpcfield.formats.poses import count_poses
from hpcfield.jobs.mesh import mesh_jobs
from hpcfield.jobs.resident import resident_coil, resident_subject
from hpcfield.jobs.solving import VECTOR_BYTES, SolvingJob, solver_footprint
from hpcfield.model.coil import CoilInput
from hpcfield.model.field_sources import SPAN_BYTES
from hpcfield.model.heads import HeadInput
from hpcfield.model.motor_mapping import (
    MotorMapResult,
    mapped_points,
    motor_map_in_memory,
    validity_notes,
)
from hpcfield.model.points import estimate_points
from hpcfield.model.responses import Responses, Session
from hpcfield.model.subject import Subject
from hpcfield.options.bases import DEFAULT_RANK
from hpcfield.options.inputs import FileInput
from hpcfield.options.motor_map import MotorMapOptions
from hpcfield.options.search import PoseOptions
from hpcfield.store.results import write_result
from hpcfield.store.store import Store

_FIT_SECONDS = 2e-7  # for each pulse at each point
_OTHER_SECONDS = 10  # for the bootstrap and the best pose
_NODE_BYTES = 1200


class MotorMapJob(SolvingJob, MotorMapOptions, PoseOptions):
    """Fits the MEPs to the field at every point, which is solved or comes from a basis."""

    kind = "motor_map"
    result_type = MotorMapResult
    head: HeadInput
    basis: StoreInput | None = None
    coil: CoilInput
    session: Session
    cap: FileInput | None = None

    @property
    def registration(self) -> None:
        """None, as a motor map does without MNI space. The report asks every head's job for it."""

    def prerequisites(self) -> list[Job]:
        """List no factor where a basis serves."""
        return mesh_jobs(self.head) if self.basis else super().prerequisites()

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Estimate the nodes, the points and the pulses."""
        return {
            "nodes": self.head.count_nodes(),
            "points": estimate_points(None),
            "poses": sum(map(count_poses, self.session.poses)),
        }

    def layout(self) -> Layout:
        """Check the head, the coil, the pulses and their MEPs."""
        subject = resident_subject(self.head, cap=self.cap)
        source = self.basis.open("basis") if self.basis else None
        if source is None:
            self.check_solver(self.head)
        responses = self.responses(subject)
        with errors_at(self.session.poses[0]):
            points = mapped_points(subject.solving, source, len(responses.meps))
        notes = subject.anatomy.notes + responses.notes
        if source:
            notes += validity_notes(responses, resident_coil(self.coil), source)
        sizes = {"nodes": self.head.count_nodes(), "points": len(points)}
        return Layout(sizes | {"poses": len(responses.meps)}, {}, notes=notes)

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the one task."""
        seconds = _OTHER_SECONDS + _FIT_SECONDS * sizes["points"] * sizes["poses"]
        if not self.basis:
            seconds += self.solver_method.seconds_to_solve(sizes["nodes"], sizes["poses"])
        return [Task(_map, seconds=seconds)]

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the solver or of the modes, and of all pulses' magnitudes."""
        magnitudes = 4 * sizes["points"] * sizes["poses"]
        disk = 30 * sizes["points"]
        if self.basis:
            modes = VECTOR_BYTES * DEFAULT_RANK * sizes["points"]
            memory = WORKER_MEMORY + _NODE_BYTES * sizes["nodes"] + modes + 2 * magnitudes
            return Footprint(memory, disk, setup_seconds=2)
        memory = SPAN_BYTES + 2 * magnitudes
        return solver_footprint(self.solver_method, sizes["nodes"], memory=memory, disk=disk)

    def responses(self, subject: Subject) -> Responses:
        """Read the pulses and their MEPs."""
        anatomy = subject.anatomy
        coil = resident_coil(self.coil)
        return self.session.responses(anatomy.site_finder(), coil, anatomy.scalp, self)


def _map(job: MotorMapJob, store: Store, _: int) -> None:
    job.check_inputs(store)
    if job.basis:
        subject = resident_subject(job.head, cap=job.cap)
        subject.solving.release()
    else:
        subject = job.solving_subject(store, job.head, job.cap)
    source = job.basis.open("basis") if job.basis else None
    result, arrays = motor_map_in_memory(
        subject.solving, resident_coil(job.coil), job.responses(subject), job, job, source
    )
    store.add_variables(arrays)
    if result.best:
        pose = from_mm(np.array([result.best.matrix]))
        store.write_file("best.csv", poses_csv(["best"], pose, np.array([A_PER_US])))
    write_result(store, result)
