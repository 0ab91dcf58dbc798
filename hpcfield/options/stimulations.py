"""Stimulations: where the coil lies, how strongly it is driven, and what is mapped."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpcfield.options.settings import Count, Number, Settings, Triple, as_list, option, seed_option

MapSpace = Literal["fsaverage5", "mni"]
MatrixRow = tuple[Number, Number, Number, Number]

_MOST_DIDT = 10_000  # A/µs; stimulators reach about 200
_LEAST_PERCENT = 2  # A smaller setting is a share of one.


def _not_a_share(percent: Any) -> Any:
    try:
        is_share = not isinstance(percent, bool) and 0 < float(percent) < _LEAST_PERCENT
    except (TypeError, ValueError):
        return percent
    if is_share:
        raise ValueError(f"{percent} seems to be a share of one. Give per cent, as in 55.")
    return percent


Percent = Annotated[Number, BeforeValidator(_not_a_share)]


class Site(Settings):
    """Where a coil is put, as far as that names no file, no region and no other stimulation."""

    electrode: str | None = option(
        None,
        "The electrode over which the coil lies. It is one of the cap, or else of the 10-10 "
        "system.",
    )
    nasion_inion: Number | None = option(
        None,
        "The coil's site as a share of the way from the nasion to the inion. Give left_right too.",
        ge=-0.2,
        le=1.2,
    )
    left_right: Number | None = option(
        None,
        "The coil's site as a share of the way from the left ear to the right ear. Give "
        "nasion_inion too.",
        ge=0,
        le=1,
    )
    position_mm: Triple | None = option(
        None,
        "A point in mm, on the scalp or in the cortex. The coil lies over the scalp that is "
        "nearest to it.",
    )
    matrix_mm: tuple[MatrixRow, ...] | None = option(
        None,
        "The coil's pose as a matrix in mm, with three or four rows.",
        min_length=3,
        max_length=4,
    )
    space: Literal["subject", "mni"] = option(
        "subject", "The space of position_mm or matrix_mm: subject or mni."
    )
    rule: Literal["beam-f3", "5cm"] | None = option(
        None,
        "A rule that places the coil: beam-f3 is the F3 of Beam et al. (2009), and 5cm goes "
        "forwards from the hot spot.",
    )
    forwards_mm: Number = option(
        50.0, "How far in mm the rule 5cm goes forwards along the scalp.", gt=0, le=100
    )
    midline_deg: Number | None = option(
        None,
        "The handle's angle in degrees from the midline. By default the handle points backwards "
        "and 45° outwards.",
        ge=-360,
        le=360,
    )
    distance_mm: Number | None = option(
        None,
        "The distance in mm from the hair to the coil's origin. By default it is that of [search].",
        ge=0,
        le=50,
    )
    hair_mm: Number | None = option(
        None, "The thickness in mm of the hair. By default it is that of [search].", ge=0, le=30
    )


class DoseRule(Settings):
    """A dose that follows from the motor threshold, from another stimulation or from a field."""

    motor_threshold_percent: Percent | None = option(
        None,
        "The motor threshold, in per cent of the stimulator's output. Give one of this, `like` "
        "and wanted_v_per_m.",
        gt=0,
        le=1000,
    )
    like: str | None = option(
        None,
        "The name of an earlier stimulation from whose dose this one follows, such as that at the "
        "motor threshold.",
    )
    wanted_v_per_m: Number | None = option(
        None, "The mean field in V/m that the region `here` is to get.", gt=0
    )
    here: str | None = option(
        None, "The region in which this stimulation gives the wanted field, for a dose by field."
    )
    there: str | None = option(
        None,
        "The region in which the stimulation `like` is measured. The region `here` gets the same "
        "mean field.",
    )
    percent_per_mm: Number | None = option(
        None,
        "The per cent of output that is added for each mm by which the cortex lies deeper under "
        "this coil than under that of `like` (Stokes et al. 2005).",
        ge=0,
        le=10,
    )
    share: Number = option(
        1.0,
        "The factor by which the dose is multiplied, as in 1.2 for 120 % of the motor threshold.",
        gt=0,
        le=10,
    )

    @model_validator(mode="after")
    def _is_one_rule(self) -> Self:
        sources = (self.motor_threshold_percent, self.like, self.wanted_v_per_m)
        if sum(source is not None for source in sources) != 1:
            raise ValueError("give one of motor_threshold_percent, like and wanted_v_per_m.")
        if self.wanted_v_per_m and not self.here:
            raise ValueError("wanted_v_per_m needs its region. Name that as `here`.")
        if self.motor_threshold_percent and self.here:
            raise ValueError(
                "a dose by field needs the pose at which the threshold was measured. Make that a "
                "stimulation with percent_of_output, and name it as `like`."
            )
        if self.like and bool(self.here) != bool(self.there):
            raise ValueError("a dose by field needs both regions. Give `there` and `here`.")
        if not self.like and (self.there or self.percent_per_mm is not None):
            raise ValueError(
                "`there` and percent_per_mm refer to a stimulation. Name it as `like`."
            )
        if self.here and self.percent_per_mm is not None:
            raise ValueError(
                "a dose is either by field or by distance. Remove the regions, or percent_per_mm."
            )
        return self


class Stimulator(Settings):
    """What a coil's file may leave unsaid about its stimulator."""

    max_didt_a_per_us: Number | None = option(
        None,
        "The dI/dt in A/µs at the stimulator's full output. By default it is that in the coil's "
        "file.",
        gt=0,
        le=_MOST_DIDT,
    )


class Intensity(Stimulator):
    """How strongly a coil is driven, in either of two units."""

    didt_a_per_us: Number | None = option(
        None,
        "The intensity as the rate of change of the coil's current (dI/dt), in A/µs.",
        gt=0,
        le=_MOST_DIDT,
    )
    percent_of_output: Percent | None = option(
        None, "The intensity in per cent of the stimulator's full output.", gt=0, le=1000
    )


class NamedDose(Intensity):
    """A stimulation's name and its dose. No solve depends on either."""

    name: str = Field(
        description="The name of the stimulation in the tables, in the report and in the names of "
        "files."
    )
    dose: DoseRule | None = option(
        None, "A rule that gives the intensity, in place of didt_a_per_us or percent_of_output."
    )

    @property
    def is_dosed(self) -> bool:
        """Whether a dose is given, which then takes the place of a recording's intensities."""
        return bool(self.didt_a_per_us or self.percent_of_output or self.dose)

    @model_validator(mode="after")
    def _has_one_dose(self) -> Self:
        doses = (self.didt_a_per_us, self.percent_of_output, self.dose)
        if sum(dose is not None for dose in doses) > 1:
            raise ValueError(
                f"'{self.name}' has two doses. Give one of didt_a_per_us, percent_of_output and "
                "dose."
            )
        return self


class ThresholdOptions(Settings):
    """The field from which tissue counts as stimulated."""

    threshold_v_per_m: Number = option(
        100.0, "The field in V/m at and above which tissue counts as stimulated.", gt=0
    )


class Statement(ThresholdOptions):
    """All that turns one subject's fields at 1 A/µs into the rows of the table."""

    doses: tuple[NamedDose, ...]
    regions: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        """The stimulations' names."""
        return [dose.name for dose in self.doses]


class MapOptions(Settings):
    """The spaces in which fields are mapped, and the size of the permutation test."""

    spaces: Annotated[tuple[MapSpace, ...], BeforeValidator(as_list)] = option(
        ("fsaverage5", "mni"),
        "The spaces to which the fields are carried: fsaverage5, mni or both.",
        min_length=1,
    )
    permutations: Count = option(
        1000, "The number of permutations in the statistical test.", ge=100, le=100_000
    )
    seed: Count = seed_option()


class Traits(Settings):
    """What a participant's maps are tested against."""

    outcome: Number | None = option(
        None,
        "The participant's outcome, to which the field is related. Name its column in braces, as "
        'in "{improvement}".',
    )
    group: str | None = option(
        None,
        "The participant's group, if two groups are compared. Name its column in braces, as in "
        '"{arm}".',
    )
    covariates: Annotated[tuple[str | Number, ...], BeforeValidator(as_list)] = option(
        (),
        "The numbers or categories for which the test is adjusted. Name their columns in braces, "
        'as in ["{age}", "{sex}"].',
    )

    @model_validator(mode="after")
    def _has_one_question(self) -> Self:
        if self.outcome is not None and self.group is not None:
            raise ValueError("give either outcome or group. The other may be among the covariates.")
        if self.covariates and self.outcome is None and self.group is None:
            raise ValueError("covariates adjust a test. Give its outcome or its group.")
        return self
