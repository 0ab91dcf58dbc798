"""The options of a cell's place in the cortex."""

from typing import Self

from pydantic import model_validator

from hpcfield.options.settings import Number, Settings, Triple, option

DEFAULT_ACCURACY = 0.02  # of the field along a cell, which a mesh of the usual size misses by far


class CellOptions(Settings):
    """How a cell lies at its site."""

    depth_mm: Number | None = option(
        None,
        "The depth in mm of the soma below the pial surface. By default the soma lies halfway "
        "through the cortex.",
        ge=0,
        le=10,
    )
    axis: Triple = option(
        (0.0, 1.0, 0.0), "The direction in the cell's file that is turned towards the pial surface."
    )
    turn_deg: Number = option(
        0.0,
        "The angle in degrees by which the cell is turned about its axis, counter-clockwise as "
        "seen from outside.",
    )

    @model_validator(mode="after")
    def _has_an_axis(self) -> Self:
        if not any(self.axis):
            raise ValueError("the axis is zero. Give the direction of the apical dendrite.")
        return self
