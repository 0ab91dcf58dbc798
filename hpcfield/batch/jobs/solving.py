"""What the jobs that solve a head have in common."""

import gc
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.points import DEFAULT_POINTS, grey_matter_points
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats
from hpcfield.bases.huygens import HuygensSurfaces
from hpcfield.batch.cache import kept
from hpcfield.batch.frames import CentralSurface
from hpcfield.batch.heads import HeadInput
from hpcfield.batch.inputs import FileInput
from hpcfield.batch.job import WORKER_MEMORY, Footprint, Job, Sizes
from hpcfield.batch.jobs.factor import factor_jobs
from hpcfield.batch.solver_choice import Method, SolverChoice
from hpcfield.batch.surface_points import SurfacePoints
from hpcfield.errors import InputError, located
from hpcfield.formats.points import read_points
from hpcfield.formats.table import count_rows
from hpcfield.solvers.contract import Response, Solver
from hpcfield.store import variables
from hpcfield.store.store import CREATE, Store

BLOCK = 32  # sources per task
FLOPS = 3e10  # of one core, for estimates


def scalp_of(store: Store) -> Scalp:
    """The stores of one head share it, and so its grid of distances."""
    return kept("scalp", _scalp_key(store), lambda: variables.read_scalp(store))


def huygens_surfaces(store: Store) -> HuygensSurfaces:
    return kept("surfaces", _scalp_key(store), lambda: HuygensSurfaces.of(scalp_of(store)))


def _scalp_key(store: Store) -> str:
    files = (store.records.read(CREATE) or {}).get("files", {})
    return str([files[name] for name in files if name.startswith("scalp_")] or store.key)


def head_notes(head: HeadInput, choice: SolverChoice) -> list[str]:
    """Check a head, and that the solver takes it."""
    choice.chosen.check()
    if head.is_surfaces and not choice.chosen.takes_surfaces:
        raise InputError(
            f"{head.source}: the solver {choice.solver} needs a tetrahedral mesh. For a head of "
            "surfaces, use the solver bem."
        )
    return [f"{head.source}: {note}" for note in head.load().notes]


def with_factor(method: Method, head: HeadInput, store: Store) -> Method:
    """The method with its factor named, if it has one."""
    for job in factor_jobs(method, head, store.path):
        return method.model_copy(update={"factor": str(job.out)})
    return method


def prepared(head: HeadInput, method: Method, store: Store) -> Solver:
    """The worker's solver for a head."""
    head.check_unchanged(store, "head")
    method = with_factor(method, head, store)

    def prepare() -> Solver:
        gc.collect()  # whatever the last head's solver left in cycles
        loaded = head.load()
        with located(head.source):
            return method.prepare(loaded)

    return kept(
        "solver",
        (head.fingerprint(), repr(method)),
        prepare,
        frees=("response", "modes", "matrix", "imager"),
    )


def solver_footprint(
    method: Method, nodes: int, *, memory: float, disk: float, scratch: float = 0
) -> Footprint:
    """A job's own needs, with those of its solver added."""
    total = WORKER_MEMORY + method.memory_bytes(nodes) + memory
    setup = method.prepare_seconds * method.unknowns(nodes)
    return Footprint(total, disk, scratch, setup, method.remedy)


class PointsJob(Job, SolverChoice):
    """A job that solves a head for the field at the user's points, or all over grey matter."""

    head: HeadInput
    points: FileInput | SurfacePoints | CentralSurface | None = None

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        points = (
            count_rows(self.points.path) if isinstance(self.points, FileInput) else DEFAULT_POINTS
        )
        return {"nodes": self.head.count_nodes(), "points": points}

    def prerequisites(self) -> list[Job]:
        return factor_jobs(self.chosen, self.head, self.out)

    def block_seconds(self, sizes: Sizes) -> float:
        method = self.chosen
        return BLOCK * method.solve_seconds * method.unknowns(sizes["nodes"])

    def checked_points(self) -> tuple[Floats, list[str]]:
        """The points, and notes on them and on the head."""
        notes, head = head_notes(self.head, self), self.head.load()
        if isinstance(self.points, FileInput):
            name, given = str(self.points.path), read_points(self.points.path)
        else:
            with located(self.head.source):
                if self.points is None:
                    if isinstance(head, Head):
                        return grey_matter_points(head), notes
                    return head.default_points(DEFAULT_POINTS), notes
                name, given = self.points.text, self.points.in_head(head)
        outside = np.flatnonzero(~head.contains(given))
        if len(outside) == len(given):
            low, high = (
                np.round(f(head.scalp.vertices, 0) / MM).tolist() for f in (np.min, np.max)
            )
            raise InputError(
                f"{name}: every point is outside the head, which spans {low} to "
                f"{high} mm. Give millimetres in the frame of the mesh."
            )
        if len(outside):
            notes.append(
                f"{name}: {len(outside)} of {len(given)} points are outside the head, "
                f"first point {outside[0] + 1}. Their field is NaN."
            )
        return given, notes

    def response(self, store: Store) -> Response:
        solver = prepared(self.head, self.chosen, store)
        return kept("response", store.key, lambda: solver.at(variables.read_points(store)))
