"""The options of a basis, and of the choice among its points."""

from typing import Any, Literal, Self

from pydantic import model_validator

from hpcfield.options.regions import REGION_RADIUS_MM, RegionTable
from hpcfield.options.settings import Count, Number, Settings, Triple, option, seed_option

DEFAULT_RANK = 256
_RANK_WITH_TOLERANCE = 384
_WIDEST_MM = 500


class BasisOptions(Settings):
    """Which kind of basis is computed, and how large it is."""

    always_keyed = frozenset({"method", "rank", "tolerance", "training", "dipoles", "seed"})
    method: Literal["modes", "msp"] = option(
        "modes",
        "The kind of basis: modes is trained on the fields of random sources, and msp (the "
        "magnetic stimulation profile) starts from dipoles all over the scalp.",
    )
    rank: Count = option(
        DEFAULT_RANK,
        "The number of modes. With a tolerance, it is the largest number that is kept, and its "
        f"default is {_RANK_WITH_TOLERANCE}.",
        ge=1,
        le=2048,
    )
    tolerance: Number | None = option(
        None,
        "The mean relative error that the basis may have, as in 0.01 for 1 %. The fewest modes "
        "that reach it are kept.",
        ge=1e-4,
        lt=0.5,
    )
    training: Literal["coils", "noise"] = option(
        "coils",
        "What the method modes is trained on: coils are random coils, and noise is white noise, "
        "which needs many more modes for the same error.",
    )
    dipoles: Count = option(
        3000,
        "The number of dipoles that the method msp starts from. It must be a multiple of 3.",
        ge=30,
        le=9000,
        multiple_of=3,
    )
    seed: Count = seed_option()

    @model_validator(mode="before")
    @classmethod
    def _leave_room_for_tolerance(cls, values: Any) -> Any:
        if isinstance(values, dict) and values.get("tolerance") is not None:
            return {"rank": _RANK_WITH_TOLERANCE, **values}
        return values

    @model_validator(mode="after")
    def _options_suit_method(self) -> Self:
        defaults = BasisOptions.defaults()
        if self.method == "msp" and self.training != defaults.training:
            raise ValueError("training belongs to the method modes. Choose that, or remove it.")
        if self.method == "modes" and self.dipoles != defaults.dipoles:
            raise ValueError("dipoles belongs to the method msp. Choose that, or remove it.")
        return self


class PointSelection(Settings):
    """A sphere in the head's frame that selects among a basis's points."""

    always_keyed = frozenset({"centre_mm", "radius_mm"})
    centre_mm: Triple | None = option(
        None, "The centre in mm of a sphere. Only the points within the sphere are kept."
    )
    radius_mm: Number = option(
        REGION_RADIUS_MM, "The radius in mm of the sphere round the centre.", gt=0, le=_WIDEST_MM
    )


class PointRegion(RegionTable):
    """A region that selects among a basis's points. Without a centre or a mask, all are kept."""

    radius_mm: Number = option(
        REGION_RADIUS_MM, "The radius in mm of the sphere round the centre.", gt=0, le=_WIDEST_MM
    )

    @property
    def is_plain(self) -> bool:
        """Whether this is all points, or only a sphere in the head's frame."""
        in_head = self.space in (None, "subject") and self.on == "volume"
        has_parts = self.parts() or self.largest_cluster
        return in_head and not (self.masks or self.labels or self.sphere or self.snap or has_parts)

    def _check_shape(self) -> None:
        if not self.is_plain:
            super()._check_shape()
