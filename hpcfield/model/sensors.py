"""The sensors of a lead field on one head, checked."""

from pathlib import Path

import numpy as np

from hpcfield.anatomy.electrodes import ALIASES, as_written, ten_ten
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError
from hpcfield.formats.sensors import read_sensors
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.montages import FARTHEST_ELECTRODE


def meg_sites(table: Path, scalp: Scalp) -> dict[str, Floats]:
    """Return the centre of each MEG sensor, by name."""
    sensors = read_sensors(table)
    for sensor in sensors:
        if scalp.distance(sensor.positions).min() <= 0:
            raise InputError(
                f"{table}: the sensor '{sensor.name}' is inside the head. Give the sensors in "
                "this head's frame, in millimetres."
            )
    return {sensor.name: sensor.positions.mean(axis=0) for sensor in sensors}


def eeg_sites(anatomy: Anatomy) -> dict[str, Floats]:
    """Return the electrodes of a head's cap, or else those of the 10-10 system, by name."""
    cap = anatomy.read_cap()
    if anatomy.cap and cap and cap.electrodes:
        _check_electrodes(anatomy.cap.path, cap.electrodes, anatomy.scalp)
        return cap.electrodes
    measured = ten_ten(anatomy.scalp_system())
    return {as_written(name): site for name, site in measured.items() if name not in ALIASES}


def _check_electrodes(cap: Path, sites: dict[str, Floats], scalp: Scalp) -> None:
    if len(sites) < 2:
        raise InputError(
            f"{cap}: it has only one electrode, and EEG measures between two. Give at least two."
        )
    distances = np.abs(scalp.distance(np.array(list(sites.values()))))
    if distances.max() > FARTHEST_ELECTRODE:
        raise InputError(
            f"{cap}: '{list(sites)[distances.argmax()]}' is {distances.max() / MM:.0f} mm from "
            "the scalp. Give the electrodes in this head's frame, in millimetres."
        )
