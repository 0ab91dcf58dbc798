"""The poses that a search tries, and those that it allows."""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy.chart import disc
from hpcfield.arrays import MM, Bools, Floats

ANGLE_ZERO = (
    "At angle 0 the handle points to the back of the head. Angles grow counter-clockwise as seen "
    "from outside; at -45 over the left motor cortex it points back and outwards."
)
_TOUCH = 0.1 * MM  # a lift below this is within the error of the distances
_ROUNDING_DEG = 1e-6


def circle(step: float) -> Floats:
    """Return an even number of equal steps round the circle from -π, none larger than `step`."""
    count = 2 * int(np.ceil(np.pi / step - 1e-9))
    return np.linspace(-np.pi, np.pi, count, endpoint=False)


@dataclass(frozen=True)
class SearchSpace:
    """A disc of positions on the scalp, with all handle angles at each. Units are m and radians."""

    radius: float
    step: float
    angle_step: float
    distance: float  # from the hair to the coil's origin
    hair: float
    normal_radius: float
    handle_deg: tuple[float, float]  # allowed from the first counter-clockwise to the second
    may_lift: bool  # whether a coil that touches the head backs off, or is not allowed
    tolerance: float  # of the auxiliary dipoles

    @property
    def offsets(self) -> Floats:
        """The positions, (n, 2), to the right and forwards from the site above the target."""
        return self.step * disc(self.radius, self.step)

    @property
    def angles(self) -> Floats:
        """The handle angles."""
        return circle(self.angle_step)

    def handle_permits(self, angles: Floats) -> Bools:
        """Tell which angles are within the limits of the handle."""
        first, last = self.handle_deg
        width = 360 if last - first >= 360 else (last - first) % 360
        return (np.degrees(angles) - first + _ROUNDING_DEG) % 360 <= width + 2 * _ROUNDING_DEG

    def allows(self, angles: Floats, lifts: Floats) -> Bools:
        """Tell which poses are within the limits of the handle and of the lift."""
        return self.handle_permits(angles) & (self.may_lift | (lifts <= _TOUCH))

    def holds(self, offsets: Floats) -> Bools:
        """Tell which offsets, (n, 2), lie within the disc."""
        return np.hypot(*offsets.T) <= self.radius * (1 + 1e-6)

    def is_on_edge(self, offset: Floats) -> bool:
        """Tell whether an offset lies within a step of the disc's rim."""
        return bool(self.radius and np.hypot(*offset) > self.radius - self.step)
