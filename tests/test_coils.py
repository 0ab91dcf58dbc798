from dataclasses import replace

import numpy as np
import pytest
from analytic import relative_error
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from scipy.special import ellipe, ellipk

from hpcfield.arrays import MM, unit
from hpcfield.coils.builtin import BUILTIN_COILS, circular
from hpcfield.coils.coil import PlacedCoil
from hpcfield.coils.poses import made_rigid, oriented
from hpcfield.errors import InputError
from hpcfield.formats.ccd import read_ccd

CCD = "# a coil; dIdtmax=150.5; brand=x;\n2\n# dipoles\n"
CCD += "0.01 0 -0.005 0 0 1e-3\n-0.01 0 -0.005 0 0 -1e-3\n"


def test_a_loop_matches_elliptic_integrals():
    radius, rho, z = 0.04, np.array([0.01, 0.04, 0.09]), 0.02
    coil = circular(np.array([radius]))
    m = 4 * radius * rho / ((radius + rho) ** 2 + z**2)
    exact = 4e-7 * np.sqrt(radius / (rho * m)) * ((1 - m / 2) * ellipk(m) - ellipe(m))
    found = coil.potential(np.column_stack([rho, 0 * rho, 0 * rho + z + coil.positions[0, 2]]))
    assert relative_error(found, exact[:, None] * [0, 1, 0]) < 1e-4


@pytest.mark.parametrize("name", BUILTIN_COILS)
def test_the_table_matches_the_direct_sum_near_and_far(name):
    coil, rng = BUILTIN_COILS[name](), np.random.default_rng(0)
    points = rng.normal(size=(20_000, 3)) * rng.choice([0.03, 0.1, 0.4], (20_000, 1))
    points = points[KDTree(coil.positions).query(points)[0] > MM]
    found, exact = coil.potential(points), coil.summed_potential(points)
    assert relative_error(found, exact) < 2e-5
    assert np.abs(found - exact).max() < 1e-4 * np.abs(exact).max()


@pytest.mark.parametrize("name", ["figure8", "double-cone"])
def test_a_figure_of_eight_induces_a_field_away_from_its_handle(name):
    field = -PlacedCoil(BUILTIN_COILS[name](), np.eye(4)).dadt(np.array([[0, 0, 0.02]]))
    np.testing.assert_allclose(unit(field)[0], [0, 1, 0], atol=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_ccd_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "c.ccd").write_bytes((CCD + "\n").replace("\n", "\r\n").encode(encoding))
    coil = read_ccd(tmp_path / "c.ccd")
    assert coil.max_didt == 150.5e6
    assert coil.moments[:, 2].tolist() == [1e-3, -1e-3]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n2\n", "\n3\n", "line 2: it announces 3 dipoles and 2 follow"),
        ("\n2\n", "\n", "line 3: the number of dipoles"),
        ("-0.01 0", "-10 0", "line 5.*millimetres"),
        ("0 0 1e-3", "0 0 nan", "line 4: this is not a dipole"),
        ("1e-3", "0", "every moment is zero"),
    ],
)
def test_bad_ccd_is_refused(tmp_path, old, new, message):
    (tmp_path / "c.ccd").write_text(CCD.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_ccd(tmp_path / "c.ccd")


@given(st.integers(0, 2**32))
def test_rounded_rotations_are_repaired(seed):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.random(rng=seed).as_matrix()
    rigid = made_rigid(matrix.round(3)[None], ["row"])[0]
    np.testing.assert_allclose(rigid @ rigid.T, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(rigid, matrix, atol=1e-3)


@given(st.integers(0, 2**32))
def test_oriented_poses_are_rigid_and_face_the_head(seed):
    rng = np.random.default_rng(seed)
    normals = np.vstack([unit(rng.normal(size=(20, 3))), np.eye(3), -np.eye(3)])
    turns = oriented(normals, normals, rng.uniform(-7, 7, len(normals)))[:, :3, :3]
    np.testing.assert_allclose(turns @ turns.transpose(0, 2, 1) - np.eye(3), 0, atol=1e-9)
    np.testing.assert_allclose(np.linalg.det(turns), 1)
    np.testing.assert_allclose(turns[:, :, 2], -normals)


def test_angle_zero_puts_the_handle_backwards_and_angles_turn_counter_clockwise():
    normals = np.array([[0, 0, 1.0], [-1, 0, 0], [0, 1, 0], [0, 0, 1]])
    y_axes = oriented(normals, normals, np.radians([0, 0, 0, 90]))[:, :3, 1]
    np.testing.assert_allclose(y_axes, [[0, 1, 0], [0, 1, 0], [0, 0, -1], [-1, 0, 0]], atol=1e-6)


@pytest.mark.parametrize("kind", ["dipoles", "segments"])
def test_a_coil_of_very_many_elements_matches_its_direct_sum(kind):
    wire = circular(np.linspace(0.02, 0.05, 10), step=0.1 * MM)
    moments = wire.moments if kind == "segments" else np.cross(wire.positions, wire.moments)
    coil = replace(wire, kind=kind, moments=moments)
    points = np.random.default_rng(0).uniform([-0.1, -0.1, 0], 0.1, (25_000, 3))
    assert len(moments) > 20_000
    assert (
        relative_error(coil.summed_potential(points)[:500], coil.summed_potential(points[:500]))
        < 3e-5
    )
