"""One block of adjoint solves for all targets of a subject.

The first target to be searched solves for those that wait too, and its worker keeps their currents.
Each column of a block is solved as if it were alone, so no result depends on this.
"""

import hashlib
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from hpcfield.cache import LastValue
from hpcfield.engine.caches import worker_cache
from hpcfield.errors import ComputeError, InputError
from hpcfield.kernels.simd import LANES
from hpcfield.model.searching import currents_from_solves
from hpcfield.model.solving import Solving
from hpcfield.solvers.contract import Currents
from hpcfield.store import targeting
from hpcfield.store.records import Records
from hpcfield.store.store import CREATE, Store
from hpcfield.targeting.landscape import Setting
from hpcfield.targeting.objective import Goal

_solved: LastValue[dict[bytes, Currents]] = worker_cache()


def shared_currents(
    goal: Goal, others: Sequence[Path], setting: Setting, solving: Solving, key: Hashable
) -> Currents:
    """Return a goal's currents, and keep those of the goals in other stores that fit in the block.

    The key tells the head and the solver apart from all others.
    """
    solved = _solved.get(key, dict)
    if _digest(goal) not in solved:
        goals = [goal]
        for other in _waiting_goals(others):
            if sum(each.functional_count for each in [*goals, other]) <= LANES:
                goals.append(other)
        solved.clear()
        found = currents_from_solves(goals, setting, solving, may_share=True)
        solved.update(zip(map(_digest, goals), found, strict=True))
    return solved[_digest(goal)]


def _waiting_goals(paths: Sequence[Path]) -> Iterator[Goal]:
    """Read the goals that lack their currents. Any trouble with a store is left to its own job."""
    for path in paths:
        with suppress(InputError, ComputeError, OSError, KeyError):
            if not Records(path).is_done(CREATE):
                continue
            store = Store(path)
            if not store.has("currents"):
                yield targeting.read_goal(store)


def _digest(goal: Goal) -> bytes:
    functionals, _ = goal.functionals()
    return hashlib.sha256(goal.points.tobytes() + functionals.tobytes()).digest()
