"""Built-in heads: layered spheres and folded phantoms.

Phantoms are not anatomy. They have a head's size, layers and some folds, for demos and tests.
"""

from collections.abc import Sequence
from itertools import pairwise, permutations, product

import numpy as np

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.head import Mesh
from hpcfield.arrays import MM, Floats, Ints, unit

SPHERE_RADII = (72 * MM, 78 * MM, 80 * MM, 86 * MM, 92 * MM)  # tags 1 to 5
_CORE = 0.7  # share of the innermost radius that is filled by the mapped cube


def layered_sphere(radii: Sequence[float] = SPHERE_RADII, divisions: int = 14) -> Mesh:
    """Concentric layers, tagged 1, 2, ... outwards, with 8 × divisions edges round the equator."""
    core, tets, faces, rim = _ball(divisions)
    surfaces = np.outer(radii, np.ones(len(rim)))
    return _layered(core, tets, faces, rim, surfaces, divisions)


def phantom(seed: int, divisions: int = 14) -> Mesh:
    """A five-tissue ellipsoid with a folded cortex. Each seed gives other sizes and folds."""
    rng = np.random.default_rng(seed)
    core, tets, faces, rim = _ball(divisions)

    def ripple(waves: float) -> Floats:
        """A smooth random function of direction, with unit variance."""
        phase = core[rim] @ (waves * unit(rng.standard_normal((24, 3)))).T
        return np.cos(phase + rng.uniform(0, 2 * np.pi, 24)).sum(axis=1) / np.sqrt(12)

    scalp = (88 + np.tanh(ripple(3))) * MM
    skull = scalp - rng.uniform(5, 7) * MM
    csf = skull - (rng.uniform(5.5, 7.5) + np.tanh(ripple(4))) * MM
    grey = csf - (2 + 9 * np.exp(-((ripple(10) / 0.6) ** 2))) * MM
    surfaces = np.array([grey - 3.5 * MM, grey, csf, skull, scalp])
    mesh = _layered(core, tets, faces, rim, surfaces, divisions)
    axes = np.array([0.88, 1.1, 0.97]) * rng.uniform(0.96, 1.04, 3)
    return Mesh(mesh.nodes * axes, mesh.tets, mesh.tags)


def _ball(divisions: int) -> tuple[Floats, Ints, Ints, Ints]:
    """A cubic grid bent into the unit ball: nodes, tetrahedra, surface faces and surface nodes.

    Every cube is cut along the diagonal that points away from the centre, so that no
    tetrahedron has all its corners on one shell.
    """
    side = 2 * divisions + 1
    lattice = np.indices((side,) * 3).reshape(3, -1).T - divisions
    shell = np.abs(lattice).max(axis=1, keepdims=True)
    rays = np.tan(np.pi / 4 * lattice / np.maximum(shell, 1))
    nodes = shell / divisions * rays / np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1)
    inner = np.indices((divisions,) * 3).reshape(3, -1).T
    paths = [
        np.cumsum([[0, 0, 0], *np.eye(3, dtype=int)[list(order)]], axis=0)
        for order in permutations(range(3))
    ]
    octant = np.concatenate([inner[:, None] + path for path in paths])
    corners = np.concatenate([octant * signs for signs in product((-1, 1), repeat=3)]) + divisions
    tets = (corners @ [side**2, side, 1]).astype(np.int32)
    on_rim = shell[:, 0] == divisions
    outer = tets[on_rim[tets].sum(axis=1) == 3]
    rim, faces = np.unique(outer[on_rim[outer]], return_inverse=True)
    return nodes, tets, np.sort(faces.reshape(-1, 3), axis=1), rim


def _layered(
    core: Floats, tets: Ints, faces: Ints, rim: Ints, surfaces: Floats, divisions: int
) -> Mesh:
    """Stack prisms on the ball, up to each surface's radii, (n_tissues, len(rim)), in turn."""
    base = _CORE * surfaces[0].min()
    spacing = surfaces[-1].mean() * np.pi / (4 * divisions)
    nodes = [core * base]
    elements = [tets]
    tags = [np.ones(len(tets))]
    below = rim
    count = len(core)
    for tag, (inner, outer) in enumerate(pairwise([np.full(len(rim), base), *surfaces]), start=1):
        sheets = int(np.ceil((outer - inner).mean() / spacing))
        for sheet in range(1, sheets + 1):
            nodes.append(core[rim] * (inner + (outer - inner) * sheet / sheets)[:, None])
            above = count + np.arange(len(rim))
            # Sorted corners make neighbouring prisms cut their shared side the same way.
            prisms = np.hstack([below[faces], above[faces]])
            elements += [prisms[:, first : first + 4] for first in range(3)]
            tags.append(np.full(3 * len(faces), tag))
            below = above
            count = count + len(rim)
    points = np.concatenate(nodes)
    cells = np.concatenate(elements).astype(np.int32)
    tetrahedra.turn_positive(points, cells)
    return Mesh(points, cells, np.concatenate(tags).astype(np.int32))
