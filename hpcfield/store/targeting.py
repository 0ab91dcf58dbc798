"""The arrays that let an optimisation's store evaluate its goal at any other pose."""

from hpcfield.arrays import MM
from hpcfield.solvers.contract import Currents
from hpcfield.store.layout import Variable, known
from hpcfield.store.store import Store
from hpcfield.targeting.objective import Goal, Objective


def goal_variables(goal: Goal) -> dict[str, Variable]:
    return {
        "point_mm": known(goal.points / MM, "point xyz", "samples of the regions"),
        "weight": known(goal.weights, "point", "in the target's mean"),
        "direction": known(goal.directions, "point xyz", "of the component that counts, if any"),
        "penalty": known(goal.penalties, "point", "what the field's magnitude costs"),
    }


def read_goal(store: Store) -> Goal:
    arrays = (store.read(name) for name in ("weight", "direction", "penalty"))
    return Goal(store.attributes["objective"], store.read("point_mm") * MM, *arrays)


def reciprocal_variables(currents: Currents, objective: Objective) -> dict[str, Variable]:
    return {
        "skeleton_mm": known(currents.positions / MM, "skeleton xyz", "sites of `currents`"),
        "currents": known(
            currents.moments,
            "skeleton xyz functional",
            "a functional c is the sum of currents times dA/dt in V/m at skeleton_mm",
        ),
        "to_mean": known(objective.mean, "functional xyz", "c · to_mean is the mean field"),
        "to_value": known(objective.linear, "functional", "c · to_value is part of the objective"),
        "probes": known(objective.probes, "functional probe xyz", "c · probes are fields"),
        "probe_weight": known(objective.weights, "probe", "their norms' share in the objective"),
    }


def read_objective(store: Store) -> Objective:
    return Objective(*(store.read(n) for n in ("to_mean", "to_value", "probes", "probe_weight")))
