"""Eliminations, and the two flat arrays that hold a panel of them.

One box's elimination has k skeleton and r redundant unknowns, and m that couple to the redundant
ones: the skeleton, then the near unknowns. With X the redundant unknowns' own block, it holds

    interpolation (k, r)    inverse (r, r)    lower (m, r) = A[m, r]    upper (m, r) = (X⁻¹A[r, m])ᵀ

and its Schur update of the coupled unknowns is -lower upperᵀ. The norms of the rows of lower and
upper bound each entry of that update. Only the factorisation reads them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel


@dataclass(frozen=True, eq=False)
class Elimination:
    """One box's part of the factor. The module's docstring describes its matrices."""

    ball: Floats  # the centre and radius of a ball round all its unknowns
    redundant: Ints
    coupled: Ints
    scales: Floats  # the skeleton's new ones; see `State`
    matrices: tuple[Floats, Floats, Floats, Floats]
    norms: Floats  # (2, m)


@dataclass(frozen=True, eq=False)
class Panel:
    """Eliminations that do not depend on each other.

    `indices` has their count, each one's (k, r, m), then each one's redundant and coupled unknowns.
    `values` has each one's ball, each one's scales, each one's four matrices, then each one's
    norms. Panels of hpcfield's first release end before the norms.
    """

    indices: Ints
    values: Floats
    release: Callable[[], None] = lambda: None  # frees what has been read of mapped values

    @classmethod
    def of(cls, steps: Sequence[Elimination], dtype: Any) -> "Panel":
        """Pack eliminations, with their values in the given precision."""
        indices, values = packed_parts(steps, dtype)
        return cls(indices, np.concatenate(values))

    def __len__(self) -> int:
        return int(self.indices[0])

    @cached_property
    def table(self) -> Ints:
        """Each elimination's k, r and m, and where its unknowns, scales and matrices start."""
        count = len(self)
        k, r, m = self.indices[1 : 1 + 3 * count].reshape(count, 3).T.astype(np.int64)
        lengths = np.array([r + m, k, r * (k + r + 2 * m)])
        firsts = np.array([[1 + 3 * count], [4 * count], [4 * count + k.sum()]])
        return np.column_stack([k, r, m, *(firsts + lengths.cumsum(axis=1) - lengths)])

    @property
    def balls(self) -> Floats:
        """The centre and the radius of each elimination's ball, (n, 4)."""
        return self.values[: 4 * len(self)].reshape(-1, 4)

    @cached_property
    def norms(self) -> tuple[Ints, Floats]:
        """Where each elimination's norms start, and all norms. Unknown ones are infinite."""
        k, r, m = self.table[:, :3].T
        first = 4 * len(self) + k.sum() + (r * (k + r + 2 * m)).sum()
        norms = self.values[first:-1]
        if not len(norms):
            norms = np.full(2 * m.sum(), np.inf, self.values.dtype)
        return 2 * (m.cumsum() - m), norms

    @property
    def parts(self) -> tuple[Ints, Ints, Floats]:
        """The table, the indices and the values, as kernels take them."""
        return self.table, self.indices, self.values


def packed_parts(steps: Sequence[Elimination], dtype: Any) -> tuple[Ints, list[Floats]]:
    """Return a panel's indices, and its values in flat parts, which need not be copied to store."""
    sizes = [(len(step.scales), len(step.redundant), len(step.coupled)) for step in steps]
    unknowns = [part for step in steps for part in (step.redundant, step.coupled)]
    values = [step.ball for step in steps] + [step.scales for step in steps]
    values += [matrix for step in steps for matrix in step.matrices]
    values += [step.norms for step in steps]
    values.append(np.zeros(1))  # Zarr has no empty chunk
    indices = np.concatenate([[len(steps)], *sizes, *unknowns], dtype=np.int32)
    return indices, [part.astype(dtype, copy=False).ravel() for part in values]


@kernel
def unknowns_of(table: Ints, indices: Ints, step: int) -> tuple[Ints, Ints]:
    """Return one elimination's redundant unknowns, and its coupled ones."""
    r, m, at = table[step, 1], table[step, 2], table[step, 3]
    return indices[at : at + r], indices[at + r : at + r + m]


@kernel
def matrices_of(table: Ints, values: Floats, step: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Return one elimination's interpolation, inverse, lower and upper matrices."""
    k, r, m, at = table[step, 0], table[step, 1], table[step, 2], table[step, 5]
    rows = values[at : at + r * (k + r + 2 * m)].reshape(k + r + 2 * m, r)
    return rows[:k], rows[k : k + r], rows[k + r : k + r + m], rows[k + r + m :]
