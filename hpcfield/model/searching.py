"""A search in memory, and its first step, which the tasks of an optimisation share."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hpcfield.analysis.hot_spot import CortexValues, describe_hot_spot
from hpcfield.analysis.measures import magnitudes_of
from hpcfield.analysis.plausibility.coils import coil_doubts
from hpcfield.analysis.plausibility.doubts import judged, untrusted
from hpcfield.arrays import A_PER_US, MM, Floats, Ints, blocks
from hpcfield.bases.huygens import functional_values
from hpcfield.bases.modes import swept_fields
from hpcfield.coils.coil import Coil as Windings
from hpcfield.coils.coil import PlacedCoil
from hpcfield.conventions import SCORES
from hpcfield.errors import InputError
from hpcfield.formats.memory import is_path
from hpcfield.kernels.simd import WIDTHS
from hpcfield.kernels.threads import single_threaded_blas
from hpcfield.model.goals import GoalInput
from hpcfield.model.heads import HeadInput
from hpcfield.model.optimum import Optimum, as_optimum
from hpcfield.model.search_error import refined_for, target_errors, with_errors
from hpcfield.model.solving import Solving
from hpcfield.options.search import SearchOptions
from hpcfield.solvers.contract import Currents, Solver
from hpcfield.store import basis as basis_store
from hpcfield.store.store import Store
from hpcfield.targeting import reciprocity
from hpcfield.targeting.landscape import Landscape, ObjectiveMap, Setting
from hpcfield.targeting.objective import Goal, Objective
from hpcfield.targeting.optimum import SearchResult, find_optimum
from hpcfield.targeting.target_site import cancelling_mean

POSITIONS_PER_BLOCK = 1024  # that are mapped at once
_WIDE_BLOCK = WIDTHS[-2] + 1  # the fewest solves that take all lanes
_WIDE = 15 * MM  # a target's root-mean-square radius, from which its field may turn much
NEEDS_BASIS = "mean-magnitude, hot spots and regions to avoid need the field at every point."
BASIS_NOT_REFINED = (
    "a search in a basis solves nothing, so it cannot be refined to an accuracy. Search the head "
    "itself, which in a study is use_basis = false under [search], or leave the accuracy out."
)


def currents_from_solves(
    goals: Sequence[Goal], setting: Setting, solving: Solving, *, may_share: bool = False
) -> list[Currents]:
    """Find the reciprocal currents of goals, by three or four adjoint solves for each.

    Narrow blocks round differently. So goals that `may_share` a block always take a wide one, and
    get the same currents alone as in company.
    """
    surfaces = solving.anatomy.huygens_surfaces(setting.scalp)

    def prepare_rest() -> None:
        surfaces.prepare()
        setting.prepare()

    with single_threaded_blas():
        solver = solving.solver(spare_work=prepare_rest)
        prepare_rest()  # if that found no idle core
    return reciprocity.from_solves(goals, solver, surfaces, _WIDE_BLOCK if may_share else 0)


def reciprocity_from_basis(
    goal: Goal, setting: Setting, basis: Store, rows: Ints, cortex: CortexValues | None
) -> tuple[Currents, Objective]:
    """Find a goal's reciprocal currents from a basis, of whose points it has these rows."""
    currents = basis_store.read_currents(basis)
    if cortex and goal.kind in SCORES:
        count = min(reciprocity.LEADING_MODES, basis.shape("modes")[0])
        leading = basis.read("modes", slice(0, count))
        modes_at = partial(basis_store.read_modes, basis)
        return reciprocity.of_hot_spot(goal, rows, cortex, currents, leading, modes_at, setting)
    modes = basis_store.read_modes(basis, rows)
    return reciprocity.from_basis(goal, currents, modes, setting)


def with_hot_spot(
    result: SearchResult, coil: Windings, basis: Store, cortex: CortexValues | None
) -> SearchResult:
    """Add the figures of the best pose's hot spot, if that matters."""
    if cortex is None:
        return result
    currents = basis_store.read_currents(basis)
    weights = functional_values(currents, coil, result.best.pose[None], np.array([A_PER_US]))
    field = basis_store.read_mixture(basis, weights[0])
    wanted = result.dose.wanted_v_per_m
    found = describe_hot_spot(result.objective, magnitudes_of(field), cortex, wanted, coil.max_didt)
    return replace(result, hot_spot=found).for_field(wanted)


def with_mean_checked(
    result: SearchResult, goal: Goal, coil: Windings, solver: Callable[[], Solver]
) -> SearchResult:
    """Add a warning if the mean field cancels. That takes a solve, so small targets are spared."""
    spread = np.sqrt(goal.weights @ np.sum((goal.points - goal.centre) ** 2, axis=1))
    if goal.kind != "magnitude" or spread < _WIDE:
        return result
    (field,) = solver().at(goal.points).forward([PlacedCoil(coil, result.best.pose)])
    return _with_warning(result, goal, field)


def with_mean_checked_in_basis(
    result: SearchResult, goal: Goal, coil: Windings, basis: Store, rows: Ints
) -> SearchResult:
    """Add a warning if the mean field cancels. `rows` are the goal's among the basis's points."""
    if goal.kind != "magnitude":
        return result
    currents = basis_store.read_currents(basis)
    modes = basis_store.read_modes(basis, rows)
    (field,) = swept_fields(currents, modes, coil, result.best.pose[None], np.array([A_PER_US]))
    return _with_warning(result, goal, field)


def _with_warning(result: SearchResult, goal: Goal, field: Floats) -> SearchResult:
    return replace(result, warnings=result.warnings + cancelling_mean(field, goal.weights))


def with_errors_estimated(
    result: SearchResult,
    target: GoalInput,
    goal: Goal,
    coil: Windings,
    solving: Solving,
    options: SearchOptions,
) -> SearchResult:
    """Add the errors of a search on a head that was not refined, if they are wanted."""
    errors = np.full(2, np.nan)
    if solving.method.estimates_error and (options.estimate_error or options.accuracy):
        region = None if options.accuracy else target.target_region(solving.anatomy)
        errors = target_errors(solving, coil, result.best.pose, goal, region)
    return with_errors(result, errors, options)


def search_in_memory(
    solving: Solving,
    coil: Windings,
    target: GoalInput,
    options: SearchOptions,
    basis_path: str | os.PathLike[str] | None,
) -> Optimum:
    """Do all that the tasks of an optimisation do, without a store."""
    anatomy = solving.anatomy
    space = options.search_space()
    valid_region = None
    refined = None
    if basis_path is not None:
        if options.accuracy:
            raise InputError(BASIS_NOT_REFINED)
        basis = basis_of(anatomy.source, basis_path)
        found = target.in_basis(basis, anatomy.scalp, anatomy)
        goal = found.goal
        setting = Setting(space, anatomy.scalp, coil, goal.centre)
        currents, objective = reciprocity_from_basis(goal, setting, basis, found.rows, found.cortex)
        valid_region = basis_store.read_region(basis)
    elif target.needs_basis:
        raise InputError(f"{NEEDS_BASIS} Compute a basis with `hpcfield.basis`, and give it here.")
    else:
        found = target.in_head(anatomy, by_share=bool(options.accuracy))
        goal = found.goal
        setting = Setting(space, anatomy.scalp, coil, goal.centre)
        if refined := refined_for(goal, setting, solving, options):
            solving = solving.at_level(goal.points, refined.level)
        (currents,) = currents_from_solves([goal], setting, solving)
        _, objective = goal.functionals()
    landscape = Landscape(setting, currents, objective)
    offsets = space.offsets
    parts = [landscape.map(offsets[rows]) for rows in blocks(len(offsets), POSITIONS_PER_BLOCK)]
    whole = ObjectiveMap.joined(parts)
    result = find_optimum(
        landscape,
        whole.values,
        whole.allowed,
        kind=goal.kind,
        site=found.site,
        wanted_v_per_m=options.wanted_v_per_m,
        valid_region=valid_region,
    )
    if basis_path is None:
        result = with_mean_checked(result, goal, coil, solving.solver)
        if refined:
            result = with_errors(result, refined.errors, options)
        else:
            result = with_errors_estimated(result, target, goal, coil, solving, options)
    else:
        result = with_mean_checked_in_basis(result, goal, coil, basis, found.rows)
        result = with_hot_spot(result, coil, basis, found.cortex)
    notes = untrusted(judged(coil_doubts(coil)) + found.notes, anatomy.source.trust)
    return as_optimum(result, space, whole, notes)


def basis_of(head: HeadInput, path: str | os.PathLike[str]) -> Store:
    """Open a basis, which must be finished and of this head."""
    if not is_path(path):
        raise InputError(f"basis: this is a {type(path).__name__}. Give the path of its store.")
    store = Store(Path(path).expanduser())
    if store.kind != "basis" or not store.complete:
        raise InputError(f"{path}: this is not a finished basis. Give one that is.")
    if store.attributes["inputs"]["head"] != head.fingerprint():
        raise InputError(
            f"{path}: this basis is of another head, or of other conductivities, than "
            f"{head.source}. Give this head's own."
        )
    return store
