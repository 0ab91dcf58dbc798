"""A motor map of one head, in memory: the fields, the fit, and the best pose for the hot spot."""

from dataclasses import dataclass, replace

import numpy as np

from hpcfield.analysis.dose import OVER_OUTPUT, Dose
from hpcfield.analysis.head_checks import MeshQuality
from hpcfield.analysis.measures import finite_or_none
from hpcfield.analysis.motor_map import Spot, map_motor_cortex
from hpcfield.analysis.regional import Patch
from hpcfield.anatomy.head import Head
from hpcfield.arrays import A_PER_US, MM, Floats, from_mm
from hpcfield.coils.coil import Coil as Windings
from hpcfield.coils.coil import PlacedCoil
from hpcfield.errors import InputError
from hpcfield.model.basis_points import basis_samples
from hpcfield.model.field_sources import BasisFields, SolvedFields
from hpcfield.model.frames import CentralSurface
from hpcfield.model.goals import GoalInput
from hpcfield.model.numerical_error import point_error
from hpcfield.model.responses import Responses
from hpcfield.model.searching import search_in_memory
from hpcfield.model.solving import Solving
from hpcfield.options.motor_map import MotorMapOptions
from hpcfield.options.search import PoseOptions, SearchOptions
from hpcfield.store import basis as basis_store
from hpcfield.store import variables
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.store import Store
from hpcfield.targeting.target_site import IN_SULCUS

MOST_VALUES = 1e9  # pulses times points

_SPOT_RADIUS_MM = 3.0  # of the target round the hot spot
_SEARCH_STEP_MM = 2  # of the search for its best pose
_SEARCH_STEP_DEG = 5


@dataclass(frozen=True)
class SpotPose:
    """The best pose for a hot spot."""

    matrix: list[list[float]]  # in mm
    angle_deg: float
    value: float  # ‖E‖ at the hot spot in V/m at 1 A/µs
    motor_threshold: Dose | None  # the dose that gives the threshold's field there


@dataclass(frozen=True)
class MotorMapResult:
    """A motor map's hot spot, if it has one, and the pulses that it rests on."""

    pulses: int
    untracked: int
    without_mep: int
    p_value: float
    hot_spot: Spot | None
    best: SpotPose | None
    error: float | None  # the numerical error of the field round the hot spot
    mesh: MeshQuality | None
    warnings: tuple[str, ...]

    @property
    def headline(self) -> str:
        """The result in a few words."""
        if self.hot_spot is None:
            return "no hot spot"
        x, y, z = self.hot_spot.point_mm
        return f"hot spot at ({x:.1f}, {y:.1f}, {z:.1f}) mm, R² {self.hot_spot.r_squared:.2f}"

    @property
    def registration(self) -> None:
        """A motor map does without MNI space."""

    @property
    def landmarks(self) -> None:
        """A motor map does without landmarks."""


def mapped_points(solving: Solving, basis: Store | None, pulses: int) -> Floats:
    """Return the points of a basis, or else those of the mid-cortical surface."""
    if basis:
        points, weights = basis_samples(basis)
        points = points[weights > 0]
    else:
        anatomy = solving.anatomy
        points = anatomy.in_grey_matter(anatomy.cortex(CentralSurface.own(anatomy.source)).vertices)
    if len(points) * pulses > MOST_VALUES:
        raise InputError(
            f"{pulses:,} pulses at {len(points):,} points are over the limit of {MOST_VALUES:.0e} "
            "values. Give fewer pulses, or a basis with fewer points."
        )
    return points


def validity_notes(responses: Responses, coil: Windings, basis: Store) -> list[str]:
    """Warn of pulses that a basis was not trained for."""
    scalp = variables.read_scalp(basis)
    gaps = scalp.distance.least(coil.positions, responses.matrices)
    outside = np.sum(~basis_store.read_region(basis).holds(scalp, responses.matrices, gaps))
    if not outside:
        return []
    return [
        f"{outside} pulses are outside the region where the basis is valid. Map the head itself."
    ]


def motor_map_in_memory(
    solving: Solving,
    coil: Windings,
    responses: Responses,
    options: MotorMapOptions,
    placing: PoseOptions,
    basis: Store | None,
) -> tuple[MotorMapResult, dict[str, Variable]]:
    """Map the MEPs. Return the result, and the arrays that go with it."""
    search = SearchOptions.checked(
        **placing.values_of(PoseOptions),
        step_mm=_SEARCH_STEP_MM,
        step_deg=_SEARCH_STEP_DEG,
        estimate_error=False,
    )
    points = mapped_points(solving, basis, len(responses.meps))
    pulses = [
        PlacedCoil(coil, *each) for each in zip(responses.matrices, responses.didt, strict=True)
    ]
    magnitudes = _magnitudes(solving, basis, points, pulses)
    # The fit scales each point's magnitudes, in place, to run from zero to one.
    lows = magnitudes.min(axis=1)
    spans = np.ptp(magnitudes, axis=1)
    found = map_motor_cortex(
        points,
        magnitudes,
        responses.meps,
        is_logarithmic=options.scale == "log",
        threshold_uv=options.threshold_uv,
        resamples=options.resamples,
        seed=options.seed,
    )
    anatomy = solving.anatomy
    result = MotorMapResult(
        pulses=len(pulses),
        untracked=responses.untracked,
        without_mep=responses.without_mep,
        p_value=found.p_value,
        hot_spot=found.spot,
        best=None,
        error=None,
        mesh=anatomy.mesh_quality() if isinstance(anatomy.head, Head) else None,
        warnings=found.warnings,
    )
    arrays = variables.point_variables(points) | {
        "r_squared": constant_variable(
            found.r_squared.astype(np.float32), "point", "of the sigmoid of the MEPs against ‖E‖"
        ),
        "pulse": constant_variable(responses.names, "pulse", "the names of those that were used"),
        "mep_uv": constant_variable(responses.meps, "pulse", "their MEPs"),
        "didt_a_per_us": constant_variable(responses.didt / A_PER_US, "pulse", "their dI/dt"),
    }
    if found.spot is None or (row := found.spot_row) is None:
        return result, arrays
    at_spot = lows[row] + spans[row] * magnitudes[row]
    arrays["hot_spot_v_per_m"] = constant_variable(at_spot, "pulse", "‖E‖ at the hot spot")
    spot = found.spot
    if not responses.has_intensity:
        spot = replace(spot, threshold_v_per_m=None, threshold_95_v_per_m=None)
    if options.max_didt_a_per_us:
        max_didt: float | None = A_PER_US * options.max_didt_a_per_us
    else:
        max_didt = coil.max_didt
    best, warnings = _best_pose(solving, coil, spot, search, basis, max_didt)
    error = None
    if basis is None:
        near = points[np.linalg.norm(points - points[row], axis=1) <= _SPOT_RADIUS_MM * MM]
        pose = from_mm(np.array(best.matrix))
        error = finite_or_none(point_error(solving, PlacedCoil(coil, pose), near))
    warnings = (*found.warnings, *warnings)
    return replace(result, hot_spot=spot, best=best, error=error, warnings=warnings), arrays


def _magnitudes(
    solving: Solving, basis: Store | None, points: Floats, pulses: list[PlacedCoil]
) -> Floats:
    """Return ‖E‖, (point, pulse)."""
    patch = Patch(points, np.ones(len(points)), np.empty((0, 3)), np.nan, on_surface=True)
    source = BasisFields(basis, [patch]) if basis else SolvedFields(solving, [patch])
    magnitudes = np.empty((len(points), len(pulses)), np.float32)
    for rows, fields in source.batches(pulses):
        magnitudes[:, rows] = np.sqrt(np.einsum("npx,npx->pn", fields, fields))
    return magnitudes


def _best_pose(
    solving: Solving,
    coil: Windings,
    spot: Spot,
    search: SearchOptions,
    basis: Store | None,
    max_didt: float | None,
) -> tuple[SpotPose, tuple[str, ...]]:
    target = {"centre_mm": spot.point_mm, "radius_mm": _SPOT_RADIUS_MM}
    goal = GoalInput.from_arguments(target, (), lambda: solving.anatomy.registration)
    found = search_in_memory(solving, coil, goal, search, basis.path if basis else None)
    pulse = PlacedCoil(coil, from_mm(found.matrix_mm))
    value = _magnitudes(solving, basis, np.array([spot.point_mm]) * MM, [pulse]).item()
    threshold = spot.threshold_v_per_m
    dose = Dose.of(threshold, value, max_didt) if threshold else None
    # The search's own dose is not asked for, and a hot spot lies where it lies.
    warnings = (
        text for text in found.warnings if OVER_OUTPUT not in text and IN_SULCUS not in text
    )
    return SpotPose(found.matrix_mm.tolist(), found.angle_deg, value, dose), tuple(warnings)
