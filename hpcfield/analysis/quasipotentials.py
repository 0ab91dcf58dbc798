"""Quasi-potentials along the branches of a neuron or a tract (Wang et al. 2018)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from hpcfield.arrays import Floats, Ints, unit

ROOT = -1


@dataclass(frozen=True, eq=False)
class Fibres:
    """Compartments, each joined to its parent: one tree for a cell, or a chain per streamline."""

    positions: Floats  # (n, 3), m
    parents: Ints  # (n,): rows, or ROOT
    numbers: Ints  # (n,): by which their file calls them

    def roots(self) -> Ints | None:
        """Return the root of each compartment, or None if some of them form a loop."""
        ancestors = np.where(self.parents == ROOT, np.arange(len(self.parents)), self.parents)
        for _ in range(len(ancestors).bit_length()):
            ancestors = ancestors[ancestors]
        return ancestors if (self.parents[ancestors] == ROOT).all() else None

    def placed(self, axis: Floats, turn: float, root: Floats, outwards: Floats) -> "Fibres":
        """Turn a cell's own axis outwards and the cell about that, and put its root in place."""
        upright = Rotation.align_vectors(outwards, axis)[0]
        turned = Rotation.from_rotvec(turn * unit(outwards)) * upright
        own_root = self.positions[np.argmax(self.parents == ROOT)]
        return replace(self, positions=root + turned.apply(self.positions - own_root))


def quasipotentials(fibres: Fibres, field: Floats) -> Floats:
    """Integrate −E, (n, 3), from each root to each compartment by the trapezoid rule, in V."""
    ancestors = np.where(fibres.parents == ROOT, np.arange(len(field)), fibres.parents)
    steps = fibres.positions - fibres.positions[ancestors]
    potentials = -np.sum((field + field[ancestors]) * steps, axis=1) / 2
    # Each round doubles the length of the path over which a compartment has summed.
    for _ in range(len(ancestors).bit_length()):
        potentials = potentials + potentials[ancestors]
        ancestors = ancestors[ancestors]
    return potentials
