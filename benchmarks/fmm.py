"""The batched FMM beside fmm3dpy and direct sums: python benchmarks/fmm.py [PART ...]

The parts are `facets` (the default), `facets8` (fmm3dpy given eight densities at once, on `medium`)
and `sums`.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import (
    error,
    timed,
    unpack,
)

from hpcfield.anatomy.head import Head, make_head
from hpcfield.anatomy.surfaces.facets import facets_of
from hpcfield.arrays import MM, Floats
from hpcfield.coils.builtin import figure8
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.kernels.direct import VectorSum
from hpcfield.kernels.fmm.native import Fmm
from hpcfield.kernels.fmm.reference import Fmm3d

DENSITIES, TOLERANCE, CHECKED = 64, 1e-3, 100


def exact_gradients(sources: Floats, charges: Floats, targets: Floats) -> Floats:
    gradients = []
    for target in targets:
        d = sources - target
        squares = np.einsum("nx,nx->n", d, d)
        squares[squares == 0] = np.inf
        gradients.append(d.T / (squares * np.sqrt(squares)) @ charges)
    return np.array(gradients)


def on_facets(heads: dict[str, Head], batch: int) -> None:
    """Gradients at the facets' centres. Densities are by turns white noise and smooth."""
    rng, per_point = np.random.default_rng(0), []
    for name, head in heads.items():
        facets = facets_of(head).in_spatial_order()
        centres = facets.centres
        densities = rng.standard_normal((len(centres), DENSITIES), np.float32)
        densities[:, 1::2] = np.cos(centres @ rng.normal(0, 30, (3, DENSITIES // 2)))
        charges = (densities * facets.areas[:, None]).astype(np.float32)
        Fmm(centres[::20], centres[::20], TOLERANCE).gradients(charges[::20])  # loads the kernels
        sorting, fmm = timed(Fmm, centres, centres, TOLERANCE)
        first = timed(fmm.gradients, charges)[0] + sorting
        seconds, gradients = timed(fmm.gradients, charges)
        rows = rng.choice(len(centres), CHECKED)
        exact = exact_gradients(centres, charges[:, :4].astype(float), centres[rows])
        worst = max(error(gradients[rows, :, k], exact[..., k]) for k in range(4))
        per_point.append(seconds / DENSITIES / len(centres))
        print(
            f"{name}: {len(centres):,} facets, {seconds / DENSITIES:.4f} s a density "
            f"({first / DENSITIES:.4f} s with the set-up), {1e9 * per_point[-1]:.0f} ns a point "
            f"({per_point[-1] / per_point[0]:.2f}×), error {worst:.1e}",
            flush=True,
        )
    baseline, theirs = timed(Fmm3d(centres, centres, TOLERANCE).gradients, charges[:, :batch])
    print(
        f"fmm3dpy, {batch} at once: {baseline / batch:.1f} s a density, which is "
        f"{baseline / batch / (seconds / DENSITIES):.0f}× "
        f"({baseline / batch / (first / DENSITIES):.0f}× with the set-up); "
        f"the two differ by {error(gradients[..., :batch], theirs):.1e}"
    )


def one_off_sums(head: Head) -> None:
    """Set-up included. The direct sums run on a part of the targets, and are scaled up."""
    rng, scalp = np.random.default_rng(0), head.scalp
    sites = scalp.sample(10_000, rng)
    outside = sites + 4 * MM * scalp.normals(sites)
    currents = rng.standard_normal((len(head.nodes), 96), np.float32)
    coil = figure8(np.linspace(26, 44, 9) * MM, step=0.0198 * MM)
    top = scalp.vertices[scalp.vertices[:, 2].argmax()]
    wires = coil.positions * [1, -1, -1] + top + [0, 0, 4 * MM]
    inside = head.nodes[head.tets[:: max(1, len(head.tets) // 1_000_000)][:1_000_000]].mean(axis=1)
    moments, normals = coil.moments, np.tile([0.0, 0, 1], (len(wires), 1))
    normals *= np.cos(wires[:, :1] / (20 * MM))

    def by_threes(targets: Floats) -> Floats:
        threes = np.hsplit(currents, 32)
        return np.hstack([VectorSum(head.nodes, j, curl=False)(targets) for j in threes])

    def curl(targets: Floats) -> Floats:
        slopes = Fmm(wires, targets).gradients(normals)
        return slopes[:, [1, 2, 0], [2, 0, 1]] - slopes[:, [2, 0, 1], [1, 2, 0]]

    for label, targets, every, fast, plain in (
        (
            f"{len(currents):,} currents × 96", outside, 20,
            lambda at: Fmm(head.nodes, at).potentials(currents),
            by_threes,
        ),
        (
            f"{len(wires):,} segments", inside, 50,
            lambda at: Fmm(wires, at).potentials(moments),
            VectorSum(wires, moments, curl=False),
        ),
        (
            f"{len(wires):,} dipoles", inside, 50, curl,
            VectorSum(wires, normals, curl=True),
        ),
    ):  # fmt: skip
        fast(targets[::100]), plain(targets[:16])  # loads the kernels
        seconds, values = timed(fast, targets)
        baseline, exact = timed(plain, targets[::every])
        print(
            f"{label} at {len(targets):,} targets: {seconds:.2f} s; directly "
            f"{every * baseline:.0f} s ({every * baseline / seconds:.0f}×); "
            f"error {error(values[::every], exact):.1e}",
            flush=True,
        )


def main(parts: list[str], folder: Path) -> None:
    if not set(parts) <= {"facets", "facets8", "sums"}:
        sys.exit(__doc__)

    def heads(*names: str) -> dict[str, Head]:
        return {name: make_head(read_gmsh(unpack(name, folder))) for name in names}

    if "facets" in parts:
        on_facets(heads("coarse", "medium", "full"), 1)
    if "facets8" in parts:
        on_facets(heads("medium"), 8)
    if "sums" in parts:
        one_off_sums(heads("full")["full"])


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(sys.argv[1:] or ["facets"], Path(scratch))
