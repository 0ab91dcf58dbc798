"""A coil as dipoles, wire segments and sampled grids, and a coil put in place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Literal

import numpy as np
from scipy.ndimage import map_coordinates

from hpcfield.arrays import A_PER_US, Bools, Floats
from hpcfield.coils.poses import applied
from hpcfield.kernels.direct import VectorSum
from hpcfield.kernels.fmm.vectors import vector_sums
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.table import Cubes, FieldTable
from hpcfield.kernels.threads import in_parallel

MU0_OVER_4PI = 1e-7  # T·m/A
MAX_ELEMENTS = 1_000_000
_TABLE_REACH = 0.384  # m, which makes the table's smallest cubes 6 mm
_FMM_FROM = 20_000  # elements and points; below that, direct sums are faster
_PIECE = 65536


@dataclass(frozen=True, eq=False)
class Grid:
    """A sampled potential, which holds inside its box in place of the elements fitted to it."""

    values: Floats  # (x, y, z, 3), T·m per ampere
    affine: Floats  # (4, 4), voxels to m
    stand_in: "Coil"

    def correct(self, points: Floats, potential: Floats) -> None:
        """Within the box, put the samples in place of the fitted elements' share of `potential`."""
        voxels = applied(np.linalg.inv(self.affine), points)
        rows = np.flatnonzero(
            ((voxels >= 0) & (voxels <= np.array(self.values.shape[:3]) - 1)).all(axis=1)
        )
        sampled = [map_coordinates(self.values[..., a], voxels[rows].T, order=1) for a in range(3)]
        potential[rows] += np.column_stack(sampled) - self.stand_in.potential(points[rows])


@dataclass(frozen=True, eq=False)
class Coil:
    """The sources of a coil at 1 A, in its frame: z into the head, y away from the handle."""

    name: str
    kind: Literal["dipoles", "segments"] | Bools  # if it has both, which elements are dipoles
    positions: Floats  # (n, 3), m
    moments: Floats  # (n, 3): A·m² per ampere for dipoles, m for segments
    max_didt: float | None = None  # A/s at full stimulator output
    casing: Floats | None = None  # (m, 3): points a few millimetres apart on its surface
    tabulate: bool = True  # False for a coil that is used once, where a table would not pay
    grids: tuple[Grid, ...] = ()

    @property
    def dipoles(self) -> Bools:
        """Which elements are dipoles. The others are segments of wire."""
        given = self.kind == "dipoles" if isinstance(self.kind, str) else self.kind
        return np.broadcast_to(given, len(self.positions))

    def by_kind(self) -> list[tuple[bool, Floats, Floats]]:
        """For each kind that it has: whether that is dipoles, the positions and the moments."""
        kinds = []
        for are_dipoles in (True, False):
            rows = self.dipoles == are_dipoles
            if rows.any():
                kinds.append((are_dipoles, self.positions[rows], self.moments[rows]))
        return kinds

    def without_grids(self) -> "Coil":
        """The elements alone. Their field is smooth, which that of a grid is not."""
        return replace(self, grids=()) if self.grids else self

    def moved(self, matrix: Floats, scale: float = 1.0) -> "Coil":
        """The coil after a rigid motion, with its current scaled."""
        turn = scale * matrix[:3, :3].T
        return replace(
            self,
            positions=applied(matrix, self.positions),
            moments=self.moments @ turn,
            max_didt=self.max_didt / abs(scale) if self.max_didt and scale else None,
            casing=None if self.casing is None else applied(matrix, self.casing),
            grids=tuple(
                Grid(
                    g.values @ turn.astype("f4"), matrix @ g.affine, g.stand_in.moved(matrix, scale)
                )
                for g in self.grids
            ),
        )

    def summed_potential(self, points: Floats) -> Floats:
        """The elements' vector potential in T·m per ampere at points, (n, 3)."""
        if min(len(self.positions), len(points)) < _FMM_FROM:
            return reduce(np.add, (each(points) for each in self._sums))
        parts = (
            vector_sums(positions, MU0_OVER_4PI * moments[..., None], points, curl=curl)[..., 0]
            for curl, positions, moments in self.by_kind()
        )
        return np.ascontiguousarray(reduce(np.add, parts))

    def potential(self, points: Floats) -> Floats:
        """The coil's vector potential, from a table that is built on first use."""
        single = np.ascontiguousarray(points, np.float32)
        potential = self._table(single) if self.tabulate else self.summed_potential(single)
        for grid in self.grids:
            grid.correct(points, potential)
        return potential

    def prepare(self) -> None:
        """Build the table of the potential now, if the coil uses one."""
        if self.tabulate:
            _ = self._table

    def sampler(self, count: int) -> Callable[[Floats], Floats]:
        """Return a function that gives the elements' potential at `count` float32 points.

        Each call of it overwrites the array that the last one returned.
        """
        values, near, sums = np.empty((3, count, 3), np.float32)
        missed = np.empty(count, np.bool_)

        def sample(points: Floats) -> Floats:
            self._table.look_up(points, values, missed)
            rows = np.flatnonzero(missed)
            points.take(rows, axis=0, out=near[: len(rows)], mode="clip")
            sums[: len(rows)] = 0
            for each in self._sums:
                each.add(near[: len(rows)], sums[: len(rows)])
            values[rows] = sums[: len(rows)]
            return values

        return sample

    @cached_property
    def _sums(self) -> list[VectorSum]:
        return [VectorSum(at, MU0_OVER_4PI * m, curl=curl) for curl, at, m in self.by_kind()]

    def dadt(self, matrices: Floats, didt: Floats, points: Floats) -> Floats:
        """dA/dt in V/m, (pose, point, 3) float32, at points of the head frame."""
        local = np.empty((len(matrices), len(points), 3), np.float32)
        count = len(matrices) * len(points)
        inverse = np.linalg.inv(matrices)[:, :3].astype(np.float32)
        single = np.ascontiguousarray(points, np.float32)[None]
        in_parallel(_transform, count, _PIECE, inverse, single, local)
        field = self.potential(local.reshape(-1, 3)).reshape(local.shape)
        back = (matrices[:, :3] * [1, 1, 1, 0] * didt[:, None, None]).astype(np.float32)
        in_parallel(_transform, count, _PIECE, back, field, field)
        return field

    @cached_property
    def _table(self) -> FieldTable:
        return FieldTable(self.summed_potential, Cubes(self.positions, _TABLE_REACH))


def joined(name: str, coils: Sequence[Coil], casing: Floats | None = None) -> Coil:
    """Join coils that share a frame. The result's `max_didt` is the lowest of theirs.

    It is unknown if that of any coil which carries a current is unknown.
    """
    casings = [each for each in (casing, *(coil.casing for coil in coils)) if each is not None]
    limits = [coil.max_didt or 0 for coil in coils if coil.moments.any()]
    return Coil(
        name,
        np.concatenate([coil.dipoles for coil in coils]),
        np.concatenate([coil.positions for coil in coils]),
        np.concatenate([coil.moments for coil in coils]),
        min(limits, default=0) or None,
        np.concatenate(casings) if casings else None,
        grids=tuple(grid for coil in coils for grid in coil.grids),
    )


@dataclass(frozen=True, eq=False)
class PlacedCoil:
    """A coil at one pose: a source for any solver."""

    coil: Coil
    matrix: Floats  # (4, 4), coil frame to head frame, m
    didt: float = A_PER_US  # A/s

    def dadt(self, points: Floats) -> Floats:
        """dA/dt in V/m, (n, 3) float32, at points in the head frame."""
        return self.coil.dadt(self.matrix[None], np.array([self.didt]), points)[0]


@kernel
def _transform(start: int, stop: int, maps: Floats, vectors: Floats, out: Floats) -> None:
    """Apply affine maps, (poses, 3, 4), to vectors, (poses or 1, n, 3), which may be `out`."""
    n = out.shape[1]
    for pose in range(start // n, (stop - 1) // n + 1):
        rows = slice(max(start - pose * n, 0), min(stop - pose * n, n))
        given, result = vectors[pose % len(vectors), rows].reshape(-1), out[pose, rows].reshape(-1)
        # As plain numbers, the map stays in registers.
        (xx, xy, xz, x0), (yx, yy, yz, y0), (zx, zy, zz, z0) = maps[pose]
        for i in range(len(given) // 3):
            x, y, z = given[3 * i], given[3 * i + 1], given[3 * i + 2]
            result[3 * i] = xx * x + xy * y + xz * z + x0
            result[3 * i + 1] = yx * x + yy * y + yz * z + y0
            result[3 * i + 2] = zx * x + zy * y + zz * z + z0
