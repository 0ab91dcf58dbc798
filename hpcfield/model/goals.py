"""A target with its objective as an input, and the goal that it makes in one head."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hpcfield.analysis.hot_spot import CortexValues
from hpcfield.anatomy.gyri import Wall
from hpcfield.anatomy.regions import Region
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import Floats, Ints, unit
from hpcfield.conventions import SCORES
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.memory import image_file
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.basis_points import basis_samples, require_whole_cortex, shows_crowns
from hpcfield.model.frames import Registration
from hpcfield.model.region_arguments import (
    AsFile,
    listed_regions,
    map_keys,
    present_file,
    region_table,
)
from hpcfield.model.regions import Locator, RegionFrames, Samples, frames_for
from hpcfield.model.shape_files import mask_notes, named_numbers, parcel_names
from hpcfield.options.inputs import json_checksum
from hpcfield.options.regions import ACROSS_SULCUS, Aim, AvoidTable, MapFile, RegionTable
from hpcfield.store.store import Store
from hpcfield.targeting.objective import Goal
from hpcfield.targeting.target_site import TargetSite, describe_site


@dataclass(frozen=True, eq=False)
class LocatedGoal:
    """A goal in one head, and where its target lies."""

    goal: Goal
    site: TargetSite
    rows: Ints  # of the goal's points among those of the basis, if it is on one
    notes: list[str]  # the warnings about the regions and the warp
    cortex: CortexValues | None = None  # at all points of the basis, if the hot spot matters


class GoalInput(RegionFrames, Aim):
    """A target, what is maximised in it, and the regions to avoid."""

    target: RegionTable

    @classmethod
    def of(cls, target: RegionTable, aim: Aim, registration: Callable[[], Registration]) -> Self:
        """Describe a goal, as `frames_for` does. The target's space is that of all its parts."""
        frames = frames_for(
            [target, *aim.avoid],
            target.space or "subject",
            registration,
            maps=list(aim.map_files.values()),
            needs_cortex=aim.direction == ACROSS_SULCUS,
            needs_mni=isinstance(aim.direction, tuple) and target.space not in (None, "subject"),
        )
        return cls(target=target.model_copy(update={"space": None}), **aim.values_of(Aim), **frames)

    @classmethod
    def from_arguments(
        cls,
        target: Mapping[str, Any],
        avoid: Sequence[Mapping[str, Any]],
        registration: Callable[[], Registration],
        as_file: AsFile = image_file,
        **aim: Any,
    ) -> Self:
        """Describe a goal from a function's arguments. `as_file` turns masks into files."""
        avoided = [
            region_table(AvoidTable, keys, as_file) for keys in listed_regions("avoid", avoid)
        ]
        for role in ("map", "networks"):
            aim[role] = map_keys(aim.get(role), role, as_file)
        return cls.of(
            region_table(RegionTable, target, as_file),
            Aim.checked(avoid=avoided, **aim).with_aim_files(present_file),
            registration,
        )

    def fingerprint(self) -> str:
        """Return a checksum of the objective, the regions and what they rest on."""
        regions = [region.content() for region in (self.target, *self.avoid)]
        registration = self.registration.fingerprint() if self.registration else None
        parts: list[Any] = [self.kind, self.direction, regions, registration]
        first_fields = {"objective", "direction", "avoid", "target", "registration"}
        later_options = self.keyed_values(exclude={*first_fields, "cortex", *self.map_files})
        later_options |= {name: file.content() for name, file in self.map_files.items()}
        if self.network_atlas:
            later_options["network_names"] = parcel_names(self.network_atlas)
        if self.cortex:
            later_options["cortex"] = self.cortex.fingerprint()
        if numbers := named_numbers([self.target, *self.avoid]):
            later_options["named_labels"] = numbers
        return json_checksum([*parts, later_options] if later_options else parts)

    @property
    def notes(self) -> list[str]:
        """What a user should know about the registration and the masks."""
        return super().notes + mask_notes([self.target, *self.avoid], [*self.map_files.values()])

    @property
    def network_atlas(self) -> MapFile | None:
        """The atlas in whose networks the hot spot's shares are given, if there is one."""
        if self.networks is None and self.kind == "network" and self.target.labels:
            return MapFile(file=self.target.masks, sphere=self.target.sphere)
        return self.networks

    def target_region(self, anatomy: Anatomy) -> Region | None:
        """Return the target's shape in a head, unless it is measured on the surface."""
        if self.target.on == "surface":
            return None
        return Locator(self, anatomy, anatomy.scalp).region(self.target, "the target")[0]

    def in_head(self, anatomy: Anatomy, *, by_share: bool = False) -> LocatedGoal:
        """Return the goal on the grey matter of a head, sampled as `Locator.samples` says."""

        def normals(samples: Samples) -> Floats:
            on_surface = samples.normals
            return anatomy.normals_at(samples.points) if on_surface is None else on_surface

        scalp = anatomy.scalp
        locator = self.locator(anatomy, scalp)
        with errors_at(anatomy.source.source):
            return self._located(locator, scalp, normals, locator.grey_matter, by_share)

    def in_basis(self, basis: Store, scalp: Scalp, anatomy: Anatomy | None) -> LocatedGoal:
        """Return the goal on a basis's points. The head is needed only if the frames name it.

        Where the basis does not show the crowns, the target's depth is measured in the head.
        """
        points, weights = basis_samples(basis)
        locator = self.locator(anatomy, scalp, (points, weights))
        grey_matter = locator.grey_matter
        if anatomy and not shows_crowns(basis):
            with suppress(InputError):  # A basis also serves a head that has no grey matter.
                grey_matter = Locator(self, anatomy, scalp).grey_matter
        with errors_at(basis.path):
            if self.needs_hot_spot:
                require_whole_cortex(points, "a hot spot")
            found = self._located(
                locator, scalp, lambda samples: basis.read("normal")[samples.rows], grey_matter
            )
            return replace(found, cortex=self._cortex_values(locator))

    def _cortex_values(self, locator: Locator) -> CortexValues | None:
        if not self.needs_hot_spot:
            return None
        points, weights = locator.grey_matter
        values: Floats = np.zeros(len(points))
        if self.map:
            values = locator.values(self.map, points)
            if not values.any():
                raise InputError(f"{self.map.file[0]}: it is zero in grey matter. Check its space.")
        elif self.kind == "network":
            values = _membership(locator, self.target, "the target")
            for region in self.avoid:
                values -= region.weight * _membership(locator, region, "a region to avoid")
        atlas = self.network_atlas
        networks = locator.parcels(atlas, points).networks() if atlas else None
        return CortexValues(weights / weights.sum(), values, networks)

    def _located(
        self,
        locator: Locator,
        scalp: Scalp,
        normals_of: Callable[[Samples], Floats],
        grey_matter: tuple[Floats, Floats],
        by_share: bool = False,
    ) -> LocatedGoal:
        target = locator.samples(self.target, "the target", by_share=by_share)
        avoided = [locator.samples(region, "a region to avoid") for region in self.avoid]
        wall = locator.nearest_wall(target.centre) if self.cortex else None
        directions = self._directions(locator, target, normals_of, wall)
        goal, rows = self._joined(target, directions, avoided)
        points, volumes = grey_matter
        site = describe_site(goal, scalp, points[volumes > 0], target.moved, wall)
        return LocatedGoal(goal, site, rows, locator.notes)

    def _directions(
        self,
        locator: Locator,
        target: Samples,
        normals_of: Callable[[Samples], Floats],
        wall: Wall | None,
    ) -> Floats:
        """Return the direction that counts at each of the target's points; zero if none does."""
        if self.kind == "normal":
            normals = normals_of(target).astype(np.float64)
            if np.isnan(normals).any():
                raise InputError(
                    "the cortical normal needs a tetrahedral head with grey matter. Give a "
                    "direction."
                )
            return normals
        if self.direction != ACROSS_SULCUS:
            return np.tile(self._given_direction(locator), (len(target.rows), 1))
        if wall is None:
            raise InputError("no sulcal wall lies near the target. Give a vector as direction.")
        return np.tile(wall.direction, (len(target.rows), 1))

    def _joined(
        self, target: Samples, directions: Floats, avoided: Sequence[Samples]
    ) -> tuple[Goal, Ints]:
        """Return the goal on the points of all its regions, and the rows of those points."""
        # Regions to avoid exist only on a basis, where all rows count the same points.
        rows = np.unique(np.concatenate([each.rows for each in (target, *avoided)]))
        in_target = np.searchsorted(rows, target.rows)
        goal = Goal(
            self.kind,
            points=np.zeros((len(rows), 3)),
            weights=np.zeros(len(rows)),
            directions=np.zeros((len(rows), 3)),
            penalties=np.zeros(len(rows)),
        )
        goal.points[in_target] = target.points
        goal.weights[in_target] = target.weights
        goal.directions[in_target] = directions
        for region, samples in zip(self.avoid, avoided, strict=True):
            own = np.searchsorted(rows, samples.rows)
            goal.points[own] = samples.points
            if self.kind not in SCORES:
                goal.penalties[own] += region.weight * samples.weights
        return goal, rows

    def _given_direction(self, locator: Locator) -> Floats:
        if not self.direction:
            return np.zeros(3)
        to_head = np.eye(3) if self.default_space == "subject" else locator.mni.affine[:3, :3]
        return unit(to_head @ np.array(self.direction))


def _membership(locator: Locator, table: RegionTable, role: str) -> Floats:
    """Return how much each sample of grey matter belongs to a region, from zero to one."""
    weights = locator.region(table, role)[0].weights(locator.grey_matter[0])
    return weights / (weights.max() or 1)
