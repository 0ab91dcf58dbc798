"""Electrodes and the currents through them, as users give them, and the options of their images."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcfield.errors import suggest
from hpcfield.options.settings import Number, Settings, Triple, option

Length = Annotated[Number, Field(ge=1, le=200)]

_IMBALANCE = 1e-3  # of the summed currents, which is taken for rounding


class ImageOptions(Settings):
    """The grid on which J and Bz are imaged."""

    always_keyed = frozenset({"voxel_mm"})
    voxel_mm: Number | None = option(
        None, "Also image J and Bz, on voxels of this size.", ge=0.3, le=20
    )


class BiotSavartOptions(Settings):
    """How the magnetic field of an image of currents is computed."""

    kernel: Literal["free", "periodic"] = option(
        "free", "The kernel: that of free space, or the periodic one."
    )


class Electrode(Settings):
    """A round or rectangular pad on the scalp."""

    always_keyed = frozenset(
        {"name", "site", "position_mm", "diameter_mm", "size_mm", "angle_deg", "lead"}
    )
    name: str
    site: str | None = None  # of the cap, or of the 10-10 system
    position_mm: Triple | None = None
    diameter_mm: Length | None = None
    size_mm: tuple[Length, Length] | None = None  # width, and length from front to back
    angle_deg: Number = 0.0
    lead: str | None = None  # a table of points, from the stimulator to the pad

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if (self.site is None) == (self.position_mm is None):
            raise ValueError(f"'{self.name}' needs either a site or a position_mm. Give one.")
        if (self.diameter_mm is None) == (self.size_mm is None):
            raise ValueError(f"'{self.name}' needs either a diameter_mm or a size_mm. Give one.")
        return self


class Montage(Settings):
    """The current into the head through each electrode."""

    name: str
    currents_ma: dict[str, Annotated[Number, Field(ge=-5000, le=5000)]]


class Montages(Settings):
    """Electrodes that are all on the head at once, and the montages that use them."""

    electrodes: Annotated[tuple[Electrode, ...], Field(min_length=2, max_length=512)]
    montages: Annotated[tuple[Montage, ...], Field(min_length=1, max_length=4096)]

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        electrodes = [electrode.name for electrode in self.electrodes]
        _refuse_repeats(electrodes)
        _refuse_repeats([montage.name.casefold() for montage in self.montages])
        for montage in self.montages:
            _check_montage(montage, electrodes)
        return self


def _refuse_repeats(names: list[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"the name '{name}' stands twice. Rename one of them.")


def _check_montage(montage: Montage, electrodes: list[str]) -> None:
    from hpcfield.formats.participants import unsafe_name

    if problem := unsafe_name(montage.name):
        raise ValueError(f"the montage {problem}")
    for name in montage.currents_ma:
        if name not in electrodes:
            raise ValueError(
                f"'{montage.name}': there is no electrode '{name}'. {suggest(name, electrodes)}"
            )
    net = sum(montage.currents_ma.values())
    total = sum(map(abs, montage.currents_ma.values()))
    if total == 0 or abs(net) > _IMBALANCE * total:
        raise ValueError(
            f"the currents of '{montage.name}' sum to {net:g} mA. Give currents that sum to zero: "
            "what enters the head must leave it."
        )
