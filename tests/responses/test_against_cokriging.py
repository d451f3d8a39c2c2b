"""Several responses beside dense cokriging, which stacks every reading in one vector."""

import functools

import numpy as np
import pandas as pd
import pytest
from dense import ThinPlateSpace, matern
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import scalespline as ss
from scalespline._estimate.responses import cokriging

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
NAMES = ["a", "b", "c"]
XY = ["x", "y"]
TERMS = {
    "matern": "matern(x, y, range=0.2) + re(g)",
    "tps": "tps(x, y)",
    "field": "field(x, y, resolution=0.2)",
}


def survey(n, seed):
    """Every pattern of gaps occurs, and the noise is correlated too."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.random((n, 3)), columns=[*XY, "u"])
    rows["g"], rows["w"] = rng.integers(0, 6, n), rng.uniform(0.5, 1.5, n)
    waves = np.c_[np.sin(7 * rows.x), np.cos(8 * rows.y), np.sin(9 * rows.x * rows.y)]
    effects, noise = np.random.default_rng(9).normal(size=(6, 3)), rng.normal(0, 0.3, (n, 3))
    mixing = np.array([[1, 0.7, -0.4], [0, 0.7, 0.3], [0.2, 0, 0.8]])
    values = (waves + 0.4 * effects[rows.g] + noise / np.sqrt(rows[["w"]].to_numpy())) @ mixing
    rows[NAMES] = np.where(rng.random((n, 3)) < 0.25, np.nan, values + rows[["u"]].to_numpy())
    return rows.dropna(subset=NAMES, how="all").reset_index(drop=True)


ROWS, NEW = survey(70, 0), survey(12, 1)
BOTH = pd.concat([ROWS, NEW], ignore_index=True)


@functools.cache
def fitted(kind):
    return ss.fit(f"a, b, c ~ u + {TERMS[kind]}", ROWS, weights="w")


def across(model, term, variances):
    return model.correlations[term].to_numpy() * np.sqrt(np.outer(variances, variances))


def signal(model, kind):
    """The prior covariance of `BOTH`, by response and then by row, and the unpenalised columns."""
    sides, points = [model.response(name) for name in NAMES], BOTH[XY].to_numpy()
    null = np.c_[np.ones(len(BOTH)), BOTH.u]
    if kind == "matern":
        kernels = {
            "matern(x, y)": matern(cdist(points, points), 1.5, 0.2),
            "re(g)": np.equal.outer(*[BOTH.g.to_numpy()] * 2),
        }
        variances = model.covariance_parameters["variance"].unstack()
        return sum(np.kron(across(model, k, variances[k]), v) for k, v in kernels.items()), null
    if kind == "tps":
        variances = [each.sigma**2 / (each.n * each.smoothing.iloc[0]) for each in sides]
        space = ThinPlateSpace(points[: len(ROWS)])
        kernel, null = space.kernel("s", points, points), np.c_[null, space.polynomial(points)]
        return np.kron(across(model, "tps(x, y)", variances), kernel), null
    basis, total = sides[0]._fitted.basis, 0
    columns = sides[0].basis(BOTH).compute()[:, basis.width :]
    for block, at in zip(basis.sparse_blocks, basis.sparse_slices, strict=True):
        variances = [each._fitted.heaviest.uncertainty.prior[block.label] for each in sides]
        kernel = columns[:, at] @ np.linalg.solve(block.precision.toarray(), columns[:, at].T)
        total = total + np.kron(across(model, "field(x, y)", variances), kernel)
    return total, null


def noise(model):
    return np.kron(across(model, "noise", model.sigma**2), np.diag(1 / BOTH.w))


def cokrige(readings, wanted, null, rows):
    """Given the readings in some `rows`: the mean and covariance of the vector whose covariance is
    `wanted`, by response and row, and the restricted likelihood."""
    values, every = BOTH[NAMES].to_numpy().T.ravel(), np.kron(np.eye(3), null)
    seen = np.isfinite(values) & np.tile(np.isin(BOTH.index, rows), 3)
    covariance, x, z = readings[np.ix_(seen, seen)], every[seen], values[seen]
    inverse, cross = np.linalg.inv(covariance), wanted[:, seen]
    information = x.T @ inverse @ x
    beta = np.linalg.solve(information, x.T @ inverse @ z)
    residual, left = z - x @ beta, every - cross @ inverse @ x
    spread = wanted - cross @ inverse @ cross.T + left @ np.linalg.solve(information, left.T)
    deviance = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    deviance += residual @ inverse @ residual + (len(z) - len(beta)) * np.log(2 * np.pi)
    mean = every @ beta + cross @ inverse @ residual
    return mean.reshape(3, -1), spread.reshape(2 * (3, len(BOTH))), -deviance / 2


@pytest.mark.parametrize("kind", TERMS)
def test_estimates_and_standard_errors_equal_dense_cokriging(kind):
    model = fitted(kind)
    prior, null = signal(model, kind)
    mean, spread, likelihood = cokrige(prior + noise(model), prior, null, ROWS.index)
    assert model.converged
    assert model.log_likelihood == pytest.approx(likelihood, abs=1e-6)
    for r, name in enumerate(NAMES):
        found = model.response(name).predict(BOTH, se=True)
        assert_allclose(found.estimate, mean[r], atol=1e-6)
        assert_allclose(found.se, np.sqrt(np.diag(spread[r, :, r])), atol=1e-6)


@pytest.mark.parametrize("kind", TERMS)
def test_impute_is_cokriging_from_the_fitted_rows_and_the_row_itself(kind):
    model = fitted(kind)
    prior, null = signal(model, kind)
    readings, found = prior + noise(model), model.impute(BOTH)
    gappy = NEW.index[NEW[NAMES].isna().any(axis=1)][:3] + len(ROWS)
    for rows in (ROWS.index, *([each] for each in gappy)):
        mean, spread, _ = cokrige(readings, readings, null, ROWS.index.union(rows))
        variances = np.einsum("riri->ir", spread)[rows]
        assert_allclose(found.loc[rows, NAMES], mean.T[rows], atol=1e-6)
        assert_allclose(found.loc[rows, [f"{k}_se" for k in NAMES]] ** 2, variances, atol=1e-6)


def test_totals_and_draws_have_the_covariance_of_dense_cokriging():
    model = fitted("field")
    prior, null = signal(model, "field")
    mean, spread, _ = cokrige(prior + noise(model), prior, null, ROWS.index)
    side, own = model.response("b"), spread[1, len(ROWS) :, 1, len(ROWS) :]
    total = side.integrate(NEW).iloc[0]
    assert total.estimate == pytest.approx(mean[1, len(ROWS) :].sum(), abs=1e-6)
    assert total.se == pytest.approx(np.sqrt(own.sum()), abs=1e-6)
    draws = side.predict(NEW, draws=2000).filter(like="draw_")
    assert_allclose(np.cov(draws), own, atol=0.12 * own.max())


def test_no_nearby_covariance_has_a_higher_restricted_likelihood():
    model, rng = fitted("matern"), np.random.default_rng(0)
    (prior, null), errors = signal(model, "matern"), noise(model)
    for _ in range(12):
        # Mixing the responses moves every variance and correlation.
        a, b = (np.kron(np.eye(3) + k, np.eye(len(BOTH))) for k in rng.normal(0, 0.02, (2, 3, 3)))
        likelihood = cokrige(a @ prior @ a.T + b @ errors @ b.T, prior, null, ROWS.index)[2]
        assert likelihood < model.log_likelihood + 1e-3


def test_with_the_correlations_held_at_zero_it_equals_separate_fits(monkeypatch):
    monkeypatch.setattr(cokriging, "_WIDEST_ANGLE", 0.0)
    terms = f"u + {TERMS['matern']}"
    joint, likelihood = ss.fit(f"a, b, c ~ {terms}", ROWS, weights="w"), 0.0
    for name in NAMES:
        side, free = joint.response(name), ss.fit(f"{name} ~ {terms}", ROWS, weights="w")
        held = free.refit(smoothing=side.smoothing.to_dict())
        found, expected = (each.predict(NEW, se=True) for each in (side, held))
        assert_allclose(found.estimate, expected.estimate, atol=1e-6)
        assert_allclose(found.se / side.sigma, expected.se / held.sigma, atol=1e-6)
        assert_allclose(found, free.predict(NEW, se=True), atol=2e-3)
        assert side.edf == pytest.approx(held.edf, abs=1e-6)
        likelihood += free.log_likelihood
    assert joint.log_likelihood == pytest.approx(likelihood, abs=1e-3)


def test_the_units_and_the_order_of_the_responses_do_not_matter():
    model, rows = fitted("tps"), ROWS.assign(a=1e9 * ROWS.a + 1e11, b=-1e-7 * ROWS.b)
    other = ss.fit("c, a, b ~ u + tps(x, y)", rows, weights="w")
    found, expected = other.predict(NEW, se=True), model.predict(NEW, se=True)
    assert_allclose((found.estimate_a - 1e11) / 1e9, expected.estimate_a, atol=2e-3)
    assert_allclose(found.se_b / 1e-7, expected.se_b, atol=2e-3)
    turned = other.correlations["noise"].loc["b", "c"]
    assert turned == pytest.approx(-model.correlations["noise"].loc["b", "c"], abs=5e-3)
