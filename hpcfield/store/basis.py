"""The arrays of a basis store."""

from collections.abc import Iterator

import numpy as np

from hpcfield.arrays import MM, Floats, Ints, blocks
from hpcfield.bases.modes import ERROR_PER_STEP
from hpcfield.bases.validity import ValidRegion
from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.solvers.contract import Currents
from hpcfield.store.layout import Variable
from hpcfield.store.store import Store

POINT_CHUNK = 4096
_MODE_CHUNK = 8
_PANEL = 4 * POINT_CHUNK


def mode_variables(
    rank: int, n_points: int, per_file: int, n_skeleton: int, *, rounded: bool = False
) -> dict[str, Variable]:
    """Describe the modes, in files of `per_file` points, and the currents that weight them."""
    return {
        "modes": Variable(
            {"mode": rank, "point": n_points, "xyz": 3},
            "fields whose weighted sum is E",
            file={"point": per_file},
            chunk={"mode": _MODE_CHUNK, "point": POINT_CHUNK},
            rounded=rounded,
        ),
        "currents": Variable(
            {"skeleton": n_skeleton, "xyz": 3, "mode": rank},
            "a mode's weight is the sum of currents times dA/dt in V/m at skeleton_mm",
        ),
    }


def region_attribute(region: ValidRegion) -> dict[str, float]:
    """Return the poses for which a basis is valid, as its attribute `valid_region` holds them."""
    return {
        "lowest_z_mm": region.lowest / MM,
        "least_gap_mm": region.least_gap / MM,
        "greatest_gap_mm": region.greatest_gap / MM,
        "greatest_tilt_deg": float(np.degrees(region.greatest_tilt)),
    }


def read_region(store: Store) -> ValidRegion:
    """Read the limits of the poses for which a basis is valid."""
    given = store.attributes["valid_region"]
    return ValidRegion(
        given["lowest_z_mm"] * MM,
        given["least_gap_mm"] * MM,
        given["greatest_gap_mm"] * MM,
        np.radians(given["greatest_tilt_deg"]),
    )


def read_currents(store: Store) -> Currents:
    """Read the currents of a basis or of a search, with their positions in m."""
    return Currents(store.read("skeleton_mm") * MM, store.read("currents"))


def read_rounding(store: Store) -> Floats:
    """Return the error of each mode's values by rounding, in the mean square."""
    if not store.has("rounding_step"):
        return np.zeros(store.shape("modes")[0])
    return ERROR_PER_STEP * store.read("rounding_step")


def read_mode_panels(store: Store) -> Iterator[tuple[slice, Floats]]:
    """Yield the rows of the points in turn, with the modes there; zero outside the head."""
    for rows in blocks(store.shape("modes")[1], _PANEL):
        yield rows, _read_panel(store, rows)


def read_mixture(store: Store, weights: Floats) -> Floats:
    """Return the field, (point, 3), of one weight for each mode; zero outside the head."""
    field = np.empty(store.shape("modes")[1:], np.float32)

    def mix(start: int, stop: int) -> None:
        field[start:stop] = np.tensordot(weights, _read_panel(store, slice(start, stop)), 1)

    with single_threaded_blas():
        in_parallel(mix, len(field), POINT_CHUNK)
    return field


def _read_panel(store: Store, rows: slice) -> Floats:
    modes = store.read("modes", slice(None), rows)
    modes[:, np.isnan(modes[0, :, 0])] = 0
    return modes


def read_modes(store: Store, rows: Ints) -> Floats:
    """Read the modes, (mode, len(rows), 3), at some points, from the chunks that hold them."""
    rank, n_points, _ = store.shape("modes")
    modes = np.empty((rank, len(rows), 3), np.float32)

    def read_chunk(start: int, stop: int) -> None:
        wanted = np.flatnonzero((rows >= start) & (rows < stop))
        if len(wanted):
            values = store.read("modes", slice(None), slice(start, stop))
            modes[:, wanted] = values.take(rows[wanted] - start, axis=1)

    in_parallel(read_chunk, n_points, POINT_CHUNK)
    return modes
