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
        None,
        "The size in mm of the voxels on which the current density J and the magnetic field Bz "
        "are given. By default no image is made.",
        ge=0.3,
        le=20,
    )


class BiotSavartOptions(Settings):
    """How the magnetic field of an image of currents is computed."""

    kernel: Literal["free", "periodic"] = option(
        "free",
        "The Green's function: free gives the field in free space, and periodic follows Yazdanian "
        "et al. (2020).",
    )


class Electrode(Settings):
    """A round or rectangular pad on the scalp."""

    always_keyed = frozenset(
        {"name", "site", "position_mm", "diameter_mm", "size_mm", "angle_deg", "lead"}
    )
    name: str = Field(description="The name by which the montages refer to this electrode.")
    site: str | None = option(
        None,
        "The name of a site of the cap or of the 10-10 system, at which the pad lies. Give either "
        "this or position_mm.",
    )
    position_mm: Triple | None = option(
        None, "A point in mm. The pad lies on the scalp that is nearest to it."
    )
    diameter_mm: Length | None = option(
        None, "The diameter in mm of a round pad. Give either this or size_mm."
    )
    size_mm: tuple[Length, Length] | None = option(
        None, "The width of a rectangular pad, and its length from front to back, in mm."
    )
    angle_deg: Number = option(
        0.0,
        "The angle in degrees by which a rectangular pad is turned, counter-clockwise as seen "
        "from outside.",
    )
    lead: str | None = option(
        None,
        "A table of x_mm, y_mm and z_mm that gives the path of the wire from the stimulator to "
        "the pad. The wire's magnetic field is added to Bz.",
    )

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if (self.site is None) == (self.position_mm is None):
            raise ValueError(f"'{self.name}' needs either a site or a position_mm. Give one.")
        if (self.diameter_mm is None) == (self.size_mm is None):
            raise ValueError(f"'{self.name}' needs either a diameter_mm or a size_mm. Give one.")
        return self


class Montage(Settings):
    """The current into the head through each electrode."""

    name: str = Field(description="The name of the montage, which also names its files.")
    currents_ma: dict[str, Annotated[Number, Field(ge=-5000, le=5000)]] = Field(
        description="The current in mA that enters the head through each electrode, by the "
        "electrode's name. The currents must sum to zero."
    )


class Montages(Settings):
    """Electrodes that are all on the head at once, and the montages that use them."""

    electrodes: Annotated[tuple[Electrode, ...], Field(min_length=2, max_length=512)] = Field(
        description="The pads on the scalp. They are all on the head at once, so they must not "
        "overlap."
    )
    montages: Annotated[tuple[Montage, ...], Field(min_length=1, max_length=4096)] = Field(
        description="The sets of currents that are passed through the electrodes."
    )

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
