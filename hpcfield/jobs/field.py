"""The field at a target's best pose, solved on the head: its figures, and the report's pictures."""

from collections.abc import Mapping
from pathlib import Path

from hpcfield.analysis.pictures import SLICE_PIXELS
from hpcfield.analysis.pose_figures import PoseFigures
from hpcfield.anatomy import rendering
from hpcfield.coils.coil import PlacedCoil
from hpcfield.engine.job import Footprint, Job, Layout, Sizes, Task
from hpcfield.formats.standard_brain import FSAVERAGE_VERTICES
from hpcfield.jobs.registration import registration_jobs
from hpcfield.jobs.resident import resident_coil, resident_subject
from hpcfield.jobs.solving import NARROW_BLOCK, SolvingJob, solver_footprint, surface_share
from hpcfield.jobs.stored_search import AfterSearch
from hpcfield.model.frames import CentralSurface, Landmarks, Registration
from hpcfield.model.heads import HeadInput
from hpcfield.model.pose_report import report_pose
from hpcfield.model.search_error import target_errors
from hpcfield.options.inputs import FileInput
from hpcfield.store import targeting
from hpcfield.store.layout import Variable
from hpcfield.store.results import write_result
from hpcfield.store.store import Store

FIELD_STORE = "{target}_field.zarr"  # in a participant's folder

_SURFACE_SECONDS = 1.2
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

    def prerequisites(self) -> list[Job]:
        """Also list a deformable registration."""
        return [*super().prerequisites(), *registration_jobs(self.registration)]

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Count the nodes."""
        return {"nodes": self.head.count_nodes()}

    def layout(self) -> Layout:
        """Check the warp, the given landmarks and the surfaces."""
        anatomy = resident_subject(self.head, cap=self.cap).anatomy
        notes = anatomy.warp_notes(self.warp)
        if self.landmarks and self.landmarks.given() is not None:
            anatomy.scalp_system()
            notes += anatomy.cap_notes()
        arrays = {
            "view": Variable(
                {"layer": 4, "row": rendering.PIXELS, "column": rendering.PIXELS},
                "along the coil's axis, 220 mm wide: ‖E‖ on the cortex, light, coil and target",
                dtype="float16",
            ),
            "slices": Variable(
                {"content": 4, "axis": 3, "height": SLICE_PIXELS, "width": SLICE_PIXELS},
                "in steps of 1 mm: tags, the template's brain, target, the template's white matter",
                dtype="float16",
            ),
        }
        if self.cortex:
            self.cortex.load()
            if self.cortex.has_spheres:
                arrays["fsaverage"] = Variable(
                    {"vertex": 2 * FSAVERAGE_VERTICES},
                    "‖E‖ at 1 A/µs on fsaverage5, left then right",
                )
        return Layout(self.estimate_sizes({}), arrays, notes=notes)

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the one task."""
        seconds = self.solver_method.seconds_to_solve(sizes["nodes"], NARROW_BLOCK)
        seconds += _SURFACE_SECONDS * surface_share(sizes["nodes"])
        return [Task(_solve, seconds=_NODE_SECONDS * sizes["nodes"] + seconds)]

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the solver and of the pictures."""
        return solver_footprint(self.solver_method, sizes["nodes"], memory=3e8, disk=1.8e6)


def _solve(job: FieldJob, store: Store, _: int) -> None:
    job.check_inputs(store)
    search = job.stored_search()
    subject = job.solving_subject(store, job.head, job.cap, job.warp)
    placed = PlacedCoil(resident_coil(search.checked_coil()), search.result().best.pose)
    goal = search.goal()
    solving = subject.solving.at_level(goal.points, targeting.read_level(search.store))
    report = report_pose(
        solving,
        placed,
        goal,
        job.cortex,
        on_scalp=job.landmarks is not None,
        registration=job.registration,
    )
    # A store that an earlier release began has fewer layers.
    store.write("view", report.view[: store.shape("view")[0]])
    if report.slices is not None:
        store.write("slices", report.slices[: store.shape("slices")[0]])
    if report.on_fsaverage is not None:
        store.write("fsaverage", report.on_fsaverage)
    if search.lacks_estimate and solving.method.estimates_error:
        region = search.target_region(subject.anatomy)
        errors = target_errors(solving, placed.coil, placed.matrix, goal, region)
        if report.target_value:  # Add the error of the basis itself.
            errors[0] += abs(search.result().best.target_value / report.target_value - 1)
        store.add_variables(targeting.error_variables(errors))
    write_result(store, report.figures)
