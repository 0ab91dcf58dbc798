"""The options of a motor map."""

from typing import Literal, Self

from pydantic import model_validator

from hpcfield.options.settings import Count, Number, option, seed_option
from hpcfield.options.stimulations import Intensity, NamedDose


class MotorMapOptions(Intensity):
    """Which MEPs are fitted and how, and the intensity of pulses whose files do not give it."""

    channel: Count | None = option(
        None, "The number of the EMG channel, from 1, if a navigator's file has several.", ge=1
    )
    scale: Literal["log", "linear"] = option(
        "log",
        "What the sigmoid is fitted to: log takes the logarithm of the MEPs, and linear takes the "
        "MEPs themselves.",
    )
    threshold_uv: Number = option(
        50.0, "The size in µV of the MEP that defines the motor threshold.", gt=10, le=1e5
    )
    resamples: Count = option(
        200,
        "The number of bootstrap resamples of the pulses, which give the 95 % intervals.",
        ge=20,
        le=10_000,
    )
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
