"""The options that turn a user's file into a head, and choose its solver."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from hpcfield.conventions import MESH_SIZE_MM
from hpcfield.options.settings import Number, Settings, option


def _tags_by_label(given: object) -> dict[int, int]:
    from hpcfield.anatomy.tissues import tags_by_label

    return tags_by_label(given)


class Meshing(Settings):
    """How a label volume is meshed."""

    size_mm: Number = option(
        MESH_SIZE_MM,
        "The size in mm of the mesh's elements at the cortex. Elsewhere they are larger.",
        ge=0.7,
        le=10,
    )
    tissues: Annotated[dict[int, int], BeforeValidator(_tags_by_label)] = Field(
        default_factory=dict,
        description="A table that gives the tissue of each label, as a tag, a name or air. "
        "Without it, the labels are taken as the tissues' tags.",
    )


class SolverOptions(Settings):
    """A solver's name and its own options, which `model.solvers.SolverChoice` checks."""

    always_keyed = frozenset({"solver", "solver_options"})
    solver: str = option(
        "fem",
        "The solver: fem or fem2 for finite elements of first or second order, petsc for fem "
        "through PETSc, bem for boundary elements, or lu for the direct solver.",
    )
    solver_options: dict[str, Any] = Field(
        default_factory=dict,
        description="The options of the chosen solver, as in tolerance=1e-4. The manual lists "
        "them for each solver.",
    )
