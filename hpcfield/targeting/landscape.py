"""A goal's value at any pose of one coil on one head, by reciprocity and without a solve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcfield.anatomy.chart import Chart
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Bools, Floats
from hpcfield.cache import LastValue
from hpcfield.coils.coil import Coil
from hpcfield.solvers.contract import Currents
from hpcfield.targeting.auxiliary import Order
from hpcfield.targeting.candidates import Candidates, Sites
from hpcfield.targeting.objective import Objective
from hpcfield.targeting.search import NO_DIPOLES, Search, survey_offsets
from hpcfield.targeting.space import SearchSpace

# A search that is wider by no more than this uses the tables of the goal's own search. They lack
# about 2 % of its points, and summing those costs less than new tables would.
_TABLES_MARGIN = 10 * MM


@dataclass(frozen=True, eq=False)
class Setting:
    """A coil on a scalp, and the poses to try round the site above a target's centre."""

    space: SearchSpace
    scalp: Scalp
    coil: Coil
    centre: Floats

    def candidates_on(self, sites: Sites) -> Candidates:
        """Return the poses on any chart of the scalp."""
        space = self.space
        coil = self.coil.without_grids()
        return Candidates(self.scalp, sites, coil, space.distance, space.hair, space.normal_radius)

    def chart(self, radius: float) -> Chart:
        """Return the chart round the site above the target, which may be wider than the search."""
        if radius == self.space.radius:
            return self._own_chart
        return Chart(self.scalp, self.centre, radius)

    def prepare(self) -> None:
        """Do now what a search needs whatever its goal, unless that is done."""
        self.coil.prepare()
        self.scalp.prepare()
        _ = self._own_chart

    @cached_property
    def _own_chart(self) -> Chart:
        return Chart(self.scalp, self.centre, self.space.radius)


@dataclass(frozen=True, eq=False)
class ObjectiveMap:
    """The objective at 1 A/µs over positions and the search's angles."""

    frames: Floats  # (position, 4, 4), the poses at angle zero before any lift
    values: Floats  # (position, angle)
    mean_fields: Floats  # (position, angle, 3)
    lifts: Floats  # (position, angle)
    allowed: Bools  # (position, angle)

    @classmethod
    def joined(cls, parts: Sequence["ObjectiveMap"]) -> "ObjectiveMap":
        """Join the maps of several blocks of positions."""
        arrays = (vars(part).values() for part in parts)
        return cls(*(np.concatenate(same) for same in zip(*arrays, strict=True)))


class Landscape:
    """Evaluates one goal, given as its reciprocal currents, at the poses of a setting."""

    def __init__(
        self, setting: Setting, currents: Currents, objective: Objective, order: Order | None = None
    ) -> None:
        self.setting = setting
        self.space = setting.space
        self.currents = currents
        self.objective = objective
        self._other_search: LastValue[Search] = LastValue()
        if objective.hot_spot:
            order = NO_DIPOLES
        self.order = order or self.search().order()  # of the auxiliary dipoles

    def search(self, radius: float | None = None) -> Search:
        """Return the search within a radius of the target, by default that of the space."""
        if radius is None or radius == self.space.radius:
            return self._own_search
        return self._other_search.get(radius, lambda: self._search_within(radius))

    def search_on(self, sites: Sites) -> Search:
        """Return the search on any chart of the scalp."""
        candidates = self.setting.candidates_on(sites)
        return Search(candidates, self.currents, survey_offsets(sites.radius), self.space.tolerance)

    def map(self, offsets: Floats, radius: float | None = None) -> ObjectiveMap:
        """Map the objective at offsets, (n, 2), that lie within a radius."""
        search = self.search(radius)
        angles = self.space.angles
        frames = search.candidates.frames(offsets)
        functionals, lifts = search.map(frames, angles, self.order)
        return ObjectiveMap(
            frames=frames,
            values=self.objective(functionals),
            mean_fields=functionals @ self.objective.mean.astype(np.float32),
            lifts=lifts,
            allowed=self.space.allows(angles, lifts),
        )

    @cached_property
    def _own_search(self) -> Search:
        return self.search_on(self.setting.chart(self.space.radius))

    def _search_within(self, radius: float) -> Search:
        search = self.search_on(self.setting.chart(radius))
        if radius <= self.space.radius + _TABLES_MARGIN:
            return replace(search, narrower=self._own_search)
        return search
