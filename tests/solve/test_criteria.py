import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from scalespline._basis.blocks import Block, SparseBlock
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._estimate.smoothing.criteria import Criterion
from scalespline._estimate.smoothing.newton import minimise
from scalespline._estimate.smoothing.problem import Problem
from scalespline._estimate.smoothing.search import score_path
from scalespline._passes.sums import Sums
from scalespline._solvers.layout import Layout
from scalespline._solvers.solver_kinds import solved
from scalespline._solvers.tridiagonal import Shifted
from scalespline._terms.random_effect import RandomEffect

CRITERIA = [Criterion("gcv"), Criterion("reml"), Criterion("ml"), Criterion("reml", scale=0.7)]
N = 90


def problem(levels):
    rng = np.random.default_rng(levels)
    effect = RandomEffect("re(g)", tuple(map(str, range(levels))))
    block = SparseBlock.of((effect,), Block("re(g)", "re(g)", ()))
    layout = Layout(2, (5, 7, 4), (block,) if levels else ())
    columns, codes = rng.normal(size=(N, 18)), rng.integers(levels, size=N) if levels else None
    y = columns @ rng.normal(0, 0.3, 18) + rng.normal(size=N)
    others = effect.columns(codes) if levels else sparse.csr_array((N, 0))
    sums = Sums.of(ModelMatrix(columns, others), None, y)
    whole = np.hstack([columns, np.eye(levels)[codes]]) if levels else columns
    return sums, layout, np.exp(rng.normal(2, 1, layout.count)), whole, y


@pytest.mark.parametrize("levels", [0, 6])
def test_values_follow_their_definitions(levels):
    sums, layout, penalties, columns, y = problem(levels)
    system = solved(sums, layout, penalties)
    ridge = np.repeat([0, *penalties], [2, *layout.sizes.astype(int)])
    hat = columns @ np.linalg.solve(columns.T @ columns + np.diag(ridge), columns.T)
    gcv = N * np.sum((y - hat @ y) ** 2) / (N - 1.4 * np.trace(hat)) ** 2
    assert Criterion("gcv").value(system) == pytest.approx(N * np.log(gcv))

    null, covariance = columns[:, :2], np.eye(N) + columns[:, 2:] / ridge[2:] @ columns[:, 2:].T
    for name, degrees in (("ml", N), ("reml", N - 2)):
        expected = degrees * (np.log(2 * np.pi * (y @ (y - hat @ y)) / degrees) + 1)
        expected += np.linalg.slogdet(covariance)[1]
        expected += (name == "reml") * np.linalg.slogdet(
            null.T @ np.linalg.solve(covariance, null)
        )[1]
        assert Criterion(name).value(system) == pytest.approx(expected)


@pytest.mark.parametrize("levels", [0, 6])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_derivatives_match_finite_differences(criterion, levels):
    sums, layout, penalties, *_ = problem(levels)
    gradient, hessian = criterion.slopes(solved(sums, layout, penalties))
    for j, step in enumerate(1e-5 * np.eye(layout.count)):
        up, down = (solved(sums, layout, penalties * np.exp(sign * step)) for sign in (1, -1))
        assert gradient[j] == pytest.approx(
            (criterion.value(up) - criterion.value(down)) / 2e-5, abs=1e-6
        )
        assert_allclose(
            hessian[j], (criterion.slopes(up)[0] - criterion.slopes(down)[0]) / 2e-5, atol=1e-6
        )


@pytest.mark.parametrize("levels", [0, 6])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_one_reduction_scores_the_whole_path(criterion, levels):
    sums, layout, penalties, *_ = problem(levels)
    moving, multipliers = (
        np.array([True, False, True, False][: layout.count]),
        np.array([0.01, 1, 50]),
    )
    scores, edf = score_path(sums, layout, criterion, penalties, moving, multipliers)
    systems = [solved(sums, layout, penalties * each**moving) for each in multipliers]
    assert_allclose(scores, [criterion.value(each) for each in systems])
    assert_allclose(edf, [each.edf for each in systems])


@pytest.mark.parametrize("size", [1, 2, 70])
def test_shifted_tridiagonals_are_the_dense_inverses(size):
    rng = np.random.default_rng(size)
    root, other = rng.normal(size=(2, size, size))
    matrix, other, shifts = root @ root.T, other + other.T, np.array([1e-3, 1, 40])
    shifted = Shifted(matrix, shifts)
    inverses = np.linalg.inv(matrix + shifts[:, None, None] * np.eye(size))
    rotated = shifted.rotated(shifted.rotated(other).T)
    right = shifted.rotated(other[:, :1])[:, 0]
    assert_allclose(right @ shifted.solve(right), inverses @ other[0] @ other[0])
    assert_allclose(shifted.trace(rotated), (inverses * other).sum(axis=(1, 2)))
    assert_allclose(shifted.edf, (inverses * matrix).sum(axis=(1, 2)))
    assert_allclose(
        -shifted.log_determinant, np.linalg.slogdet(inverses * shifts[:, None, None])[1]
    )


def test_a_shift_near_a_negative_eigenvalue_is_not_trusted():
    shifted = Shifted(np.diag([2.0, -1e-9, 1.0]), np.array([1e-9, 9e-9, 2e-8, 1]))
    assert shifted.trusted.tolist() == [False, False, True, True]
    assert np.isfinite(shifted.log_determinant).all()


def test_a_start_that_rounding_has_made_singular_is_left():
    """The sums of an empty column have come out a little negative, and cancel its penalty."""
    columns = np.column_stack([np.ones(N), np.linspace(-1, 1, N), np.zeros(N)])
    y = columns[:, 1] + np.random.default_rng(0).normal(0, 0.01, N)
    sums = Sums.of(ModelMatrix(columns, sparse.csr_array((N, 0))), None, y)
    sums.gram[2, 2] = -1e-9
    task = Problem(sums, Layout(1, (2,)), Criterion("reml"), np.array([np.nan]))
    found = minimise(task, np.log(1e-9 * (1 + 1e-13) / task.strengths))
    assert found.converged
    assert found.edf_by_subspace[0] == pytest.approx(1, abs=0.01)
