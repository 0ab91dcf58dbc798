"""A target with its objective as an input, and the goal that it makes in one head."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import Floats, Ints, unit
from hpcfield.errors import InputError, located
from hpcfield.formats.memory import image_file
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.frames import Registration
from hpcfield.model.regions import (
    Locator,
    RegionFrames,
    Samples,
    frames_for,
    mask_notes,
    named_numbers,
)
from hpcfield.options.inputs import existing_file, json_checksum
from hpcfield.options.regions import ACROSS_SULCUS, OPERATIONS, Aim, AvoidTable, RegionTable
from hpcfield.store import targeting, variables
from hpcfield.store.store import Store
from hpcfield.targeting.objective import Goal
from hpcfield.targeting.target_site import TargetSite, describe_site

AsFile = Callable[[Any, str], Path]


@dataclass(frozen=True, eq=False)
class LocatedGoal:
    """A goal in one head, and where its target lies."""

    goal: Goal
    site: TargetSite
    rows: Ints  # of the goal's points among those of the basis, if it is on one
    notes: list[str]  # what needs a look in the regions and in the warp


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
        avoided = [_table(AvoidTable, keys, as_file) for keys in _listed("avoid", avoid)]
        return cls.of(
            _table(RegionTable, target, as_file), Aim.checked(avoid=avoided, **aim), registration
        )

    def fingerprint(self) -> str:
        """Return a checksum of the objective, the regions and what they rest on."""
        regions = [region.content() for region in (self.target, *self.avoid)]
        registration = self.registration.fingerprint() if self.registration else None
        parts: list[Any] = [self.kind, self.direction, regions, registration]
        first_fields = {"objective", "direction", "avoid", "target", "registration"}
        later_options = self.keyed_values(exclude={*first_fields, "cortex"})
        if self.cortex:
            later_options["cortex"] = self.cortex.fingerprint()
        if numbers := named_numbers([self.target, *self.avoid]):
            later_options["named_labels"] = numbers
        return json_checksum([*parts, later_options] if later_options else parts)

    @property
    def notes(self) -> list[str]:
        """What a user should know about the registration and the masks."""
        return super().notes + mask_notes([self.target, *self.avoid])

    def in_head(self, anatomy: Anatomy) -> LocatedGoal:
        """Return the goal on the grey matter of a head."""

        def normals(samples: Samples) -> Floats:
            on_surface = samples.normals
            return anatomy.normals_at(samples.points) if on_surface is None else on_surface

        scalp = anatomy.scalp
        locator = self._locator(anatomy, scalp)
        with located(anatomy.source.source):
            return self._located(locator, scalp, normals)

    def in_basis(self, basis: Store, scalp: Scalp, anatomy: Anatomy | None) -> LocatedGoal:
        """Return the goal on a basis's points. The head is needed only if the frames name it."""
        points = variables.read_points(basis)
        locator = self._locator(anatomy, scalp, (points, targeting.read_point_weights(basis)))
        with located(basis.path):
            return self._located(locator, scalp, lambda found: basis.read("normal")[found.rows])

    def _locator(
        self, anatomy: Anatomy | None, scalp: Scalp, basis: tuple[Floats, Floats] | None = None
    ) -> Locator:
        locator = Locator(self, anatomy, scalp, basis)
        locator.notes += self.notes
        if anatomy and self.registration:
            locator.notes += anatomy.warp_notes(self.registration.warp)
        return locator

    def _located(
        self, locator: Locator, scalp: Scalp, normals_of: Callable[[Samples], Floats]
    ) -> LocatedGoal:
        target = locator.samples(self.target, "the target")
        avoided = [locator.samples(region, "a region to avoid") for region in self.avoid]
        wall = locator.nearest_wall(target.centre) if self.cortex else None
        if self.kind == "normal":
            directions = normals_of(target).astype(np.float64)
            if np.isnan(directions).any():
                raise InputError(
                    "the cortical normal needs a tetrahedral head with grey matter. Give a "
                    "direction."
                )
        elif self.direction == ACROSS_SULCUS:
            if wall is None:
                raise InputError("no sulcal wall lies near the target. Give a vector as direction.")
            directions = np.tile(wall.direction, (len(target.rows), 1))
        else:
            directions = np.tile(self._given_direction(locator), (len(target.rows), 1))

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
            goal.penalties[own] += region.weight * samples.weights
        points, volumes = locator.grey_matter
        site = describe_site(goal, scalp, points[volumes > 0], target.moved, wall)
        return LocatedGoal(goal, site, rows, locator.notes)

    def _given_direction(self, locator: Locator) -> Floats:
        if not self.direction:
            return np.zeros(3)
        to_head = np.eye(3) if self.default_space == "subject" else locator.mni.affine[:3, :3]
        return unit(to_head @ np.array(self.direction))


def _listed(name: str, given: object) -> Sequence[Mapping[str, Any]]:
    if isinstance(given, Mapping) and name != "avoid":
        return [given]
    if not (isinstance(given, list | tuple) and all(isinstance(r, Mapping) for r in given)):
        raise InputError(
            f"{name}: give a list of regions, as in [{{'centre_mm': (0, 0, 60), 'radius_mm': 10}}]."
        )
    return given


def _table(table: type[RegionTable], given: Mapping[str, Any], as_file: AsFile) -> RegionTable:
    checked = table.checked(**_with_mask_files(given, as_file))
    return checked.with_files(lambda path: existing_file(path, Path()))


def _with_mask_files(given: Mapping[str, Any], as_file: AsFile) -> dict[str, Any]:
    """Return a region's keys with files in place of images, and lists in place of arrays."""
    keys = {name: v.tolist() if hasattr(v, "tolist") else v for name, v in given.items()}
    if isinstance(mask := given.get("mask"), list | tuple):
        keys["mask"] = [as_file(each, "mask") for each in mask]
    elif mask is not None:
        keys["mask"] = as_file(mask, "mask")
    for operation in given.keys() & set(OPERATIONS):
        parts = _listed(operation, given[operation] or ())
        keys[operation] = [_with_mask_files(part, as_file) for part in parts]
    return keys
