"""The options of the best common placement."""

from typing import Self

from pydantic import model_validator

from hpcfield.conventions import GroupRule
from hpcfield.options.settings import Count, Number, Settings, option, seed_option


class GroupRuleOptions(Settings):
    """How the subjects' values are combined."""

    objective: GroupRule = option(
        "mean",
        "What the common placement maximises: the mean over the participants, the worst "
        "participant's value, or a quantile.",
    )
    quantile: Number = option(
        0.25,
        "The quantile over the participants that the objective quantile maximises.",
        gt=0,
        le=0.5,
    )
    relative: bool = option(
        False,
        "Whether each participant's value is divided by their own optimum. This suits studies in "
        "which each participant has their own dose.",
    )

    @model_validator(mode="after")
    def _quantile_suits_objective(self) -> Self:
        if self.quantile != GroupRuleOptions.defaults().quantile and self.objective != "quantile":
            raise ValueError('quantile belongs to objective = "quantile". Set that, or remove it.')
        return self


class GroupOptions(GroupRuleOptions):
    """How the subjects' values are combined, the grid of their maps, and the bootstrap."""

    always_keyed = frozenset(
        {"objective", "quantile", "relative", "step_mm", "step_deg", "resamples", "seed"}
    )
    step_mm: Number = option(
        2.0,
        "The step in mm between the coil's positions, on a round head of the usual size.",
        ge=0.5,
        le=20,
    )
    step_deg: Number = option(5.0, "The step in degrees between the handle's angles.", ge=1, le=90)
    resamples: Count = option(
        1000,
        "The number of bootstrap resamples of the participants, which give the 95 % intervals.",
        ge=20,
        le=10_000,
    )
    seed: Count = seed_option()
