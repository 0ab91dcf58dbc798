"""The best pose for a target: reciprocity → map → best."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from hpcfield.analysis.plausibility.coils import coil_doubts
from hpcfield.analysis.plausibility.doubts import judged
from hpcfield.arrays import A_PER_US, blocks
from hpcfield.cache import LastValue
from hpcfield.coils.coil import Coil as Windings
from hpcfield.conventions import SCORES
from hpcfield.engine.caches import worker_cache
from hpcfield.engine.inputs import StoreInput
from hpcfield.engine.job import (
    WORKER_MEMORY,
    Footprint,
    Job,
    Layout,
    Sizes,
    Task,
    parallel_tasks,
)
from hpcfield.errors import InputError, failing_in
from hpcfield.formats.pose_table import poses_csv
from hpcfield.jobs.provenance import head_behind
from hpcfield.jobs.registration import registration_jobs
from hpcfield.jobs.resident import resident_coil, resident_subject, stored_scalp
from hpcfield.jobs.shared_solves import shared_currents
from hpcfield.jobs.solving import (
    NARROW_BLOCK,
    VECTOR_BYTES,
    SolvingJob,
    refined_footprint,
    solver_footprint,
    surface_share,
)
from hpcfield.kernels.simd import LANES
from hpcfield.kernels.threads import meanwhile, side_by_side
from hpcfield.model import accuracy_costs
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.basis_points import shows_crowns
from hpcfield.model.coil import CoilInput
from hpcfield.model.goals import GoalInput
from hpcfield.model.heads import HeadInput
from hpcfield.model.search_error import refined_for, with_errors
from hpcfield.model.searching import (
    BASIS_NOT_REFINED,
    NEEDS_BASIS,
    POSITIONS_PER_BLOCK,
    currents_from_solves,
    reciprocity_from_basis,
    with_errors_estimated,
    with_hot_spot,
    with_mean_checked,
    with_mean_checked_in_basis,
)
from hpcfield.model.solving import Solving
from hpcfield.options.bases import DEFAULT_RANK
from hpcfield.options.search import SearchOptions
from hpcfield.store import basis, targeting, variables
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.results import FINDINGS, read_result, result_file, write_result
from hpcfield.store.store import Store
from hpcfield.targeting.landscape import Landscape, Setting
from hpcfield.targeting.optimum import SearchResult, find_optimum
from hpcfield.targeting.space import ANGLE_ZERO

SEARCH_STORE = "{target}.zarr"  # in a participant's folder

_CURRENTS_SECONDS = 2.0  # for the equivalent currents and their tables
_CLIMBING_SECONDS = 0.4
_POSITION_SECONDS = 0.002
_POSITION_SECONDS_WITH_FIELDS = 0.01  # where the field at every point of the regions counts
_POSE_SECONDS = 2e-4  # without auxiliary dipoles
_HOT_SPOT_SECONDS = 4e-9  # for each pose and each point of the cortex
_STORED_BYTES = 24  # for each pose
_WORKING_BYTES = 400  # for each pose of a block

_landscape: LastValue[Landscape] = worker_cache()


class OptimizeJob(SolvingJob, SearchOptions):
    """Maps a goal over poses and finds the best, from a head or from a basis."""

    kind = "optimize"
    result_type = SearchResult
    always_keyed = frozenset({"head", "basis"})
    never_keyed = frozenset({"checks_mean", "companions"})
    head: HeadInput | None = None
    basis: StoreInput | None = None
    coil: CoilInput
    goal: GoalInput
    checks_mean: bool = True  # A study leaves that to its solve of the best pose.
    companions: tuple[str, ...] | None = None  # in a study, the stores of the head's other targets

    @model_validator(mode="after")
    def _has_the_fields_it_needs(self) -> Self:
        if self.goal.needs_basis and not self.basis:
            raise ValueError(f"{NEEDS_BASIS} Compute a basis, and give that instead of the head.")
        if self.accuracy and self.basis:
            raise ValueError(BASIS_NOT_REFINED)
        self.solver_method.check_accuracy(self)
        return self

    @classmethod
    def is_on_surface(cls, values: Mapping[str, Any]) -> bool:
        """Tell whether the head is solved for a target on the cortex."""
        goal = values.get("goal")
        return (
            isinstance(goal, GoalInput) and goal.target.on == "surface" and not values.get("basis")
        )

    def prerequisites(self) -> list[Job]:
        """Also list a deformable registration."""
        return [*super().prerequisites(), *registration_jobs(self.goal.registration)]

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Count the nodes, the positions and the angles."""
        space = self.search_space()
        sizes = {
            "nodes": self.head.count_nodes() if self.head else 0,
            "positions": len(space.offsets),
            "angles": len(space.angles),
        }
        if self.basis and self.goal.kind in SCORES:
            sizes["cortex"] = self.basis.sizes("basis", upstream)["points"]
        return sizes

    def layout(self) -> Layout:
        """Check the coil and the head, and find the goal's points."""
        if self.head:
            self.solver_method.expect_to_solve()
        coil = resident_coil(self.coil)
        notes = judged(coil_doubts(coil))
        arrays = {}
        if self.basis:
            source = self.basis.open("basis")
            scalp = stored_scalp(source)
            locate = partial(self.goal.in_basis, source, scalp, self._anatomy_behind(source))
            found, _ = meanwhile(locate, coil.prepare)
            description = "the zero-based row in the basis"
            arrays["basis_point"] = constant_variable(found.rows, "point", description)
            if found.cortex:
                arrays |= targeting.cortex_variables(found.cortex)
        elif self.head:
            anatomy = self.checked_anatomy(self.head)
            locate = partial(self.goal.in_head, anatomy, by_share=bool(self.accuracy))
            found, _ = meanwhile(locate, coil.prepare)
            scalp = anatomy.scalp
            notes += anatomy.notes
        space = self.search_space()
        sizes = self.estimate_sizes({})
        arrays |= variables.scalp_variables(scalp)
        arrays |= targeting.goal_variables(found.goal)
        arrays |= targeting.grid_variables(space.offsets, space.angles)
        arrays |= targeting.map_variables(sizes["positions"], sizes["angles"], POSITIONS_PER_BLOCK)
        arrays["best_matrix_mm"] = Variable(
            {"row": 4, "column": 4}, "the best pose", dtype="float64"
        )
        attributes = {
            "objective": found.goal.kind,
            "angle_zero": ANGLE_ZERO,
            "target": asdict(found.site),
        }
        return Layout(sizes, arrays, attributes, notes + found.notes)

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the reciprocal solves, the blocks of the map, and the search for its best pose."""
        solve_seconds = self.solver_method.seconds_to_solve(sizes["nodes"], NARROW_BLOCK)
        refining = self._refinement_cost(sizes).seconds if self.accuracy else 0
        share = surface_share(sizes["nodes"])
        first = Task(_reciprocity, seconds=share * _CURRENTS_SECONDS + 2 * solve_seconds + refining)
        seconds = _POSITION_SECONDS_WITH_FIELDS if self.goal.needs_basis else _POSITION_SECONDS
        if "cortex" in sizes:
            seconds = sizes["angles"] * (_POSE_SECONDS + _HOT_SPOT_SECONDS * sizes["cortex"])
        maps = [
            Task(_map, index, (first,), seconds * (rows.stop - rows.start))
            for index, rows in enumerate(blocks(sizes["positions"], POSITIONS_PER_BLOCK))
        ]
        estimating = accuracy_costs.estimate_seconds(self.solver_method, self, sizes["nodes"])
        best = parallel_tasks(_best, 1, maps, share * _CLIMBING_SECONDS + estimating)
        return [first, *maps, *best]

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the map, and of the solver if there is one."""
        disk = _STORED_BYTES * sizes["positions"] * sizes["angles"] + 3e6
        memory = 4e8 + disk + _WORKING_BYTES * POSITIONS_PER_BLOCK * sizes["angles"]
        if self.basis:
            modes = VECTOR_BYTES * DEFAULT_RANK * sizes.get("cortex", 0)
            return Footprint(WORKER_MEMORY + memory + 2 * modes, disk + modes / 8, setup_seconds=2)
        method = self.solver_method
        needs = solver_footprint(method, sizes["nodes"], memory=memory, disk=disk)
        if self.accuracy:
            refined = self._refinement_cost(sizes).memory
            return refined_footprint(needs, method, sizes["nodes"], refined)
        return needs

    def solving(self, store: Store) -> Solving:
        """Return the head's solver, at the level that the task `reciprocity` has stored if any."""
        assert self.head
        solving = self.solving_subject(store, self.head).solving
        return solving.at_level(targeting.read_goal(store).points, targeting.read_level(store))

    def restate(self, store: Store) -> None:
        """Give the dose for the field that is wanted now."""
        result = read_result(store, SearchResult)
        if result.dose.wanted_v_per_m != self.wanted_v_per_m:
            result = result.for_field(self.wanted_v_per_m)
            store.rewrite_files(Task(_best).name, {FINDINGS: result_file(result)})

    def setting(self, store: Store) -> Setting:
        """Return the coil on the store's scalp, with the poses to try."""
        self.check_inputs(store, "coil")
        centre = targeting.read_goal(store).centre
        return Setting(self.search_space(), stored_scalp(store), resident_coil(self.coil), centre)

    def landscape(self, store: Store) -> Landscape:
        """Return the goal's landscape, once the task `reciprocity` has stored it."""

        def read() -> Landscape:
            currents = basis.read_currents(store)
            objective = targeting.read_objective(store)
            return Landscape(self.setting(store), currents, objective, targeting.read_order(store))

        return _landscape.get(store.key, read)

    def _refinement_cost(self, sizes: Sizes) -> accuracy_costs.RefinementCost:
        cells = accuracy_costs.cells_of(self.goal.target)
        return accuracy_costs.refinement_cost(
            self.solver_method, self, sizes["nodes"], cells, LANES, of_means=True
        )

    def _anatomy_behind(self, source: Store) -> Anatomy | None:
        """Return a basis's head if the regions need it, or if it is there and tells their depth."""
        if head := self.goal.needed_head:
            return resident_subject(head).anatomy
        if shows_crowns(source):
            return None
        try:
            return resident_subject(head_behind(source)).anatomy
        except InputError:
            return None


def _reciprocity(job: OptimizeJob, store: Store, _: int) -> None:
    _landscape.clear()
    goal = targeting.read_goal(store)
    setting = job.setting(store)
    if job.basis:
        job.check_inputs(store, "basis")
        source = job.basis.open("basis")
        currents, objective = reciprocity_from_basis(
            goal, setting, source, store.read("basis_point"), targeting.read_cortex(store, source)
        )
    elif job.head:
        solving = job.solving_subject(store, job.head).solving
        if refined := refined_for(goal, setting, solving, job):
            solving = solving.at_level(goal.points, refined.level)
            store.add_variables(
                targeting.level_variables(refined.level) | targeting.error_variables(refined.errors)
            )
        can_share = job.solver_method.has_independent_columns and not job.accuracy
        if can_share and job.companions is not None:
            others = [job.out.with_name(name) for name in job.companions]
            key = job.head.fingerprint(), repr(job.solver_method)
            currents = shared_currents(goal, others, setting, solving, key)
        else:
            (currents,) = currents_from_solves([goal], setting, solving)
        objective = goal.functionals()[1]
    store.add_variables(targeting.reciprocal_variables(currents, objective))
    # From the stored currents, as on any other worker, so that results do not depend on workers.
    landscape = Landscape(setting, basis.read_currents(store), objective)
    store.add_variables(targeting.order_variables(landscape.order))
    _landscape.get(store.key, lambda: landscape)


def _map(job: OptimizeJob, store: Store, index: int) -> None:
    rows = blocks(store.sizes["positions"], POSITIONS_PER_BLOCK)[index]
    landscape = job.landscape(store)
    found = landscape.map(landscape.space.offsets[rows])
    arrays = targeting.map_values(found)
    side_by_side(*(partial(store.write, name, values, rows) for name, values in arrays.items()))


def _best(job: OptimizeJob, store: Store, _: int) -> None:
    landscape = job.landscape(store)
    values = store.read("value")
    allowed = store.read("allowed") > 0
    valid_region = basis.read_region(job.basis.open("basis")) if job.basis else None
    with failing_in(job.out):
        result = find_optimum(
            landscape,
            values,
            allowed,
            kind=job.goal.kind,
            site=targeting.read_site(store),
            wanted_v_per_m=job.wanted_v_per_m,
            valid_region=valid_region,
        )
    if job.checks_mean:
        result = _with_mean_checked(job, store, result, landscape.setting.coil)
    if job.head:
        result = _with_errors(job, store, result, landscape.setting.coil)
    elif job.basis:
        source = job.basis.open("basis")
        cortex = targeting.read_cortex(store, source)
        result = with_hot_spot(result, landscape.setting.coil, source, cortex)
    store.write("best_matrix_mm", np.array(result.best.matrix))
    store.write_file("best.csv", poses_csv(["best"], result.best.pose[None], np.array([A_PER_US])))
    write_result(store, result)


def _with_mean_checked(
    job: OptimizeJob, store: Store, result: SearchResult, coil: Windings
) -> SearchResult:
    goal = targeting.read_goal(store)
    if job.basis:
        rows = store.read("basis_point")
        return with_mean_checked_in_basis(result, goal, coil, job.basis.open("basis"), rows)
    return with_mean_checked(result, goal, coil, lambda: job.solving(store).solver())


def _with_errors(
    job: OptimizeJob, store: Store, result: SearchResult, coil: Windings
) -> SearchResult:
    errors = targeting.read_errors(store)
    if errors is not None:
        return with_errors(result, errors, job)
    goal = targeting.read_goal(store)
    return with_errors_estimated(result, job.goal, goal, coil, job.solving(store), job)
