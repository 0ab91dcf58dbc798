"""The tables of an atlas's best poses: one person's, and a group's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcfield.analysis.dose import OVER_OUTPUT, Dose, exceeds_output
from hpcfield.analysis.head_checks import MeshQuality, RegistrationQuality
from hpcfield.anatomy.coordinates import on_sphere
from hpcfield.arrays import Bools, Floats, Ints, unit
from hpcfield.targeting.atlas import preference
from hpcfield.targeting.common_placement import Rule
from hpcfield.targeting.group import ROUND_HEAD, choose

_MOST_NAMED = 4
_MEDIAN_STEPS = 20


@dataclass(frozen=True)
class ParcelPose:
    """One parcel's best pose, with its values in V/m at 1 A/µs."""

    name: str
    matrix: list[list[float]]  # in mm
    value: float  # ‖⟨E⟩‖
    mean_magnitude: float  # ⟨‖E‖⟩
    dose: Dose
    nasion_inion: float
    left_right: float
    midline_deg: float
    lift_mm: float
    electrode: str  # the nearest of the 10-10 system
    on_edge: bool  # of the scalp that was searched


@dataclass(frozen=True)
class AtlasResult:
    """The best pose for every parcel, and the figures of the head."""

    parcels: list[ParcelPose]
    landmarks: str  # "given" or "estimated"
    mesh: MeshQuality | None
    registration: RegistrationQuality | None
    warnings: tuple[str, ...]

    @property
    def headline(self) -> str:
        """The result in a few words."""
        values = [parcel.value for parcel in self.parcels]
        return f"{len(values)} parcels, {min(values):.3f} to {max(values):.3f} V/m"

    def for_field(self, wanted_v_per_m: float) -> "AtlasResult":
        """Return the same result with the doses for another field, flagged if too high."""
        parcels = [replace(each, dose=each.dose.for_field(wanted_v_per_m)) for each in self.parcels]
        warnings = [text for text in self.warnings if OVER_OUTPUT not in text]
        beyond = [each.name for each in parcels if exceeds_output(each.dose.percent_of_output)]
        if beyond:
            warnings.append(f"{wanted_v_per_m:g} V/m {OVER_OUTPUT} in {some_parcels(beyond)}.")
        return replace(self, parcels=parcels, warnings=tuple(warnings))


def some_parcels(names: Sequence[str]) -> str:
    """Name a few parcels, or count many."""
    if len(names) > _MOST_NAMED:
        return f"{len(names)} parcels, such as {names[0]}"
    return f"the {'parcel' if len(names) == 1 else 'parcels'} {', '.join(names)}"


@dataclass(frozen=True)
class CommonParcelPose:
    """A group's best placement for one parcel. Losses are against each one's own best pose."""

    name: str
    nasion_inion: float
    left_right: float
    midline_deg: float
    mean_value_v_per_m: float  # at 1 A/µs
    std_value_v_per_m: float | None
    mean_loss: float
    worst_loss: float
    new_subject_loss: float | None  # by leaving each one out
    on_edge: bool  # of the poses that were compared


@dataclass(frozen=True)
class GroupAtlasResult:
    """The common placement for every parcel."""

    parcels: list[CommonParcelPose]
    warnings: tuple[str, ...]

    @property
    def headline(self) -> str:
        """The result in a few words."""
        loss = np.median([parcel.mean_loss for parcel in self.parcels])
        return f"{len(self.parcels)} parcels, median loss {loss:.1%}"


def window_size(radius: float, step: float) -> int:
    """Return how many sites of the scalp's grid lie within a radius of one."""
    return max(1, round(np.pi * (min(radius, ROUND_HEAD) / step) ** 2))


def window(grid: Floats, own_sites: Floats, size: int) -> Ints:
    """Return the sites of a grid round the median of the subjects' own, the nearest first."""
    directions = on_sphere(own_sites)
    median = directions.mean(axis=0)
    for _ in range(_MEDIAN_STEPS):
        nearness = 1 / (np.linalg.norm(directions - median, axis=1) + 1e-3)
        median = nearness @ directions / nearness.sum()
    return np.argsort(-on_sphere(grid) @ unit(median), kind="stable")[:size]


def common_pose(
    name: str,
    values: Floats,
    own_optima: Floats,
    sites: Floats,
    on_edge: Bools,
    angles: Floats,
    rule: Rule,
) -> CommonParcelPose | None:
    """Choose among the values, (subject, site, angle). Return None if no pose suits them all."""
    allowed = np.isfinite(values).all(axis=0).ravel()
    if not allowed.any():
        return None
    count = len(values)
    table = np.nan_to_num(values)
    own_optima = np.maximum(own_optima, table.max(axis=(1, 2)))
    shares = table / own_optima[:, None, None]
    counted = ((shares if rule.relative else table) * preference(angles)).reshape(count, -1)
    choice = choose(counted, allowed, rule.objective, rule.quantile, 0, rule.seed)
    site, angle = divmod(choice.best, len(angles))
    losses = 1 - shares.reshape(count, -1)
    left_out = losses[np.arange(count), choice.left_out]
    return CommonParcelPose(
        name=name,
        nasion_inion=float(sites[site, 0]),
        left_right=float(sites[site, 1]),
        midline_deg=float(np.degrees(angles[angle]).round(9)),
        mean_value_v_per_m=float(table[:, site, angle].mean()),
        std_value_v_per_m=float(table[:, site, angle].std(ddof=1)) if count > 1 else None,
        mean_loss=float(losses[:, choice.best].mean()),
        worst_loss=float(losses[:, choice.best].max()),
        new_subject_loss=float(left_out.mean()) if count > 1 else None,
        on_edge=bool(on_edge[site]),
    )
