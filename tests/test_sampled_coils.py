"""Coils as grids through their windings, and grids that are no vector potential."""

import re

import nibabel
import numpy as np
import pytest
from analytic import in_ball, relative_error

import hpcfield
from hpcfield.arrays import MM
from hpcfield.coils.builtin import BUILTIN_COILS
from hpcfield.coils.coil import Coil
from hpcfield.coils.poses import applied
from hpcfield.coils.sampled import sampled_coil
from hpcfield.errors import InputError
from hpcfield.formats.coils import read_coil

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

HEAD = in_ball(2000, 0.08) + np.array([0, 0, 0.089])


def layered_dipoles():
    """Two wings of dipoles in three layers, as commercial coils are modelled."""
    grid = np.mgrid[-66:67:6, -30:31:6, -15:-2:6].reshape(3, -1).T
    radii = np.hypot(np.abs(grid[:, 0]) - 35, grid[:, 1])
    moments = np.outer(np.sign(grid[:, 0]) * (32 - radii).clip(0) * 5e-6, [0, 0, 1])
    return Coil("wings", "dipoles", MM * grid[radii < 32], moments[radii < 32])


def grid_of(field, low, high, step):
    """A field's values on a grid, and the affine in m. The other lengths are in mm."""
    steps = np.broadcast_to(step, 3)
    axes = [np.arange(*span) for span in zip(low, np.add(high, 1e-6), steps, strict=True)]
    points = MM * np.stack(np.meshgrid(*axes, indexing="ij"), axis=3)
    affine = np.diag([*(MM * steps), 1])
    affine[:3, 3] = points[0, 0, 0]
    return field(points.reshape(-1, 3)).reshape(points.shape), affine


def magnetic_field(points):
    coil = layered_dipoles()
    field = np.zeros(points.shape)
    for position, moment in zip(coil.positions[::4], coil.moments[::4], strict=True):
        offsets = points - position
        distances = np.linalg.norm(offsets, axis=1, keepdims=True)
        field += 3 * offsets * (offsets @ moment)[:, None] / distances**5 - moment / distances**3
    return 1e-7 * field


@pytest.mark.parametrize(
    ("make", "low", "step"),
    [
        (layered_dipoles, (-100, -61, -29), 3),
        (layered_dipoles, (-102, -60, -30), 3),  # with samples on the dipoles themselves
        (layered_dipoles, (-100, -61, -11), (3, 4, 2.5)),  # starting within the windings
        (BUILTIN_COILS["double-cone"], (-130, -80, -40), 4),
    ],
)
def test_a_grid_through_the_windings_gives_the_field_and_the_windings(make, low, step):
    exact = make()
    values, affine = grid_of(exact.summed_potential, low, (-low[0], -low[1], 70), step)
    voxels = applied(np.linalg.inv(affine), exact.positions)
    on_a_source = np.abs(voxels - np.rint(voxels)).max(axis=1) < 1e-6
    values[tuple(np.rint(voxels[on_a_source]).astype(int).T)] = np.nan
    coil = sampled_coil("grid", values, affine)
    for each in (coil, coil.without_grids()):
        assert relative_error(each.potential(HEAD), exact.potential(HEAD)) < 0.005
    assert coil.positions[:, 2].max() == pytest.approx(exact.positions[:, 2].max(), abs=2.5 * MM)


@pytest.mark.parametrize("start", [1, -29])
def test_what_is_no_vector_potential_is_refused(start):
    box = (-100, -61, start), (100, 61, 60), 4
    with pytest.raises(InputError, match="it is the magnetic field B"):
        sampled_coil("b", *grid_of(magnetic_field, *box))
    values, affine = grid_of(layered_dipoles().summed_potential, *box)
    for wrong in (values[..., [1, 0, 2]], values * [-1, 1, 1]):
        with pytest.raises(InputError, match=r"a divergence|no curl"):
            sampled_coil("axes", wrong, affine)
    with pytest.raises(InputError, match="If they are dA/dt"):
        sampled_coil("rate", 1e6 * values, affine)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("a A a a b b b b", "line 3, column wire: the label 'A' differs from 'a' only in letter"),
        ("a a a a b b c b", "line 8, column wire: the label 'c' stands in fewer than three"),
        ("a - - - b - - -", "line 3, column wire: the cell is empty"),
    ],
)
def test_a_stray_label_of_a_wire_is_named(tmp_path, labels, message):
    corners = [(side * x, y) for side in (-1, 1) for x, y in ((2, 0), (40, 38), (78, 0), (40, -38))]
    cells = zip(labels.split(), corners, strict=True)
    rows = [f"{label.strip('-')},{x},{y},-4\n" for label, (x, y) in cells]
    (tmp_path / "w.csv").write_text("".join(["wire,x_mm,y_mm,z_mm\n", *rows]))
    with pytest.raises(InputError, match=message):
        read_coil(tmp_path / "w.csv")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "MagStim_D70",
        "MagVenture_C-100",
        "MagVenture_Cool-B35",
        "MagVenture_Cool-D-B80",
        "Magstim_70mm_Fig8",
    ],
)
def test_commercial_coils_on_the_grids_of_their_headers(shared, real_mesh, tmp_path, name):
    dipoles = shared / f"data/coils/{name}.ccd"
    found = re.findall(r"[xyz]=(-?\d+),(\d+)", dipoles.read_text().partition("\n")[0])
    box = np.array(found or [(-300, 300), (-200, 200), (-200, 200)], float).T
    values, affine = grid_of(read_coil(dipoles).summed_potential, *box, 3)
    grid = tmp_path / "grid.nii"
    nibabel.save(nibabel.Nifti1Image(values, np.diag([1000, 1000, 1000, 1]) @ affine), grid)
    if dipoles.with_suffix(".stl").exists():
        grid.with_suffix(".stl").write_bytes(dipoles.with_suffix(".stl").read_bytes())

    head = real_mesh("coarse")
    search = {"target_mm": (-35, -16, 44), "roi_radius_mm": 5, "search_radius_mm": 8, "step_mm": 4}
    values = []
    fields = []
    for number, coil in enumerate((dipoles, grid)):
        best = hpcfield.optimize(head, coil=coil, out=tmp_path / f"o{number}", **search)
        values.append(best.attrs["findings"]["best"]["value"])
        given = {"poses": tmp_path / "o0/best.csv", "points": "elements"}
        field = hpcfield.simulate(head, coil=coil, out=tmp_path / f"s{number}", **given)
        fields.append(field["E"].to_numpy())
    print(f"{name}: {relative_error(*fields):.3%}, best value {values[1] / values[0] - 1:+.3%}")
    assert relative_error(*fields) < 0.01
    assert values[1] == pytest.approx(values[0], rel=0.01)
