"""The figures by which a field is usually described."""

import numpy as np

from hpcfield.arrays import Floats

_PERCENTILES = (95, 99, 99.9)
_SHARES = (75, 50)  # per cent of the 99.9th percentile, above which a field counts for focality


def in_region(field: Floats, weights: Floats, normals: Floats) -> dict[str, float]:
    """Weighted statistics of E, (n, 3). The normal component is positive inwards."""
    sizes = np.linalg.norm(field, axis=1).astype(np.float64)
    mean = weights @ sizes
    median = np.quantile(sizes, 0.5, weights=weights, method="inverted_cdf")
    return {
        "region_mean_v_per_m": mean,
        "region_std_v_per_m": np.sqrt(weights @ (sizes - mean) ** 2),
        "region_median_v_per_m": median,
        "region_max_v_per_m": sizes.max(),
        "region_normal_v_per_m": weights @ np.sum(field * normals, axis=1),
    }


def in_cortex(field: Floats, volume: float) -> dict[str, float]:
    """Peaks and focality, from points that each stand for the same part of a volume in m³."""
    sizes = np.linalg.norm(field, axis=1).astype(np.float64)
    peaks = np.nanpercentile(sizes, _PERCENTILES)
    found = {f"peak_{p:g}_v_per_m": peak for p, peak in zip(_PERCENTILES, peaks, strict=True)}
    for share in _SHARES:
        found[f"focality_{share}_cm3"] = 1e6 * volume * np.mean(sizes >= share / 100 * peaks[-1])
    return found
