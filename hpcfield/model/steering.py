"""Steering a coil array on one head."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hpcfield.analysis.measures import finite_or_none, magnitudes_of
from hpcfield.analysis.plausibility.doubts import untrusted
from hpcfield.analysis.regional import Background, Patch
from hpcfield.arrays import A_PER_US, MM, Floats, in_mm, unit
from hpcfield.coils.coil import Coil as Windings
from hpcfield.coils.coil import PlacedCoil, joined
from hpcfield.errors import InputError
from hpcfield.model.datasets import as_dataset
from hpcfield.model.field_sources import SolvedFields
from hpcfield.model.goals import GoalInput
from hpcfield.model.poses import PosesLike, one_pose
from hpcfield.model.search_error import target_errors
from hpcfield.model.solving import Solving
from hpcfield.options.steering import SteeringOptions
from hpcfield.store import variables
from hpcfield.store.layout import constant_variable
from hpcfield.targeting import steering
from hpcfield.targeting.objective import Goal

if TYPE_CHECKING:
    import xarray

_LEAST_ALONG = 0.5  # of a direction, which must lie in the array's plane
_MISS = 0.01  # of the wanted field, from which a warning is given
_OFF_TARGET = 0.5  # of the peak


def steer(
    solving: Solving,
    channels: Sequence[Windings],
    pose: PosesLike,
    target: GoalInput,
    options: SteeringOptions,
    *,
    estimate_error: bool,
) -> "xarray.Dataset":
    """Find the channels' currents, and describe their field."""
    anatomy = solving.anatomy
    limits = _limits(channels, options)
    placed = one_pose(pose, anatomy.site_finder(), joined("the array", channels), anatomy.scalp)
    (matrix,) = placed.poses.matrices
    found = target.in_head(anatomy)
    goal = found.goal
    along = _along_array(goal, matrix)
    cortex = anatomy.default_points()
    nothing = np.empty((0, 3))
    patches = [
        Patch(goal.points, goal.weights, nothing, np.nan, target.target.on == "surface"),
        Patch(cortex, np.ones(len(cortex)), nothing, np.nan),
    ]
    fields = np.empty((len(channels), len(goal.points) + len(cortex), 3), np.float32)
    sources = [PlacedCoil(channel, matrix) for channel in channels]
    for rows, solved in SolvedFields(solving, patches).batches(sources):
        fields[rows] = solved
    in_target, in_cortex = np.split(fields, [len(goal.points)], axis=1)
    at_target = np.einsum("p,cpx->xc", goal.weights, in_target)
    wanted = options.wanted_v_per_m
    currents, miss = _currents(in_cortex, at_target, matrix, along, wanted, limits)

    mean = at_target @ currents
    field = np.tensordot(currents.astype(np.float32), in_cortex, 1)
    mean_magnitude = float(goal.weights @ magnitudes_of(np.tensordot(currents, in_target, 1)))
    background = Background.of(field, anatomy.grey_matter_volume, None, None)
    measures = background.against(mean_magnitude, on_surface=False)
    notes = untrusted(placed.notes + found.notes, anatomy.source.trust)
    notes += _warnings(miss, wanted, measures["target_to_peak"])
    error = None
    if estimate_error:
        driven = [each.moved(np.eye(4), x) for each, x in zip(channels, currents, strict=True)]
        region = target.target_region(anatomy)
        error = finite_or_none(target_errors(solving, joined("", driven), matrix, goal, region)[0])
    data = {
        "didt_a_per_us": constant_variable(currents, "channel", "each channel's dI/dt"),
        "limit_a_per_us": constant_variable(limits, "channel", "the most that it can give"),
        "mean_E": constant_variable(mean, "xyz", "the target's mean field"),
        "E": constant_variable(field, "point xyz", "the field at even samples of grey matter"),
    }
    coordinates = variables.point_variables(cortex) | {
        "matrix_mm": constant_variable(in_mm(matrix), "row column", "the array's pose")
    }
    attributes = {
        "value_v_per_m": float(np.linalg.norm(mean)),
        "target_to_peak": measures["target_to_peak"],
        "overstimulated_cm3": finite_or_none(measures["overstimulated_cm3"] or 0),
        "target_mm": (goal.centre / MM).tolist(),
        "error": error,
        "warnings": notes,
    }
    return as_dataset(data, coordinates, attributes)


def _currents(
    in_cortex: Floats,
    at_target: Floats,
    matrix: Floats,
    along: Floats | None,
    wanted: float,
    limits: Floats,
) -> tuple[Floats, float]:
    """Return each channel's dI/dt, and by how many V/m the target's field misses the wanted one.

    `in_cortex` is each channel's field, (channel, point, 3), and `at_target` its mean in the
    target, (3, channel).
    """
    energy = steering.energies(in_cortex)
    if along is None:
        currents = steering.currents_for_magnitude(energy, at_target, wanted, limits)
        return currents, float(abs(np.linalg.norm(at_target @ currents) - wanted))
    components = matrix[:3, :2].T @ at_target
    currents = steering.currents_for_components(energy, components, wanted * along, limits)
    return currents, float(np.linalg.norm(components @ currents - wanted * along))


def _warnings(miss: float, wanted: float, target_to_peak: float | None) -> list[str]:
    warnings = []
    if miss > _MISS * wanted:
        warnings.append(
            f"the channels cannot give the wanted field within their limits, and miss it by "
            f"{miss:.1f} V/m. Move the array over the target, or ask for less."
        )
    if target_to_peak and target_to_peak < _OFF_TARGET:
        warnings.append(
            f"the target gets only {target_to_peak:.0%} of the peak field. It lies deep, or beyond "
            "the array's reach."
        )
    return warnings


def _limits(channels: Sequence[Windings], options: SteeringOptions) -> Floats:
    if len(channels) < 2:
        raise InputError(
            f"{channels[0].name}: this coil has one channel, so there is nothing to steer. Give "
            "five-coil, a .tcd with several stimulators, or a .toml of several coils."
        )
    given = options.limit_a_per_us
    if given is None:
        return np.array([(channel.max_didt or np.inf) / A_PER_US for channel in channels])
    if len(given) not in (1, len(channels)):
        raise InputError(
            f"limit_a_per_us has {len(given)} values, and the array {len(channels)} channels. Give "
            "one for all, or one for each."
        )
    return np.broadcast_to(given, len(channels)).astype(float)


def _along_array(goal: Goal, matrix: Floats) -> Floats | None:
    """Return the wanted direction in the array's plane, (2,), if there is one."""
    if goal.kind != "direction":
        return None
    along = goal.weights @ goal.directions @ matrix[:3, :2]
    if np.linalg.norm(along) < _LEAST_ALONG:
        raise InputError(
            "the direction points nearly into the head, where no coil gives a field. Give one "
            "along the scalp."
        )
    return unit(along)
