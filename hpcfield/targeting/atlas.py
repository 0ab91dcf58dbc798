"""The best pose for every parcel of an atlas, from one pass over the whole scalp.

A parcel's mean field is linear in a basis's weights. So those are computed once for each pose, and
one product of matrices then scores all parcels.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy.coordinates import ScalpSystem, half_sphere, off_sphere, on_sphere
from hpcfield.anatomy.parcels import ParcelShares
from hpcfield.arrays import A_PER_US, Bools, Floats, Ints, blocks, unit
from hpcfield.bases.huygens import functional_values
from hpcfield.bases.validity import ValidRegion
from hpcfield.coils.coil import Coil
from hpcfield.coils.poses import lifted, turned
from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.solvers.contract import Currents
from hpcfield.targeting.candidates import Candidates
from hpcfield.targeting.group import ROUND_HEAD
from hpcfield.targeting.space import SearchSpace

ModePanels = Iterable[tuple[slice, Floats]]  # some rows of the points, and the modes there

_FORWARDS = 0.996  # of its value, by which a pose counts whose handle points forwards
_POSITIONS_AT_ONCE = 16


def scalp_grid(step: float) -> Floats:
    """Return even sites above nasion, ears and inion, as (nasion_inion, left_right).

    On a round head, each has as much room as a cell of a square grid with this step.
    """
    return off_sphere(half_sphere(round(2 * np.pi * (ROUND_HEAD / step) ** 2)))


def preference(angles: Floats) -> Floats:
    """Return factors by which the handle points backwards, unless forwards gains something."""
    return np.where(np.abs(angles) > np.pi / 2 + 1e-5, _FORWARDS, 1).astype(np.float32)


def parcel_means(panels: ModePanels, parcels: ParcelShares) -> Floats:
    """Return each mode's mean field in each parcel, (mode, parcel, 3)."""
    total: Floats = np.zeros(())
    for rows, modes in panels:
        labels, points, shares = _in_panel(parcels, rows)
        shape = (len(parcels.names), modes.shape[1])
        averaging = csr_array((shares, (labels, points)), shape)
        total = total + np.array([averaging @ mode for mode in modes])
    return total.astype(np.float32)


def mean_magnitudes(panels: ModePanels, parcels: ParcelShares, mode_weights: Floats) -> Floats:
    """Return ⟨‖E‖⟩ in each parcel, given the modes' weights, (parcel, mode), at its own pose."""
    total = np.zeros(len(parcels.names))
    for rows, modes in panels:
        labels, points, shares = _in_panel(parcels, rows)
        field = np.zeros((len(points), 3), np.float32)
        for weights, mode in zip(mode_weights.T, modes, strict=True):
            field += weights[labels, None] * mode[points]
        total += np.bincount(labels, shares * np.linalg.norm(field, axis=1), len(total))
    return total


def _in_panel(parcels: ParcelShares, rows: slice) -> tuple[Ints, Ints, Floats]:
    """Return the parcels, the rows within a panel, and the shares of the panel's points."""
    inside = (rows.start <= parcels.points) & (parcels.points < rows.stop)
    return parcels.parcels[inside], parcels.points[inside] - rows.start, parcels.shares[inside]


@dataclass(frozen=True, eq=False)
class _WholeScalp:
    """A chart whose offsets are the scalp coordinates themselves."""

    system: ScalpSystem
    radius: float = np.inf

    def sites(self, coordinates: Floats) -> Floats:
        return self.system.sites(coordinates)


class AtlasSearch:
    """Gives ‖⟨E⟩‖ at 1 A/µs in all parcels of one head, for poses in scalp coordinates."""

    def __init__(
        self,
        system: ScalpSystem,
        coil: Coil,
        space: SearchSpace,
        valid_region: ValidRegion,
        currents: Currents,
        means: Floats,
    ) -> None:
        """Take a basis's currents, and its modes' means as `parcel_means` gives them."""
        self.system = system
        self.space = space
        self.coil = coil.without_grids()
        self._valid_region = valid_region
        self._currents = currents
        self._means = means
        self._candidates = Candidates(
            system.scalp,
            _WholeScalp(system),
            self.coil,
            space.distance,
            space.hair,
            space.normal_radius,
        )

    def poses(self, coordinates: Floats, angles: Floats) -> tuple[Floats, Floats]:
        """Return a pose and its lift for each site and its angle from the midline."""
        return self._candidates.poses(self._frames(coordinates), angles)

    def mode_weights(self, poses: Floats) -> Floats:
        """Return the weights of the basis's modes, (pose, mode)."""
        return functional_values(self._currents, self.coil, poses, np.full(len(poses), A_PER_US))

    def values(self, coordinates: Floats) -> Floats:
        """Return the values, (site, angle, parcel); NaN where the pose is not allowed."""
        angles = self.space.angles
        frames = self._frames(coordinates)
        lifts = self._candidates.lifts(frames, angles[None])
        allowed = self.space.allows(angles, lifts) & self._is_valid(frames, lifts)
        means = np.ascontiguousarray(self._means.transpose(0, 2, 1)).reshape(len(self._means), -1)
        values = np.full((*lifts.shape, self._means.shape[1]), np.nan, np.float32)

        def score(start: int, stop: int) -> None:
            sites, turns = np.nonzero(allowed[start:stop])
            sites += start
            poses = lifted(turned(frames[sites], angles[turns]), lifts[sites, turns])
            fields = (self.mode_weights(poses) @ means).reshape(len(poses), 3, values.shape[2])
            values[sites, turns] = np.sqrt(np.einsum("nxp,nxp->np", fields, fields))

        self.mode_weights(frames[:1])  # The coil's table is built before the threads need it.
        with single_threaded_blas():
            in_parallel(score, len(frames), _POSITIONS_AT_ONCE)
        return values

    def best_by_site(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """Return the best value and its angle, both (site, parcel); NaN if none is allowed."""
        angles = self.space.angles
        values = self.values(coordinates)
        best = np.empty((len(values), values.shape[2]), np.intp)
        for rows in blocks(len(values), 8 * _POSITIONS_AT_ONCE):
            best[rows] = np.fmax(values[rows] * preference(angles)[:, None], -1).argmax(axis=1)
        found = np.take_along_axis(values, best[:, None], axis=1)[:, 0]
        return found, np.where(np.isnan(found), np.nan, angles[best])

    def improved(self, coordinates: Floats, angles: Floats) -> tuple[Floats, Floats, Floats]:
        """Try half steps round each parcel's pose on the grid, which must be allowed.

        Return the best coordinates, (parcel, 2), and their angles and values.
        """
        sites = _sites_round(coordinates, self.space.step / 2)
        turns = angles[:, None] + np.pi / len(self.space.angles) * np.array([0, -1, 1])
        turns = np.where(np.abs(turns) > np.pi, turns - 2 * np.pi * np.sign(turns), turns)
        frames = self._frames(sites.reshape(-1, 2))
        at_sites = turns.repeat(sites.shape[1], axis=0)
        lifts = self._candidates.lifts(frames, at_sites)
        allowed = self.space.allows(at_sites, lifts) & self._is_valid(frames, lifts)
        allowed[:: sites.shape[1], 0] = True  # although its angle was rounded for the store
        values = np.full(lifts.shape, -1.0)
        rows, columns = np.nonzero(allowed)
        poses = lifted(turned(frames[rows], at_sites[rows, columns]), lifts[rows, columns])
        means = self._means[:, rows // sites.shape[1]]
        fields = np.einsum("nm,mnx->nx", self.mode_weights(poses), means)
        values[rows, columns] = np.linalg.norm(fields, axis=1)
        best = (values * preference(at_sites)).reshape(len(sites), -1).argmax(axis=1)
        site, column = np.divmod(best, turns.shape[1])
        each = np.arange(len(sites))
        return sites[each, site], turns[each, column], values.reshape(len(sites), -1)[each, best]

    def _frames(self, coordinates: Floats) -> Floats:
        frames = self._candidates.frames(coordinates)
        return turned(frames, self.system.midline_angles(-frames[:, :3, 2]))

    def _is_valid(self, frames: Floats, lifts: Floats) -> Bools:
        """Tell which poses the basis is trained for. No winding is farther than the lift adds."""
        region = self._valid_region
        usual_gaps = np.full(len(frames), region.least_gap)
        is_placed = region.holds(self.system.scalp, frames, usual_gaps)
        return is_placed[:, None] & (lifts <= region.greatest_gap)


def _sites_round(coordinates: Floats, distance: float) -> Floats:
    """Return each site and six round it, (n, 7, 2), as far as they stay above the landmarks."""
    centres = on_sphere(coordinates)
    across = unit(np.cross(centres, np.eye(3)[np.abs(centres).argmin(axis=1)]))
    tangents = np.stack([across, np.cross(centres, across)], axis=1)
    turns = np.arange(6) * np.pi / 3
    steps = np.column_stack([np.cos(turns), np.sin(turns)]) @ tangents
    around = unit(centres[:, None] + distance / ROUND_HEAD * steps)
    around = np.where(around[..., 2:] > 0, around, centres[:, None])
    found = off_sphere(around.reshape(-1, 3)).reshape(len(centres), -1, 2)
    return np.concatenate([coordinates[:, None], found], axis=1)


def on_rim(is_reachable: Bools, directions: Floats, rows: Ints, step: float) -> Bools:
    """Tell which of some sites of the grid lie beside scalp that was not searched.

    `directions` are all sites on the unit sphere.
    """
    reach = 1.5 * step / ROUND_HEAD
    is_beside = directions[rows] @ directions[~is_reachable].T > np.cos(reach)
    return is_beside.any(axis=1) | (directions[rows, 2] < reach)
