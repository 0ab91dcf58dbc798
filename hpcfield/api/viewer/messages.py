"""What the page may ask for, and how the answers are packed."""

import json
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from hpcfield.options.settings import Count, Number, Settings

Coordinate = Annotated[Number, Field(ge=-1e5, le=1e5)]
Vector = tuple[Coordinate, Coordinate, Coordinate]
Row = tuple[Coordinate, Coordinate, Coordinate, Coordinate]
Matrix = tuple[Row, Row, Row, Row]


class Ray(Settings):
    """The line of sight through the user's pointer."""

    origin_mm: Vector
    direction: Vector

    @model_validator(mode="after")
    def _has_direction(self) -> Self:
        if not np.isclose(np.linalg.norm(self.direction), 1, atol=1e-3):
            raise ValueError("the direction must be a unit vector.")
        return self


class FrameRequest(Settings):
    """A pose: a whole matrix, or else a site or a ray with the handle's angle."""

    matrix_mm: Matrix | None = None
    site_mm: Vector | None = None
    ray: Ray | None = None
    angle_deg: Coordinate = 0
    picked_mm: Vector | None = None  # the centre of a further region

    @model_validator(mode="after")
    def _has_one_pose(self) -> Self:
        if [self.matrix_mm, self.site_mm, self.ray].count(None) != 2:
            raise ValueError("give exactly one of matrix_mm, site_mm and ray.")
        return self


class OptimumRequest(Settings):
    """A region, by its row in the page's table, and what to maximise there."""

    region: Count = Field(ge=0)
    objective: Literal["magnitude", "mean-magnitude", "normal"] = "magnitude"
    picked_mm: Vector | None = None


class SaveRequest(Settings):
    """A pose, and the format in which it is wanted."""

    matrix_mm: Matrix
    didt_a_per_us: Number = Field(gt=0, le=10_000)
    name: str = Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x1f]*$")
    ending: Literal[".csv", ".xml", ".txt", ".mrk"]


class TrackerRequest(Settings):
    """The number of the tracker's last report that the page has seen."""

    after: Count = -1


def packed(values: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]] | None = None) -> bytes:
    """Join values and arrays into one answer, which `unpack` in server.js takes apart.

    It holds the length of a JSON text in four bytes, that text, and then the arrays' bytes. The
    text lists each array's name, type and number of bytes under "arrays". All is little-endian.
    """
    arrays = arrays or {}
    listed = [(name, array.dtype.name, array.nbytes) for name, array in arrays.items()]
    text = json.dumps({**values, "arrays": listed}, allow_nan=False).encode()
    contents = [array.tobytes() for array in arrays.values()]
    return b"".join([len(text).to_bytes(4, "little"), text, *contents])
