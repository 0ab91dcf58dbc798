"""The best placement for a group, what it costs each subject, and how sure that is."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from hpcfield.analysis.dose import OVER_OUTPUT, Dose, exceeds_output
from hpcfield.arrays import MM, Bools, Floats, Ints
from hpcfield.conventions import GroupRule
from hpcfield.errors import ComputeError
from hpcfield.targeting.group import Choice, choose
from hpcfield.targeting.optimum import SearchResult

Interval = list[float] | None  # None for a group of one

_LEVELS = (0.025, 0.975)
_ALIKE = 2e-3  # the relative difference below which a coil turned by 180° does as well
_NO_DOSE = "the common pose gives no field of the wanted sign"
_MOST_NAMED = 6


@dataclass(frozen=True)
class Rule:
    """How the subjects' values are combined, and how the bootstrap is drawn."""

    objective: GroupRule
    quantile: float
    relative: bool
    resamples: int
    seed: int


@dataclass(frozen=True, eq=False)
class GroupMaps:
    """All subjects' maps of one target on the shared chart."""

    names: Sequence[str]
    blocks: Sequence[slice]  # of positions, in order, each small enough for the memory
    values_at: Callable[[slice], Floats]  # (subject, position, angle), the objective at 1 A/µs
    fields_at: Callable[[int, int], Floats]  # each subject's at one pose, without penalty or errors
    allowed_at: Callable[[slice], Bools]  # (subject, position, angle)
    coordinates: Floats  # (position, 2), nasion_inion and left_right
    offsets: Floats  # (position, 2), m
    angles: Floats  # from the midline
    averaged: bool  # whether the values are means over errors of placement


@dataclass(frozen=True)
class Member:
    """What the common pose means for one subject."""

    value: float
    own_optimum: float
    loss: float
    left_out_loss: float | None
    didt_a_per_us: float | None
    percent_of_output: float | None = None


@dataclass(frozen=True)
class Intervals:
    """The bootstrap's 95 % intervals."""

    nasion_inion: Interval
    left_right: Interval
    midline_deg: Interval
    mean_loss: Interval
    new_subject_loss: Interval


@dataclass(frozen=True)
class CommonPlacement:
    """The best pose for a group, for one target."""

    nasion_inion: float
    left_right: float
    midline_deg: float
    offset_mm: list[float]
    score: float
    mean_loss: float
    worst_loss: float
    new_subject_loss: float | None
    intervals_95: Intervals
    participants: dict[str, Member]
    wanted_v_per_m: float

    def dosed_as(self, searches: Sequence[SearchResult]) -> "CommonPlacement":
        """Return this placement for the wanted field and the stimulators of the own searches."""
        wanted = searches[0].dose.wanted_v_per_m
        members = {}
        for (name, member), search in zip(self.participants.items(), searches, strict=True):
            stated = Dose(self.wanted_v_per_m, member.didt_a_per_us, None)
            didt = stated.for_field(wanted).didt_a_per_us
            percent = search.dose.percent_at(didt)
            members[name] = replace(member, didt_a_per_us=didt, percent_of_output=percent)
        return replace(self, participants=members, wanted_v_per_m=wanted)

    def dose_warnings(self, target: str) -> Iterator[str]:
        """Name the subjects who have no dose, and those whose dose is beyond the stimulator."""
        members = self.participants.items()
        undosed = [name for name, member in members if member.didt_a_per_us is None]
        if undosed:
            yield (
                f"for {target}, {_NO_DOSE} in {_listed(undosed)}. They have no dose, and no row "
                f"in {target}.csv."
            )
        excessive = [name for name, member in members if exceeds_output(member.percent_of_output)]
        if excessive:
            yield (
                f"for {target}, {self.wanted_v_per_m:g} V/m at the common pose {OVER_OUTPUT} in "
                f"{_listed(excessive)}."
            )


@dataclass(frozen=True)
class GroupResult:
    """The common placement for each target."""

    targets: dict[str, CommonPlacement]
    warnings: tuple[str, ...]

    @property
    def headline(self) -> str:
        """The result in a few words."""
        losses = (
            f"{name}: mean loss {found.mean_loss:.1%}" for name, found in self.targets.items()
        )
        return "; ".join(losses)

    def dosed_as(self, searches: Mapping[str, Sequence[SearchResult]]) -> "GroupResult":
        """Return this result with the doses for the own searches' field, and their warnings."""
        targets = {name: found.dosed_as(searches[name]) for name, found in self.targets.items()}
        warnings = [
            text for text in self.warnings if OVER_OUTPUT not in text and _NO_DOSE not in text
        ]
        for name, found in targets.items():
            warnings += found.dose_warnings(name)
        return GroupResult(targets, tuple(warnings))


def choose_placement(
    maps: GroupMaps, searches: Sequence[SearchResult], rule: Rule
) -> tuple[CommonPlacement, Floats]:
    """Choose the common pose. Also return the group's objective, (position, angle).

    `searches` holds each subject's own result for the same target.
    """
    own_optima = _own_optima(maps)
    if not maps.averaged:
        own_optima = np.maximum(own_optima, [search.best.value for search in searches])
    choices = (_choose_in(block, maps, own_optima, rule) for block in maps.blocks)
    choice = reduce(Choice.followed_by, choices)
    placement = _describe(choice, maps, own_optima, searches[0])
    return placement.dosed_as(searches), choice.scores.reshape(-1, len(maps.angles))


def _own_optima(maps: GroupMaps) -> Floats:
    """Return each subject's best value on the chart. Some pose must be allowed for them all."""
    optima = []
    has_common_pose = False
    for block in maps.blocks:
        allowed = maps.allowed_at(block)
        has_common_pose |= bool(allowed.all(axis=0).any())
        optima.append(np.where(allowed, maps.values_at(block), -np.inf).max(axis=(1, 2)))
    if not has_common_pose:
        raise ComputeError(
            "no pose is allowed on every head. Use the clearance 'lift', or a larger distance."
        )
    return np.max(optima, axis=0)


def _choose_in(block: slice, maps: GroupMaps, own_optima: Floats, rule: Rule) -> Choice:
    values = maps.values_at(block)
    allowed = maps.allowed_at(block)
    candidates = allowed.all(axis=0) & ~_needlessly_forwards(values, allowed, maps.angles)
    table = values.reshape(len(values), -1)
    if rule.relative:
        table = table / np.abs(own_optima[:, None])
    return choose(
        table, candidates.ravel(), rule.objective, rule.quantile, rule.resamples, rule.seed
    )


def _needlessly_forwards(values: Floats, allowed: Bools, angles: Floats) -> Bools:
    """Mark the poses, (position, angle), that have the handle forwards and gain nothing by that."""
    mean = np.where(allowed, values, -np.inf).mean(axis=0)
    turned_round = np.roll(mean, len(angles) // 2, axis=1)
    as_good = turned_round >= mean * (1 - _ALIKE * np.sign(mean))
    return (np.abs(angles) > np.pi / 2) & as_good


def _values_of(poses: Ints, maps: GroupMaps) -> Floats:
    """Return every subject's values, (subject, pose), at some poses."""
    positions, angles = np.divmod(poses, len(maps.angles))
    values = np.empty((len(maps.names), len(poses)), np.float32)
    for block in maps.blocks:
        inside = (positions >= block.start) & (positions < block.stop)
        if inside.any():
            rows = positions[inside] - block.start
            values[:, inside] = maps.values_at(block)[:, rows, angles[inside]]
    return values


def _describe(
    choice: Choice, maps: GroupMaps, own_optima: Floats, search: SearchResult
) -> CommonPlacement:
    count = len(own_optima)
    values = _values_of(choice.poses, maps)
    losses = (own_optima[:, None] - values) / np.abs(own_optima[:, None])
    common_losses = losses[:, 0]
    left_out_losses = np.diagonal(losses[:, 1 : count + 1])
    resampled_losses = losses[:, count + 1 :]
    position, angle = divmod(choice.best, len(maps.angles))
    wanted = search.dose.wanted_v_per_m
    fields = maps.fields_at(position, angle)
    members = {
        name: Member(
            value=float(values[row, 0]),
            own_optimum=float(own_optima[row]),
            loss=float(common_losses[row]),
            left_out_loss=float(left_out_losses[row]) if count > 1 else None,
            didt_a_per_us=Dose.of(wanted, float(fields[row]), None).didt_a_per_us,
        )
        for row, name in enumerate(maps.names)
    }

    def interval(samples: Floats) -> Interval:
        return np.quantile(samples, _LEVELS).tolist() if count > 1 else None

    # Unless the objective has a sign, a coil that is turned by 180° counts as the same.
    period = 360 if search.objective in ("direction", "normal") else 180
    angles_deg = np.degrees(maps.angles)
    positions, angles = np.divmod(choice.resampled, len(angles_deg))
    turns = (angles_deg[angles] - angles_deg[angle] + period / 2) % period - period / 2
    intervals = Intervals(
        nasion_inion=interval(maps.coordinates[positions, 0]),
        left_right=interval(maps.coordinates[positions, 1]),
        midline_deg=interval(angles_deg[angle] + turns),
        mean_loss=interval((choice.counts * resampled_losses.T).sum(axis=1) / count),
        new_subject_loss=interval(choice.counts @ left_out_losses / count),
    )
    return CommonPlacement(
        nasion_inion=float(maps.coordinates[position, 0]),
        left_right=float(maps.coordinates[position, 1]),
        midline_deg=float(angles_deg[angle]),
        offset_mm=(maps.offsets[position] / MM).round(9).tolist(),
        score=float(choice.scores[choice.best]),
        mean_loss=float(common_losses.mean()),
        worst_loss=float(common_losses.max()),
        new_subject_loss=float(left_out_losses.mean()) if count > 1 else None,
        intervals_95=intervals,
        participants=members,
        wanted_v_per_m=wanted,
    )


def _listed(names: list[str]) -> str:
    listed = ", ".join(names[:_MOST_NAMED])
    return listed if len(names) <= _MOST_NAMED else f"{listed} and {len(names) - _MOST_NAMED} more"
