"""The tiled matrix products, in floating point and rounded to 16 bits, against NumPy's."""

import numpy as np
import pytest
from analytic import relative_error

from hpcfield.kernels.grams import ROUNDING_SQUARES, add_gram
from hpcfield.kernels.row_products import ROUNDING_ERROR, subtract_dense, subtract_product
from hpcfield.kernels.tiles import words_for

ROUNDED = words_for(np.float32, rounded=True)


def rounded_product(tall, narrow):
    found = np.zeros((len(tall), len(narrow)), np.float32)
    rows, columns = (np.arange(count, dtype=np.uint32) for count in found.shape)
    needed = np.full(len(rows), len(columns), np.uint32)
    subtract_product(found, rows, columns, tall, rows, narrow, columns, 0 * needed, needed)
    return -found


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("exact_share", [0, 0.45, 1])
@pytest.mark.parametrize(
    ("height", "width", "terms"), [(1, 1, 1), (13, 17, 5), (301, 333, 801), (400, 70, 1540)]
)
def test_products_of_chosen_rows_agree_with_numpy(dtype, exact_share, height, width, terms):
    rng = np.random.default_rng(0)
    tall, narrow = rng.standard_normal((2, 400, terms)).astype(dtype)
    rows, tall_rows = (rng.permutation(400)[:height].astype(np.uint32) for _ in range(2))
    columns, narrow_rows = (rng.permutation(400)[:width].astype(np.uint32) for _ in range(2))
    needed = np.linspace(width + 3, 0, height).astype(np.uint32)
    target, expected = np.ones((2, 400, 400), dtype)
    exact = (exact_share * needed).astype(np.uint32)
    subtract_product(target, rows, columns, tall, tall_rows, narrow, narrow_rows, exact, needed)
    product = tall[tall_rows].astype(float) @ narrow[narrow_rows].T
    expected[np.ix_(rows, columns)] -= product * (np.arange(width) < needed[:, None])
    rounded = np.zeros(target.shape, bool)
    places = np.arange(width)
    rounded[np.ix_(rows, columns)] = (exact[:, None] <= places) & (places < needed[:, None])
    assert relative_error(target[~rounded], expected[~rounded]) < 20 * np.finfo(dtype).eps
    assert np.abs(target - expected).max() < 10 * ROUNDING_ERROR * terms


def test_a_dense_product_takes_the_chosen_rows():
    rng = np.random.default_rng(0)
    tall, narrow = rng.standard_normal((2, 50, 30))
    chosen = rng.permutation(50)[:20]
    found = np.zeros((20, 50))
    subtract_dense(found, tall, narrow, chosen)
    assert -found == pytest.approx(tall[chosen] @ narrow.T)


@pytest.mark.parametrize(
    ("dtype", "rounded", "error"),
    [(np.float32, False, 2.4e-6), (np.float64, False, 4.4e-15), (np.float32, True, 6e-4)],
)
@pytest.mark.parametrize(("height", "width"), [(1, 1), (27, 5), (602, 801), (1537, 70)])
def test_gram_matrices_agree_with_numpy(dtype, rounded, error, height, width):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((400, width)).astype(dtype)
    weights = rng.random(400).astype(dtype)
    chosen = rng.integers(400, size=height)
    gram = np.ones((width, width))
    add_gram(matrix, chosen, weights, gram, words_for(dtype, rounded=rounded))
    weighted = (weights[:, None].astype(float) * matrix)[chosen]
    assert relative_error(np.tril(gram), np.tril(1 + weighted.T @ weighted)) < error


@pytest.mark.parametrize("terms", [9, 200, 5001])
def test_a_rounded_entry_errs_in_proportion_to_its_rows_whatever_their_sizes(terms):
    rng = np.random.default_rng(terms)
    sizes = 10 ** rng.uniform(-9, 6, (2, 100, 1))
    tall, narrow = (sizes * rng.standard_normal((2, 100, terms))).astype(np.float32)
    bounds = np.outer(np.linalg.norm(tall, axis=1), np.linalg.norm(narrow, axis=1))
    errors = (rounded_product(tall, narrow) - tall.astype(float) @ narrow.T) / bounds
    assert errors.std() == pytest.approx(ROUNDING_ERROR, rel=0.1)


def test_rounded_sums_do_not_overflow_for_the_worst_vectors():
    vectors = np.zeros((5, 9001), np.float32)
    vectors[0], vectors[1], vectors[2, 0], vectors[3, -2:] = 3, -3, -7, 5
    exact = vectors.astype(float) @ vectors.T
    gram = np.zeros((5, 5))
    add_gram(vectors.T.copy(), np.arange(9001), np.ones(9001, np.float32), gram, ROUNDED)
    assert rounded_product(vectors, vectors) == pytest.approx(exact, rel=3e-3)
    assert np.tril(gram) == pytest.approx(np.tril(exact), rel=3e-3)


def test_a_rounded_product_passes_on_what_is_not_a_number():
    tall = np.ones((2, 40), np.float32)
    tall[1, 7] = np.nan
    found = rounded_product(tall, tall[:1])
    assert np.isnan(found[:, 0]).tolist() == [False, True]


def test_rounding_blurs_the_rank_of_a_gram_matrix_by_the_stated_amount():
    rng = np.random.default_rng(0)
    matrix = (rng.standard_normal((7680, 3)) @ rng.standard_normal((3, 100))).astype(np.float32)
    matrix /= np.linalg.norm(matrix, axis=0)
    gram = np.zeros((100, 100))
    add_gram(matrix, np.arange(7680), np.ones(7680, np.float32), gram, ROUNDED)
    blur = np.linalg.eigvalsh(gram)[:-3]
    assert blur.min() > 0
    assert blur.mean() == pytest.approx(ROUNDING_SQUARES, rel=0.05)
