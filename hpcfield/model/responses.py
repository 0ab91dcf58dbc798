"""The pulses of a mapping session, each with its intensity and its MEP."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import A_PER_US, Floats, Ints
from hpcfield.coils.coil import Coil as Windings
from hpcfield.errors import InputError
from hpcfield.formats.memory import is_path
from hpcfield.formats.meps import MEP, meps_file, read_meps
from hpcfield.formats.navigators.recording import Logged
from hpcfield.formats.sites import SiteFinder
from hpcfield.model.dosing import check_limits, own_doses
from hpcfield.model.poses import poses_file
from hpcfield.model.recordings import Pulses, read_pulses
from hpcfield.model.region_arguments import present_file
from hpcfield.options.inputs import Input, file_checksum, json_checksum
from hpcfield.options.motor_map import MotorMapOptions
from hpcfield.options.settings import FilePath

_FEWEST_PULSES = 20
_ENOUGH_PULSES = 100
_LEAST_PEAK_UV = 30  # MEPs that are all smaller are in mV, or are noise


@dataclass(frozen=True, eq=False)
class Responses:
    """The pulses that were tracked and have an MEP, and how many others were left out."""

    names: list[str]
    matrices: Floats  # (n, 4, 4), m
    didt: Floats  # (n,), A/s
    meps: Floats  # (n,), µV
    has_intensity: bool  # or else they are at 1 A/µs, and their fields are not the real ones
    untracked: int
    without_mep: int
    notes: list[str]


class Session(Input):
    """The files of a mapping session: the poses, and the MEPs if those stand apart."""

    poses: tuple[FilePath, ...]
    meps: FilePath | None = None

    @classmethod
    def of(cls, poses: Any, meps: Any, keep: Callable[[Path], Path] = present_file) -> Self:
        """Describe a function's arguments. `keep` gives the place of each file."""
        are_files = isinstance(poses, list | tuple) and poses and all(map(is_path, poses))
        files = [poses_file(each) for each in (poses if are_files else [poses])]
        table = None if meps is None else present_file(keep(meps_file(meps)))
        return cls(poses=tuple(present_file(keep(file)) for file in files), meps=table)

    def fingerprint(self) -> str:
        """Return a checksum of the files."""
        meps = file_checksum(self.meps) if self.meps else None
        return json_checksum([[file_checksum(path) for path in self.poses], meps])

    def responses(
        self, finder: SiteFinder, coil: Windings, scalp: Scalp, options: MotorMapOptions
    ) -> Responses:
        """Read and check the pulses, and join the MEPs to them by row."""
        pulses = read_pulses(self.poses, finder, coil, scalp)
        given = ~pulses.is_planned
        meps = np.full(len(given), np.nan)
        meps[given] = self._meps([pulses.logs[row] for row in np.flatnonzero(given)], options)
        tracked = pulses.delivered
        rows = tracked[np.isfinite(meps[tracked])]
        place = self.meps or self.poses[0]
        _check_meps(place, meps[rows])
        didt, has_intensity, notes = _intensities(pulses, rows, coil, options)
        if len(rows) < _ENOUGH_PULSES:
            notes.append(f"{place}: {len(rows)} pulses are few. A stable map takes about 180.")
        if len(rows) < len(tracked):
            notes.append(
                f"{place}: {len(tracked) - len(rows)} tracked pulses have no MEP, and are left "
                "out. If that means no response, give 0."
            )
        return Responses(
            names=[pulses.names[row] for row in rows],
            matrices=pulses.matrices[rows],
            didt=A_PER_US * didt,
            meps=meps[rows],
            has_intensity=has_intensity,
            untracked=int(given.sum()) - len(tracked),
            without_mep=len(tracked) - len(rows),
            notes=pulses.notes + notes,
        )

    def _meps(self, logs: list[Logged], options: MotorMapOptions) -> Floats:
        if self.meps:
            meps = read_meps(self.meps)
            if len(meps) != len(logs):
                raise InputError(
                    f"{self.meps}: it has {len(meps)} MEPs, and there are {len(logs)} pulses in "
                    f"{', '.join(path.name for path in self.poses)}, untracked ones included. They "
                    "are joined by row, so give one for each pulse, and n/a where there is none."
                )
            return meps
        for logged in logs:
            if logged.mep_problem:
                raise InputError(logged.mep_problem)
        channels = sorted({channel for logged in logs for channel in logged.meps})
        if not channels:
            raise InputError(
                f"{self.poses[0]}: it holds no MEPs. Add the column {MEP}, export the navigator's "
                "EMG, or give a table of them as `meps`."
            )
        channel = options.channel or (channels[0] if len(channels) == 1 else None)
        if channel not in channels:
            raise InputError(
                f"{self.poses[0]}: its EMG channels are {', '.join(map(str, channels))}. Name one "
                "of them as `channel`."
            )
        return np.array([logged.meps.get(channel or 0, np.nan) for logged in logs])


def _check_meps(place: Path, meps: Floats) -> None:
    if len(meps) < _FEWEST_PULSES:
        raise InputError(
            f"{place}: only {len(meps)} pulses were tracked and have an MEP. A map needs at least "
            f"{_FEWEST_PULSES}, and is stable from about 180."
        )
    if meps.max() < _LEAST_PEAK_UV:
        raise InputError(
            f"{place}: the largest MEP is {meps.max():g}, so they are in mV, or no pulse had a "
            "response. Give them in µV."
        )
    if not np.ptp(meps):
        raise InputError(f"{place}: every MEP is {meps[0]:g} µV. Give each pulse's own.")


def _intensities(
    pulses: Pulses, rows: Ints, coil: Windings, options: MotorMapOptions
) -> tuple[Floats, bool, list[str]]:
    """Return the pulses' dI/dt in A/µs, whether that is known, and the warnings."""
    limit = options.max_didt_a_per_us or (coil.max_didt and coil.max_didt / A_PER_US)
    dose = options.dose.model_copy(update={"max_didt_a_per_us": limit})
    check_limits([dose])
    if not dose.is_dosed:
        own = own_doses(dose, pulses.intensities[rows], pulses.unit)
        return own.didt, own.is_own, own.notes
    if pulses.has_varied_intensities:
        raise InputError(
            "the pulses' files give intensities that differ, on which their MEPs depend. Leave "
            "didt_a_per_us and percent_of_output out."
        )
    didt = dose.didt_a_per_us or (dose.percent_of_output or 0) / 100 * (limit or 0)
    return np.full(len(rows), didt), True, []
