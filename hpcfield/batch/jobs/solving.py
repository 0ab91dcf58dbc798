"""What the jobs that solve a head have in common."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from hpcfield.anatomy.points import DEFAULT_POINTS, grey_matter_points
from hpcfield.arrays import MM, Floats
from hpcfield.batch.cache import kept
from hpcfield.batch.inputs import FileInput, HeadInput
from hpcfield.batch.job import Job, Sizes
from hpcfield.errors import InputError, located
from hpcfield.formats.points import read_points
from hpcfield.formats.table import count_rows
from hpcfield.solvers.contract import Response, Solver
from hpcfield.solvers.registry import solver_method
from hpcfield.store import variables
from hpcfield.store.store import Store

BLOCK = 32  # sources per task
WORKER_MEMORY = 5e8  # bytes, for Python and its libraries


def _known_solver(name: str) -> str:
    solver_method(name)
    return name


SolverName = Annotated[str, AfterValidator(_known_solver)]


def prepared(head: HeadInput, name: str, store: Store) -> Solver:
    """The worker's solver for a head."""
    head.check_unchanged(store, "head")
    return kept(
        "solver",
        (head.fingerprint(), name),
        lambda: solver_method(name).prepare(head.load()),
        frees=("response", "modes"),
    )


class PointsJob(Job):
    """A job that solves a head for the field at the user's points, or all over grey matter."""

    head: HeadInput
    points: FileInput | None = None
    solver: SolverName = "fem"

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        points = count_rows(self.points.path) if self.points else DEFAULT_POINTS
        return {"nodes": self.head.count_nodes(), "points": points}

    def checked_points(self) -> tuple[Floats, list[str]]:
        """The points, and notes on them and on the head."""
        given = read_points(self.points.path) if self.points else None
        head = self.head.load()
        notes = [f"{self.head.source}: {note}" for note in head.notes]
        if self.points is None or given is None:
            with located(self.head.source):
                return grey_matter_points(head), notes
        outside = np.flatnonzero(~head.contains(given))
        if len(outside) == len(given):
            low, high = (
                np.round(f(head.scalp.vertices, 0) / MM).tolist() for f in (np.min, np.max)
            )
            raise InputError(
                f"{self.points.path}: every point is outside the head, which spans {low} to "
                f"{high} mm. Give millimetres in the frame of the mesh."
            )
        if len(outside):
            notes.append(
                f"{self.points.path}: {len(outside)} of {len(given)} points are outside the head, "
                f"first point {outside[0] + 1}. Their field is NaN."
            )
        return given, notes

    def response(self, store: Store) -> Response:
        solver = prepared(self.head, self.solver, store)
        return kept("response", store.key, lambda: solver.at(variables.read_points(store)))
