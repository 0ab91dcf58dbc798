"""The regions that the view measures, and the best pose for each."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcfield.analysis.measures import finite_or_none, region_measures
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.coils.coil import Coil
from hpcfield.conventions import ObjectiveKind
from hpcfield.errors import InputError
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.goals import GoalInput
from hpcfield.model.searching import POSITIONS_PER_BLOCK, reciprocity_from_basis
from hpcfield.options.search import SearchOptions
from hpcfield.store import basis as basis_store
from hpcfield.store.store import Store
from hpcfield.targeting.landscape import Landscape, ObjectiveMap, Setting
from hpcfield.targeting.objective import Goal
from hpcfield.targeting.optimum import SearchResult, find_optimum


@dataclass(frozen=True, eq=False)
class Target:
    """A named region among the points of a basis."""

    name: str
    rows: Ints  # of those points
    goal: Goal
    normals: Floats  # (n, 3): across the cortex and inwards; NaN in a head of surfaces
    notes: list[str]

    @classmethod
    def in_basis(
        cls, name: str, given: GoalInput, basis: Store, scalp: Scalp, anatomy: Anatomy | None
    ) -> "Target":
        """Find a region. The head is read only if the region needs it."""
        found = given.in_basis(basis, scalp, anatomy if given.needed_head else None)
        normals = basis.read("normal")[found.rows].astype(np.float64)
        return cls(name, found.rows, found.goal, normals, found.notes)

    def measures(self, field: Floats) -> dict[str, Any]:
        """Describe E in the region, given E at all points of the basis."""
        own = field[self.rows]
        found = region_measures(own, self.goal.weights, self.normals)
        return {
            "name": self.name,
            "mean": found.region_mean_v_per_m,
            "vector_mean": finite_or_none(np.linalg.norm(self.goal.weights @ own)),
            "normal": found.region_normal_v_per_m,
        }

    def optimum(
        self, kind: ObjectiveKind, basis: Store, scalp: Scalp, coil: Coil, options: SearchOptions
    ) -> SearchResult:
        """Search for the best pose, as `optimize` does in a basis."""
        goal = replace(self.goal, kind=kind)
        if kind == "normal":
            if np.isnan(self.normals).any():
                raise InputError("this basis has no cortical normals. Maximise another measure.")
            goal = replace(goal, directions=self.normals)
        space = options.search_space()
        setting = Setting(space, scalp, coil, goal.centre)
        currents, objective = reciprocity_from_basis(goal, setting, basis, self.rows, None)
        landscape = Landscape(setting, currents, objective)
        offsets = space.offsets
        parts = [landscape.map(offsets[rows]) for rows in blocks(len(offsets), POSITIONS_PER_BLOCK)]
        whole = ObjectiveMap.joined(parts)
        return find_optimum(
            landscape,
            whole.values,
            whole.allowed,
            kind=kind,
            site=None,
            wanted_v_per_m=options.wanted_v_per_m,
            valid_region=basis_store.read_region(basis),
        )
