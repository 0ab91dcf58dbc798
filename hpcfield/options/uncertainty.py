"""The options of the Monte Carlo over errors of placement, and over conductivities."""

import math
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from hpcfield.conventions import Distribution
from hpcfield.errors import InputError
from hpcfield.options.settings import Count, Number, Settings, option, seed_option

if TYPE_CHECKING:
    from hpcfield.targeting.placement import Errors
    from hpcfield.targeting.robustness import Sampling

CONDUCTIVITY_SPREAD = 1.5  # the default range is this factor either side of a tissue's value
_MOST_GAUSSIAN_LIFT_MM = 4  # beyond these, the tails leave the quadratic that models them
_MOST_GAUSSIAN_TILT_DEG = 6

Level = Annotated[Number, Field(gt=0, lt=1)]
Range = tuple[Number, Number]


class UncertaintyKind(Settings):
    """Which of the two Monte Carlo methods a command runs."""

    of: Literal["placement", "conductivity"] = option(
        "placement",
        "What is uncertain: the placement of the coil, or the conductivity of the tissues.",
    )


class PlacementOptions(Settings):
    """The errors in placing the coil, and the poses at which they are sampled."""

    always_keyed = frozenset({
        "distribution", "position_mm", "angle_deg", "lift_mm", "tilt_deg", "samples", "quantiles",
        "robust", "step_mm", "step_deg", "seed",
    })  # fmt: skip

    distribution: Distribution = option(
        "uniform",
        "How the errors are distributed: uniform within the given sizes, or gaussian with those "
        "sizes as standard deviations.",
    )
    position_mm: Number = option(
        5.0, "The size in mm of the error of the coil's position along the scalp.", ge=0, le=30
    )
    angle_deg: Number = option(
        10.0, "The size in degrees of the error of the handle's angle.", ge=0, le=180
    )
    lift_mm: Number = option(
        0.0, "The size in mm of the coil's lift away from the head.", ge=0, le=10
    )
    tilt_deg: Number = option(
        0.0, "The size in degrees of the tilt of the coil's axis.", ge=0, le=15
    )
    samples: Count = option(
        10_000, "The number of errors of placement that are sampled.", ge=10, le=1_000_000
    )
    quantiles: tuple[Level, ...] = option(
        (0.05, 0.5, 0.95),
        "The quantiles of the field that are reported, each between 0 and 1.",
        min_length=1,
        max_length=20,
    )
    robust: Literal["mean", "quantile"] = option(
        "mean",
        "What the robust optimum maximises: the mean over the errors, or the lowest quantile that "
        "is reported.",
    )
    step_mm: Number = option(
        2.0,
        "The step in mm between the intended positions at which the errors are sampled.",
        gt=0,
        le=100,
    )
    step_deg: Number = option(
        10.0,
        "The step in degrees between the intended handle angles at which the errors are sampled.",
        ge=0.1,
        le=180,
    )
    seed: Count = seed_option()

    @model_validator(mode="after")
    def _can_be_sampled(self) -> Self:
        is_large = self.lift_mm > _MOST_GAUSSIAN_LIFT_MM or self.tilt_deg > _MOST_GAUSSIAN_TILT_DEG
        if self.distribution == "gaussian" and is_large:
            raise ValueError(
                f"Gaussian errors may have at most {_MOST_GAUSSIAN_LIFT_MM} mm of lift and "
                f"{_MOST_GAUSSIAN_TILT_DEG}° of tilt."
            )
        if list(self.quantiles) != sorted(set(self.quantiles)):
            raise ValueError("list the quantiles in rising order.")
        return self

    def drawn_errors(self) -> "Errors":
        """Draw the errors, in SI units."""
        from hpcfield.arrays import MM
        from hpcfield.targeting.placement import Errors

        sizes = (
            self.position_mm * MM,
            math.radians(self.angle_deg),
            self.lift_mm * MM,
            math.radians(self.tilt_deg),
        )
        return Errors.drawn(self.distribution, sizes, self.samples, self.seed)

    def sampling(self) -> "Sampling":
        """Return these options in SI units, with the errors drawn."""
        from hpcfield.arrays import MM
        from hpcfield.targeting.robustness import Sampling

        return Sampling(
            errors=self.drawn_errors(),
            step=self.step_mm * MM,
            angle_step=math.radians(self.step_deg),
            quantiles=self.quantiles,
            maximise_mean=self.robust == "mean",
        )


def _ranges_by_tag(ranges: dict[int | str, Range]) -> dict[int, Range]:
    from hpcfield.anatomy.tissues import conductivities_by_tag, tissue_name

    lows = conductivities_by_tag({tissue: low for tissue, (low, _) in ranges.items()})
    highs = conductivities_by_tag({tissue: high for tissue, (_, high) in ranges.items()})
    for tag in lows:
        if lows[tag] >= highs[tag]:
            raise InputError(f"the range of {tissue_name(tag)} must rise. Give low, then high.")
    return {tag: (lows[tag], highs[tag]) for tag in lows}


class ConductivityOptions(Settings):
    """Which conductivities vary, and how far."""

    always_keyed = frozenset({"samples", "ranges", "seed"})
    samples: Count = option(
        64,
        "The number of sets of conductivities that are sampled. Each takes a solve.",
        ge=8,
        le=4096,
    )
    ranges: Annotated[dict[int | str, Range], AfterValidator(_ranges_by_tag)] = Field(
        default_factory=dict,
        description="The lowest and the highest conductivity in S/m, by a tissue's tag or name. "
        "If any range is given, only those tissues vary. Otherwise each tissue varies by a factor "
        f"of {CONDUCTIVITY_SPREAD} either way.",
    )
    seed: Count = seed_option()
