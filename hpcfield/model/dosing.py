"""Each pulse's dI/dt, from the doses that a study gives and the fields at 1 A/µs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcfield.analysis.delivered import MEAN, Placed, PulseTable
from hpcfield.analysis.dose import OVER_OUTPUT, exceeds_output
from hpcfield.arrays import Floats
from hpcfield.errors import InputError, errors_at
from hpcfield.model.recordings import IntensityUnit
from hpcfield.options.stimulations import DoseRule, NamedDose, Statement

_MOST_UNLOGGED = 0.2  # the share of a recording's pulses that may lack their intensity
_NO_LIMIT = (
    "per cent of output needs the stimulator's largest dI/dt, which the coil's file does not "
    "state. Give max_didt_a_per_us, beside the coil or under [coil]."
)


@dataclass(frozen=True, eq=False)
class PulseDoses:
    """The dI/dt in A/µs of a stimulation's tracked pulses, and the warnings about it."""

    didt: Floats
    max_didt: float | None
    is_own: bool = False  # whether they are those of the recording
    matched_v_per_m: float | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def percent(self) -> Floats | None:
        """The per cent of the stimulator's output, if its limit is known."""
        return 100 * self.didt / self.max_didt if self.max_didt else None

    @property
    def is_over_output(self) -> bool:
        """Whether any pulse is known to be beyond the stimulator."""
        return self.percent is not None and exceeds_output(round(float(self.percent.max()), 6))


def check_limits(doses: Sequence[NamedDose]) -> None:
    """Refuse a dose in per cent of an output that is not known."""
    by_name = {dose.name: dose for dose in doses}
    for dose in doses:
        rule = dose.dose
        in_percent = []
        if dose.percent_of_output or (rule and rule.motor_threshold_percent):
            in_percent = [dose]
        elif rule and rule.like and not rule.here:
            in_percent = [dose, by_name[rule.like]]
        for each in in_percent:
            if each.max_didt_a_per_us is None:
                raise InputError(f"stimulation '{each.name}': {_NO_LIMIT}")


def own_doses(dose: NamedDose, intensities: Floats, unit: IntensityUnit | None) -> PulseDoses:
    """Return the doses of pulses for which the study gives none: their own, or else 1 A/µs."""
    limit = dose.max_didt_a_per_us
    if unit is None:
        notes = []
        if len(intensities) > 1:
            notes.append(
                f"stimulation '{dose.name}': its files give no intensity, so its fields are for "
                "1 A/µs. Give percent_of_output or didt_a_per_us."
            )
        return PulseDoses(np.ones(len(intensities)), limit, notes=notes)
    with errors_at(f"stimulation '{dose.name}'"):
        if unit == "percent_of_output" and limit is None:
            raise InputError(f"its files give their intensity in per cent, and {_NO_LIMIT}")
        unlogged = int(np.isnan(intensities).sum())
        lack = f"{unlogged} of its {len(intensities)} pulses have no intensity in their files"
        if unlogged > _MOST_UNLOGGED * len(intensities):
            raise InputError(f"{lack}. Give percent_of_output or didt_a_per_us for them all.")
    didt = with_gaps_filled(intensities)
    if unit == "percent_of_output" and limit:
        didt = didt * limit / 100
    notes = [f"stimulation '{dose.name}': {lack}, and get the others' median."] if unlogged else []
    return PulseDoses(didt, limit, is_own=True, notes=notes)


def with_gaps_filled(intensities: Floats) -> Floats:
    """Give the pulses without an intensity the median of the others, or one if none has any."""
    known = np.isfinite(intensities)
    return np.where(known, intensities, np.median(intensities[known]) if known.any() else 1.0)


def find_doses(
    statement: Statement,
    table: PulseTable,
    units: Sequence[IntensityUnit | None],
    placed: Sequence[Placed],
) -> list[PulseDoses]:
    """Return the doses of all stimulations, each of which may rest on an earlier one's."""
    found: list[PulseDoses] = []
    for row, dose in enumerate(statement.doses):
        pulses = table.pulses_of(row)
        limit = dose.max_didt_a_per_us
        if dose.dose:
            doses = _by_rule(dose.dose, row, statement, table, placed, found)
        elif dose.didt_a_per_us:
            doses = PulseDoses(np.full(len(pulses), dose.didt_a_per_us), limit)
        elif dose.percent_of_output and limit:
            doses = PulseDoses(np.full(len(pulses), dose.percent_of_output / 100 * limit), limit)
        else:
            doses = own_doses(dose, table.intensities[pulses], units[row])
        if doses.is_over_output:
            doses.notes.append(
                f"stimulation '{dose.name}': its dose {OVER_OUTPUT}. The fields are for that "
                "dose, not for 100 %."
            )
        found.append(doses)
    return found


def dose_error(statement: Statement, row: int, errors: Floats) -> float:
    """Add up the errors, (stimulation, region), of the means that a dose rests on; NaN for none."""
    rule = statement.doses[row].dose
    if rule is None:
        return np.nan
    parts = [errors[row, statement.regions.index(rule.here)]] if rule.here else []
    if rule.like:
        like = statement.names.index(rule.like)
        if rule.there:
            parts.append(errors[like, statement.regions.index(rule.there)])
        if np.isfinite(inherited := dose_error(statement, like, errors)):
            parts.append(inherited)
    return float(np.sum(parts)) if parts else np.nan


def _by_rule(
    rule: DoseRule,
    row: int,
    statement: Statement,
    table: PulseTable,
    placed: Sequence[Placed],
    earlier: Sequence[PulseDoses],
) -> PulseDoses:
    name = statement.names[row]
    limit = statement.doses[row].max_didt_a_per_us
    pulses = table.pulses_of(row)
    like = statement.names.index(rule.like) if rule.like else None
    if rule.here:
        matched = None
        if like is not None and rule.there:
            there = table.values[table.pulses_of(like), statement.regions.index(rule.there), MEAN]
            matched = float(np.mean(earlier[like].didt * there))
        wanted = rule.share * (rule.wanted_v_per_m or matched or 0)
        here = table.values[pulses, statement.regions.index(rule.here), MEAN].mean(dtype=float)
        return PulseDoses(np.full(len(pulses), wanted / here), limit, matched_v_per_m=matched)

    notes = []
    percent = rule.motor_threshold_percent or 0.0
    if like is not None:
        threshold = earlier[like].percent
        assert threshold is not None, "check_limits has refused that"
        deeper_mm = placed[row].scalp_to_cortex_mm - placed[like].scalp_to_cortex_mm
        percent = float(threshold.mean()) + (rule.percent_per_mm or 0) * deeper_mm
        if placed[row].coil != placed[like].coil:
            notes.append(
                f"stimulation '{name}': it takes its per cent of output from another coil, whose "
                "field differs. Dose it by field, with `there` and `here`."
            )
    if not percent > 0:
        raise InputError(
            f"stimulation '{name}': its rule gives {percent:.0f} % of output. Check the dose of "
            f"'{rule.like}', and percent_per_mm."
        )
    assert limit, "check_limits has refused that"
    return PulseDoses(np.full(len(pulses), rule.share * percent / 100 * limit), limit, notes=notes)
