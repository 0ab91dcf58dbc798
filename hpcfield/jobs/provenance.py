"""The inputs behind a finished store, for the commands that are given only that store."""

from typing import Any

from hpcfield.engine.inputs import StoreInput
from hpcfield.engine.job import check_unchanged
from hpcfield.engine.relocation import nearest_place, relocated
from hpcfield.errors import InputError
from hpcfield.model.heads import HeadInput
from hpcfield.model.solvers import SolverChoice
from hpcfield.store.store import Store


def solved_store(store: Store) -> Store:
    """Return the store that solved the head behind a result: its basis, or else itself."""
    recorded = store.attributes["job"].get("basis")
    if not recorded:
        return store
    basis = relocated(StoreInput.checked(**recorded), store, store.attributes["inputs"]["basis"])
    check_unchanged(basis, store, "basis")
    return basis.open("basis")


def recorded_head(store: Store) -> HeadInput:
    """Return the head behind a store, at its present path if that is found. It may be gone."""
    solved = solved_store(store)
    head = HeadInput.checked(**solved.attributes["job"]["head"])
    return relocated(head, solved, solved.attributes["inputs"]["head"])


def head_behind(store: Store) -> HeadInput:
    """Return the head behind a store, which must be unchanged."""
    solved = solved_store(store)
    head = recorded_head(solved)
    if head.fingerprint() != solved.attributes["inputs"]["head"]:
        raise InputError(f"{head.source}: it has changed since {solved.path} was made. Redo that.")
    return head


def solver_behind(store: Store) -> dict[str, Any]:
    """Return the `solver` and the `solver_options` with which a store's head was solved."""
    solved = solved_store(store)
    recorded = solved.attributes["job"]
    choice = SolverChoice.checked(
        solver=recorded["solver"], solver_options=recorded["solver_options"]
    )
    return {"solver": choice.solver, "solver_options": solver_options_found(choice, solved)}


def solver_options_found(choice: SolverChoice, store: Store) -> dict[str, Any]:
    """Return a recorded solver's options, with the present places of the paths among them."""
    paths = choice.solver_method.path_options
    return {
        name: nearest_place(value, store) if name in paths else value
        for name, value in choice.solver_options.items()
    }
