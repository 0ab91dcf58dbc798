"""What a subject's stimulations did to the regions, at their doses."""

from dataclasses import dataclass

import numpy as np

from hpcfield.analysis.drift import DRIFT, drift
from hpcfield.analysis.head_checks import MeshQuality, RegistrationQuality
from hpcfield.analysis.measures import CM2, CM3
from hpcfield.analysis.regional import (
    CORTEX_TOP,
    IN_V_PER_M,
    MEASURES,
    PEAK,
    VECTOR,
    shares_at_thresholds,
)
from hpcfield.arrays import Bools, Floats, Ints
from hpcfield.coils.poses import are_tracked

Columns = dict[str, float | None]

MEAN = MEASURES.index("mean_v_per_m")
_SPREAD_LEVELS = (0.05, 0.5, 0.95)


@dataclass(frozen=True, eq=False)
class PulseTable:
    """Every pose of one subject's stimulations, with its measures at 1 A/µs.

    Attributes
    ----------
    owners
        The row of each pose's stimulation.
    plans
        The row of the pose that each pulse aimed at; negative if it has none.
    intensities
        What a recording says of each pulse, without a sign; NaN if it says nothing.
    values, shares
        As `regional.measure_pulse` returns them, for each pose; NaN if it was not tracked.
    extents
        Each region's volume in m³ or area in m², and lastly the volume of all grey matter.
    """

    names: list[str]
    owners: Ints
    matrices: Floats
    is_planned: Bools
    plans: Ints
    intensities: Floats
    values: Floats
    shares: Floats
    extents: Floats
    on_surface: Bools

    def pulses_of(self, stimulation: int) -> Ints:
        """Return the rows of a stimulation's tracked pulses."""
        tracked = are_tracked(self.matrices)
        return np.flatnonzero((self.owners == stimulation) & ~self.is_planned & tracked)

    def untracked(self, stimulation: int) -> int:
        """Count a stimulation's pulses at which the coil was not tracked."""
        delivered = np.count_nonzero((self.owners == stimulation) & ~self.is_planned)
        return int(delivered) - len(self.pulses_of(stimulation))

    def drift_of(self, rows: Ints) -> Floats:
        """Return the `DRIFT` of pulses from their plans; NaN for those that have none."""
        found = drift(self.matrices[self.plans[rows]], self.matrices[rows])
        return np.where(self.plans[rows, None] >= 0, found, np.nan)

    def dosed(self, rows: Ints, didt: Floats) -> Floats:
        """Return the measures, (pulse, region, measure), of pulses at their dI/dt in A/µs."""
        scales = [name.endswith(IN_V_PER_M) for name in MEASURES]
        return self.values[rows] * np.where(scales, didt[:, None, None], 1)


@dataclass(frozen=True)
class Placed:
    """Where a stimulation's most typical pulse lies. Its site needs the head's landmarks."""

    coil: str
    matrix_mm: list[list[float]]
    scalp_to_cortex_mm: float
    nasion_inion: float | None = None
    left_right: float | None = None
    midline_deg: float | None = None
    electrode: str | None = None
    electrode_mm: float | None = None
    deformations: tuple[float, ...] = ()  # of a flexible coil


@dataclass(frozen=True)
class InRegion:
    """A stimulation's measures in one region, as means over its pulses."""

    measures: Columns  # at the dose
    at_one_a_per_us: Columns  # those from which an objective follows
    error: float | None = None  # the estimated numerical error of the mean, as a share of it


@dataclass(frozen=True)
class Delivered:
    """One stimulation of one subject, at its dose."""

    placed: Placed
    pulses: int
    untracked_pulses: int
    didt_a_per_us: float
    percent_of_output: float | None
    over_output: bool
    has_own_intensities: bool  # whether each pulse counts with that of its recording
    drift: Columns
    regions: dict[str, InRegion]
    dose_error: float | None = None  # for a dose by field, the errors of its means together
    matched_v_per_m: float | None = None  # the field of the other stimulation, for a dose by field


@dataclass(frozen=True)
class StimulationResult:
    """All stimulations of one subject, and the figures by which to judge the head."""

    stimulations: dict[str, Delivered]
    warnings: tuple[str, ...]
    landmarks: str | None = None  # "given" or "estimated"
    mesh: MeshQuality | None = None
    registration: RegistrationQuality | None = None
    shortfall: tuple[str, ...] = ()  # the warning, if a wanted accuracy was not reached

    @property
    def headline(self) -> str:
        """The result in a few words."""
        name, first = next(iter(self.stimulations.items()))
        region, found = next(iter(first.regions.items()))
        text = f"{name}: {found.measures['mean_v_per_m']:.3g} V/m in {region}"
        others = len(self.stimulations) * len(first.regions) - 1
        return f"{text}, and {others} more" if others else text


def region_columns(
    table: PulseTable, rows: Ints, didt: Floats, threshold_v_per_m: float
) -> list[InRegion]:
    """Average the measures of a stimulation's pulses, each at its dI/dt in A/µs, by region."""
    dosed = table.dosed(rows, didt)
    at_one = table.values[rows].mean(axis=0, dtype=np.float64)
    for_objectives = ("mean_v_per_m", "vector_mean_v_per_m", "normal_v_per_m", *VECTOR)
    with np.errstate(divide="ignore"):  # A pulse may have no intensity.
        thresholds = threshold_v_per_m / didt
    tops = CORTEX_TOP * table.values[rows, 0, MEASURES.index(PEAK)]
    of_cortex = shares_at_thresholds(table.shares[rows, -1], tops, thresholds).mean()
    planned = table.plans[rows] >= 0
    found = []
    for region, on_surface in enumerate(table.on_surface):
        columns = dict(zip(MEASURES, dosed[:, region].mean(axis=0), strict=True))
        unit, size = ("cm2", CM2) if on_surface else ("cm3", CM3)
        tops = table.values[rows, region, MEASURES.index("max_v_per_m")]
        share = shares_at_thresholds(table.shares[rows, region], tops, thresholds).mean()
        columns[f"region_{unit}"] = table.extents[region] / size
        columns[f"above_threshold_{unit}"] = share * table.extents[region] / size
        columns["cortex_above_threshold_cm3"] = of_cortex * table.extents[-1] / CM3
        if len(rows) > 1:
            columns |= _spread("pulse_{}_v_per_m", dosed[:, region, MEAN])
        if planned.any():
            at_plans = table.values[table.plans[rows][planned], region, MEAN]
            columns["planned_v_per_m"] = np.mean(didt[planned] * at_plans)
        objectives = {name: at_one[region, MEASURES.index(name)] for name in for_objectives}
        found.append(InRegion(_finite_columns(columns), _finite_columns(objectives)))
    return found


def drift_columns(table: PulseTable, rows: Ints) -> Columns:
    """Sum up how far pulses lay from their plans. Twists count without their sign."""
    found = table.drift_of(rows)
    found = found[~np.isnan(found[:, 0])]
    if not len(found):
        return {}
    found[:, DRIFT.index("twist_deg")] = np.abs(found[:, DRIFT.index("twist_deg")])
    columns = {}
    for name, values in zip(DRIFT, found.T, strict=True):
        columns[name] = values.mean()
        columns |= _spread(name.replace("_", "_{}_"), values)
    return _finite_columns(columns)


def _spread(pattern: str, values: Floats) -> dict[str, float]:
    deviation = float(values.std(ddof=1)) if len(values) > 1 else np.nan
    found = {pattern.format("std"): deviation}
    for level, value in zip(_SPREAD_LEVELS, np.quantile(values, _SPREAD_LEVELS), strict=True):
        found[pattern.format(f"p{100 * level:g}")] = value
    return found


def _finite_columns(columns: dict[str, float]) -> Columns:
    return {name: float(value) for name, value in columns.items() if np.isfinite(value)}
