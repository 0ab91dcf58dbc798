"""The figures of one pose: its field in a target and in the cortex, and its site on the scalp."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from hpcfield.analysis.head_checks import MeshQuality, RegistrationQuality
from hpcfield.analysis.measures import (
    CortexMeasures,
    RegionMeasures,
    cortex_measures,
    finite_or_none,
    magnitudes_of,
    region_measures,
)
from hpcfield.anatomy.coordinates import ScalpSystem
from hpcfield.anatomy.electrodes import as_written, ten_ten
from hpcfield.anatomy.scalp import Scalp
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.coils.coil import PlacedCoil
from hpcfield.solvers.contract import Solver

_NEIGHBOURS = 4  # samples of grey matter whose mean a vertex of the pial surface shows


@dataclass(frozen=True, eq=False)
class CortexSamples:
    """Even samples of grey matter, its volume in m³, and a surface to show it on."""

    samples: Floats
    volume: float
    surface: Surface
    at_vertices: Floats | None = None  # for a central surface, each vertex's point in grey matter

    @property
    def points(self) -> Floats:
        """All points at which the field is needed: the samples, and then any of the vertices."""
        if self.at_vertices is None:
            return self.samples
        return np.vstack([self.samples, self.at_vertices])

    def on_surface(self, values: Floats) -> Floats:
        """Give each vertex the mean value of the samples nearest to it."""
        return values[self._nearest].mean(axis=1)

    def depth_below(self, scalp: Scalp, pose: Floats) -> float:
        """Return the distance from the scalp under a pose, (4, 4), to the surface."""
        site = scalp.project(pose[None, :3, 3])
        return float(np.linalg.norm(self.surface.vertices - site, axis=1).min())

    @cached_property
    def _nearest(self) -> Ints:
        tree = KDTree(self.samples, balanced_tree=False)
        return tree.query(self.surface.vertices, _NEIGHBOURS)[1]


@dataclass(frozen=True, eq=False)
class WeightedRegion:
    """Points, (n, 3), with weights that sum to one and inward cortical normals."""

    points: Floats
    weights: Floats
    normals: Floats

    @property
    def centre(self) -> Floats:
        """The weighted mean of the points."""
        return self.weights @ self.points


@dataclass(frozen=True)
class PoseMeasures(CortexMeasures, RegionMeasures):
    """The field's measures at 1 A/µs, and the two depths that explain most of them."""

    scalp_to_cortex_mm: float | None
    target_depth_mm: float | None


@dataclass(frozen=True)
class ScalpSite:
    """Where a coil lies, in the coordinates that all heads share."""

    landmarks: str  # "given" or "estimated"
    landmarks_mm: list[list[float]]
    above_target: list[float]  # the coordinates of the site nearest the target
    nasion_inion: float
    left_right: float
    midline_at_deg: float  # the handle's angle at which it follows the midline
    electrode: str  # the nearest of the 10-10 system
    electrode_mm: float


@dataclass(frozen=True)
class PoseFigures:
    """All figures of one pose. The last three are absent where the head cannot give them."""

    measures: PoseMeasures
    target_mm: list[float]
    warnings: tuple[str, ...]
    scalp: ScalpSite | None = None
    mesh: MeshQuality | None = None
    registration: RegistrationQuality | None = None

    @property
    def landmarks(self) -> str | None:
        """Whether the landmarks were "given" or "estimated", if there are any."""
        return self.scalp.landmarks if self.scalp else None

    @property
    def headline(self) -> str:
        """The result in a few words."""
        return (
            f"{self.measures.region_mean_v_per_m:.3f} V/m in the region, "
            f"{self.measures.peak_999_v_per_m:.3f} at the peak"
        )


def measure_pose(
    solver: Solver, coil: PlacedCoil, scalp: Scalp, region: WeightedRegion, cortex: CortexSamples
) -> tuple[PoseMeasures, Floats, Floats]:
    """Solve one pose, and return its measures, E in the region and ‖E‖ on the surface."""
    field = solver.at(np.vstack([region.points, cortex.points])).forward([coil])[0]
    ends = np.cumsum([len(region.points), len(cortex.samples)])
    in_region, in_cortex, at_vertices = np.split(field, ends)
    magnitudes = magnitudes_of(in_cortex)
    if cortex.at_vertices is not None:
        on_surface = magnitudes_of(at_vertices)
    else:
        on_surface = cortex.on_surface(magnitudes)
    measures = PoseMeasures(
        **vars(region_measures(in_region, region.weights, region.normals)),
        **vars(cortex_measures(magnitudes, cortex.volume)),
        scalp_to_cortex_mm=finite_or_none(cortex.depth_below(scalp, coil.matrix) / MM),
        target_depth_mm=finite_or_none(-scalp.distance(region.centre[None])[0] / MM),
    )
    return measures, in_region, on_surface


def locate_on_scalp(
    system: ScalpSystem, pose: Floats, target: Floats, *, landmarks_given: bool
) -> ScalpSite:
    """Describe the site of a pose, (4, 4), and that above a target, (3,)."""
    sites = system.scalp.project(np.array([pose[:3, 3], target]))
    under_coil, above_target = system.coordinates(sites).tolist()
    distances = {name: np.linalg.norm(at - sites[0]) for name, at in ten_ten(system).items()}
    nearest = min(distances, key=lambda name: distances[name])
    return ScalpSite(
        landmarks="given" if landmarks_given else "estimated",
        landmarks_mm=(system.landmarks / MM).tolist(),
        above_target=above_target,
        nasion_inion=under_coil[0],
        left_right=under_coil[1],
        midline_at_deg=float(np.degrees(system.midline_angles(-pose[None, :3, 2])[0])),
        electrode=as_written(nearest),
        electrode_mm=float(distances[nearest] / MM),
    )
