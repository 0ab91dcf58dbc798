"""The field at a target's best pose, solved on the head: its figures, and the report's pictures."""

from collections.abc import Mapping
from pathlib import Path

from hpcfield.analysis.pictures import SLICE_PIXELS
from hpcfield.analysis.pose_figures import PoseFigures
from hpcfield.anatomy import rendering
from hpcfield.coils.coil import PlacedCoil
from hpcfield.engine.job import Footprint, Layout, Sizes, Task
from hpcfield.formats.standard_brain import FSAVERAGE_VERTICES
from hpcfield.jobs.resident import resident_coil, resident_subject
from hpcfield.jobs.solving import NARROW_BLOCK, SolvingJob, solver_footprint
from hpcfield.jobs.stored_search import AfterSearch
from hpcfield.model.frames import CentralSurface, Landmarks, Registration
from hpcfield.model.heads import HeadInput
from hpcfield.model.pose_report import report_pose
from hpcfield.options.inputs import FileInput
from hpcfield.store.layout import Variable
from hpcfield.store.results import write_result
from hpcfield.store.store import Store

_NODE_SECONDS = 8e-6  # for the figures and the pictures


class FieldJob(AfterSearch, SolvingJob):
    """Solves a search's best pose, and describes its field."""

    kind = "field"
    result_type = PoseFigures
    always_keyed = frozenset({"landmarks", "registration", "cortex"})
    head: HeadInput
    landmarks: Landmarks | None = None
    registration: Registration | None = None  # if the target or the landmarks rest on it
    cortex: CentralSurface | None = None

    @property
    def cap(self) -> FileInput | None:
        """The cap that may hold the landmarks."""
        return self.landmarks.cap if self.landmarks else None

    @property
    def warp(self) -> FileInput | None:
        """The warp, if anything rests on it."""
        return self.registration.warp if self.registration else None

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Count the nodes."""
        return {"nodes": self.head.count_nodes()}

    def layout(self) -> Layout:
        """Check the given landmarks and the surfaces."""
        if self.landmarks and self.landmarks.given() is not None:
            resident_subject(self.head, cap=self.cap).anatomy.scalp_system()
        arrays = {
            "view": Variable(
                {"layer": 3, "row": rendering.PIXELS, "column": rendering.PIXELS},
                "seen along the coil's axis, 220 mm wide: ‖E‖ on the cortex, light, and the coil",
                dtype="float16",
            ),
            "slices": Variable(
                {"content": 2, "axis": 3, "height": SLICE_PIXELS, "width": SLICE_PIXELS},
                "through the target in steps of 1 mm: tags, and the template's share of brain",
                dtype="float16",
            ),
        }
        if self.cortex:
            vertices = self.cortex.load().vertices
            if self.cortex.spheres:
                self.cortex.on_fsaverage(vertices[:, 0])  # which checks the spheres
                arrays["fsaverage"] = Variable(
                    {"vertex": 2 * FSAVERAGE_VERTICES},
                    "‖E‖ at 1 A/µs on fsaverage5, left then right",
                )
        return Layout(self.estimate_sizes({}), arrays)

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the one task."""
        seconds = self.solver_method.seconds_to_solve(sizes["nodes"], NARROW_BLOCK)
        return [Task(_solve, seconds=3 + _NODE_SECONDS * sizes["nodes"] + seconds)]

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the solver and of the pictures."""
        return solver_footprint(self.solver_method, sizes["nodes"], memory=3e8, disk=1.8e6)


def _solve(job: FieldJob, store: Store, _: int) -> None:
    job.check_inputs(store)
    search = job.stored_search()
    subject = job.solving_subject(store, job.head, job.cap, job.warp)
    placed = PlacedCoil(resident_coil(search.checked_coil()), search.result().best.pose)
    report = report_pose(
        subject.solving,
        placed,
        search.goal(),
        job.cortex,
        on_scalp=job.landmarks is not None,
        in_mni=job.registration is not None,
    )
    store.write("view", report.view)
    if report.slices is not None:
        store.write("slices", report.slices)
    if report.on_fsaverage is not None:
        store.write("fsaverage", report.on_fsaverage)
    write_result(store, report.figures)
