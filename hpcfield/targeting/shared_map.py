"""One subject's map of a goal on the chart that the whole group shares."""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy.chart import disc
from hpcfield.anatomy.coordinates import ScalpSystem
from hpcfield.arrays import Floats
from hpcfield.coils.poses import lifted, tilted, turned
from hpcfield.targeting.group import SHRINKAGE, ChartOnHead, SharedChart
from hpcfield.targeting.landscape import Landscape
from hpcfield.targeting.placement import Errors
from hpcfield.targeting.pose_map import PoseMap
from hpcfield.targeting.search import Search

_ATTITUDES = 256  # samples of lift and tilt


@dataclass(frozen=True, eq=False)
class SharedGrid:
    """A disc of positions on the shared chart, and the handle's angles from the midline."""

    chart: SharedChart
    radius: float
    step: float
    angles: Floats


@dataclass(frozen=True, eq=False)
class SharedMap:
    """One subject's values at 1 A/µs on a shared grid."""

    values: Floats  # (position, angle), the objective, averaged over any errors of placement
    fields: Floats  # the same without penalties and errors
    lifts: Floats  # how far the coil backs off; NaN where the pose is not allowed
    frames: Floats  # (position, 4, 4), with the handle along the midline and before any lift


def map_on_shared_grid(
    landscape: Landscape, system: ScalpSystem, grid: SharedGrid, errors: Errors | None, best: Floats
) -> SharedMap:
    """Map a goal on a shared grid, and average it over errors of placement if there are any.

    Lift and tilt are approximated by one factor: the mean loss that they cause at `best`, the
    subject's own best pose.
    """
    margin = SHRINKAGE * errors.reach + 1.5 * grid.step if errors else 0
    cells = disc(grid.radius + margin, grid.step)
    offsets = grid.step * cells
    inner = slice(len(disc(grid.radius, grid.step)))
    chart = ChartOnHead(grid.chart, system, grid.step * np.hypot(*cells.T).max())
    search = landscape.search_on(chart)
    frames = search.candidates.frames(offsets)
    frames = turned(frames, system.midline_angles(-frames[:, :3, 2]))
    functionals, lifts = search.map(frames, grid.angles, landscape.order)
    values = landscape.objective(functionals)
    if errors:
        values = chart.expected(PoseMap.of(grid.step, cells, values), offsets[inner], errors)
        if errors.change_attitude:
            values *= _attitude_factor(landscape, search, errors, best)
    return SharedMap(
        values=values,
        fields=landscape.objective.without_penalty()(functionals[inner]),
        lifts=np.where(landscape.space.allows(grid.angles, lifts), lifts, np.nan)[inner],
        frames=frames[inner],
    )


def _attitude_factor(landscape: Landscape, search: Search, errors: Errors, pose: Floats) -> float:
    lifts = errors.lifts[:_ATTITUDES]
    copies = np.repeat(pose[None], len(lifts), axis=0)
    moved = tilted(lifted(copies, lifts), errors.tilts[:_ATTITUDES])
    values = landscape.objective(search.exact(np.vstack([pose[None], moved])))
    return float(values[1:].mean() / values[0])
