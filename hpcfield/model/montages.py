"""Electrodes and montages as an input, and their pads and leads on one head."""

from pathlib import Path
from typing import Self

import numpy as np

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.pads import pad_nodes
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.errors import InputError
from hpcfield.formats.points import read_points
from hpcfield.formats.sites import SiteFinder
from hpcfield.options.currents import Electrode, Montages
from hpcfield.options.inputs import Input, existing_file, file_checksum, json_checksum

MILLIAMPERE = 1e-3
FARTHEST_ELECTRODE = 20 * MM  # from the scalp
_FARTHEST_LEAD = 60 * MM  # from its end to the pad
_MOST_CORNERS = 2000


class MontageInput(Input, Montages):
    """Electrodes and montages, with the paths of their leads made absolute."""

    @classmethod
    def of(cls, given: Montages, base: Path, participant: str = "") -> Self:
        """Describe montages whose leads are relative to `base`, and may name the participant."""

        def anchored(electrode: Electrode) -> Electrode:
            if not electrode.lead:
                return electrode
            lead = existing_file(electrode.lead.replace("{participant_id}", participant), base)
            return electrode.model_copy(update={"lead": str(lead)})

        return cls(electrodes=tuple(map(anchored, given.electrodes)), montages=given.montages)

    def fingerprint(self) -> str:
        """Return a checksum of the electrodes, the currents and the leads' files."""
        content = self.keyed_values()
        for electrode in content["electrodes"]:
            if electrode["lead"]:
                electrode["lead"] = file_checksum(Path(electrode["lead"]))
        return json_checksum(content)

    @property
    def currents(self) -> Floats:
        """In A, (montage, electrode). Rounding is spread over the electrodes that carry any."""
        names = [electrode.name for electrode in self.electrodes]
        given = np.array(
            [[montage.currents_ma.get(name, 0) for name in names] for montage in self.montages]
        )
        shares = np.abs(given) / np.abs(given).sum(axis=1, keepdims=True)
        return MILLIAMPERE * (given - shares * given.sum(axis=1, keepdims=True))

    def on(self, head: Head, finder: SiteFinder) -> tuple[Floats, list[Ints]]:
        """Put the pads on a head, and return their centres and the nodes under each."""
        places = [f"the electrode '{electrode.name}'" for electrode in self.electrodes]
        positions = self._positions(finder, places)
        distances = np.abs(head.scalp.distance(positions))
        if distances.max() > FARTHEST_ELECTRODE:
            row = int(np.argmax(distances > FARTHEST_ELECTRODE))
            raise InputError(
                f"{places[row]} is {distances[row] / MM:.0f} mm from the scalp. Give its position "
                "in this head's frame, in millimetres."
            )
        angles = np.radians([electrode.angle_deg for electrode in self.electrodes])
        frames = head.scalp.place(positions, angles, np.zeros(len(angles)))
        sizes = [
            tuple(MM * np.ravel(electrode.size_mm or electrode.diameter_mm or 0))
            for electrode in self.electrodes
        ]
        pads = pad_nodes(head, frames, sizes)
        _refuse_overlaps(pads, places, len(head.nodes))
        return frames[:, :3, 3], pads

    def leads(self, centres: Floats) -> dict[int, Floats]:
        """Read each lead's path, which ends at its pad's centre, by the electrode's row."""
        return {
            row: _read_lead(Path(electrode.lead), centres[row])
            for row, electrode in enumerate(self.electrodes)
            if electrode.lead
        }

    def _positions(self, finder: SiteFinder, places: list[str]) -> Floats:
        positions = MM * np.array([each.position_mm or (0, 0, 0) for each in self.electrodes])
        sites = {row: each.site for row, each in enumerate(self.electrodes) if each.site}
        if sites:
            named_places = [places[row] for row in sites]
            positions[list(sites)] = finder.named(list(sites.values()), named_places)
        return positions


def _refuse_overlaps(pads: list[Ints], places: list[str], node_count: int) -> None:
    owners = np.full(node_count, -1)
    for row, pad in enumerate(pads):
        other = owners[pad].max()
        if other >= 0:
            raise InputError(
                f"{places[row]} overlaps {places[other]}. All are on the head at once, so move "
                "one, or give alternatives in files of their own."
            )
        owners[pad] = row


def _read_lead(file: Path, pad_centre: Floats) -> Floats:
    path = read_points(file)
    start, end = np.linalg.norm(path[[0, -1]] - pad_centre, axis=1)
    if len(path) > _MOST_CORNERS or end > min(start, _FARTHEST_LEAD):
        raise InputError(
            f"{file}: it has {len(path)} points, and ends {end / MM:.0f} mm from the pad. List at "
            f"most {_MOST_CORNERS}, from the stimulator to the pad."
        )
    return np.vstack([path, pad_centre])
