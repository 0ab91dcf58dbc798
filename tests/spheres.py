"""Electrodes and sensors on a layered sphere, beside the exact answers; benchmarks use it too."""

import numpy as np
from analytic import eeg_gain, in_ball, layered_potential, opposite_pads, relative_error, sarvas

import hpcfield
from hpcfield.anatomy.phantoms import layered_sphere
from hpcfield.arrays import MM, unit
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.formats.points import write_points

RADII, SIGMAS = np.array([78, 80, 86, 92]) * MM, [0.275, 1.654, 0.01, 0.465]
AXES = unit(np.array([[0.1, 0.2, 1], [1, -0.3, 0.2], [-0.6, 0.7, 0.3], [0, -1, 0.5]]))
POINTS = in_ball(1000, 75 * MM)


def sphere_files(folder, divisions):
    write_gmsh(folder / "sphere.msh", layered_sphere(RADII, divisions))
    write_points(folder / "points.csv", POINTS)
    return folder


def _given(folder, name):
    conductivities = dict(enumerate(SIGMAS, start=1))
    return {"points": folder / "points.csv", "conductivities": conductivities, "out": folder / name}


def pad_errors(folder):
    """Of the potential in the brain, and of the voltage between two pads 50 mm across."""
    pads = [
        {"name": name, "position_mm": (sign * 92 * AXES[0]).tolist(), "diameter_mm": 50}
        for name, sign in (("in", 1), ("out", -1))
    ]
    montage = {"electrodes": pads, "montages": [{"name": "m", "currents_ma": {"in": 1, "out": -1}}]}
    data = hpcfield.tes(folder / "sphere.msh", montage=montage, **_given(folder, "tes"))
    densities, ohms = opposite_pads(RADII, SIGMAS, 25 / 92)
    exact, found = 1e-3 * layered_potential(RADII, SIGMAS, AXES[0], densities, POINTS), data["V"][0]
    voltage = float(data["electrode_v"][0, 0] - data["electrode_v"][0, 1])
    return relative_error(found.to_numpy(), exact), abs(voltage / (1e-3 * ohms) - 1)


def eeg_error(folder, **options):
    rows = [f"E{row},{x},{y},{z}\n" for row, (x, y, z) in enumerate(92 * AXES)]
    (cap := folder / "cap.csv").write_text("".join(["name,x_mm,y_mm,z_mm\n", *rows]))
    data = hpcfield.leadfield(folder / "sphere.msh", cap=cap, **_given(folder, "eeg"), **options)
    exact = np.array([eeg_gain(RADII, SIGMAS, axis, POINTS) for axis in AXES])
    return relative_error(data["gain"].to_numpy(), exact - exact.mean(axis=0))


def meg_error(folder, **options):
    """For three tilted magnetometers and an axial gradiometer."""
    normals = np.vstack([unit(AXES[:3] + 0.4), AXES[3], AXES[3]])
    places = np.vstack([110 * AXES, 160 * AXES[3]])
    rows = [
        ",".join(map(str, [name, *place, *normal, weight])) + "\n"
        for name, place, normal, weight in zip(
            "abcgg", places, normals, [1, 1, 1, 1, -1], strict=True
        )
    ]
    (meg := folder / "meg.csv").write_text(
        "".join(["name,x_mm,y_mm,z_mm,nx,ny,nz,weight\n", *rows])
    )
    data = hpcfield.leadfield(folder / "sphere.msh", meg=meg, **_given(folder, "meg"), **options)
    *exact, far = (sarvas(at * MM, n, POINTS) for at, n in zip(places, normals, strict=True))
    exact[3] -= far
    return relative_error(data["gain"].to_numpy(), np.array(exact))
