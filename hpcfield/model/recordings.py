"""The pulses of one stimulation, and reading them from a person's recordings."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from hpcfield.analysis.drift import middle_pose, nearest_poses
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import A_PER_US, Bools, Floats, Ints
from hpcfield.coils.coil import Coil as Windings
from hpcfield.coils.poses import are_tracked
from hpcfield.formats.navigators.recording import GIVEN_ONE, Logged
from hpcfield.formats.sites import SiteFinder
from hpcfield.model.poses import CheckedPoses, checked_poses

IntensityUnit = Literal["a_per_us", "percent_of_output"]
NO_PLAN = -1


@dataclass(frozen=True, eq=False)
class Pulses:
    """The poses of one stimulation: those of its pulses, and the planned ones that they aimed at.

    Attributes
    ----------
    matrices
        The poses, (n, 4, 4), in m; NaN where the coil was not tracked.
    plans
        The row of each pulse's planned pose, or `NO_PLAN`.
    intensities
        What the files say of each pulse, in `unit`; NaN where they say nothing. A negative one
        reverses the current.
    """

    names: list[str]
    matrices: Floats
    is_planned: Bools
    plans: Ints
    intensities: Floats
    unit: IntensityUnit | None = None
    notes: list[str] = field(default_factory=list)
    logs: list[Logged] = field(default_factory=list)  # one for each row, if they come from files

    @classmethod
    def single(cls, pose: Floats, notes: Sequence[str] = ()) -> "Pulses":
        """Return one pulse at a pose, without a plan or an intensity of its own."""
        is_planned = np.zeros(1, np.bool_)
        plans = np.full(1, NO_PLAN)
        return cls(["pose"], pose[None], is_planned, plans, np.full(1, np.nan), notes=list(notes))

    @property
    def delivered(self) -> Ints:
        """The rows of the tracked pulses."""
        return np.flatnonzero(~self.is_planned & are_tracked(self.matrices))

    @property
    def middle(self) -> int:
        """The row of the most typical pulse."""
        if len(self.names) == 1:
            return 0
        return int(self.delivered[middle_pose(self.matrices[self.delivered])])

    @property
    def has_varied_intensities(self) -> bool:
        """Whether the pulses' own intensities differ."""
        return len(np.unique(np.abs(self.intensities[np.isfinite(self.intensities)]))) > 1


def read_pulses(
    files: Sequence[Path], finder: SiteFinder, coil: Windings | None, scalp: Scalp
) -> Pulses:
    """Read and check several files of poses as one stimulation.

    Planned targets and stored markers are no pulses, unless the files hold nothing else.
    """
    parts = [checked_poses(file, finder, coil, scalp) for file in files]
    logs = [logged for part in parts for logged in part.table.logs]
    matrices = np.concatenate([part.poses.matrices for part in parts])
    tracked = are_tracked(matrices)
    is_planned = np.concatenate([part.table.is_planned for part in parts])
    is_planned |= [logged.is_marker for logged in logs]
    notes = [note for part in parts for note in part.notes if not note.endswith(GIVEN_ONE)]
    if not (tracked & ~is_planned).any():
        is_planned[:] = False
        if len(matrices) > 1:
            notes.append(
                f"{files[0]}: it holds planned poses but no tracked pulse, so each of the "
                f"{len(matrices)} poses counts as one pulse. Give the delivered ones, if there are "
                "any."
            )
    didt = np.concatenate([part.poses.didt for part in parts]) / A_PER_US
    didt[[not logged.has_didt for logged in logs]] = np.nan
    percent = np.array([logged.percent for logged in logs])
    intensities, unit = _intensities(didt, percent, tracked & ~is_planned)
    plans = _plans(parts, matrices, is_planned)
    names = _names(files, parts)
    return Pulses(names, matrices, is_planned, plans, intensities, unit, notes, logs)


def _names(files: Sequence[Path], parts: Sequence[CheckedPoses]) -> list[str]:
    if len(parts) == 1:
        return parts[0].poses.names
    pairs = zip(files, parts, strict=True)
    return [f"{file.name}: {name}" for file, part in pairs for name in part.poses.names]


def _intensities(didt: Floats, percent: Floats, used: Bools) -> tuple[Floats, IntensityUnit | None]:
    """Return the intensities, and their unit if there are any.

    They are in A/µs, unless over twice as many pulses have a per cent of output. In A/µs, a pulse
    that has only a per cent is converted by the median ratio of the pulses that have both.
    """
    didt = np.where(used, didt, np.nan)
    percent = np.where(used, percent, np.nan)
    if np.isfinite(percent).sum() > 2 * np.isfinite(didt).sum():
        return percent, "percent_of_output"
    ratios = didt / percent
    if np.isfinite(ratios).any():
        didt = np.where(np.isfinite(didt), didt, np.nanmedian(ratios) * percent)
    return didt, "a_per_us" if np.isfinite(didt).any() else None


def _plans(parts: Sequence[CheckedPoses], matrices: Floats, is_planned: Bools) -> Ints:
    """Give each pulse the target that its file names, or else the nearest one."""
    tracked = are_tracked(matrices)
    targets = np.flatnonzero(is_planned & tracked)
    pulses = np.flatnonzero(~is_planned & tracked)
    plans = np.full(len(matrices), NO_PLAN)
    if not len(targets):
        return plans
    plans[pulses] = targets[nearest_poses(matrices[pulses], matrices[targets])]
    names = [name for part in parts for name in part.poses.names]
    aims = [logged.aim for part in parts for logged in part.table.logs]
    files = [file for file, part in enumerate(parts) for _ in part.poses.names]
    anywhere = {names[row]: row for row in targets}
    in_file = {(files[row], names[row]): row for row in targets}
    for row in pulses:
        if aim := aims[row]:
            plans[row] = in_file.get((files[row], aim), anywhere.get(aim, NO_PLAN))
    return plans
