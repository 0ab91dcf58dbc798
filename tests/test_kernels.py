import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from analytic import relative_error
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import distance_transform_edt, gaussian_filter
from scipy.sparse import csr_array
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay, KDTree

from hpcfield.errors import ComputeError
from hpcfield.kernels.coarsening import thinned
from hpcfield.kernels.direct import VectorSum
from hpcfield.kernels.filters import smoothed, within
from hpcfield.kernels.half import to_half, to_single
from hpcfield.kernels.multigrid import Multigrid
from hpcfield.kernels.ordering import spatial_order, thin_out
from hpcfield.kernels.recycling import recycling
from hpcfield.kernels.simd import LANES, WIDTHS, lane_zeros
from hpcfield.kernels.sparse_products import ROOM, product
from hpcfield.kernels.threads import in_parallel, limit_threads, meanwhile

seeds = st.integers(0, 2**32)


@given(seeds, st.integers(1, 40), st.integers(1, 70), st.booleans())
def test_direct_sums_match_their_definition(seed, n_sources, n_targets, curl):
    rng = np.random.default_rng(seed)
    sources, moments = rng.uniform(-0.1, 0, (n_sources, 3)), rng.normal(size=(n_sources, 3))
    targets = rng.uniform(0.01, 0.1, (n_targets, 3))
    d = targets[:, None] - sources
    r = np.linalg.norm(d, axis=2, keepdims=True)
    exact = (np.cross(moments, d) / r**3 if curl else moments / r).sum(axis=1)
    assert relative_error(VectorSum(sources, moments, curl=curl)(targets), exact) < 1e-5


def random_laplacian(n, rng, contrast=1e3):
    points = rng.random((n, 2))
    points = points[spatial_order(points[:, [0, 1, 1]])]
    bounds, columns = Delaunay(points).vertex_neighbor_vertices
    conductance = np.where(abs(points[:, 0] - 0.5) < 0.1, 1 / contrast, 1)
    weights = np.minimum(np.repeat(conductance, np.diff(bounds)), conductance[columns])
    return csr_array(laplacian(csr_array((weights, columns, bounds))))


def lanes_of(values):
    lanes = lane_zeros(len(values), width=values.shape[1])
    lanes[:] = values
    return lanes


@pytest.mark.parametrize("n", [5, 200, 40_000])
def test_multigrid_recovers_a_known_solution(n):
    rng = np.random.default_rng(n)
    matrix, exact = random_laplacian(n, rng), rng.normal(size=(n, LANES))
    exact[:, 3] = 0
    found = Multigrid(matrix).solve(lanes_of(matrix @ exact), max_iterations=40)
    error = found - exact
    assert np.sum(error * (matrix @ error)) < 1e-9 * np.sum(exact * (matrix @ exact))
    assert not found[:, 3].any()


@pytest.mark.parametrize("slack", [0.03, 2e-3])
def test_a_rough_solve_is_about_as_right_as_its_slack(slack):
    rng = np.random.default_rng(1)
    matrix, exact = random_laplacian(40_000, rng), rng.normal(size=(40_000, LANES)).cumsum(axis=0)
    error = Multigrid(matrix).solve(lanes_of(matrix @ exact), slack=slack) - exact
    wrong, whole = (np.sum(each * (matrix @ each), axis=0) for each in (error, exact))
    assert slack / 10 < np.sqrt(wrong / whole).max() < 2 * slack


@pytest.mark.parametrize("slack", [0, 2e-3])
def test_solutions_depend_on_neither_threads_nor_other_lanes(slack):
    rng = np.random.default_rng(0)
    matrix = random_laplacian(40_000, rng)
    sides = matrix @ rng.normal(size=(40_000, LANES))
    with limit_threads(3):
        together = Multigrid(matrix).solve(lanes_of(sides), slack=slack)
    sides[:, 1:] = 0
    with limit_threads(1):
        alone = Multigrid(matrix).solve(lanes_of(sides), slack=slack)
    np.testing.assert_array_equal(together[:, 0], alone[:, 0])


@pytest.mark.parametrize("width", WIDTHS)
def test_every_width_solves_as_a_direct_solver_does(width):
    rng = np.random.default_rng(width)
    matrix = random_laplacian(20_000, rng, contrast=10)
    sides = matrix @ rng.normal(size=(20_000, width))
    exact = np.pad(splu(matrix[1:, 1:].tocsc()).solve(sides[1:]), ((1, 0), (0, 0)))
    error = Multigrid(matrix).solve(lanes_of(sides)) - exact
    assert error.shape == (20_000, width)
    energies = (np.sum(each * (matrix @ each), axis=0) for each in (error, exact))
    assert np.divide(*energies).max() < 1e-9


@given(seeds, st.integers(1, 60), st.integers(1, 60), st.floats(0, 1))
def test_sparse_products_equal_dense_ones(seed, rows, columns, density):
    rng = np.random.default_rng(seed)
    left, right = (
        rng.normal(size=shape) * (rng.random(shape) < density)
        for shape in ((rows, 30), (30, columns))
    )
    found = product(csr_array(left), csr_array(right)).toarray()
    np.testing.assert_allclose(found, left @ right, atol=1e-12)


def test_a_sparse_product_goes_on_where_its_room_ends():
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(48, 2)), rng.normal(size=(2, ROOM // 2 + 7))
    found = product(csr_array(left), csr_array(right)).toarray()
    np.testing.assert_allclose(found, left @ right, atol=1e-12)


@pytest.mark.parametrize(("poison", "iterations"), [(0, 2), (np.nan, 300)])
def test_not_converging_is_an_error(poison, iterations):
    rng = np.random.default_rng(0)
    matrix = random_laplacian(3000, rng)
    sides = lanes_of(matrix @ rng.normal(size=(3000, LANES)) + poison)
    with pytest.raises(ComputeError, match="did not converge"):
        Multigrid(matrix).solve(sides, max_iterations=iterations)


@pytest.mark.slow
def test_kernels_run_on_a_cpu_without_avx(tmp_path):
    environment = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    chosen = "known_solution and 200 or direct_sums"
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        chosen,
    ]
    run = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert "2 passed" in run.stdout, run.stdout


@given(st.integers(0, 500), st.integers(1, 60), st.integers(1, 5))
def test_parallel_pieces_cover_the_range_once(count, size, threads):
    seen = []
    with limit_threads(threads):
        in_parallel(lambda start, stop: seen.extend(range(start, stop)), count, size)
    assert sorted(seen) == list(range(count))


@given(seeds, st.floats(0.05, 0.5))
def test_thinning_separates_and_covers(seed, spacing):
    points = np.random.default_rng(seed).random((400, 3))
    kept = KDTree(points[thin_out(points, spacing)])
    assert not kept.query_pairs(spacing)
    assert kept.query(points)[0].max() <= spacing


@given(seeds, st.integers(1, 40), st.integers(1, 40))
def test_thinning_keeps_row_sums(seed, rows, columns):
    rng = np.random.default_rng(seed)
    exact = rng.normal(size=(rows, columns)) ** 3 * (rng.random((rows, columns)) < 0.5)
    thin = thinned(csr_array(exact)).toarray()
    np.testing.assert_allclose(thin.sum(axis=1), exact.sum(axis=1), atol=1e-9)
    assert not thin[np.abs(exact) < 0.04 * np.abs(exact).max(axis=1, keepdims=True)].any()


def test_recycled_memory_is_zero_again_and_never_one_that_is_still_in_use():
    rows = 2**18
    with recycling():
        first = lane_zeros(rows)
        first[:] = 1
        place, corner = first.ctypes.data, first[-1, :2]
        del first
        second = lane_zeros(rows)
        second[:] = 2
        assert (corner == 1).all()
        del corner
        elsewhere = np.ones_like(second)  # which would get the memory if it had been freed
        third = lane_zeros(rows)
    assert third.ctypes.data == place
    assert not third.any()
    assert (second == 2 * elsewhere).all()


def test_every_half_widens_as_in_numpy():
    halves = np.arange(2**16, dtype=np.uint16).view(np.float16).reshape(256, 256).T
    singles = to_single(halves)
    np.testing.assert_array_equal(singles, halves.astype(np.float32))
    np.testing.assert_array_equal(np.signbit(singles), np.signbit(halves))


def test_singles_round_to_halves_as_in_numpy():
    halves = np.arange(0x7C00, dtype=np.uint16).view(np.float16).astype(np.float32)
    ties = (halves + np.r_[halves[1:], np.float32(2**16)]) / 2
    beside = [np.nextafter(ties, np.float32(towards)) for towards in (0, np.inf)]
    anything = np.random.default_rng(0).integers(0, 2**31, 10**6, np.int32).view(np.float32)
    singles = np.concatenate([halves, ties, *beside, anything, [np.inf]], dtype=np.float32)
    with np.errstate(all="ignore"):
        for signed in (singles, -singles):
            np.testing.assert_array_equal(to_half(signed), signed.astype(np.float16))


def test_a_lone_piece_has_all_threads_for_its_own_pieces():
    both = threading.Barrier(2, timeout=60)
    arrivals = []

    def meet(_start, _stop):
        arrivals.append(both.wait())

    with limit_threads(2):
        in_parallel(lambda *_: in_parallel(meet, 2, 1), 1, 1)
    assert sorted(arrivals) == [0, 1]


def test_a_call_runs_meanwhile_and_the_main_error_comes_first():
    both = threading.Barrier(2, timeout=60)
    with limit_threads(2):
        assert sorted(meanwhile(both.wait, both.wait)) == [0, 1]
    for threads in (1, 2):
        with limit_threads(threads):
            assert meanwhile(lambda: "main", lambda: "other") == ("main", "other")
            with pytest.raises(KeyError):
                meanwhile(lambda: {}["main"], lambda: 1 / 0)
            with pytest.raises(ZeroDivisionError):
                meanwhile(lambda: "main", lambda: 1 / 0)


shapes = st.tuples(*[st.integers(1, 20)] * 3)


@given(seeds, shapes, st.sampled_from([(1.1, 3), (0.6, 2)]))
def test_smoothing_is_that_of_scipy(seed, shape, settings):
    values = np.random.default_rng(seed).normal(size=shape).astype(np.float32)
    width, truncate = settings
    wanted = gaussian_filter(values, width, truncate=truncate)
    np.testing.assert_allclose(smoothed(values, width, truncate), wanted, atol=1e-6)


@given(seeds, shapes, st.integers(1, 11))
def test_voxels_within_reach_are_those_of_the_distance_transform(seed, shape, reach):
    rng = np.random.default_rng(seed)
    marked = np.zeros(shape, bool)
    marked.flat[rng.integers(marked.size, size=2)] = True
    np.testing.assert_array_equal(within(marked, reach), distance_transform_edt(~marked) <= reach)
