"""A search in memory, and its first step, which the tasks of an optimisation share."""

import os
from pathlib import Path

from hpcfield.arrays import Ints, blocks
from hpcfield.coils.coil import Coil as Windings
from hpcfield.errors import InputError
from hpcfield.formats.memory import is_path
from hpcfield.model.goals import GoalInput
from hpcfield.model.heads import HeadInput
from hpcfield.model.optimum import Optimum, as_optimum
from hpcfield.model.solving import Solving
from hpcfield.options.search import SearchOptions
from hpcfield.solvers.contract import Currents
from hpcfield.store import basis as basis_store
from hpcfield.store.store import Store
from hpcfield.targeting import reciprocity
from hpcfield.targeting.landscape import Landscape, ObjectiveMap, Setting
from hpcfield.targeting.objective import Goal, Objective
from hpcfield.targeting.optimum import find_optimum

POSITIONS_PER_BLOCK = 1024  # that are mapped at once
NEEDS_BASIS = "mean-magnitude and regions to avoid need the field at every point."


def reciprocity_from_solves(
    goal: Goal, setting: Setting, solving: Solving
) -> tuple[Currents, Objective]:
    """Find a goal's reciprocal currents by three or four adjoint solves."""
    surfaces = solving.anatomy.huygens_surfaces(setting.scalp)
    return reciprocity.from_solves(goal, solving.solver(), surfaces)


def reciprocity_from_basis(
    goal: Goal, setting: Setting, basis: Store, rows: Ints
) -> tuple[Currents, Objective]:
    """Find a goal's reciprocal currents from a basis, of whose points it has these rows."""
    currents = basis_store.read_currents(basis)
    modes = basis_store.read_modes(basis, rows)
    return reciprocity.from_basis(goal, currents, modes, setting)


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
    if basis_path is not None:
        basis = _basis_of(anatomy.source, basis_path)
        goal, rows = target.in_basis(basis, anatomy.mni() if target.registration else None)
        setting = Setting(space, anatomy.scalp, coil, goal.centre)
        currents, objective = reciprocity_from_basis(goal, setting, basis, rows)
        valid_region = basis_store.read_region(basis)
    elif target.needs_basis:
        raise InputError(f"{NEEDS_BASIS} Compute a basis with `hpcfield.basis`, and give it here.")
    else:
        goal = target.in_head(anatomy)
        setting = Setting(space, anatomy.scalp, coil, goal.centre)
        currents, objective = reciprocity_from_solves(goal, setting, solving)
    landscape = Landscape(setting, currents, objective)
    offsets = space.offsets
    parts = [landscape.map(offsets[rows]) for rows in blocks(len(offsets), POSITIONS_PER_BLOCK)]
    whole = ObjectiveMap.joined(parts)
    result = find_optimum(
        landscape,
        whole.values,
        whole.allowed,
        kind=goal.kind,
        wanted_v_per_m=options.wanted_v_per_m,
        valid_region=valid_region,
    )
    return as_optimum(result, space, whole, target.notes)


def _basis_of(head: HeadInput, path: str | os.PathLike[str]) -> Store:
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
