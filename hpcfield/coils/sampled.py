"""Coils that are known only by their vector potential on a grid.

A head reaches beyond such a grid, and a grid does not list the windings. So sources are fitted to
it, which continue the field outside and stand for the windings. If the grid passes through the
windings, they are current elements in those. If it lies in front, they are dipoles behind it.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import KDTree, QhullError
from scipy.spatial.distance import cdist

from hpcfield.arrays import MM, Floats, Ints
from hpcfield.coils.coil import MU0_OVER_4PI, Coil, Grid
from hpcfield.coils.grid_physics import Survey, check_potential, survey_grid
from hpcfield.coils.poses import applied
from hpcfield.errors import InputError
from hpcfield.kernels import dense
from hpcfield.kernels.ordering import farthest_points

_WORST_FIT = 0.02
_EXACT_FIT = 0.005  # with a smaller error, the sources are better than interpolation in the grid
_STEPS = (0.01 * MM, 50 * MM)  # the least and the greatest side of a voxel
_MOST_REACH = 10.0  # m, from the coil's origin to the grid's first voxel
_MOST_GAPS = 0.01  # the share of samples that may be no numbers, having fallen on a source
_MOST_SAMPLE = 1e37  # a greater value would overflow single precision
_MOST_STRENGTH = 1e-3  # T·m/A, some 300 times that of a commercial coil
_STRONG = 0.04  # of the peak: the field over the windings is stronger
_BEHIND = 8 * MM  # from the grid's edge to the sources behind it
_CORTEX_DEPTH = 12 * MM  # from the windings to the samples that test a fit

_DIPOLES = 600
_DIPOLE_SAMPLES = 4000
_DIPOLE_TESTS = 1000
_DIPOLE_CLEARANCE = 10 * MM  # from the dipoles to the samples
_DIPOLE_DAMPING = 1e-7

_ELEMENTS = 1600
_ELEMENT_SAMPLES = 7000
_ELEMENT_TESTS = 2000
_ELEMENT_CLEARANCE = 4 * MM  # from the elements to the samples
_SPACING_NEIGHBOUR = 2  # the distance to which counts as an element's spacing
_ELEMENT_DAMPING = 1e-10
_IN_WINDING = 0.15  # the roughness from which a sample counts as part of a winding
_AT_WINDING = 0.02  # the same in a second fit, as a coarse grid shows some windings only faintly
_RETRIED = (0.01, 0.3)  # the errors of a first fit that a second one may mend
_MOST_CANDIDATES = 30_000
_HIDDEN_SPACING = 2.5  # of elements that others hide from the head, relative to those in front
_BACK_CHANCE = 0.15  # of a sample behind the windings, relative to one in front


def sampled_coil(name: str, values: Floats, affine: Floats, casing: Floats | None = None) -> Coil:
    """Make a coil from A in T·m per ampere, (x, y, z, 3), with the map from voxels to m."""
    _check_grid(values, affine)
    with np.errstate(over="ignore"):
        values = values.astype(np.float32, copy=False)
    gaps = np.asarray(~(np.abs(values) < _MOST_SAMPLE).all(axis=3))
    if gaps.any():
        values = np.where(gaps[..., None], np.float32(0), values)
    survey = survey_grid(values, affine)
    if (
        not survey.strength
        or gaps.mean() > _MOST_GAPS
        or (gaps.any() and not survey.holds_windings)
    ):
        raise InputError(
            "its values are nearly all zero, or some are not numbers. Sample the coil again."
        )
    check_potential(survey)
    fitted, error = _best_fit(survey)
    if not error <= _WORST_FIT:
        match = f"only to {error:.0%}" if error < 1 else "nowhere"
        raise InputError(
            f"fitted sources match its grid {match}, so the field cannot be continued beyond "
            "it. Check that it holds the vector potential, with z into the head, or give the "
            "coil's .ccd or .tcd file."
        )
    if survey.strength > _MOST_STRENGTH:
        raise InputError(
            f"its values reach {survey.strength:.2g}, and a coil's vector potential is about 1e-6 "
            "T·m per ampere. If they are dA/dt, divide them by dI/dt in A/s."
        )
    fitted = replace(fitted, name=name, casing=casing)
    if fitted.kind == "segments" and error < _EXACT_FIT:
        return fitted
    return replace(fitted, grids=(Grid(values, affine, fitted),))


def _best_fit(survey: Survey) -> tuple[Coil, float]:
    """The fitted sources, and their relative error where a cortex would lie."""
    if not survey.holds_windings:
        return _dipoles_behind(survey)
    fits = [_elements_in_windings(survey, _IN_WINDING)]
    if _RETRIED[0] < fits[0][1] < _RETRIED[1]:
        fits.append(_elements_in_windings(survey, _AT_WINDING))
    return min(fits, key=lambda fit: fit[1])


def _check_grid(values: Floats, affine: Floats) -> None:
    if values.ndim != 4 or values.shape[3] != 3 or min(values.shape[:3]) < 8:
        raise InputError(
            f"its shape is {values.shape}. A coil needs (X, Y, Z, 3), with 8 or more a side."
        )
    if not (np.abs(affine) < _MOST_REACH).all():
        raise InputError("its affine puts the grid far from the coil. Give it in millimetres.")
    steps = np.linalg.svd(affine[:3, :3], compute_uv=False)
    if not _STEPS[0] <= steps.min() <= steps.max() <= _STEPS[1]:
        raise InputError(
            f"its voxels measure {steps.min() / MM:.3g} to {steps.max() / MM:.3g} mm, outside "
            f"{_STEPS[0] / MM:g} to {_STEPS[1] / MM:g} mm. Give the affine in millimetres."
        )


def _positions(survey: Survey, flat: Ints) -> Floats:
    return applied(survey.affine, np.column_stack(np.unravel_index(flat, survey.size.shape)))


def _values(survey: Survey, flat: Ints) -> Floats:
    return survey.values[np.unravel_index(flat, survey.size.shape)].astype(np.float64)


def _error(coil: Coil, survey: Survey, flat: Ints) -> float:
    """The relative error of fitted sources at samples that the fit has not seen."""
    wanted = _values(survey, flat)
    wrong = coil.summed_potential(_positions(survey, flat)) - wanted
    return float(np.linalg.norm(wrong) / np.linalg.norm(wanted))


def _least_squares(kernel: Floats, wanted: Floats, damping: float) -> Floats:
    """The strengths of sources, whose fields are the kernel's rows."""
    normal = dense.gram(kernel)
    normal[np.diag_indices_from(normal)] += damping * normal.diagonal().max()
    return cho_solve(cho_factor(normal), kernel @ wanted)


def _unfitted() -> tuple[Coil, float]:
    return Coil("", "dipoles", np.empty((0, 3)), np.empty((0, 3))), np.inf


def _dipoles_behind(survey: Survey) -> tuple[Coil, float]:
    """Dipoles behind a grid that lies in front of the windings, and their error."""
    rng = np.random.default_rng(0)
    sites = _sheet_behind(survey, _DIPOLES)
    chances = survey.size.ravel().astype(np.float64) ** 1.5
    drawn = np.unique(rng.choice(chances.size, 10 * _DIPOLE_SAMPLES, p=chances / chances.sum()))
    points = _positions(survey, drawn)
    gaps, nearest = KDTree(sites).query(points)
    in_front = (gaps > _DIPOLE_CLEARANCE) & (points[:, 2] > sites[nearest, 2])
    drawn = rng.permutation(drawn[in_front])[: _DIPOLE_SAMPLES + _DIPOLE_TESTS]
    if len(drawn) <= 2 * _DIPOLE_TESTS:
        return _unfitted()
    seen = drawn[_DIPOLE_TESTS:]
    offsets = _positions(survey, seen)[None] - sites[:, None]
    offsets *= MU0_OVER_4PI / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3
    kernel = np.cross(np.eye(3)[:, None], offsets[:, None]).reshape(3 * len(sites), -1)
    moments = _least_squares(kernel, _values(survey, seen).ravel(), _DIPOLE_DAMPING)
    fitted = Coil("", "dipoles", sites, moments.reshape(-1, 3))
    unseen = drawn[:_DIPOLE_TESTS]
    deep = KDTree(sites).query(_positions(survey, unseen))[0] > _BEHIND + _CORTEX_DEPTH / 2
    return fitted, _error(fitted, survey, unseen[deep] if deep.any() else unseen)


def _sheet_behind(survey: Survey, count: int) -> Floats:
    """Places behind the strong part of the grid's back face."""
    step = np.linalg.norm(survey.affine[:3, :3], axis=0).min()
    strong = _positions(survey, np.flatnonzero(survey.size > _STRONG * survey.size.max()))
    peak = _positions(survey, np.array([survey.size.argmax()]))[0]
    back = strong[strong[:, 2] < peak[2] + step / 2]
    back = back[np.argsort(-back[:, 2], kind="stable")]
    sheet = back[np.unique(np.rint(back[:, :2] / step), axis=0, return_index=True)[1]]
    # A loop of current equals dipoles all over its inside, so fill the outline.
    low = sheet[:, :2].min(axis=0)
    plane = low + np.ptp(sheet[:, :2], axis=0) * np.random.default_rng(0).random((20 * count, 2))
    with suppress(QhullError):
        filled = np.column_stack(
            [plane, scipy.interpolate.griddata(sheet[:, :2], sheet[:, 2], plane)]
        )
        if not np.isnan(filled[:, 2]).all():
            sheet = filled[~np.isnan(filled[:, 2])]
    return sheet[farthest_points(sheet, count, np.ones(len(sheet)))] - np.array([0, 0, _BEHIND])


def _elements_in_windings(survey: Survey, roughness: float) -> tuple[Coil, float]:
    """Current elements in the windings that a grid passes through, and their error."""
    rng = np.random.default_rng(0)
    sites = _element_sites(survey, roughness)
    chances = np.minimum(survey.size / survey.strength, 1).astype(np.float64) ** 1.5
    chances = (chances * survey.smooth).ravel()
    if not chances.any():
        return _unfitted()
    drawn = np.unique(rng.choice(chances.size, 6 * _ELEMENT_SAMPLES, p=chances / chances.sum()))
    points = _positions(survey, drawn)
    tree = KDTree(sites)
    gaps, nearest = tree.query(points)
    # Nearer than their own spacing, the elements' field shows each of them.
    spacing = tree.query(sites, [_SPACING_NEIGHBOUR + 1])[0][:, 0]
    clear = gaps > np.maximum(spacing[nearest], _ELEMENT_CLEARANCE)
    in_front = points[:, 2] > sites[nearest, 2]
    usable = clear & (in_front | (rng.random(len(drawn)) < _BACK_CHANCE))
    rows = rng.permutation(np.flatnonzero(usable))
    test_count = min(_ELEMENT_TESTS, len(rows) // 5)
    seen = rows[test_count:][:_ELEMENT_SAMPLES]
    unseen = rows[:test_count]
    unseen = unseen[in_front[unseen] & (gaps[unseen] > _CORTEX_DEPTH)]
    if len(unseen) < _ELEMENT_TESTS // 100:
        return _unfitted()
    kernel = MU0_OVER_4PI / cdist(sites, points[seen])
    # One more equation, as heavy as all others together, closes the current: it sums to zero.
    closing = np.full(len(sites), np.linalg.norm(kernel, axis=1).max())
    wanted = np.vstack([_values(survey, drawn[seen]), np.zeros(3)])
    moments = _least_squares(np.column_stack([kernel, closing]), wanted, _ELEMENT_DAMPING)
    fitted = Coil("", "segments", sites, moments)
    return fitted, _error(fitted, survey, drawn[unseen])


def _element_sites(survey: Survey, roughness: float) -> Floats:
    """Places in the windings, which lie closest where they face the head."""
    points = survey.winding_points(roughness)
    points = points[:: 1 + len(points) // _MOST_CANDIDATES]
    cells = np.rint(points[:, :2] / survey.step)
    columns = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    front = np.full(columns.max() + 1, -np.inf)
    np.maximum.at(front, columns, points[:, 2])
    spacing = np.where(points[:, 2] > front[columns] - survey.step, 1, _HIDDEN_SPACING)

    back = _cut_off_part(survey, points)
    points = np.vstack([points, back])
    spacing = np.concatenate([spacing, np.full(len(back), _HIDDEN_SPACING)])
    return points[np.unique(farthest_points(points, _ELEMENTS, spacing))]


def _cut_off_part(survey: Survey, windings: Floats) -> Floats:
    """Places behind the grid, if it starts within the windings and so hides some of them."""
    strong = np.flatnonzero(survey.size > _STRONG * survey.strength)
    points = _positions(survey, strong[:: 1 + len(strong) // 10**6])
    start = points[:, 2].min()
    if windings[:, 2].min() > start + 2 * survey.step:
        return np.empty((0, 3))
    face = points[points[:, 2] < start + survey.step / 2]
    face = face[:: 1 + len(face) // _MOST_CANDIDATES]
    return face - np.array([0, 0, _BEHIND / 2])
