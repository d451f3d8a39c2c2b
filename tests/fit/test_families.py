"""Generalised models, against dense Newton iterations and scipy's distributions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from surveys import gap_in_standard_errors, survey

import scalespline as ss

pytestmark = pytest.mark.filterwarnings("ignore:.*saturated")
FAMILIES = ["binomial", "poisson", "negative_binomial", "gamma"]
NEW = survey(200, 1).assign(m=10)


def counts(family, n, seed=0):
    data, rng = survey(n, seed).assign(m=10), np.random.default_rng(seed)
    eta = 0.5 + data.truth + 0.4 * np.sin(data.g)
    response = {
        "binomial": lambda: rng.binomial(10, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "negative_binomial": lambda: rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
        "gamma": lambda: rng.gamma(3, np.exp(eta) / 3),
    }[family]()
    return data.assign(z=response, eta=eta), {
        "family": family,
        "trials": "m" if family == "binomial" else None,
    }


def distribution(family, eta, dispersion):
    mean = np.exp(eta)
    if family == "binomial":
        return stats.binom(10, expit(eta))
    if family == "poisson":
        return stats.poisson(mean)
    if family == "gamma":
        return stats.gamma(dispersion, scale=mean / dispersion)
    return stats.nbinom(dispersion, dispersion / (dispersion + mean))


def dense_laplace(family, y, matrix, ridge, dispersion):
    """The mode's η and the Laplace approximation, with the derivatives taken numerically."""

    def density(eta):
        law = distribution(family, eta, dispersion)
        return law.logpdf(y) if family == "gamma" else law.logpmf(y)

    beta, h = np.zeros(len(ridge)), 1e-3
    for _ in range(12):
        eta = matrix @ beta
        up, here, down = density(eta + h), density(eta), density(eta - h)
        hessian = matrix.T @ (matrix * ((2 * here - up - down) / h**2)[:, None]) + np.diag(ridge)
        beta += np.linalg.solve(hessian, matrix.T @ (up - down) / (2 * h) - ridge * beta)
    value = here.sum() - ridge @ beta**2 / 2 - np.linalg.slogdet(hessian)[1] / 2
    return eta, value + np.log(ridge[ridge > 0]).sum() / 2 + (ridge == 0).sum() * np.log(
        2 * np.pi
    ) / 2


@pytest.mark.parametrize("family", FAMILIES)
def test_the_fit_maximises_the_laplace_approximation(family):
    data, options = counts(family, 300)
    model = ss.fit("z ~ tps(x, y, k=20) + re(g)", data, **options)
    matrix = model.basis(data).compute()

    def laplace(x):
        ridge = np.repeat([0, *(model.n * np.exp(x[:2]))], [3, 17, 12])
        return dense_laplace(family, data.z.values, matrix, ridge, np.exp(x[2]))

    best = np.log([*model.smoothing, model.dispersion or 1])
    eta, value = laplace(best)
    assert model.converged
    assert "Laplace" in model.summary()
    assert model.log_likelihood == pytest.approx(value, abs=1e-4)
    assert_allclose(model.predict(data, scale="link").estimate, eta, atol=1e-5)
    slopes = [(laplace(best + h)[1] - laplace(best - h)[1]) / 2e-3 for h in 1e-3 * np.eye(3)]
    assert_allclose(slopes, 0, atol=0.03)


@pytest.mark.parametrize("family", FAMILIES)
def test_pql_agrees_with_laplace_and_across_engines(family):
    data, options = counts(family, 2500)
    fits = [
        ss.fit("z ~ tps(x, y, k=30) + re(g)", data, method=method, engine=engine, **options)
        for method, engine in [("laplace", "exact"), ("pql", "exact"), ("pql", "lattice")]
    ]
    laplace, exact, lattice = (each.predict(NEW, se=True, scale="link") for each in fits)
    assert all(each.converged for each in fits)
    assert "PQL" in fits[1].summary()
    assert gap_in_standard_errors(exact, laplace)[0] < 0.1
    assert gap_in_standard_errors(lattice, exact)[0] < 0.05
    assert fits[2].log_likelihood == pytest.approx(fits[0].log_likelihood, abs=0.5)
    assert fits[2].dispersion in (None, pytest.approx(3, rel=0.15))


@pytest.mark.parametrize(
    "terms",
    [
        "cubic(x) + cyclic(y, period=1, k=10)",
        "lines(x) * f",
        "tps(x, k=8) * tps(y, k=8)",
        "powexp(x, y, k=30)",
        'matern(x, y, k=64, basis="convolution")',
    ],
)
@pytest.mark.parametrize("method", ["laplace", "pql"])
def test_every_term_works_with_a_family(terms, method):
    data = survey(500, truth=lambda x, y: 2 + np.sin(6 * x))
    data["z"] = np.random.default_rng(0).poisson(np.exp(data.truth))
    model = ss.fit(f"z ~ {terms}", data, family="poisson", method=method)
    assert model.converged
    assert (model.predict(data, scale="link").estimate - data.truth).std() < 0.12


def test_booleans_zero_one_and_counts_are_one_model():
    data, options = counts("binomial", 80)
    trials = data.loc[data.index.repeat(10)].assign(z=lambda d: np.tile(np.arange(10), 80) < d.z)
    grouped = ss.fit("z ~ tps(x, y, k=15)", data, **options).predict(NEW, se=True)
    for each in (trials, trials.astype({"z": int})):
        assert_allclose(
            ss.fit("z ~ tps(x, y, k=15)", each, family="binomial").predict(NEW, se=True),
            grouped,
            atol=1e-4,
        )


@pytest.mark.parametrize("family", FAMILIES)
def test_intervals_and_exceedance_follow_the_link_posterior(family):
    data, options = counts(family, 150)
    model, new = ss.fit("z ~ tps(x, y, k=15)", data, **options), NEW[:8]
    link = model.predict(new, se=True, scale="link")
    inverse, threshold = (expit, 0.6) if family == "binomial" else (np.exp, 2.0)
    confidence = model.predict(new, interval="confidence", exceed=threshold)
    assert_allclose(confidence.upper, inverse(link.estimate + 1.959964 * link.se), rtol=1e-6)
    eta = link.estimate.values + link.se.values * np.random.default_rng(0).normal(size=(40_000, 1))
    assert_allclose(confidence.exceedance, (inverse(eta) > threshold).mean(axis=0), atol=0.01)
    responses = distribution(family, eta, model.dispersion).rvs(random_state=0)
    ends = model.predict(new, interval="prediction", level=0.9)[["lower", "upper"]].values.T
    for end, probability in zip(
        ends * (10 if family == "binomial" else 1), (0.05, 0.95), strict=True
    ):
        assert ((responses <= end + 1e-9).mean(axis=0) > probability - 0.01).all()
        assert ((responses < end - 1e-9).mean(axis=0) < probability + 0.01).all()


def test_an_offset_is_a_known_part_of_the_predictor():
    data, options = counts("poisson", 200)
    model = ss.fit("z ~ offset(log(w))", data, **options)
    assert_allclose(model.predict(data).estimate, data.w * data.z.sum() / data.w.sum(), rtol=1e-7)


def test_counts_in_the_millions_over_many_orders_of_magnitude():
    data = survey(2000).assign(
        z=lambda d: np.random.default_rng(0).poisson(np.exp(4 + 10 * d.truth))
    )
    model = ss.fit("z ~ tps(x, y, k=80, m=3)", data, family="poisson", method="pql")
    assert model.converged
    assert (
        np.median(np.abs(model.predict(data, scale="link").estimate - 4 - 10 * data.truth)) < 0.02
    )


@pytest.mark.parametrize(
    ("family", "formula", "response"),
    [
        ("binomial", "z ~ x + tps(y)", lambda d: d.x > 0.5),
        ("binomial", "z ~ f + tps(y)", lambda d: (d.f == "a") | (d.u > 0.5)),
        ("binomial", "z ~ tps(x, y)", lambda d: (d.x - 0.5) ** 2 + (d.y - 0.5) ** 2 < 0.1),
        ("binomial", "z ~ matern(x, y)", lambda d: 0 * d.x),
        ("poisson", "z ~ tps(x, y)", lambda d: 0 * d.x),
        ("negative_binomial", "z ~ x + re(g)", lambda d: 0 * d.x),
    ],
)
def test_separation_warns_and_is_never_nan(family, formula, response):
    with pytest.warns(ss.ScalesplineWarning, match="did not converge"):
        model = ss.fit(formula, survey(120).assign(z=response), family=family)
    assert model.converged is False
    assert np.isfinite(model.predict(NEW, se=True, interval="confidence").values).all()
    assert np.isfinite([model.edf, model.log_likelihood, *model.coefficients.values.ravel()]).all()


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (-3, {"family": "poisson"}, "'z'.*-3"),
        (2.5, {"family": "poisson"}, "'z'.*2.5"),
        (12, {"family": "binomial", "trials": "m"}, "'z'.*12 where 'm' is 10"),
        (2, {"family": "binomial"}, "trials="),
        (0, {"family": "gamma"}, "positive"),
    ],
)
def test_impossible_responses(value, options, message):
    data = survey(30).assign(z=1.0, m=10)
    data.loc[17, "z"] = value
    with pytest.raises(ss.ScalesplineError, match=message):
        ss.fit("z ~ x", data, **options)


@pytest.mark.parametrize("options", [{}, {"family": "poisson", "method": "pql"}])
def test_twenty_thousand_levels(options):
    rng, levels = np.random.default_rng(0), 20_000
    site = np.repeat(np.arange(levels), 2)
    x = rng.random(levels)[site]
    eta = 3 + np.sin(5 * x) + rng.normal(0, 0.5, levels)[site]
    z = rng.poisson(np.exp(eta)) if options else eta + rng.normal(0, 0.3, len(x))
    model = ss.fit("z ~ tps(x, k=12) + re(site)", {"x": x, "z": z, "site": site}, **options)
    assert model.covariance_parameters.variance["re(site)"] == pytest.approx(0.25, rel=0.05)


@pytest.mark.parametrize("family", ["negative_binomial", "gamma"])
def test_pql_allows_for_the_edf_in_its_dispersion(family):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(2000), 2)
    z = distribution(family, 2 + rng.normal(0, 0.7, 2000)[site], 3).rvs(random_state=rng)
    laplace, pql = (
        ss.fit("z ~ re(site)", {"z": z, "site": site}, family=family, method=method)
        for method in ("laplace", "pql")
    )
    assert pql.converged
    assert pql.dispersion == pytest.approx(laplace.dispersion, rel=0.1)


def test_gcv_finds_a_curve_under_very_skewed_noise():
    rng, x = np.random.default_rng(1), np.linspace(0, 1, 2000)
    data = pd.DataFrame(
        {"x": x, "z": distribution("gamma", np.sin(6 * x), 0.3).rvs(random_state=rng)}
    )
    model = ss.fit("z ~ tps(x, k=30)", data, family="gamma", criterion="gcv")
    assert (model.predict(data, scale="link").estimate - np.sin(6 * x)).std() < 0.15


@pytest.mark.parametrize("method", ["laplace", "pql"])
def test_gamma_weights_are_precisions(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(4000), "w": rng.integers(1, 50, 4000)})
    data["z"] = distribution("gamma", data.x, 2 * data.w).rvs(random_state=rng)
    model = ss.fit("z ~ x", data, family="gamma", weights="w", method=method)
    assert model.dispersion == pytest.approx(2, rel=0.07)
    light = data[data.w <= 4]
    bounds = model.predict(light, interval="prediction")
    assert 0.91 < light.z.between(bounds.lower, bounds.upper).mean() < 0.99


@pytest.mark.parametrize("level", [0.5, 0.8, 0.99])
def test_large_counts_at_a_new_site(level):
    rng, site = np.random.default_rng(0), np.arange(100) % 25
    z = rng.poisson(np.exp(8 + rng.normal(size=25)[site]))
    model, new = ss.fit("z ~ re(site)", {"z": z, "site": site}, family="poisson"), {"site": [99]}
    confidence, prediction = (
        model.predict(new, interval=kind, level=level) for kind in ("confidence", "prediction")
    )
    assert_allclose(prediction, confidence, rtol=0.01)
    assert prediction.upper[0] >= np.floor(confidence.upper[0])
