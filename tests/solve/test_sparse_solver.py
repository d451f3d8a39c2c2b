"""The sparse solver against the equations, written with dense matrices, on random models."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import scalespline as ss
from scalespline._basis.blocks import Block, Piece, SparseBlock
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._cluster.blas import single_threaded_blas
from scalespline._estimate.smoothing.criteria import Criterion
from scalespline._estimate.smoothing.newton import minimise
from scalespline._estimate.smoothing.problem import Problem
from scalespline._estimate.smoothing.search import score_path
from scalespline._formula.formula import Traits
from scalespline._formula.syntax import Syntax
from scalespline._parameter import Parameter
from scalespline._passes.sums import Sums
from scalespline._solvers import sparse_solver
from scalespline._solvers.layout import Layout
from scalespline._solvers.solver_kinds import solved
from scalespline._terms.grouping import Grouping, observed_levels
from scalespline._terms.markov_field import MarkovField
from scalespline._terms.random_effect import RandomEffect
from scalespline._terms.sparse_marginal import SparseMarginal
from scalespline._terms.term import TermKind
from scalespline._terms.term_kinds import TERMS

CRITERIA = [Criterion("gcv"), Criterion("reml"), Criterion("ml"), Criterion("reml", scale=0.7)]
N = 160


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    with single_threaded_blas():
        yield


@dataclass(frozen=True)
class Chain(Grouping, SparseMarginal):
    """Q = I + tension·D'D, where D takes u_i − pull·u_(i−1)."""

    kind: ClassVar[str] = "chain"

    pull: float = 0.5
    tension: float = 2.0

    @property
    def free(self):
        return {"pull": Parameter(0.5, -0.99, 0.99, (-1, 1)), "tension": Parameter(2, 0.1, 100)}

    def precision(self):
        steps = np.eye(self.size)[1:] - self.pull * np.eye(self.size)[:-1]
        return sparse.csr_array(np.eye(self.size) + self.tension * steps.T @ steps)

    def stored(self):
        return {"levels": self.levels}


def marginal(kind, label, size, rng):
    levels = tuple(map(str, range(size)))
    if kind == "mrf":  # The last region is an island.
        pairs = np.array([(rng.integers(i), i) for i in range(1, size - 1) for _ in range(2)])
        return MarkovField(label, levels, np.unique(pairs, axis=0))
    return {"re": RandomEffect, "chain": Chain}[kind](label, levels)


class Case:
    """A term is the kinds of its marginals, and the number of columns that carry it."""

    def __init__(self, seed, terms, dropped=()):
        self.rng = rng = np.random.default_rng(seed)
        blocks = []
        for i, (kinds, width) in enumerate(terms):
            sizes = rng.integers(8, 25, 1) if len(kinds) == 1 else rng.integers(4, 7, len(kinds))
            own = [marginal(k, f"{i}{k}", m, rng) for k, m in zip(kinds, sizes, strict=True)]
            carrier = Block(str(i), str(i), (Piece("x", "r", width),) if width else ())
            blocks.append(SparseBlock.of(tuple(own), carrier))
        layout = Layout(2, (5, 3), tuple(blocks))
        self.layout = layout.at(rng.normal(0.5, 0.5, len(layout.free)))
        self.penalties = np.exp(rng.normal(0.5, 1, layout.count))
        self.penalties[list(dropped)] = np.inf
        self.matrix, self.x = self.rows(N)
        self.weights = rng.uniform(0.5, 2, N)
        effects = rng.normal(0, 0.7, self.x.shape[1])
        self.y = self.x @ effects + rng.normal(size=N) / np.sqrt(self.weights)
        self.sums = Sums.of(self.matrix, self.weights, self.y)

    def rows(self, n):
        """As the package makes them, and as one dense array made apart from it."""
        rng = self.rng
        dense = np.column_stack([np.ones(n), rng.normal(size=(n, 9))])
        own, plain = [], [dense]
        for block in self.layout.sparse:
            codes = {each.label: rng.integers(each.size, size=n) for each in block.marginals}
            values = rng.normal(size=(n, block.carrier.width))
            own.append(block.columns(codes, lambda _, values=values: values, n))
            parts = [np.eye(each.size)[codes[each.label]] for each in block.marginals]
            parts += [values] * len(block.carrier.pieces)
            plain.append(np.array([reduce(np.kron, row) for row in zip(*parts, strict=True)]))
        return ModelMatrix(dense, sparse.hstack(own, format="csr")), np.hstack(plain)

    def priors(self, layout):
        """Each subspace's precision at nλ = 1."""
        return [np.eye(width) for width in layout.widths] + [
            reduce(np.kron, [*(m.precision().toarray() for m in b.fitted), np.eye(b.carrier.width)])
            for b in layout.sparse
        ]

    def plain(self, shift=0.0):
        """With log nλ and the dependence parameters moved by `shift`."""
        at = np.r_[np.log(self.penalties), self.layout.dependence] + shift
        layout = self.layout.at(at[self.layout.count :])
        return Plain(self, self.priors(layout), np.exp(at[: layout.count]))

    def system(self):
        return solved(self.sums, self.layout, self.penalties)


class Plain:
    def __init__(self, case, priors, penalties):
        x, w, self.y = case.x, case.weights, case.y
        kept = np.r_[np.isfinite(penalties), True][case.layout.owners]
        finite = np.where(np.isfinite(penalties), penalties, 0)
        ridge = linalg.block_diag(np.zeros((2, 2)), *map(np.multiply, finite, priors))
        gram = x.T * w @ x
        whole, ridge = (gram + ridge)[np.ix_(kept, kept)], ridge[np.ix_(kept, kept)]
        self.covariance = np.zeros_like(gram)
        self.covariance[np.ix_(kept, kept)] = np.linalg.inv(whole)
        self.coefficients = self.covariance @ (x.T @ (w * self.y))
        self.edf = (self.covariance * gram).sum(axis=1)
        residuals = self.y - x @ self.coefficients
        self.rss, self.penalised_rss = w @ residuals**2, w @ (residuals * self.y)
        prior = np.linalg.slogdet(ridge[2:, 2:])[1]
        self.log_determinant = {
            True: np.linalg.slogdet(whole)[1] - prior,
            False: np.linalg.slogdet(whole[2:, 2:])[1] - prior,
        }

    def value(self, criterion):
        if criterion.name == "gcv":
            return N * np.log(N * self.rss / (N - criterion.alpha * self.edf.sum()) ** 2)
        degrees = N - 2 * criterion.restricted
        scale = criterion.scale or self.penalised_rss / degrees
        fit = self.penalised_rss / scale + degrees * np.log(2 * np.pi * scale)
        return fit + self.log_determinant[criterion.restricted]


MODELS = {
    "crossed": ([(["re"], 0), (["re"], 0), (["mrf"], 0)], ()),
    "carried": ([(["mrf"], 2), (["re"], 1)], ()),
    "dropped": ([(["re"], 0), (["mrf"], 0), (["re"], 0)], (0, 3)),
    "dependent": ([(["chain"], 0), (["mrf"], 0)], ()),
    "products": ([(["chain", "mrf"], 0), (["re"], 0), (["chain"], 2)], (1,)),
}


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    return Case(list(MODELS).index(request.param), *MODELS[request.param])


@pytest.fixture(params=["whole inverse", "average information"])
def curvature(request, monkeypatch):
    if request.param == "average information":
        monkeypatch.setattr(sparse_solver, "_INVERTED_WHOLE", 0)


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-8 * max(np.abs(expected).max(), 1))


def slope(function, h=0.01):
    """At zero, with an error of order h⁶."""
    odd = [function(k * h) - function(-k * h) for k in (1, 2, 3)]
    return (45 * odd[0] - 9 * odd[1] + odd[2]) / (60 * h)


def test_fit_determinant_and_edf(case):
    system, plain = case.system(), case.plain()
    assert_close(system.coefficients, plain.coefficients)
    assert_close(system.edf_by_subspace, case.layout.totals(plain.edf))
    for criterion in CRITERIA:
        restricted = criterion.restricted
        assert_close(system.log_determinant(restricted), plain.log_determinant[restricted])
        assert_close(criterion.value(system), plain.value(criterion))


def test_standard_errors_at_fitted_and_at_new_combinations_of_levels(case):
    uncertainty, covariance = case.system().uncertainty(0.6), 0.6 * case.plain().covariance
    for matrix, x in ((case.matrix, case.x), case.rows(60)):
        assert_close(uncertainty.variances(matrix), (x @ covariance * x).sum(axis=1))
    dense = np.array([0, 7, 8, 9])
    others = np.arange(matrix.sparse.shape[1])[case.layout.sparse_slices[1]]
    part, at = ModelMatrix(x[:, dense], matrix.sparse[:, others]), np.r_[dense, 10 + others]
    expected = (x[:, at] @ covariance[np.ix_(at, at)] * x[:, at]).sum(axis=1)
    assert_close(uncertainty.only(dense, others).variances(part), expected)


class UnitVectors:
    """In place of a generator, so that the draws are a square root of their covariance."""

    def __init__(self):
        self.used = 0

    def standard_normal(self, shape):
        self.used += shape[0]
        return np.eye(*shape, k=self.used - shape[0])


def test_draws_have_the_posterior_covariance(case):
    system, covariance = case.system(), case.plain().covariance
    size = len(covariance)
    root = system.uncertainty(0.6).sample(size, UnitVectors())
    assert_close(root @ root.T, 0.6 * covariance)
    root = system.colour(np.eye(size))
    assert_close(system.scale[:, None] * (root @ root.T) * system.scale, covariance)
    assert_close(system.whiten(np.eye(size)), root.T)


@pytest.fixture(scope="module")
def gradients(case):
    def values(shift):
        plain = case.plain(shift)
        return np.array([plain.value(each) for each in CRITERIA])

    axes = np.eye(case.layout.count + len(case.layout.free))
    return np.transpose([slope(lambda h, axis=axis: values(h * axis)) for axis in axes])


def test_gradients(case, gradients, curvature):
    for criterion, expected in zip(CRITERIA, gradients, strict=True):
        assert_close(criterion.slopes(case.system()).gradient, expected)


def test_the_dense_solver_agrees_on_whitened_columns(case, curvature):
    layout, system = case.layout, case.system()
    roots = [linalg.cholesky(each) for each in case.priors(layout)]
    whitening = np.linalg.inv(linalg.block_diag(np.eye(2), *roots))
    columns = ModelMatrix(case.x @ whitening, sparse.csr_array((N, 0)))
    sums = Sums.of(columns, case.weights, case.y)
    dense = solved(sums, Layout(2, tuple(layout.sizes)), case.penalties)
    assert_close(system.coefficients, whitening @ dense.coefficients)
    assert_close(system.edf_by_subspace, dense.edf_by_subspace)
    for criterion in CRITERIA:
        restricted = criterion.restricted
        assert_close(system.log_determinant(restricted), dense.log_determinant(restricted))
        assert_close(
            system.uncertainty(1.0, restricted).variances(case.matrix),
            dense.uncertainty(1.0, restricted).variances(columns),
        )
        found, expected = criterion.slopes(system), criterion.slopes(dense)
        assert_close(found.gradient[: layout.count], expected.gradient)
        if system.exact_curvature:
            assert_close(found.hessian, expected.hessian)


def test_the_average_information_follows_its_definition(monkeypatch):
    monkeypatch.setattr(sparse_solver, "_INVERTED_WHOLE", 0)
    case, count = Case(7, [(["chain"], 0), (["mrf"], 2)]), 4
    at, z, x = np.r_[np.log(case.penalties), case.layout.dependence], case.x[:, 2:], case.x[:, :2]

    def covariance(point):
        priors = map(np.multiply, np.exp(point), case.priors(case.layout.at(point[count:])))
        return np.diag(1 / case.weights) + z @ np.linalg.solve(linalg.block_diag(*priors), z.T)

    inverse = np.linalg.inv(covariance(at))
    p = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    moved = np.array(
        [slope(lambda h, e=e: covariance(at + h * e) @ (p @ case.y)) for e in np.eye(len(at))]
    )
    gradient, hessian = Criterion("reml", scale=0.7).slopes(case.system())
    assert_close(hessian + np.diag(np.r_[gradient[:count], 0, 0]), moved @ p @ moved.T / 0.7)


def test_a_path_of_the_dense_penalties(case):
    moving, multipliers = np.arange(case.layout.count) < 2, np.array([0.01, 1, 50])
    plain = [
        case.plain(np.pad(np.log(m) * moving, (0, len(case.layout.free)))) for m in multipliers
    ]
    for criterion in CRITERIA:
        arguments = case.sums, case.layout, criterion, case.penalties, moving, multipliers
        scores, edf = score_path(*arguments)
        assert_close(scores, [each.value(criterion) for each in plain])
        assert_close(edf, [each.edf.sum() for each in plain])


@pytest.mark.parametrize("criterion", CRITERIA[:3], ids=lambda each: each.name)
@pytest.mark.parametrize("seed", range(2))
def test_both_curvatures_lead_to_one_minimum(criterion, seed, monkeypatch):
    case = Case(seed, *MODELS["crossed"][:1])
    if seed:  # The response has nothing to do with the last term.
        unrelated = sparse.hstack([case.matrix.sparse, case.rows(N)[0].sparse], format="csr")
        first = case.layout.sparse[0]
        case.layout = replace(case.layout, sparse=(*case.layout.sparse, first))
        matrix = ModelMatrix(case.matrix.dense, unrelated[:, : case.x.shape[1] - 10 + first.width])
        case.sums = Sums.of(matrix, case.weights, case.y)
    problem = Problem(case.sums, case.layout, criterion, np.full(case.layout.count, np.nan))
    exact = minimise(problem, np.full(case.layout.count, -4.0))
    monkeypatch.setattr(sparse_solver, "_INVERTED_WHOLE", 0)
    average = minimise(problem, np.full(case.layout.count, -4.0))
    assert exact.system.exact_curvature
    assert not average.system.exact_curvature
    assert average.converged
    assert len(average.steps) < 2 * len(exact.steps)
    assert average.value == pytest.approx(exact.value, abs=1e-6)


@pytest.fixture
def survey(monkeypatch):
    kind = TermKind(
        "chain",
        Syntax(Traits("labels", random=True), 1),
        lambda atom, context: Chain(atom.label, observed_levels(atom.label, context)),
        Chain,
    )
    monkeypatch.setitem(TERMS, "chain", kind)
    rng = np.random.default_rng(0)
    t, g, x = rng.integers(30, size=400), rng.integers(12, size=400), rng.random(400)
    eta = np.sin(t / 3) + rng.normal(0, 0.5, 12)[g] + np.cos(4 * x)
    columns = {"z": eta + rng.normal(0, 0.5, 400), "count": rng.poisson(np.exp(eta))}
    return pd.DataFrame({"t": t, "g": g, "x": x, **columns})


@pytest.mark.parametrize("criterion", ["reml", "ml"])
def test_the_laplace_gradient(survey, criterion, monkeypatch):
    checked = []

    def check(laplace):
        x = laplace.start + np.random.default_rng(1).normal(0, 0.5, len(laplace.start))
        x = np.clip(x, -8, 2)
        axis = np.linspace(0.5, 1, len(x)) * (-1) ** np.arange(len(x))
        expected = slope(lambda h: laplace.mode(*laplace.unpack(x + h * axis)).value, 0.03)
        checked.append((laplace.value_and_gradient(x)[1], axis, expected))
        return laplace.start, True, []

    monkeypatch.setattr("scalespline._estimate.iteration.laplace_search.optimise", check)
    formula = "count ~ tps(x, k=6) + chain(t) + re(g)"
    ss.fit(formula, survey, family="poisson", criterion=criterion, start=[1e-4, 1e-2, 1e-2])
    ((found, axis, expected),) = checked
    assert len(found) == 5
    assert found @ axis == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("response", "options"),
    [("z", {"criterion": "gcv"}), ("count", {"family": "poisson", "method": "pql"})],
)
def test_dependence_is_estimated_and_stored(survey, response, options, tmp_path):
    model = ss.fit(f"{response} ~ x + chain(t) + re(g)", survey, start=[1e-2, 1e-2], **options)
    assert model.converged
    assert model.covariance_parameters.loc["chain(t)", "pull"] > 0.8
    model.save(tmp_path / "model")
    again = ss.load(tmp_path / "model")
    pd.testing.assert_frame_equal(again.covariance_parameters, model.covariance_parameters)
    assert_close(again.predict(survey, se=True), model.predict(survey, se=True).to_numpy())
