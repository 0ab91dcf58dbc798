"""Electrodes and the currents through them, as users give them."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.pads import pad_nodes
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.batch.inputs import Input, digest, existing_file, hashed
from hpcfield.batch.settings import Number, Settings, Triple
from hpcfield.errors import InputError, located, suggest
from hpcfield.formats.participants import unsafe_name
from hpcfield.formats.points import read_points
from hpcfield.formats.sites import SiteFinder

Length = Annotated[Number, Field(ge=1, le=200)]

_MILLIAMPERE = 1e-3
_STRAY = 20 * MM  # from the scalp, for a position and for the end of a lead
_MOST_CORNERS = 2000


class Electrode(Settings):
    name: str
    site: str | None = None  # of the cap, or of the 10-10 system
    position_mm: Triple | None = None
    diameter_mm: Length | None = None
    size_mm: tuple[Length, Length] | None = None  # width, and length from front to back
    angle_deg: Number = 0.0
    lead: str | None = None  # a table of points, from the stimulator to the pad

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if (self.site is None) == (self.position_mm is None):
            raise ValueError(f"'{self.name}' needs either a site or a position_mm. Give one.")
        if (self.diameter_mm is None) == (self.size_mm is None):
            raise ValueError(f"'{self.name}' needs either a diameter_mm or a size_mm. Give one.")
        return self


class Montage(Settings):
    name: str
    currents_ma: dict[str, Annotated[Number, Field(ge=-5000, le=5000)]]  # into the head


class Montages(Settings):
    electrodes: Annotated[tuple[Electrode, ...], Field(min_length=2, max_length=512)]
    montages: Annotated[tuple[Montage, ...], Field(min_length=1, max_length=4096)]

    @model_validator(mode="after")
    def _currents_balance(self) -> Self:
        names = [electrode.name for electrode in self.electrodes]
        for listed in (names, [montage.name.casefold() for montage in self.montages]):
            for twice in (name for name in listed if listed.count(name) > 1):
                raise ValueError(f"the name '{twice}' stands twice. Rename one of them.")
        for montage in self.montages:
            if problem := unsafe_name(montage.name):
                raise ValueError(f"the montage {problem}")
            for name in montage.currents_ma.keys() - set(names):
                raise ValueError(
                    f"'{montage.name}': there is no electrode '{name}'. {suggest(name, names)}"
                )
            given = np.array(list(montage.currents_ma.values()))
            if not given.any() or abs(given.sum()) > 1e-3 * np.abs(given).sum():
                raise ValueError(
                    f"the currents of '{montage.name}' sum to {given.sum():g} mA. Give currents "
                    "that sum to zero: what enters the head must leave it."
                )
        return self


class MontageInput(Input, Montages):
    @classmethod
    def of(cls, given: Montages, base: Path, participant: str = "") -> Self:
        """With the leads' paths made absolute."""

        def anchored(each: Electrode) -> Electrode:
            lead = each.lead and each.lead.replace("{participant_id}", participant)
            return each.model_copy(update={"lead": lead and str(existing_file(lead, base))})

        return cls(electrodes=tuple(map(anchored, given.electrodes)), montages=given.montages)

    def fingerprint(self) -> str:
        content: dict[str, Any] = self.model_dump(mode="json")
        for each in content["electrodes"]:
            each["lead"] = each["lead"] and digest(Path(each["lead"]))
        return hashed(content)

    @property
    def currents(self) -> Floats:
        """In A, (montage, electrode); rounding is spread over the electrodes that carry any."""
        given = np.array(
            [[m.currents_ma.get(e.name, 0) for e in self.electrodes] for m in self.montages]
        )
        shares = np.abs(given) / np.abs(given).sum(axis=1, keepdims=True)
        return _MILLIAMPERE * (given - shares * given.sum(axis=1, keepdims=True))

    def on(self, head: Head, finder: SiteFinder) -> tuple[Floats, list[Ints]]:
        """The pads' centres, and their nodes."""
        places = [f"the electrode '{each.name}'" for each in self.electrodes]
        points = np.array([each.position_mm or (0, 0, 0) for each in self.electrodes]) * MM
        if rows := [row for row, each in enumerate(self.electrodes) if each.site]:
            names = [self.electrodes[row].site or "" for row in rows]
            points[rows] = finder.named(names, [places[row] for row in rows])
        apart = np.abs(head.scalp.distance(points))
        for row in np.flatnonzero(apart > _STRAY).tolist():
            raise InputError(
                f"{places[row]} is {apart[row] / MM:.0f} mm from the scalp. Give its position in "
                "this head's frame, in millimetres."
            )
        angles = np.radians([each.angle_deg for each in self.electrodes])
        frames = head.scalp.place(points, angles, 0 * angles)
        sizes = [tuple(MM * np.ravel(e.size_mm or e.diameter_mm or 0)) for e in self.electrodes]
        pads, owner = pad_nodes(head, frames, sizes), np.full(len(head.nodes), -1)
        for row, pad in enumerate(pads):
            if (other := owner[pad].max()) >= 0:
                raise InputError(
                    f"{places[row]} overlaps {places[other]}. All are on the head at once, so move "
                    "one, or give alternatives in files of their own."
                )
            owner[pad] = row
        return frames[:, :3, 3], pads

    def leads(self, centres: Floats) -> dict[int, Floats]:
        """By electrode, the path that ends at its centre."""
        paths = {}
        for row, each in enumerate(self.electrodes):
            if each.lead:
                path = read_points(Path(each.lead))
                first, last = np.linalg.norm(path[[0, -1]] - centres[row], axis=1)
                with located(each.lead):
                    if len(path) > _MOST_CORNERS or last > min(first, 3 * _STRAY):
                        raise InputError(
                            f"it has {len(path)} points, and ends {last / MM:.0f} mm from the pad. "
                            f"List at most {_MOST_CORNERS}, from the stimulator to the pad."
                        )
                paths[row] = np.vstack([path, centres[row]])
        return paths
