"""The figures of an atlas's poses, and of a motor map."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from hpcfield.analysis.pictures import camera_behind
from hpcfield.anatomy.coordinates import on_sphere
from hpcfield.arrays import MM, Floats, from_mm
from hpcfield.coils.poses import oriented
from hpcfield.model.motor_mapping import MotorMapResult
from hpcfield.report import drawing
from hpcfield.store.store import Store
from hpcfield.targeting.atlas_results import CommonParcelPose, ParcelPose

_HANDLE_LENGTH = 0.09  # on the unit sphere
_HALF_WIDTH_MM = 35
_DEEPEST_MM = 30  # beyond the hot spot, to which a motor map is shown


def parcel_poses(
    poses: Sequence[ParcelPose] | Sequence[CommonParcelPose], values: Sequence[float], label: str
) -> Figure:
    """Show each parcel's pose and its handle on the flattened scalp, coloured by a value."""
    sites = on_sphere(np.array([(pose.nasion_inion, pose.left_right) for pose in poses]))
    fronts = oriented(sites, sites, np.radians([pose.midline_deg for pose in poses]))[:, :3, 1]
    starts = _flattened(sites)
    ends = _flattened(sites - _HANDLE_LENGTH * fronts)
    figure = Figure()
    scalp, spread = drawing.row_of_axes(figure, 2)
    figure.set_size_inches(10, 5)
    scalp.add_patch(Circle((0, 0), 1, fill=False, color="0.6"))
    scalp.plot(*np.stack([starts, ends]).transpose(2, 0, 1), color="0.3", linewidth=0.7)
    dots = scalp.scatter(starts[:, 0], starts[:, 1], s=22, c=values, zorder=3)
    figure.colorbar(dots, label=label, shrink=0.85)
    scalp.set(aspect="equal", title="Poses with their handles; the nose is up")
    scalp.set_axis_off()
    spread.hist(values, 25, color=drawing.BLUE)
    spread.set(xlabel=label, ylabel="parcels")
    return figure


def _flattened(directions: Floats) -> Floats:
    """Lay the upper half of a sphere on the unit disc, true to the distance from its top."""
    from_top = np.arctan2(np.hypot(*directions[:, :2].T), directions[:, 2]) / (np.pi / 2)
    turns = np.arctan2(directions[:, 1], directions[:, 0])
    return from_top[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])


def motor_map(store: Store, result: MotorMapResult) -> Figure | None:
    """Show R² round the hot spot as seen through its best pose, and the MEPs against its field."""
    spot = result.hot_spot
    if spot is None or result.best is None:
        return None
    pose = from_mm(np.array(result.best.matrix))
    camera = camera_behind(pose)
    local = (store.read("point_mm") - spot.point_mm) @ camera[:3, :3] * [-1, 1, 1]
    shown = (np.abs(local[:, :2]) < _HALF_WIDTH_MM).all(axis=1) & (local[:, 2] < _DEEPEST_MM)
    r_squared = store.read("r_squared")[shown]
    order = r_squared.argsort()
    figure = Figure()
    cortex, curve = drawing.row_of_axes(figure, 2)
    figure.set_size_inches(10, 4.2)
    size = np.clip(1e5 / len(order), 4, 60)
    right, forwards, _ = local[shown][order].T
    dots = cortex.scatter(right, forwards, s=size, c=r_squared[order], cmap="turbo")
    figure.colorbar(dots, label="highest R² along the line of sight", shrink=0.85)
    cortex.add_patch(Circle((0, 0), spot.radius_95_mm, fill=False, color="black", linewidth=1.5))
    cortex.plot(0, 0, "+", color="black", markersize=10)
    coil = (pose[:3, 3] / MM - spot.point_mm) @ camera[:3, :2] * [-1, 1]
    cortex.plot(*coil, "X", color="black", markeredgecolor="white", markersize=9)
    cortex.set(aspect="equal", xlabel="to the right (mm)", ylabel="forwards (mm)")
    cortex.set_title("The hot spot (+), and the best coil position (×)")

    fields = store.read("hot_spot_v_per_m")
    along = np.linspace(fields.min(), fields.max(), 200)
    curve.plot(fields, store.read("mep_uv").clip(1), ".", color=drawing.BLUE)
    curve.plot(along, spot.curve(along), color="black")
    if spot.threshold_v_per_m:
        curve.axvline(spot.threshold_v_per_m, color=drawing.ACCENT)
    curve.set_yscale("log" if spot.curve.is_logarithmic else "linear")
    curve.set(xlabel="|E| at the hot spot (V/m)", ylabel="MEP (µV)", title="The fitted curve")
    return figure
