"""Against quadrature, on Poisson counts in eight groups: y ~ Poisson(exp(β + σ·u))."""

import functools
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
from dense import matern
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import logsumexp

import scalespline as ss
from scalespline._families.poisson import Poisson
from scalespline._inference.chain_mixture import Draw, as_mixture
from scalespline._inference.chains import effective_size, r_hat

COUNTS = np.array([0, 0, 1, 0, 3, 7, 1, 12])
DATA = pd.DataFrame({"z": COUNTS, "g": list("abcdefgh")})
U = np.linspace(-7, 7, 281)


def log_joint(beta, sigma):
    """By group and node of u."""
    eta = np.asarray(beta)[..., None, None] + np.asarray(sigma)[..., None, None] * U
    return COUNTS[:, None] * eta - np.exp(eta) - U**2 / 2, eta


@pytest.fixture(scope="module", autouse=True)
def _one_thread():
    """Chains on so few rows hold the GIL, so threads would only wait for each other."""
    with dask.config.set(num_workers=1):
        yield


@pytest.fixture(scope="module")
def exact():
    """Posterior means and standard deviations, under the documented priors."""
    beta, sigma = np.meshgrid(np.linspace(-7, 6, 79), np.linspace(0.05, 8, 80))
    joint, eta = log_joint(beta, sigma)
    by_group = logsumexp(joint, axis=-1)
    weights = np.exp(by_group.sum(axis=-1) - sigma * np.log(20) / 3 - beta**2 / 2e4)
    weights /= weights.sum()
    nodes = weights[..., None] * np.exp(joint - by_group[..., None])[..., 0, :]

    def moments(values, mass):
        mean = (values * mass).sum()
        return mean, np.sqrt(((values - mean) ** 2 * mass).sum())

    return {
        "beta": moments(beta, weights),
        "sigma": moments(sigma, weights),
        "eta": moments(eta[..., 0, :], nodes),
    }


def test_mcml_finds_the_maximum_that_laplace_misses():
    best = optimize.minimize(lambda p: -logsumexp(log_joint(*p)[0], axis=-1).sum(), [0, 1]).x
    model = ss.fit("z ~ re(g)", DATA, family="poisson", method="mcml", sampling={"draws": 3000})
    table = model.parameters
    assert model.converged
    assert (np.abs(table.estimate - [best[0], best[1] ** 2]) < 4 * table.mc_error).all()
    assert (table.mc_error < 0.03 * table.sd).all()


@pytest.fixture(scope="module")
def sampled():
    sampling = {"chains": 2, "draws": 2000}  # the tails are heavy, so spreads settle slowly
    return ss.fit("z ~ re(g)", DATA, family="poisson", method="mcmc", sampling=sampling)


def test_mcmc(exact, sampled):
    model = sampled
    draws, first = model.posterior, model.predict(DATA[:1], scale="link", se=True).iloc[0]
    found = {
        "beta": model.coefficients.iloc[0].values,
        "sigma": [np.sqrt(draws["re(g) variance"]).mean(), np.sqrt(draws["re(g) variance"]).std()],
        "eta": first.values,
    }
    assert model.converged
    for name, expected in exact.items():
        assert_allclose(np.array(found[name], float), expected, atol=0.1 * expected[1])


def test_nested_laplace(exact):
    model = ss.fit("z ~ re(g)", DATA, family="poisson", method="nested")
    assert_allclose(model.coefficients.iloc[0], exact["beta"], atol=0.15 * exact["beta"][1])
    assert_allclose(
        model.predict(DATA[:1], scale="link", se=True).iloc[0],
        exact["eta"],
        atol=0.2 * exact["eta"][1],
    )


@pytest.fixture(scope="module")
def fit_prevalence():
    data = ss.simulate(200, family="binomial", trials=20, range=0.15, nugget=0.2, seed=1).compute()
    formula = "z ~ matern(x, y, k=25) + re(site)"
    return functools.partial(ss.fit, formula, data, family="binomial", trials="trials")


@pytest.fixture(scope="module")
def plain(fit_prevalence):
    return fit_prevalence()


@pytest.mark.parametrize(
    ("method", "sampling"),
    [("mcml", {"draws": 300}), ("mcmc", {"chains": 2, "draws": 500}), ("nested", {})],
)
def test_each_method_feeds_maps_and_stores(fit_prevalence, plain, method, sampling, tmp_path):
    model = fit_prevalence(method=method, sampling=sampling)
    grid = ss.grid(x=(0, 1, 0.1), y=(1, 0, -0.1))
    model.save(tmp_path / "model")
    ss.load(tmp_path / "model").to_zarr(
        grid, tmp_path / "map", scale="link", interval="confidence", exceed=0
    )
    mixed, plug_in = ss.open_map(tmp_path / "map"), plain.predict(grid, se=True, scale="link")
    assert model.converged
    assert np.abs((mixed.estimate - plug_in.estimate) / plug_in.se).max() < 0.35
    assert 0.97 < (mixed.se / plug_in.se).mean() < 1.2
    assert ((mixed.lower > 0) == (mixed.exceedance > 0.975)).all()
    assert "matern(x, y) range" in model.parameters.index


def test_short_chains_are_reported():
    sampling = {"chains": 2, "draws": 20, "warmup": 20}
    with pytest.warns(ss.ScalesplineWarning, match="have not mixed"):
        model = ss.fit("z ~ re(g)", DATA, family="poisson", method="mcmc", sampling=sampling)
    assert not model.converged
    with pytest.raises(ss.ScalesplineError, match="Did you mean 'draws'"):
        ss.fit("z ~ re(g)", DATA, family="poisson", method="mcmc", sampling={"draw": 20})


def test_arviz_reads_the_draws_and_agrees_on_the_checks(sampled):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    draws = sampled.posterior
    for name, values in draws.items():
        assert r_hat(values.values) == pytest.approx(float(arviz.rhat(draws)[name]), abs=1e-6)
        assert effective_size(values.values) == pytest.approx(
            float(arviz.ess(draws)[name]), rel=0.05
        )


@pytest.mark.parametrize("nu", [0.5, 2])
def test_simulated_fields_have_the_matern_covariance(nu):
    near, far = [], []
    for seed in range(25):
        rows = ss.simulate(150, nu=nu, range=0.05, variance=2, seed=seed).compute()
        distance = np.hypot(*(np.subtract.outer(rows[k].values, rows[k].values) for k in "xy"))
        ratio = (
            np.subtract.outer(rows.field.values, rows.field.values) ** 2
            / 4
            / (1 - matern(distance, nu, 0.05) + np.eye(150))
        )
        near.append(ratio[(distance > 0) & (distance < 0.05)].mean())
        far.append(ratio[distance > 0.3].mean())
    assert_allclose([np.mean(near), np.mean(far)], 1, atol=0.12)


def test_simulation_is_lazy_at_any_size():
    assert ss.simulate(10**9, family="poisson").npartitions == 10_000


def test_mcmc_keeps_the_skew_of_a_rare_count():
    data = {"z": [1] + [0] * 29}
    model = ss.fit("z ~ 1", data, family="poisson", method="mcmc", sampling={"chains": 2})
    ends = model.predict(pd.DataFrame(index=[0]), interval="confidence")
    assert ends.upper[0] == pytest.approx(stats.gamma(1, scale=1 / 30).ppf(0.975), rel=0.15)


def test_the_mixture_keeps_the_spread_of_rarely_visited_cells():
    basis = ss.fit("z ~ 1", {"z": [1.0, 2, 4]})._fitted.basis
    values, none = np.random.default_rng(0).normal(size=4000), np.zeros(0)
    draws = [Draw(basis, np.array([v]), none, Poisson(), {}, (round(100 * v),)) for v in values]
    weights, means = np.array([(each.weight, each.mean[0]) for each in as_mixture(draws)]).T
    assert len(weights) <= 40
    assert weights.sum() == pytest.approx(1)
    assert weights @ means**2 == pytest.approx(values.var(), rel=0.06)


def test_mcml_with_a_variance_near_zero():
    data = {"g": np.arange(300) % 10, "z": np.random.default_rng(18).poisson(3, 300)}
    model = ss.fit("z ~ re(g)", data, family="poisson", method="mcml")
    assert model.coefficients.se["Intercept"] == pytest.approx(
        model.parameters.sd["Intercept"], rel=0.25
    )
