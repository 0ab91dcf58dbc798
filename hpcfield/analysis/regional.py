"""All measures of one pulse in regions of the cortex.

A measure whose name ends in `_v_per_m` is proportional to the dose, and the others do not depend
on it. Only the extent above a threshold is neither, so the distribution of ‖E‖ is kept too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcfield.analysis.measures import CM2, CM3, cortex_measures, magnitudes_of, region_measures
from hpcfield.anatomy.cortex import field_quantities
from hpcfield.anatomy.regions import Region
from hpcfield.arrays import MM, Floats

IN_V_PER_M = "_v_per_m"
VECTOR = ("vector_x_v_per_m", "vector_y_v_per_m", "vector_z_v_per_m")
PEAK = "peak_99.9_v_per_m"
MEASURES = (
    "mean_v_per_m", "vector_mean_v_per_m", "normal_v_per_m", "absolute_normal_v_per_m",
    "tangential_v_per_m", "std_v_per_m", "median_v_per_m", "p99_v_per_m", "e100_v_per_m",
    "max_v_per_m", *VECTOR, "centre_x_mm", "centre_y_mm", "centre_z_mm", "target_to_peak",
    "peak_95_v_per_m", "peak_99_v_per_m", PEAK, "focality_75_cm3", "focality_50_cm3",
    "overstimulated_cm3", "surface_peak_99.9_v_per_m", "focality_75_cm2", "focality_50_cm2",
    "overstimulated_cm2",
)  # fmt: skip
QUANTITIES = ("magnitude", "normal")  # that are mapped
LEVELS = 129  # of ‖E‖, from zero up, at which its distribution is kept
CORTEX_TOP = 2  # the highest of those levels in all grey matter, as a multiple of the peak

_FINE_LEVELS = 8193
_HUNDRED_VOXELS = {False: 100 * MM**3, True: 100 * MM**2}  # by whether a patch is on the surface


@dataclass(frozen=True, eq=False)
class Patch:
    """Samples of a part of the cortex, with weights that sum to one and inward normals."""

    points: Floats
    weights: Floats
    normals: Floats
    extent: float  # m³, or m² on the surface; NaN if it is not known
    on_surface: bool = False
    shape: Region | None = None  # if whole elements stand for it

    @property
    def centre(self) -> Floats:
        """The weighted mean of the points."""
        return self.weights @ self.points


@dataclass(frozen=True, eq=False)
class Background:
    """One pulse's ‖E‖ all over the cortex, against which each region is judged."""

    magnitudes: Floats  # at even samples of grey matter
    volume: float
    measures: dict[str, float | None]
    sheet: Patch | None  # the whole mid-surface, if a region lies on it
    on_sheet: Floats | None

    @classmethod
    def of(
        cls, in_grey_matter: Floats, volume: float, sheet: Patch | None, on_sheet: Floats | None
    ) -> "Background":
        """Measure E, (n, 3), at even samples of grey matter, and at the sheet's vertices."""
        magnitudes = magnitudes_of(in_grey_matter)
        measures = dict(vars(cortex_measures(magnitudes, volume)))
        measures[PEAK] = measures.pop("peak_999_v_per_m")
        if sheet is None or on_sheet is None:
            return cls(magnitudes, volume, measures, None, None)
        at_vertices = np.nan_to_num(magnitudes_of(on_sheet))
        top = float(at_vertices.max())
        shares = shares_above(at_vertices, sheet.weights, top, _FINE_LEVELS)
        peak = top * np.count_nonzero(shares[1:] > 1e-3) / (_FINE_LEVELS - 1)
        measures["surface_peak_99.9_v_per_m"] = peak
        for percent in (75, 50):
            share = sheet.weights @ (at_vertices >= percent / 100 * peak)
            measures[f"focality_{percent}_cm2"] = sheet.extent / CM2 * share
        return cls(magnitudes, volume, measures, sheet, at_vertices)

    def against(self, mean: float, *, on_surface: bool) -> dict[str, float | None]:
        """Compare a region's mean with the peak, and find how much cortex gets as much."""
        share = float(np.count_nonzero(self.magnitudes >= mean) / len(self.magnitudes))
        found: dict[str, float | None] = {"overstimulated_cm3": self.volume / CM3 * share}
        peak = self.measures[PEAK]
        if self.sheet and self.on_sheet is not None:
            share = float(self.sheet.weights @ (self.on_sheet >= mean))
            found["overstimulated_cm2"] = self.sheet.extent / CM2 * share
            if on_surface:
                peak = self.measures["surface_peak_99.9_v_per_m"]
        found["target_to_peak"] = mean / peak if peak else None
        return found


def measure_pulse(
    regions: Sequence[Patch], fields: Sequence[Floats], background: Background
) -> tuple[Floats, Floats]:
    """Measure E, (n, 3), in each region.

    Returns
    -------
    tuple
        The `MEASURES`, (region, measure), which are NaN where they do not exist; and the shares
        at or above the `LEVELS`, (region + 1, level), of which the last are of all grey matter.
    """
    values = []
    shares = []
    for region, field in zip(regions, fields, strict=True):
        magnitudes = magnitudes_of(field)
        found = _in_region(region, field, magnitudes)
        mean = float(region.weights @ magnitudes)
        found |= background.measures | background.against(mean, on_surface=region.on_surface)
        values.append([found.get(name) for name in MEASURES])
        shares.append(shares_above(magnitudes, region.weights, magnitudes.max()))
    top = CORTEX_TOP * (background.measures[PEAK] or np.nan)
    shares.append(shares_above(background.magnitudes, None, top))
    return np.array(values, float), np.array(shares)


def _in_region(region: Patch, field: Floats, magnitudes: Floats) -> dict[str, float | None]:
    weights = region.weights
    basic = region_measures(field, weights, region.normals)
    found = {name.removeprefix("region_"): value for name, value in vars(basic).items()}
    parts = field_quantities(field, region.normals)
    vector = weights @ field
    centre = (weights * magnitudes) @ region.points / (weights @ magnitudes)
    found |= zip(VECTOR, vector, strict=True)
    found |= {f"centre_{axis}_mm": at / MM for axis, at in zip("xyz", centre, strict=True)}
    found["vector_mean_v_per_m"] = np.linalg.norm(vector)
    found["absolute_normal_v_per_m"] = weights @ np.abs(parts["normal"])
    found["tangential_v_per_m"] = weights @ parts["tangential"]
    share = _HUNDRED_VOXELS[region.on_surface] / region.extent
    if share < 1:
        found["e100_v_per_m"] = np.quantile(
            magnitudes, 1 - share, weights=weights, method="inverted_cdf"
        )
    return found


def shares_above(
    magnitudes: Floats, weights: Floats | None, top: float, levels: int = LEVELS
) -> Floats:
    """Return the share of the weight at or above each of some even levels from zero to `top`."""
    if not top > 0:
        return np.full(levels, np.nan)
    below = np.minimum(np.nan_to_num(magnitudes) * ((levels - 1) / top), levels - 1)
    totals = np.bincount(below.astype(np.intp), weights, levels)
    return totals[::-1].cumsum()[::-1] / totals.sum()


def shares_at_thresholds(shares: Floats, tops: Floats, thresholds: Floats) -> Floats:
    """Interpolate pulses' shares, (pulse, level), each at its own threshold."""
    places = thresholds / tops * (LEVELS - 1)
    levels = np.arange(LEVELS)
    pairs = zip(places, shares, strict=True)
    return np.array([np.interp(place, levels, row, right=0) for place, row in pairs])
