import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sparse_patterns as patterns
from scipy import sparse
from threadpoolctl import threadpool_limits

from scalespline import ScalesplineError
from scalespline._cholesky import analyse, factorise, ordering, supernodes

GRAPHS = {
    "lattice": lambda: patterns.lattice(23),
    "two levels": lambda: patterns.two_levels(24),
    "wrapped": lambda: patterns.two_levels(24, wrap=True),
    "holes": lambda: patterns.with_holes(32),
    "tracks": lambda: patterns.with_tracks(16),
    "regions": lambda: patterns.regions(250),
    "crossed": lambda: patterns.crossed(250),
    "random": lambda: patterns.at_random(500),
    "islands": lambda: patterns.islands(16),
    "dense rows": lambda: patterns.with_dense_rows(20),
    "chain": lambda: patterns.chain(6, 75),
    "dense": lambda: patterns.chain(1, 301),
    "coincident": lambda: (patterns.lattice(15)[0], np.zeros((225, 2))),
    "diagonal": lambda: (sparse.csr_array((40, 40)), np.zeros((40, 1))),
}


@pytest.fixture(autouse=True, scope="module")
def _one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def small_tasks(monkeypatch):
    monkeypatch.setattr(supernodes, "_SMALLEST_TASK", 0.0)


def assert_close(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    assert np.abs(actual - expected).max() <= 1e-10 * np.abs(expected).max()


def assert_equals_dense(lower, analysis):
    factor = factorise(analysis, lower.data)
    matrix = (lower + sparse.tril(lower, -1).T).toarray()
    inverse, entries, order = np.linalg.inv(matrix), lower.tocoo(), analysis.order
    root = np.linalg.cholesky(matrix[np.ix_(order, order)])
    assert factor.log_determinant == pytest.approx(2 * np.log(np.diag(root)).sum(), rel=1e-10)
    assert_close(factor.selected_inverse(), inverse[entries.row, entries.col])
    assert np.count_nonzero(root) <= analysis.entries <= analysis.peak_bytes / 8
    for columns in ((), (1,), (3,), (37,)):
        b = np.random.default_rng(0).standard_normal((*columns, len(matrix))).T
        b.flags.writeable = False
        assert_close(factor.solve(b), inverse @ b)
        assert_close(root @ factor.whiten(b), b[order])
        assert_close(root.T @ factor.colour(b)[order], b)


@pytest.mark.parametrize("method", ["positions", "general", "without METIS", "given"])
@pytest.mark.parametrize("kind", GRAPHS)
def test_equals_dense_algebra(kind, method, small_tasks, monkeypatch):
    if method == "without METIS":
        monkeypatch.setattr(ordering, "pymetis", None)
    graph, positions = GRAPHS[kind]()
    lower = patterns.definite_matrix(graph)
    options = {"positions": {"positions": positions}, "given": {"order": np.arange(len(positions))}}
    assert_equals_dense(lower, analyse(lower, **options.get(method, {})))


def test_small_random_matrices_equal_dense_algebra():
    rng = np.random.default_rng(0)
    for size in range(1, 101):
        graph, positions = patterns.at_random(size, int(rng.integers(1, 12)), seed=size)
        positions[rng.random(size) < 0.3] = np.nan
        lower = patterns.definite_matrix(graph, size)
        lower.data[lower.data < -0.9] = 0
        options = [{}, {"positions": positions}, {"order": rng.permutation(size)}][size % 3]
        assert_equals_dense(lower, analyse(lower, **options))


def test_tasks_change_no_bit_and_no_argument(small_tasks):
    graph, positions = patterns.with_holes(64)
    lower, batches = patterns.definite_matrix(graph), []

    def spread(function, calls):
        batches.append(len(calls))
        copies = pickle.loads(pickle.dumps(calls))
        before = pickle.dumps(copies)
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(lambda arguments: function(*arguments), copies))
        assert pickle.dumps(copies) == before
        return pickle.loads(pickle.dumps(results))

    analysis = analyse(lower, positions)
    serial = factorise(analysis, lower.data)
    threaded = factorise(pickle.loads(pickle.dumps(analysis)), lower.data, spread)
    assert len(batches) > 1
    assert threaded.log_determinant == serial.log_determinant
    assert np.array_equal(threaded.selected_inverse(spread), serial.selected_inverse())
    assert np.array_equal(threaded.solve(positions), serial.solve(positions))


def test_a_small_problem_makes_no_tasks():
    lower = patterns.definite_matrix(patterns.lattice(40)[0])
    factor = factorise(analyse(lower), lower.data, spread=pytest.fail)
    assert len(factor.selected_inverse(spread=pytest.fail)) == lower.nnz


def test_a_chain_keeps_its_order_and_has_no_fill():
    lower = patterns.definite_matrix(patterns.chain(8, 137)[0])
    analysis = analyse(lower, order=np.arange(8 * 137))
    assert np.array_equal(analysis.order, np.arange(8 * 137))
    assert analysis.entries == lower.nnz
    assert analysis.flops == pytest.approx((np.diff(lower.indptr) ** 2.0).sum())


def test_positions_order_two_levels_as_well_as_metis():
    graph, positions = patterns.two_levels(96)
    lower = patterns.definite_matrix(graph)
    assert analyse(lower, positions).flops < 1.1 * analyse(lower).flops


@pytest.mark.parametrize("kind", ["two levels", "random", "chain"])
def test_peak_bytes_bounds_the_memory_used(kind, small_tasks):
    lower = patterns.definite_matrix(GRAPHS[kind]()[0])
    analysis = analyse(lower)
    factorise(analysis, lower.data).selected_inverse()  # Compiling takes memory too.
    tracemalloc.start()
    factorise(analysis, lower.data).selected_inverse()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < analysis.peak_bytes < 3 * peak


def test_a_huge_factor_is_measured_but_not_allocated():
    lower = patterns.definite_matrix(patterns.at_random(100_000)[0])
    analyse(patterns.definite_matrix(patterns.at_random(50)[0]))  # Compiling takes memory too.
    tracemalloc.start()
    analysis = analyse(lower, order=np.arange(100_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert analysis.peak_bytes > 1e10
    assert peak < 5e7


@pytest.mark.parametrize("kind", ["lattice", "diagonal", "regions", "dense"])
@pytest.mark.parametrize("bad", [-1e3, np.nan, np.inf])
def test_a_matrix_that_is_not_positive_definite_is_refused(kind, bad, small_tasks):
    lower = patterns.definite_matrix(GRAPHS[kind]()[0])
    analysis = analyse(lower)
    for entry in (0, 1, lower.nnz // 2, -1):
        values = lower.data.copy()
        values[entry] = bad
        with pytest.raises(np.linalg.LinAlgError, match="positive definite"):
            factorise(analysis, values)


def test_no_unknowns_and_no_right_hand_sides():
    empty = factorise(analyse(sparse.csc_array((0, 0))), np.empty(0))
    assert empty.log_determinant == 0
    assert empty.solve(np.empty((0, 2))).shape == (0, 2)
    lower = patterns.definite_matrix(patterns.lattice(3)[0])
    assert factorise(analyse(lower), lower.data).solve(np.empty((9, 0))).shape == (9, 0)


def test_bad_arguments_are_named():
    lower = patterns.definite_matrix(patterns.lattice(3)[0])
    for call, message in [
        (lambda: analyse(lower.tocsr()), "CSC"),
        (lambda: analyse(lower.T.tocsc()), "lower triangle"),
        (lambda: analyse(sparse.tril(lower, -1, "csc")), "whole diagonal"),
        (lambda: analyse(lower, positions=np.zeros(9)), "positions"),
        (lambda: analyse(lower, order=np.zeros(9, int)), "order"),
        (lambda: factorise(analyse(lower), lower.data[1:]), "values"),
        (lambda: factorise(analyse(lower), lower.data).solve(np.zeros(8)), "9 rows"),
    ]:
        with pytest.raises(ScalesplineError, match=message):
            call()
