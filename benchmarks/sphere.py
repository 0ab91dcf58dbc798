"""The FEM against the analytic field of a five-layer sphere: python benchmarks/sphere.py"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from analytic import dipole_figure8
from test_fem import over_the_sphere, sphere_errors

if __name__ == "__main__":
    for divisions in (13, 26, 52):
        central, anywhere = sphere_errors(over_the_sphere(*dipole_figure8()), divisions)
        print(f"{8 * divisions} edges round: {central:.2%} at centroids, {anywhere:.2%} anywhere")
