"""Coils of several parts, which may move and may hang on different stimulators."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from hpcfield.arrays import MM, Floats
from hpcfield.coils.coil import Coil, joined
from hpcfield.coils.poses import applied
from hpcfield.errors import InputError


@dataclass(frozen=True, eq=False)
class Deformation:
    """A shift in mm along an axis, or, with a pivot, a turn in degrees about it."""

    parameter: int
    axis: Floats
    pivot: Floats | None

    def matrix(self, parameters: Floats) -> Floats:
        """Return the motion, (4, 4) in m, for the values of all of a coil's parameters."""
        matrix = np.eye(4)
        value = parameters[self.parameter]
        if self.pivot is None:
            matrix[:3, 3] = value * MM * self.axis
        else:
            matrix[:3, :3] = Rotation.from_rotvec(value * self.axis, degrees=True).as_matrix()
            matrix[:3, 3] = self.pivot - matrix[:3, :3] @ self.pivot
        return matrix


@dataclass(frozen=True, eq=False)
class Part:
    """A rigid piece of a coil, with the zero-based number of the stimulator that drives it."""

    coil: Coil
    stimulator: int
    deformations: tuple[Deformation, ...] = ()  # applied in this order, about fixed axes
    contact: Floats | None = None  # points that should lie near the scalp

    def matrix(self, parameters: Floats) -> Floats:
        """Return the motion, (4, 4) in m, by all of the part's deformations."""
        matrix = np.eye(4)
        for step in self.deformations:
            matrix = step.matrix(parameters) @ matrix
        return matrix


@dataclass(frozen=True, eq=False)
class FlexibleCoil:
    """A coil before its shape and its currents are chosen. `shaped` makes it a `Coil`."""

    name: str
    parts: tuple[Part, ...]
    ranges: Floats  # (parameter, 3): initial, least and greatest, in the files' mm or degrees
    max_didt: tuple[float | None, ...]  # per stimulator
    casing: Floats | None = None  # what moves with no part
    contact: Floats | None = None

    def shaped(
        self, parameters: Sequence[float] | None = None, currents: Sequence[float] | None = None
    ) -> Coil:
        """Return one shape of the coil. A current is a stimulator's dI/dt over the pose's."""
        values = self.ranges[:, 0] if parameters is None else np.array(parameters, float)
        scales = np.ones(len(self.max_didt)) if currents is None else np.array(currents, float)
        if len(values) != len(self.ranges) or len(scales) != len(self.max_didt) or not scales.any():
            raise InputError(
                f"{self.name} takes {len(self.ranges)} deformations and {len(self.max_didt)} "
                "currents, not all zero. Give that many."
            )
        is_outside = (values < self.ranges[:, 1]) | (values > self.ranges[:, 2])
        if is_outside.any():
            row = is_outside.argmax()
            low, high = self.ranges[row, 1:]
            raise InputError(f"deformation {row + 1} is {values[row]:g}. Give {low:g} to {high:g}.")
        parts = [
            replace(part.coil, max_didt=self.max_didt[part.stimulator]).moved(
                part.matrix(values), scales[part.stimulator]
            )
            for part in self.parts
        ]
        return joined(self.name, parts, self.casing)

    def points(self, parameters: Floats, stride: int) -> tuple[Floats, Floats]:
        """Return the points that must stay outside the head, and those that should be near it.

        Of each part, every `stride`-th point is taken. If the coil names no points of contact, all
        should be near.
        """
        bodies = [] if self.casing is None else [self.casing]
        contacts = [] if self.contact is None else [self.contact]
        for part in self.parts:
            matrix = part.matrix(parameters)
            outline = part.coil.positions if part.coil.casing is None else part.coil.casing
            bodies.append(applied(matrix, outline[::stride]))
            if part.contact is not None:
                contacts.append(applied(matrix, part.contact[::stride]))
        body = np.vstack(bodies)
        return body, np.vstack(contacts or [body])


def rigid(*coils: Coil) -> FlexibleCoil:
    """Return a coil of fixed parts, each on a stimulator of its own."""
    parts = tuple(Part(coil, stimulator) for stimulator, coil in enumerate(coils))
    return FlexibleCoil(coils[0].name, parts, np.empty((0, 3)), tuple(c.max_didt for c in coils))
