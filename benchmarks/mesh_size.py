"""How the dose changes with size_mm: python benchmarks/mesh_size.py CACHE [LABELS...]

By default the heads are three label volumes of the cohort. The folder CACHE keeps each mesh's
result. The dose is that for ‖⟨E⟩‖ within 10 mm of four sites, at four handle angles each.
"""

import sys
import time
from pathlib import Path

import numpy as np
from error_estimate import ANGLES, centres_in, poses_over
from harness import DATA, FLAT, need_data

from hpcfield.anatomy.head import Head, make_head
from hpcfield.anatomy.meshing.mesher import mesh_labels
from hpcfield.anatomy.regions import Sphere, grey_matter, select_elements
from hpcfield.arrays import MM, Floats
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.coils import read_coil
from hpcfield.formats.images import read_labels
from hpcfield.solvers.fem.solver import FemSolver

SIZES_MM = (2.5, 1.7, 1.0)
RADIUS = 10 * MM


def doses(head: Head, centres: Floats) -> Floats:
    """In A/µs for 1 V/m, (centre, angle). The coil lies on this mesh's own scalp."""
    coil = read_coil(FLAT)
    centroids, volumes = grey_matter(head)
    regions = [select_elements(Sphere(at, RADIUS), head, centroids, volumes) for at in centres]
    sources = [PlacedCoil(coil, pose) for at in centres for pose in poses_over(head, coil, at)]
    points = np.vstack([centroids[rows] for rows, _ in regions])
    fields = FemSolver(head).at(points).forward(sources).reshape(len(centres), len(ANGLES), -1, 3)
    parts = np.split(fields, np.cumsum([len(rows) for rows, _ in regions])[:-1], axis=2)
    means = [weights @ parts[row][row] for row, (_, weights) in enumerate(regions)]
    return 1 / np.linalg.norm(means, axis=2)


def measured(labels: Path, cache: Path) -> list[dict[str, Floats]]:
    results: list[dict[str, Floats]] = []
    for size_mm in SIZES_MM:
        kept = cache / f"doses-{labels.name}-{size_mm}.npz"
        if not kept.is_file():
            start = time.process_time()
            head = make_head(mesh_labels(read_labels(labels, {}), size_mm * MM))
            centres = results[0]["centres"] if results else centres_in(head, grey_matter(head)[0])
            found = doses(head, centres)
            seconds = time.process_time() - start
            np.savez(kept, centres=centres, doses=found, nodes=len(head.nodes), seconds=seconds)
            del head
        results.append(dict(np.load(kept)))
    return results


def main(cache: Path, heads: list[Path]) -> None:
    need_data()
    cache.mkdir(parents=True, exist_ok=True)
    for labels in heads or sorted(DATA.glob("data/cohort/*_tissues.nii.gz"))[:3]:
        results = measured(labels, cache)
        for size_mm, result in zip(SIZES_MM, results, strict=True):
            change = result["doses"] / results[-1]["doses"] - 1
            print(
                f"{labels.name}, {size_mm} mm: {result['nodes']:,} nodes, "
                f"{result['seconds']:.0f} core seconds; the dose differs from that at "
                f"{SIZES_MM[-1]} mm by {change.mean():+.1%} on average, "
                f"{np.abs(change).mean():.1%} in size, and {np.abs(change).max():.1%} at worst",
                flush=True,
            )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), list(map(Path, sys.argv[2:])))
