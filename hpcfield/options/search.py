"""The options of the search for the best pose."""

import math
from typing import TYPE_CHECKING, Literal, Self

from pydantic import model_validator

from hpcfield.conventions import COIL_DISTANCE_MM, NORMAL_RADIUS_MM
from hpcfield.errors import InputError
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.settings import Number, Settings, option

if TYPE_CHECKING:
    from hpcfield.targeting.space import SearchSpace

_MOST_POSES = 100_000_000


class PoseOptions(Settings):
    """How a coil may lie on the head, and the field for which its dose is given."""

    never_keyed = frozenset({"wanted_v_per_m"})

    distance_mm: Number = option(
        COIL_DISTANCE_MM, "The distance in mm from the hair to the coil's origin.", ge=0, le=50
    )
    hair_mm: Number = option(
        0.0, "The thickness in mm of the hair, which the whole coil must clear.", ge=0, le=30
    )
    handle_deg: tuple[Number, Number] | None = option(
        None,
        "The range of the handle's angle in degrees, counter-clockwise from the first value to "
        "the second. At 0 the handle points backwards. By default all angles are allowed.",
    )
    clearance: Literal["lift", "reject"] = option(
        "lift",
        "What happens if the coil would touch the head: lift moves it away along its axis, and "
        "reject excludes the pose.",
    )
    normal_radius_mm: Number = option(
        NORMAL_RADIUS_MM,
        "The radius in mm over which the scalp's normals are averaged to lay the coil flat.",
        gt=0,
        le=50,
    )
    wanted_v_per_m: Number = option(
        100.0,
        "The field in V/m that is wanted in the target. The result gives the dose that produces "
        "it.",
        gt=0,
    )

    def space_with(
        self, radius_mm: float, step_mm: float, step_deg: float, tolerance: float = 0
    ) -> "SearchSpace":
        """Return these options and a grid's in SI units. Some angle must be allowed."""
        from hpcfield.arrays import MM
        from hpcfield.targeting.space import SearchSpace

        space = SearchSpace(
            radius=radius_mm * MM,
            step=step_mm * MM,
            angle_step=math.radians(step_deg),
            distance=self.distance_mm * MM,
            hair=self.hair_mm * MM,
            normal_radius=self.normal_radius_mm * MM,
            handle_deg=self.handle_deg or (0, 360),
            may_lift=self.clearance == "lift",
            tolerance=tolerance,
        )
        if not space.handle_permits(space.angles).any():
            raise InputError("no angle of the search is within handle_deg. Widen that range.")
        return space


class SearchOptions(PoseOptions, AccuracyOptions):
    """Which poses are tried, how accurately, and the field for which the dose is given."""

    always_keyed = frozenset({
        "search_radius_mm", "step_mm", "step_deg", "distance_mm", "hair_mm", "handle_deg",
        "clearance", "normal_radius_mm", "tolerance",
    })  # fmt: skip

    search_radius_mm: Number = option(
        20.0,
        "How far in mm the search reaches along the scalp, from the point above the target.",
        ge=0,
        le=100,
    )
    step_mm: Number = option(1.0, "The step in mm between the coil's positions.", ge=0.1, le=20)
    step_deg: Number = option(
        1.0, "The step in degrees between the handle's angles.", ge=0.1, le=90
    )
    tolerance: Number = option(
        1e-3,
        "The error that is allowed in the map of the objective, relative to its maximum.",
        ge=1e-4,
        le=0.05,
    )

    @model_validator(mode="after")
    def _is_feasible(self) -> Self:
        count = math.pi * (self.search_radius_mm / self.step_mm) ** 2 * 360 / self.step_deg
        if count > _MOST_POSES:
            raise ValueError(
                f"the search has {count:.2g} poses, over the limit of {_MOST_POSES:.0e}. Take "
                "larger steps or a smaller radius."
            )
        self.search_space()
        return self

    def search_space(self) -> "SearchSpace":
        """Return these options in SI units."""
        return self.space_with(self.search_radius_mm, self.step_mm, self.step_deg, self.tolerance)
