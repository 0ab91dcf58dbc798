"""A subject's stimulations as an input, and the poses that they come to on the head."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcfield.analysis.drift import nearest_poses
from hpcfield.anatomy import rules
from hpcfield.anatomy.chart import Chart
from hpcfield.arrays import A_PER_US, MM, Floats, from_mm
from hpcfield.coils.coil import Coil as Windings
from hpcfield.coils.flexible import FlexibleCoil
from hpcfield.coils.poses import Poses, made_rigid
from hpcfield.conventions import NORMAL_RADIUS_MM
from hpcfield.formats.coils import read_flexible
from hpcfield.formats.navigators.recording import check_matrices
from hpcfield.formats.sites import SiteFinder
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.coil import CoilInput
from hpcfield.model.frames import Registration
from hpcfield.model.poses import pose_notes
from hpcfield.model.recordings import NO_PLAN, Pulses, read_pulses
from hpcfield.options.inputs import Input, file_checksum, json_checksum
from hpcfield.options.stimulations import Site
from hpcfield.store.stimulations import StoredPoses
from hpcfield.targeting.candidates import Candidates
from hpcfield.targeting.fitting import fit_over_site, fit_to_scalp

USUAL_HOT_SPOT = "C3"
_USUAL_TURN_DEG = 45
_MIDLINE_BAND = 0.05  # of the way from ear to ear, within which no side is obvious


class Stimulation(Site):
    """One stimulation of one subject. It refers to regions and other stimulations by their rows."""

    coil: CoilInput
    distance_mm: float
    hair_mm: float
    files: tuple[Path, ...] = ()
    over: int | None = None
    is_best: bool = False  # whether its pose is that which a search finds
    has_searched_coil: bool = False  # and its coil is that of this search
    hot_spot: int | None = None
    planned: int | None = None

    @property
    def is_given_whole(self) -> bool:
        """Whether the poses are given as they were, so that they must not be moved."""
        return bool(self.files or (self.matrix_mm and self.space == "subject"))

    def flexible_coil(self) -> FlexibleCoil | None:
        """Return the coil if it has a shape that is to be fitted to the head."""
        if not str(self.coil.source).lower().endswith(".tcd"):
            return None
        flexible = read_flexible(self.coil.source)
        return flexible if len(flexible.ranges) else None


class Stimulations(Input):
    """All stimulations of one subject, without their names and doses."""

    each: tuple[Stimulation, ...]

    def fingerprint(self) -> str:
        """Return a checksum of the placements, the coils and the recordings."""
        return json_checksum(
            [
                [
                    stimulation.keyed_values(exclude={"coil", "files"}),
                    stimulation.coil.fingerprint(),
                    [file_checksum(file) for file in stimulation.files],
                ]
                for stimulation in self.each
            ]
        )


@dataclass(frozen=True)
class Placer:
    """Puts stimulations on one head.

    Attributes
    ----------
    centres
        Those of the regions, in the head.
    best_poses
        The searches' poses, by the row of the stimulation. One that is not known yet is absent,
        and then the poses that rest on it are NaN.
    """

    anatomy: Anatomy
    registration: Registration | None
    centres: Sequence[Floats]
    best_poses: Mapping[int, Floats]

    def place_all(
        self, stimulations: Stimulations, coils: Sequence[Windings], names: Sequence[str]
    ) -> list[Pulses]:
        """Return each stimulation's pulses, with a flexible coil still in its first shape."""
        placed: list[Pulses] = []
        for stimulation, coil, name in zip(stimulations.each, coils, names, strict=True):
            placed.append(self._place(stimulation, coil, f"stimulation '{name}'", placed))
        return placed

    def fitted(self, stimulation: Stimulation, pulses: Pulses) -> tuple[Pulses, list[float]]:
        """Fit a flexible coil to the head. Return the pulses, and any deformations."""
        flexible = stimulation.flexible_coil()
        if flexible is None or stimulation.has_searched_coil:
            return pulses, []
        scalp = self.anatomy.scalp
        start = pulses.matrices[pulses.middle]
        gap = stimulation.hair_mm * MM
        if stimulation.is_given_whole:
            return pulses, fit_to_scalp(flexible, scalp, start, gap, stays=True)[1].tolist()
        pose, deformations = fit_over_site(flexible, scalp, start, gap)
        return replace(pulses, matrices=pose[None]), deformations.tolist()

    def _place(
        self, stimulation: Stimulation, coil: Windings, place: str, earlier: Sequence[Pulses]
    ) -> Pulses:
        scalp = self.anatomy.scalp
        finder = replace(
            self.anatomy.site_finder(), mni=lambda: self.anatomy.mni(self.registration)
        )
        rigid_coil = None if stimulation.flexible_coil() else coil
        if stimulation.files:
            return read_pulses(stimulation.files, finder, rigid_coil, scalp)
        notes: list[str] = []
        if stimulation.is_best:
            pose = self.best_poses.get(len(earlier), np.full((4, 4), np.nan))
        elif stimulation.matrix_mm:
            pose = _given_pose(stimulation, finder, place)
        else:
            pose = self._flat_pose(stimulation, finder, place, earlier, notes)
        if np.isnan(pose).any():
            return Pulses.single(pose)
        if rigid_coil and not (stimulation.is_given_whole or stimulation.has_searched_coil):
            candidates = candidates_round(pose, stimulation, coil, self.anatomy, 0)
            pose = candidates.poses(pose[None], np.zeros(1))[0][0]
        poses = Poses(["pose"], [place], pose[None], np.array([A_PER_US]))
        return Pulses.single(pose, notes + pose_notes(poses, finder, rigid_coil, scalp)[1])

    def _flat_pose(
        self,
        stimulation: Stimulation,
        finder: SiteFinder,
        place: str,
        earlier: Sequence[Pulses],
        notes: list[str],
    ) -> Floats:
        scalp = self.anatomy.scalp
        system = finder.system(place)
        hot_spot = None
        if stimulation.hot_spot is not None:
            pulses = earlier[stimulation.hot_spot]
            hot_spot = pulses.matrices[pulses.middle]
            if np.isnan(hot_spot).any():
                return hot_spot
        site = scalp.project(self._site(stimulation, finder, place, hot_spot)[None])
        if stimulation.midline_deg is not None:
            midline_deg = stimulation.midline_deg
        elif hot_spot is not None:
            midline_deg = system.handle_deg(hot_spot)
        else:
            midline_deg = _usual_handle_deg(system.coordinates(site)[0, 1], place, notes)
        angles = np.radians(midline_deg) + system.midline_angles(scalp.normals(site))
        return scalp.place(site, angles, np.array([_height(stimulation)]))[0]

    def _site(
        self, stimulation: Stimulation, finder: SiteFinder, place: str, hot_spot: Floats | None
    ) -> Floats:
        system = finder.system(place)
        if stimulation.electrode:
            return finder.named([stimulation.electrode], [place])[0]
        if stimulation.over is not None:
            return self.centres[stimulation.over]
        if stimulation.rule == "beam-f3":
            return rules.beam_f3(system)
        if stimulation.rule == "5cm":
            if hot_spot is None:
                start = finder.named([USUAL_HOT_SPOT], [place])[0]
            else:
                start = hot_spot[:3, 3]
            return rules.forwards(system, start, stimulation.forwards_mm * MM)
        if stimulation.position_mm:
            find = finder.sites_from_mni if stimulation.space == "mni" else finder.on_scalp
            return find(np.array([stimulation.position_mm]) * MM, [place])[0]
        return system.sites(np.array([[stimulation.nasion_inion, stimulation.left_right]]))[0]


def joined_poses(placed: Sequence[Pulses], stimulations: Stimulations) -> StoredPoses:
    """Put all poses in one list, with each pulse's plan in its own or in another stimulation."""
    counts = [len(pulses.names) for pulses in placed]
    starts = np.cumsum([0, *counts[:-1]])
    plans = []
    for start, pulses, stimulation in zip(starts, placed, stimulations.each, strict=True):
        rows = np.where(pulses.plans == NO_PLAN, NO_PLAN, start + pulses.plans)
        if stimulation.planned is not None:
            other = placed[stimulation.planned]
            own = pulses.matrices[pulses.delivered]
            nearest = other.delivered[nearest_poses(own, other.matrices[other.delivered])]
            rows[pulses.delivered] = starts[stimulation.planned] + nearest
        plans.append(rows)
    return StoredPoses(
        names=[name for pulses in placed for name in pulses.names],
        owners=np.repeat(np.arange(len(placed)), counts),
        matrices=np.concatenate([pulses.matrices for pulses in placed]),
        is_planned=np.concatenate([pulses.is_planned for pulses in placed]),
        plans=np.concatenate(plans),
        intensities=np.concatenate([pulses.intensities for pulses in placed]),
        middles=starts + [pulses.middle for pulses in placed],
    )


def candidates_round(
    pose: Floats, stimulation: Stimulation, coil: Windings, anatomy: Anatomy, reach: float
) -> Candidates:
    """Return the poses within some reach of one, at a stimulation's height above the hair."""
    scalp = anatomy.scalp
    return Candidates(
        scalp,
        Chart(scalp, pose[:3, 3], reach),
        coil.without_grids(),
        stimulation.distance_mm * MM,
        stimulation.hair_mm * MM,
        NORMAL_RADIUS_MM * MM,
    )


def _height(stimulation: Stimulation) -> float:
    return (stimulation.distance_mm + stimulation.hair_mm) * MM


def _given_pose(stimulation: Stimulation, finder: SiteFinder, place: str) -> Floats:
    rows = np.array(stimulation.matrix_mm)
    check_matrices(rows[None], [place])
    whole = np.eye(4)
    whole[:3] = rows[:3]
    poses = made_rigid(from_mm(whole)[None], [place])
    if stimulation.space == "mni":
        poses = finder.poses_from_mni(poses, _height(stimulation), [place])
    return poses[0]


def _usual_handle_deg(left_right: float, place: str, notes: list[str]) -> float:
    """Point the handle backwards and outwards, or on the midline straight back."""
    if abs(left_right - 0.5) > _MIDLINE_BAND:
        return float(np.copysign(_USUAL_TURN_DEG, left_right - 0.5))
    notes.append(
        f"{place}: the coil lies near the midline, so its handle points straight back. Give "
        "midline_deg, so that all participants get the same angle."
    )
    return 0.0
