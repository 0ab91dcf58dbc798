"""The options of a motor map."""

from typing import Literal, Self

from pydantic import model_validator

from hpcfield.options.settings import Count, Number, option, seed_option
from hpcfield.options.stimulations import Intensity, NamedDose


class MotorMapOptions(Intensity):
    """Which MEPs are fitted and how, and the intensity of pulses whose files do not give it."""

    channel: Count | None = option(None, "The EMG channel, if a navigator has several.", ge=1)
    scale: Literal["log", "linear"] = option(
        "log", "Fit the sigmoid to the MEPs' logarithm (log), or to the MEPs themselves (linear)."
    )
    threshold_uv: Number = option(50.0, "The MEP that defines the threshold.", gt=10, le=1e5)
    resamples: Count = option(200, "The number of bootstrap resamples.", ge=20, le=10_000)
    seed: Count = seed_option()

    @property
    def dose(self) -> NamedDose:
        """The intensity, as a stimulation has it."""
        return NamedDose(name="motor map", **self.values_of(Intensity))

    @model_validator(mode="after")
    def _has_one_intensity(self) -> Self:
        if self.didt_a_per_us and self.percent_of_output:
            raise ValueError("give either didt_a_per_us or percent_of_output.")
        return self
