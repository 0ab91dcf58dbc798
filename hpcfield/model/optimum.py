"""The best pose for a target, as a notebook holds it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpcfield.analysis.hot_spot import HotSpot
from hpcfield.arrays import Floats
from hpcfield.conventions import SCORES
from hpcfield.model.datasets import as_dataset
from hpcfield.store import targeting, variables
from hpcfield.targeting.landscape import ObjectiveMap
from hpcfield.targeting.optimum import SearchResult
from hpcfield.targeting.space import SearchSpace

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The best pose for a target and the dose there, as `Subject.optimize` returns them.

    Attributes
    ----------
    value : float
        The objective at the best pose, in V/m at 1 A/µs; or the score of its hot spot.
    objective : str
        What was maximised: "magnitude", "direction", "normal", "mean-magnitude", "network", "map"
        or "focality".
    matrix_mm : ndarray, shape (4, 4)
        The best pose: the map from the coil's frame to the head's, in mm.
    angle_deg : float
        The handle's angle in degrees. At 0 it points backwards, and it grows counter-clockwise.
    angle_range_deg : (float, float)
        The handle angles round the best, in degrees, that give at least 95 % of its value.
    across_sulcus_deg : float or None
        The handle angle at which the coil's current crosses the nearest sulcus, if the target uses
        the cortical surface.
    target_mm : ndarray, shape (3,)
        The centre of the target's grey matter in the head's frame, in mm.
    moved_mm : float or None
        How far `snap` moved the given centre, in mm.
    sulcal_depth_mm : float
        The target's mean depth below the nearest crowns, in mm.
    offset_mm : ndarray, shape (2,)
        The position along the scalp in mm, to the right and forwards from above the target.
    wanted_v_per_m : float
        The field in V/m for which the dose is given.
    didt_a_per_us : float or None
        The dI/dt in A/µs that gives this field; None if no pose gives a field of the wanted sign.
    percent_of_output : float or None
        That dose in per cent of the stimulator's output, if the coil's file states its limit.
    map : xarray.Dataset
        `value`, `mean_E`, `lift_mm` and `allowed` over `position` and `angle_deg`.
    warnings : tuple of str
        The warnings about the inputs and the result.
    error : float or None
        The estimated numerical error of the value and of the dose, relative to them. It is None if
        the estimate is turned off, or the solver or a basis offers none.
    network_shares : dict of str to float
        The hot spot's share in each network, the largest first, if there is an atlas of them.
    selective_didt_a_per_us : float or None
        For "network" and "map", the dI/dt at which the tissue that gets the wanted field has the
        best score.
    """

    value: float
    objective: str
    matrix_mm: Floats
    angle_deg: float
    angle_range_deg: tuple[float, float]
    across_sulcus_deg: float | None
    target_mm: Floats
    moved_mm: float | None
    sulcal_depth_mm: float
    offset_mm: Floats
    wanted_v_per_m: float
    didt_a_per_us: float | None
    percent_of_output: float | None
    map: "xarray.Dataset"
    warnings: tuple[str, ...]
    error: float | None
    network_shares: dict[str, float]
    selective_didt_a_per_us: float | None

    def __repr__(self) -> str:
        x, y, z = self.matrix_mm[:3, 3]
        unit = "" if self.objective in SCORES else " V/m at 1 A/µs"
        text = (
            f"{self.objective} {self.value:.3f}{unit}, coil at ({x:.1f}, {y:.1f}, "
            f"{z:.1f}) mm, handle at {self.angle_deg:.0f}°"
        )
        if self.error is not None:
            text += f", numerical error {self.error:.1%}"
        if self.didt_a_per_us:
            text += f"; {self.wanted_v_per_m:g} V/m takes {self.didt_a_per_us:.1f} A/µs"
        if self.percent_of_output:
            text += f", {self.percent_of_output:.0f} % of the output"
        return f"<Optimum {text}>"


def as_optimum(
    result: SearchResult, space: SearchSpace, found: ObjectiveMap, notes: list[str]
) -> Optimum:
    """Join a search's result and its map, in users' units."""
    values = targeting.map_values(found)
    positions, angles = found.values.shape
    layout = targeting.map_variables(positions, angles, positions_per_file=positions)
    data = {name: layout[name].holding(values[name]) for name in values}
    coordinates = variables.XYZ | targeting.grid_variables(space.offsets, space.angles)
    assert result.handle and result.target
    first, last = result.handle.within_5_percent_deg
    hot_spot = result.hot_spot or HotSpot({})
    selective = hot_spot.selective
    grid = as_dataset(data, coordinates, {"objective": result.objective})
    if result.objective in SCORES:
        del grid["value"].attrs["units"]
    return Optimum(
        value=result.best.value,
        objective=result.objective,
        matrix_mm=np.array(result.best.matrix),
        angle_deg=result.best.angle_deg,
        angle_range_deg=(first, last),
        across_sulcus_deg=result.handle.across_sulcus_deg,
        target_mm=np.array(result.target.centre_mm),
        moved_mm=result.target.moved_mm,
        sulcal_depth_mm=result.target.sulcal_depth_mm,
        offset_mm=np.array(result.best.offset_mm),
        wanted_v_per_m=result.dose.wanted_v_per_m,
        didt_a_per_us=result.dose.didt_a_per_us,
        percent_of_output=result.dose.percent_of_output,
        map=grid,
        warnings=(*notes, *result.warnings),
        error=result.best.error,
        network_shares=hot_spot.shares,
        selective_didt_a_per_us=selective.dose.didt_a_per_us if selective else None,
    )
