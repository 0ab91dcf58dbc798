"""What a worker keeps from one task to the next: above all, one `Subject`."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from hpcfield.anatomy.scalp import Scalp
from hpcfield.cache import LastValue
from hpcfield.coils.coil import Coil as Windings
from hpcfield.engine.caches import worker_cache
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.coil import CoilInput
from hpcfield.model.heads import HeadInput
from hpcfield.model.method import Method
from hpcfield.model.solvers import SolverChoice
from hpcfield.model.solving import Solving
from hpcfield.model.subject import Subject
from hpcfield.options.inputs import FileInput
from hpcfield.store import variables
from hpcfield.store.store import CREATE, Store

T = TypeVar("T")

_subject: LastValue[Subject] = worker_cache()
_coil: LastValue[Windings] = worker_cache(serves_all_heads=True)
_coils: LastValue[dict[CoilInput, Windings]] = worker_cache(serves_all_heads=True)
_scalp: LastValue[Scalp] = worker_cache()
_large: LastValue[Any] = worker_cache()


def resident_subject(
    head: HeadInput,
    *,
    cap: FileInput | None = None,
    warp: FileInput | None = None,
    method: Method | None = None,
) -> Subject:
    """Return the worker's subject with this cap and warp. Another head replaces the one before.

    Give the `method` only to solve, as that frees what `in_place_of_solver` holds.
    """
    default = SolverChoice.defaults().solver_method
    resident = _subject.get(head.fingerprint(), lambda: Subject(Solving(Anatomy(head), default)))
    if method:
        _large.clear()
    anatomy = resident.anatomy.with_files(head, cap, warp)
    return Subject(Solving(anatomy, method or default, shared=resident.solving))


def in_place_of_solver(key: Hashable, make: Callable[[], T]) -> T:
    """Keep something as large as a solver, for which the subject's solver is freed."""
    if subject := _subject.peek():
        subject.solving.release()
    return _large.get(key, make)


def resident_coil(coil: CoilInput) -> Windings:
    """Return the worker's coil, which keeps the table of its field."""
    return _coil.get((coil.source, coil.fingerprint()), coil.load)


def resident_coils(coils: Sequence[CoilInput]) -> list[Windings]:
    """Return several coils, of which equal ones are the same object."""
    distinct = {coil: coil.fingerprint() for coil in coils}
    found = _coils.get(
        tuple(distinct.items()), lambda: {coil: resident_coil(coil) for coil in distinct}
    )
    return [found[coil] for coil in coils]


def stored_scalp(store: Store) -> Scalp:
    """Return a store's scalp. The stores of one head share it, and so its grid of distances."""
    files = (store.records.read(CREATE) or {}).get("files", {})
    checksums = [entry for name, entry in files.items() if name.startswith("scalp_")]
    return _scalp.get(str(checksums or store.key), lambda: variables.read_scalp(store))
