"""The arrays that let an optimisation's store evaluate its goal at any other pose."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcfield.analysis.hot_spot import CortexValues, HotSpotScore
from hpcfield.anatomy.parcels import Parcels
from hpcfield.arrays import MM, Floats, in_mm
from hpcfield.solvers.contract import Currents
from hpcfield.solvers.fem.levels import Level
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.store import Store
from hpcfield.targeting.auxiliary import Order
from hpcfield.targeting.landscape import ObjectiveMap
from hpcfield.targeting.objective import Goal, Objective
from hpcfield.targeting.space import ANGLE_ZERO
from hpcfield.targeting.target_site import TargetSite


def grid_variables(offsets: Floats, angles: Floats) -> dict[str, Variable]:
    """Describe the positions and angles of a search."""
    return {
        "angle_deg": constant_variable(np.degrees(angles).round(9), "angle_deg", ANGLE_ZERO),
        "offset_mm": constant_variable(
            (offsets / MM).round(9), "position uv", "along the scalp: right, and forwards"
        ),
    }


def map_variables(positions: int, angles: int, positions_per_file: int) -> dict[str, Variable]:
    """Describe the map of a search."""
    grid = {"position": positions, "angle_deg": angles}
    file = {"position": min(positions_per_file, positions)}
    matrices = {"position": positions, "row": 4, "column": 4}
    return {
        "matrix_mm": Variable(
            matrices, "the pose at angle 0, before any lift", file, dtype="float64"
        ),
        "value": Variable(grid, "the objective in V/m at 1 A/µs, or the hot spot's score", file),
        "mean_E": Variable(grid | {"xyz": 3}, "the target's mean field at 1 A/µs", file),
        "lift_mm": Variable(grid, "how far the coil backs off along its axis", file),
        "allowed": Variable(grid, "1 within the limits on handle and lift, or 0", file),
    }


def map_values(found: ObjectiveMap) -> dict[str, NDArray[Any]]:
    """Return the values of `map_variables`, for all positions or for a block of them."""
    return {
        "matrix_mm": in_mm(found.frames),
        "value": found.values,
        "mean_E": found.mean_fields,
        "lift_mm": found.lifts / MM,
        "allowed": found.allowed,
    }


def order_variables(order: Order) -> dict[str, Variable]:
    """Describe the order of the auxiliary dipoles."""
    description = "radii, heights and harmonics of the auxiliary dipoles"
    return {"auxiliary_order": constant_variable(order, "order_axis", description)}


def read_order(store: Store) -> Order:
    """Read the order of the auxiliary dipoles."""
    radii, heights, harmonics = store.read("auxiliary_order").tolist()
    return radii, heights, harmonics


def goal_variables(goal: Goal) -> dict[str, Variable]:
    """Describe the points of a goal, and what each counts for."""
    return {
        "point_mm": constant_variable(goal.points / MM, "point xyz", "samples of the regions"),
        "weight": constant_variable(goal.weights, "point", "in the target's mean"),
        "direction": constant_variable(
            goal.directions, "point xyz", "of the component that counts, if any"
        ),
        "penalty": constant_variable(goal.penalties, "point", "what the field's magnitude costs"),
    }


def read_goal(store: Store) -> Goal:
    """Read the goal of a search."""
    arrays = (store.read(name) for name in ("weight", "direction", "penalty"))
    return Goal(store.attributes["objective"], store.read("point_mm") * MM, *arrays)


def read_site(store: Store) -> TargetSite | None:
    """Read where the target lies, which the stores of the first release do not say."""
    site = store.attributes.get("target")
    return TargetSite(**site) if site else None


def cortex_variables(cortex: CortexValues) -> dict[str, Variable]:
    """Describe what the points of a basis mean to a hot spot."""
    worth = "of each point of the basis, to the hot spot"
    found = {"cortex_value": constant_variable(cortex.values, "cortex_point", worth)}
    if cortex.networks:
        found["network"] = constant_variable(cortex.networks.names, "network", "their names")
        found["cortex_network"] = constant_variable(
            cortex.networks.labels, "cortex_point", "the zero-based network of each, or -1"
        )
    return found


def read_cortex(store: Store, basis: Store) -> CortexValues | None:
    """Read what the points of a basis mean to a hot spot, if the search judges one."""
    if not store.has("cortex_value"):
        return None
    networks = None
    if store.has("network"):
        networks = Parcels(store.read("network").tolist(), store.read("cortex_network"))
    weights = read_point_weights(basis)
    return CortexValues(weights / weights.sum(), store.read("cortex_value"), networks)


def current_variables(currents: Currents) -> dict[str, Variable]:
    """Describe currents, as `read_currents` reads them."""
    return {
        "skeleton_mm": constant_variable(
            currents.positions / MM, "skeleton xyz", "sites of `currents`"
        ),
        "currents": constant_variable(
            currents.moments,
            "skeleton xyz functional",
            "a functional c is the sum of currents times dA/dt in V/m at skeleton_mm",
        ),
    }


def _score_variables(score: HotSpotScore) -> dict[str, Variable]:
    return {
        "hot_fields": constant_variable(
            score.fields, "functional xyz hot_point", "c · hot_fields is E where it may be highest"
        ),
        "hot_weight": constant_variable(score.weights, "hot_point", "as a share of the cortex"),
        "hot_value": constant_variable(score.values, "hot_point", "to the hot spot"),
    }


def reciprocal_variables(currents: Currents, objective: Objective) -> dict[str, Variable]:
    """Describe the currents of a search, and how their functionals give its objective."""
    return {
        **current_variables(currents),
        **(_score_variables(objective.hot_spot) if objective.hot_spot else {}),
        "to_mean": constant_variable(
            objective.mean, "functional xyz", "c · to_mean is the mean field"
        ),
        "to_value": constant_variable(
            objective.linear, "functional", "c · to_value is part of the objective"
        ),
        "probes": constant_variable(
            objective.probes, "functional probe xyz", "c · probes are fields"
        ),
        "probe_weight": constant_variable(
            objective.weights, "probe", "their norms' share in the objective"
        ),
    }


def error_variables(errors: Floats) -> dict[str, Variable]:
    """Describe a target's two numerical errors."""
    description = "relative: of the objective, and of the mean of ‖E‖"
    return {"numerical_error": constant_variable(errors, "measure", description)}


def read_errors(store: Store) -> Floats | None:
    """Read a target's two numerical errors, if the store has them."""
    return store.read("numerical_error") if store.has("numerical_error") else None


def level_variables(level: Level) -> dict[str, Variable]:
    """Describe the level to which a head was refined round a target."""
    description = "by what the edges were divided, and the reach of the second order in m"
    return {"refinement": constant_variable([level.step, level.reach], "setting", description)}


def read_level(store: Store) -> Level | None:
    """Read the level to which the head was refined round the target, if it was."""
    return Level(*store.read("refinement").tolist()) if store.has("refinement") else None


def read_objective(store: Store) -> Objective:
    """Read the objective that `reciprocal_variables` describes."""
    score = None
    if store.has("hot_fields"):
        arrays = map(store.read, ("hot_fields", "hot_weight", "hot_value"))
        score = HotSpotScore(store.attributes["objective"], *arrays)
    mean, linear, probes, weights = map(
        store.read, ("to_mean", "to_value", "probes", "probe_weight")
    )
    return Objective(mean, linear, probes, weights, score)


def area_variables(areas: Floats) -> dict[str, Variable]:
    """Describe the areas of points that are the vertices of the cortex."""
    return {"area_mm2": constant_variable(areas / MM**2, "point", "of each vertex of the cortex")}


def read_point_weights(basis: Store) -> Floats:
    """Return how much each point of a basis counts: by its area on a surface, and else the same."""
    inside = basis.read("inside").astype(float)
    return inside * basis.read("area_mm2") if (basis.path / "area_mm2").is_dir() else inside
