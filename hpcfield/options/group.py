"""The options of the best common placement."""

from typing import Self

from pydantic import model_validator

from hpcfield.conventions import GroupRule
from hpcfield.options.settings import Count, Number, Settings, option, seed_option


class GroupRuleOptions(Settings):
    """How the subjects' values are combined."""

    objective: GroupRule = option("mean", "What is maximised: mean, worst or quantile.")
    quantile: Number = option(0.25, "The quantile over subjects.", gt=0, le=0.5)
    relative: bool = option(False, "Count each subject by the share of their own optimum.")

    @model_validator(mode="after")
    def _quantile_suits_objective(self) -> Self:
        if self.quantile != GroupRuleOptions.defaults().quantile and self.objective != "quantile":
            raise ValueError('quantile belongs to objective = "quantile". Set that, or remove it.')
        return self


class GroupOptions(GroupRuleOptions):
    """That rule, the grid of the subjects' maps, and the bootstrap."""

    always_keyed = frozenset(
        {"objective", "quantile", "relative", "step_mm", "step_deg", "resamples", "seed"}
    )
    step_mm: Number = option(2.0, "The step between positions on a round head.", ge=0.5, le=20)
    step_deg: Number = option(5.0, "The step between handle angles.", ge=1, le=90)
    resamples: Count = option(1000, "The number of bootstrap resamples.", ge=20, le=10_000)
    seed: Count = seed_option()
