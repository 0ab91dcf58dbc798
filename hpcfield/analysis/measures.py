"""The figures by which a field is usually described."""

from dataclasses import dataclass, field

import numpy as np

from hpcfield.arrays import Floats

CM2 = 1e-4  # m²
CM3 = 1e-6  # m³


@dataclass(frozen=True)
class RegionMeasures:
    """Weighted statistics of ‖E‖ in a region, in V/m. A figure that does not exist is None.

    The maximum comes from a single element and does not converge as the mesh is refined. The 99th
    percentile does.
    """

    region_mean_v_per_m: float | None
    region_std_v_per_m: float | None
    region_median_v_per_m: float | None
    region_max_v_per_m: float | None
    region_normal_v_per_m: float | None  # the mean component across the cortex, positive inwards
    region_p99_v_per_m: float | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class CortexMeasures:
    """Percentiles of ‖E‖ over grey matter, and the volumes above shares of the highest one."""

    peak_95_v_per_m: float | None
    peak_99_v_per_m: float | None
    peak_999_v_per_m: float | None = field(metadata={"alias": "peak_99.9_v_per_m"})
    focality_75_cm3: float | None
    focality_50_cm3: float | None


def magnitudes_of(field: Floats) -> Floats:
    """Return ‖E‖ of E, (n, 3)."""
    return np.sqrt(np.einsum("nx,nx->n", field, field))


def region_measures(field: Floats, weights: Floats, normals: Floats) -> RegionMeasures:
    """Measure E, (n, 3), at points with weights that sum to one and inward cortical normals."""
    magnitudes = magnitudes_of(field).astype(np.float64)
    mean = weights @ magnitudes
    median, p99 = np.quantile(magnitudes, (0.5, 0.99), weights=weights, method="inverted_cdf")
    return RegionMeasures(
        region_mean_v_per_m=finite_or_none(mean),
        region_std_v_per_m=finite_or_none(np.sqrt(weights @ (magnitudes - mean) ** 2)),
        region_median_v_per_m=finite_or_none(median),
        region_max_v_per_m=finite_or_none(magnitudes.max()),
        region_normal_v_per_m=finite_or_none(weights @ np.sum(field * normals, axis=1)),
        region_p99_v_per_m=finite_or_none(p99),
    )


def cortex_measures(magnitudes: Floats, volume: float) -> CortexMeasures:
    """Measure ‖E‖ at points that each stand for the same part of a volume in m³."""
    peak_95, peak_99, peak_999 = np.nanpercentile(magnitudes, (95, 99, 99.9))
    return CortexMeasures(
        peak_95_v_per_m=finite_or_none(peak_95),
        peak_99_v_per_m=finite_or_none(peak_99),
        peak_999_v_per_m=finite_or_none(peak_999),
        focality_75_cm3=finite_or_none(volume / CM3 * np.mean(magnitudes >= 0.75 * peak_999)),
        focality_50_cm3=finite_or_none(volume / CM3 * np.mean(magnitudes >= 0.5 * peak_999)),
    )


def finite_or_none(value: float | np.floating | Floats) -> float | None:
    """Return a number as JSON can hold it."""
    return float(value) if np.isfinite(value) else None
