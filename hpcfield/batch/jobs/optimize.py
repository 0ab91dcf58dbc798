"""The best pose for a target: reciprocity → map → best."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpcfield.anatomy.chart import Chart, disc
from hpcfield.anatomy.scalp import NORMAL_RADIUS
from hpcfield.arrays import A_PER_US, MM, Bools, Floats, blocks
from hpcfield.batch.cache import kept
from hpcfield.batch.goals import GoalInput
from hpcfield.batch.heads import HeadInput
from hpcfield.batch.inputs import CoilInput, StoreInput
from hpcfield.batch.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task, stage
from hpcfield.batch.jobs.factor import factor_jobs
from hpcfield.batch.jobs.solving import (
    head_notes,
    huygens_surfaces,
    prepared,
    scalp_of,
    solver_footprint,
)
from hpcfield.batch.settings import Number
from hpcfield.batch.solver_choice import SolverChoice
from hpcfield.errors import ComputeError, located
from hpcfield.formats.pose_table import poses_csv
from hpcfield.store import basis, targeting, variables
from hpcfield.store.layout import Variable, known
from hpcfield.store.store import Store
from hpcfield.targeting import reciprocity
from hpcfield.targeting.candidates import Candidates, Sites
from hpcfield.targeting.search import Search, refine, survey_offsets

ANGLE_ZERO = (
    "At angle 0 the handle points to the back of the head. Angles grow counter-clockwise as seen "
    "from outside; at -45 over the left motor cortex it points back and outwards."
)
POSITIONS_PER_TASK = 1024
_MOST_CANDIDATES = 100_000_000
_ERROR_MARGIN = 20 * MM  # beyond the search, where errors of placement lead
_TOUCH = 0.1 * MM  # a lift below this is within the error of the distances


class SearchOptions(SolverChoice):
    search_radius_mm: Annotated[Number, Field(ge=0, le=100)] = 20.0
    step_mm: Annotated[Number, Field(ge=0.1, le=20)] = 1.0
    step_deg: Annotated[Number, Field(ge=0.1, le=90)] = 1.0
    distance_mm: Annotated[Number, Field(ge=0, le=50)] = 4.0
    hair_mm: Annotated[Number, Field(ge=0, le=30)] = 0.0
    handle_deg: tuple[Number, Number] | None = (
        None  # from the first counter-clockwise to the second
    )
    clearance: Literal["lift", "reject"] = "lift"
    normal_radius_mm: Annotated[Number, Field(gt=0, le=50)] = NORMAL_RADIUS / MM
    tolerance: Annotated[Number, Field(ge=1e-4, le=0.05)] = 1e-3  # of the auxiliary dipoles
    wanted_v_per_m: Annotated[Number, Field(gt=0)] = 100.0

    @model_validator(mode="after")
    def _feasible(self) -> Self:
        count = np.pi * (self.search_radius_mm / self.step_mm) ** 2 * 360 / self.step_deg
        if count > _MOST_CANDIDATES:
            raise ValueError(
                f"the search has {count:.2g} poses, over the limit of {_MOST_CANDIDATES:.0e}. Take "
                "larger steps or a smaller radius."
            )
        if not self.permits(self.angles).any():
            raise ValueError("no angle of the search is within handle_deg. Widen that range.")
        return self

    @property
    def angles(self) -> Floats:
        return circle(self.step_deg)

    def permits(self, angles: Floats) -> Bools:
        first, last = self.handle_deg or (0, 360)
        width = 360 if last - first >= 360 else (last - first) % 360
        return (np.degrees(angles) - first + 1e-6) % 360 <= width + 2e-6


def circle(step_deg: float) -> Floats:
    """An even number of equal steps from -π, none larger than asked."""
    return np.linspace(-np.pi, np.pi, 2 * int(np.ceil(180 / step_deg - 1e-9)), endpoint=False)


class OptimizeJob(Job, SearchOptions):
    kind = "optimize"
    head: HeadInput | None = None
    basis: StoreInput | None = None
    coil: CoilInput
    goal: GoalInput

    @model_validator(mode="after")
    def _has_fields(self) -> Self:
        if self.goal.needs_basis and not self.basis:
            raise ValueError(
                "mean-magnitude and regions to avoid need the field at every point. Compute a "
                "basis, and give that instead of the head."
            )
        return self

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        return {
            "nodes": self.head.count_nodes() if self.head else 0,
            "positions": len(disc(self.search_radius_mm, self.step_mm)),
            "angles": len(self.angles),
        }

    def prerequisites(self) -> list[Job]:
        return factor_jobs(self.chosen, self.head, self.out)

    def layout(self) -> Layout:
        self.coil.load()
        notes, extra = [], {}
        if self.basis:
            source = self.basis.open("basis")
            with located(source.path):
                (goal, rows), scalp = self.goal.in_basis(source), scalp_of(source)
            extra["basis_point"] = known(rows, "point", "the zero-based row in the basis")
        elif self.head:
            notes, head = head_notes(self.head, self), self.head.load()
            with located(self.head.source):
                goal, scalp = self.goal.in_head(head), head.scalp
        sizes = self.estimate_sizes({})
        grid = {"position": sizes["positions"], "angle_deg": sizes["angles"]}
        file = {"position": min(POSITIONS_PER_TASK, sizes["positions"])}
        offsets = self.step_mm * disc(self.search_radius_mm, self.step_mm)
        return Layout(
            sizes,
            {
                **variables.scalp_variables(scalp),
                **targeting.goal_variables(goal),
                **extra,
                "angle_deg": known(np.degrees(self.angles).round(9), "angle_deg", ANGLE_ZERO),
                "offset_mm": known(offsets, "position uv", "along the scalp: right, and forwards"),
                "matrix_mm": Variable(
                    {"position": sizes["positions"], "row": 4, "column": 4},
                    "the pose at angle 0, before any lift",
                    file,
                    dtype="float64",
                ),
                "value": Variable(grid, "the objective in V/m at 1 A/µs", file),
                "mean_E": Variable(grid | {"xyz": 3}, "the target's mean field at 1 A/µs", file),
                "lift_mm": Variable(grid, "how far the coil backs off along its axis", file),
                "allowed": Variable(grid, "1 within the limits on handle and lift, or 0", file),
                "best_matrix_mm": Variable(
                    {"row": 4, "column": 4}, "the best pose", dtype="float64"
                ),
            },
            {"objective": goal.kind, "angle_zero": ANGLE_ZERO},
            notes + self.goal.notes,
        )

    def tasks(self, sizes: Sizes) -> list[Task]:
        solves = 16 * self.chosen.solve_seconds * self.chosen.unknowns(sizes["nodes"])
        first = stage(_reciprocity, 1, [], 4 + 1.5 * solves)
        parts = blocks(sizes["positions"], POSITIONS_PER_TASK)
        each = 0.01 if self.goal.needs_basis else 0.002
        maps = [
            Task(_map, index, tuple(first), each * (rows.stop - rows.start))
            for index, rows in enumerate(parts)
        ]
        return first + maps + stage(_best, 1, maps, 1)

    def footprint(self, sizes: Sizes) -> Footprint:
        disk = 24 * sizes["positions"] * sizes["angles"] + 3e6
        memory = 4e8 + disk + 400 * POSITIONS_PER_TASK * sizes["angles"]
        if self.basis:
            return Footprint(WORKER_MEMORY + memory, disk, setup_seconds=2)
        return solver_footprint(self.chosen, sizes["nodes"], memory=memory, disk=disk)

    def findings(self, store: Store) -> tuple[dict[str, Any], list[str]]:
        return store.read_findings()

    @staticmethod
    def headline(findings: Mapping[str, Any]) -> str:
        return f"{findings['best']['value']:.3f} V/m at {findings['best']['angle_deg']:.0f}°"

    def candidates(self, store: Store, radius: float) -> Candidates:
        """The candidates within a radius, which may be wider than the search."""

        def make() -> Candidates:
            goal = targeting.read_goal(store)
            return self.candidates_on(
                store, Chart(scalp_of(store), goal.weights @ goal.points, radius)
            )

        return kept("candidates", (store.key, radius), make, frees=("search",))

    def candidates_on(self, store: Store, chart: Sites) -> Candidates:
        self.coil.check_unchanged(store, "coil")
        lengths = self.distance_mm * MM, self.hair_mm * MM, self.normal_radius_mm * MM
        return Candidates(scalp_of(store), chart, self.coil.load().without_grids(), *lengths)

    def search(self, store: Store, radius: float) -> Search:
        candidates = self.candidates(store, radius)
        return kept(
            "search",
            (store.key, radius),
            lambda: Search(
                candidates, basis.read_currents(store), survey_offsets(radius), self.tolerance
            ),
        )

    def allows(self, angles: Floats, lifts: Floats) -> Bools:
        return self.permits(angles) & ((self.clearance == "lift") | (lifts <= _TOUCH))


def _reciprocity(job: OptimizeJob, store: Store, _: int) -> None:
    goal, radius = targeting.read_goal(store), job.search_radius_mm * MM
    candidates = job.candidates(store, radius)
    if job.basis:
        job.basis.check_unchanged(store, "basis")
        source = job.basis.open("basis")
        whole, modes = (
            basis.read_currents(source),
            basis.read_modes(source, store.read("basis_point")),
        )
        wide = job.candidates(store, radius + _ERROR_MARGIN) if goal.needs_fields else candidates
        currents, objective = reciprocity.from_basis(goal, whole, modes, wide)
    elif job.head:
        solver = prepared(job.head, job.chosen, store)
        currents, objective = reciprocity.from_solves(goal, solver, huygens_surfaces(store))
    store.add_variables(targeting.reciprocal_variables(currents, objective))
    order = job.search(store, radius).order()
    description = "radii, heights and harmonics of the auxiliary dipoles"
    store.add_variables({"auxiliary_order": known(order, "order_axis", description)})


def _map(job: OptimizeJob, store: Store, index: int) -> None:
    rows = blocks(store.sizes["positions"], POSITIONS_PER_TASK)[index]
    search, objective = (
        job.search(store, job.search_radius_mm * MM),
        targeting.read_objective(store),
    )
    frames = search.candidates.frames(store.read("offset_mm", rows) * MM)
    functionals, lifts = search.map(frames, job.angles, tuple(store.read("auxiliary_order")))
    store.write("matrix_mm", variables.in_mm(frames), rows)
    store.write("value", objective(functionals), rows)
    store.write("mean_E", functionals @ objective.mean.astype("f4"), rows)
    store.write("lift_mm", lifts / MM, rows)
    store.write("allowed", job.allows(job.angles, lifts), rows)


def _best(job: OptimizeJob, store: Store, _: int) -> None:
    radius, steps = (
        job.search_radius_mm * MM,
        np.array([job.step_mm * MM] * 2 + [np.radians(job.step_deg)]),
    )
    search, objective = job.search(store, radius), targeting.read_objective(store)
    values = np.where(store.read("allowed") > 0, store.read("value"), -np.inf)
    if values.max() == -np.inf:
        raise ComputeError(
            f"{job.out}: the coil touches the head at every candidate. Use the clearance 'lift', "
            "or a larger distance."
        )
    position, angle = np.unravel_index(values.argmax(), values.shape)

    def value(x: Floats) -> float:
        if np.hypot(*x[:2]) > radius * (1 + 1e-6):
            return -np.inf
        _, lifts, functionals = search.at(x[None, :2], x[2:])
        return float(objective(functionals)[0]) if job.allows(x[2:], lifts)[0] else -np.inf

    best = refine(
        value, np.r_[store.read("offset_mm", int(position)) * MM, job.angles[angle]], steps
    )
    poses, lifts, functionals = search.at(best[None, :2], best[2:])
    reached, coil = float(objective(functionals)[0]), search.candidates.coil
    at_target, above = float(objective.without_penalty()(functionals)[0]), float(values[0].max())
    didt = job.wanted_v_per_m / at_target if at_target > 0 else None
    output = didt and coil.max_didt and 100 * didt * A_PER_US / coil.max_didt
    findings = {
        "best": {
            "value": reached,
            **describe_pose(poses[0], best),
            "lift_mm": lifts[0] / MM,
            "target_value": at_target,
            "mean_E": (functionals[0] @ objective.mean).tolist(),
        },
        "above_target": {
            "value": above if above > -np.inf else None,
            "gain": reached / above - 1 if above > 0 else None,
        },
        "dose": {
            "wanted_v_per_m": job.wanted_v_per_m,
            "didt_a_per_us": didt,
            "percent_of_output": output,
        },
        "objective": job.goal.kind,
        "angle_zero": ANGLE_ZERO,
    }
    cautions = []
    if radius and np.hypot(*best[:2]) > radius - steps[0]:
        cautions.append("the best pose lies on the edge of the search. Widen its radius.")
    if not job.permits(best[2] + steps[2] * np.array([-0.5, 0.5])).all():
        cautions.append("the best pose lies at the limit of the handle's direction.")
    if output and output > 100:
        cautions.append(f"{job.wanted_v_per_m:g} V/m would take more than the stimulator gives.")
    if job.basis:
        scalp, region = search.candidates.scalp, basis.read_region(job.basis.open("basis"))
        if not region.holds(scalp, poses, scalp.distance.least(coil.positions, poses))[0]:
            cautions.append(
                "the best pose is outside the basis's valid region. Start from the head."
            )
    store.write("best_matrix_mm", variables.in_mm(poses[0]))
    store.write_file("best.csv", poses_csv(["best"], poses, np.array([A_PER_US])))
    store.write_findings(findings, cautions)


def describe_pose(matrix: Floats, place: Floats) -> dict[str, Any]:
    """A pose, and its (u, v, angle) in the search, in users' units."""
    return {
        "matrix": variables.in_mm(matrix).tolist(),
        "offset_mm": (place[:2] / MM).tolist(),
        "angle_deg": float((np.degrees(place[2]) + 180) % 360 - 180),
    }


def search_behind(optimum: StoreInput) -> tuple[OptimizeJob, Store]:
    """An optimisation's store, and the job that made it."""
    store = optimum.open("optimize")
    return OptimizeJob.checked(**store.attributes["job"], out=store.path), store
