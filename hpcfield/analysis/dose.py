"""The stimulator setting that gives a wanted field."""

from dataclasses import dataclass

from hpcfield.arrays import A_PER_US

OVER_OUTPUT = "would take more than the stimulator gives"


@dataclass(frozen=True)
class Dose:
    """The dI/dt for a wanted field. It is None where the pose gives no such field at all."""

    wanted_v_per_m: float
    didt_a_per_us: float | None
    percent_of_output: float | None  # None too if the coil's file does not state its limit

    @classmethod
    def of(cls, wanted_v_per_m: float, field_v_per_m: float, max_didt: float | None) -> "Dose":
        """Find the dose from the field at 1 A/µs, and the stimulator's limit in A/s."""
        if not field_v_per_m > 0:
            return cls(wanted_v_per_m, None, None)
        didt = wanted_v_per_m / field_v_per_m
        percent = 100 * didt * A_PER_US / max_didt if max_didt else None
        return cls(wanted_v_per_m, didt, percent)

    def for_field(self, wanted_v_per_m: float) -> "Dose":
        """Return the dose for another wanted field at the same pose."""
        ratio = wanted_v_per_m / self.wanted_v_per_m
        didt = self.didt_a_per_us and ratio * self.didt_a_per_us
        percent = self.percent_of_output and ratio * self.percent_of_output
        return Dose(wanted_v_per_m, didt, percent)

    def percent_at(self, didt_a_per_us: float | None) -> float | None:
        """Return the per cent of the same stimulator's output that another dI/dt takes."""
        if not (didt_a_per_us and self.didt_a_per_us and self.percent_of_output):
            return None
        return self.percent_of_output * didt_a_per_us / self.didt_a_per_us


def exceeds_output(percent_of_output: float | None) -> bool:
    """Tell whether a dose is known to be beyond the stimulator."""
    return percent_of_output is not None and percent_of_output > 100
