"""The options of the best poses for all parcels of an atlas."""

from typing import TYPE_CHECKING

from hpcfield.options.search import PoseOptions
from hpcfield.options.settings import Number, Settings, option

if TYPE_CHECKING:
    from hpcfield.targeting.space import SearchSpace


class AtlasSteps(Settings):
    """The grid of poses over the whole scalp."""

    step_mm: Number = option(
        3.0,
        "The step in mm between the coil's positions, on a round head of the usual size.",
        ge=1.5,
        le=20,
    )
    step_deg: Number = option(10.0, "The step in degrees between the handle's angles.", ge=5, le=90)


class AtlasOptions(AtlasSteps, PoseOptions):
    """The grid of poses, how the coil lies on the head, and the field that doses must give."""

    def search_space(self) -> "SearchSpace":
        """Return these options in SI units."""
        return self.space_with(radius_mm=0, step_mm=self.step_mm, step_deg=self.step_deg)
