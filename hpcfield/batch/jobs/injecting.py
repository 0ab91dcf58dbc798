"""What the jobs that pass current through the scalp have in common."""

import numpy as np

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tetrahedra import OUTSIDE, barycentric, locate
from hpcfield.arrays import Floats, Ints
from hpcfield.batch.cache import kept
from hpcfield.batch.jobs.solving import PointsJob
from hpcfield.batch.solver_choice import Fem
from hpcfield.errors import InputError
from hpcfield.solvers.fem.injection import Injection, current_density, element_fields
from hpcfield.solvers.fem.recovery import Recovery
from hpcfield.store import variables
from hpcfield.store.store import Store


class InjectionJob(PointsJob):
    """A job that solves first-order elements for currents through the scalp."""

    def elements(self) -> tuple[Head, Fem]:
        if not isinstance(method := self.chosen, Fem):
            raise InputError(f"the solver {self.solver} takes no electrodes. Use the solver fem.")
        return self.head.tetrahedra("current through electrodes"), method

    def injection(self, store: Store, pads: list[Ints]) -> Injection:
        self.head.check_unchanged(store, "head")
        head, method = self.elements()
        return kept(
            "solver",
            store.key,
            lambda: Injection(head, pads, method.system),
            ("response", "imager"),
        )

    def fields(self, store: Store, potentials: Floats) -> dict[str, Floats]:
        """V, E and J at the store's points."""
        (head, method), points = self.elements(), variables.read_points(store)

        def probe() -> tuple[Ints, Ints, Recovery | None]:
            holders = locate(head.nodes, head.tets, points)
            rows = np.flatnonzero(holders != OUTSIDE)
            recovery = Recovery.of(head, points[rows], holders[rows]) if method.recovery else None
            return rows, holders[rows], recovery

        rows, holders, recovery = kept("response", store.key, probe)
        if recovery:
            inside = np.array(
                [recovery(e) for e in element_fields(head, potentials, recovery.tets)]
            )
        else:
            inside = element_fields(head, potentials, holders)
        shares = barycentric(head.nodes, head.tets[holders], points[rows])
        found = {
            "V": np.einsum("kpc,pc->kp", potentials[:, head.tets[holders]], shares),
            "E": inside,
            "J": current_density(head, inside, holders),
        }
        for name, values in found.items():
            found[name] = np.full((len(values), len(points), *values.shape[2:]), np.nan, "f4")
            found[name][:, rows] = values
        return found
