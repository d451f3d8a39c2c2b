"""errors=, sigma= and dispersion=, against likelihoods that are maximised directly."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import scalespline as ss

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
Z = stats.norm.ppf(0.975)


def grouped(n=120, sigma=0.5):
    rng = np.random.default_rng(0)
    x, sd, group = rng.uniform(-1, 1, n), rng.uniform(0.1, 1, n), np.arange(n) % 30
    z = 1 + x + rng.normal(0, 0.7, 30)[group] + rng.normal(0, np.hypot(sd, sigma))
    return pd.DataFrame({"x": x, "sd": sd, "g": group, "z": z})


def dense_reml(data, noise, start):
    """Of z ~ x + re(g): the log variance of the groups, then the parameters of `noise`."""
    columns, same = np.c_[np.ones(len(data)), data.x], np.equal.outer(*[data.g.to_numpy()] * 2)

    def solved(theta):
        inverse = np.linalg.inv(np.exp(theta[0]) * same + np.diag(noise(theta[1:])))
        gram = columns.T @ inverse @ columns
        beta = np.linalg.solve(gram, columns.T @ inverse @ data.z)
        residual = data.z - columns @ beta
        logs = np.linalg.slogdet(gram)[1] - np.linalg.slogdet(inverse)[1]
        return logs + residual @ inverse @ residual, beta, np.sqrt(np.diag(np.linalg.inv(gram)))

    theta = optimize.minimize(lambda at: solved(at)[0], np.r_[0, start], tol=1e-8).x
    return theta, np.transpose(solved(theta)[1:])


def test_milk(shared):
    model = ss.fit(
        "spending ~ factor(region) + re(area)",
        milk := pd.read_csv(shared("milk.csv")),
        errors="sd",
        sigma=0,
    )
    expected = [[0.968189, 0.132780, 0.226946, -0.241301], [0.069362, 0.103001, 0.09233, 0.081617]]
    assert_allclose(model.coefficients.T, expected, atol=1e-5)
    assert_allclose(model.covariance_parameters.variance, 0.018550, atol=1e-5)
    assert_allclose(model.predict(milk).estimate[:3], [1.021971, 1.047602, 1.067951], atol=1e-5)
    assert model.sigma == 0


def test_the_cods_dispersion(shared):
    cod = pd.read_csv(shared("pacific_cod.csv")).assign(l=lambda rows: np.log(rows.depth) - 5)
    model = ss.fit("density ~ l + I(l^2)", cod, family="tweedie", dispersion="~ l", criterion="ml")
    assert_allclose(model.coefficients.estimate, [4.292672, -1.441376, -4.831853], atol=1e-3)
    assert_allclose(model.dispersion_coefficients.estimate, [2.707436, 0.006660], atol=1e-3)
    assert_allclose(
        [model.family_parameters.power, model.log_likelihood], [1.62568, -6558.763], atol=1e-3
    )


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_sigma_beside_errors_is_remls(unit):
    data = grouped()
    theta, table = dense_reml(data, lambda u: data.sd**2 + np.exp(u), [0])
    model = ss.fit("z ~ x + re(g)", data.assign(z=data.z * unit, sd=data.sd * unit), errors="sd")
    assert_allclose(model.sigma / unit, np.exp(theta[1] / 2), 2e-3)
    assert_allclose(model.coefficients / unit, table, 1e-3)


def test_errors_that_explain_all_the_noise_leave_no_sigma():
    data = grouped(sigma=0).assign(sd=lambda rows: 1.5 * rows.sd)
    free, held = (ss.fit("z ~ x + re(g)", data, errors="sd", sigma=k) for k in (None, 0))
    assert free.converged
    assert free.sigma < 0.02
    assert_allclose(free.coefficients, held.coefficients, 1e-3)


def test_a_held_sigma():
    data = grouped()
    model = ss.fit("z ~ x + re(g)", data, sigma=2)
    assert_allclose(model.coefficients, dense_reml(data, lambda _: np.full(120, 4), [])[1], 1e-3)
    assert model.sigma == model.refit().sigma == model.update(data).sigma == 2


@pytest.mark.parametrize("errors", [None, "sd"])
def test_a_gaussian_dispersion_is_remls(errors):
    data = grouped()
    data["z"] += np.random.default_rng(1).normal(0, np.exp(data.x))
    known = data.sd**2 if errors else 0
    theta, table = dense_reml(data, lambda u: known + np.exp(u[0] + u[1] * data.x), [0, 0])
    model = ss.fit("z ~ x + re(g)", data, dispersion="~ x", errors=errors)
    assert_allclose(model.dispersion_coefficients.estimate, theta[1:], atol=2e-3)
    assert_allclose(model.coefficients, table, 1e-3)
    out = model.predict(data, se=True, interval="prediction")
    noise = known + np.exp(theta[1] + theta[2] * data.x)
    assert_allclose(out.upper - out.estimate, Z * np.sqrt(out.se**2 + noise), 2e-3)


DISTRIBUTIONS = {
    "gamma": lambda eta, phi: stats.gamma(1 / phi, scale=np.exp(eta) * phi),
    "lognormal": lambda eta, phi: stats.lognorm(np.sqrt(phi), scale=np.exp(eta)),
    "negative_binomial": lambda eta, phi: stats.nbinom(1 / phi, 1 / (1 + phi * np.exp(eta))),
    "beta": lambda eta, phi: stats.beta(1 / phi / (1 + np.exp(-eta)), 1 / phi / (1 + np.exp(eta))),
}


@pytest.mark.parametrize("family", DISTRIBUTIONS)
def test_the_dispersion_of_other_families(family):
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 400)

    def at(theta):
        return DISTRIBUTIONS[family](theta[0] + theta[1] * x, np.exp(theta[2] + theta[3] * x))

    def loss(theta):
        return -(at(theta).logpmf if family == "negative_binomial" else at(theta).logpdf)(z).sum()

    truth = [0.3, 0.5, -2.5, 1] if family == "beta" else [2, 0.5, -1, 1]
    z = at(truth).rvs(random_state=rng)
    best, data = optimize.minimize(loss, truth), pd.DataFrame({"x": x, "z": z})
    model = ss.fit("z ~ x", data, family=family, dispersion="~ x", criterion="ml")
    found = np.r_[model.coefficients.estimate, model.dispersion_coefficients.estimate]
    assert_allclose(found, best.x, atol=2e-3)
    assert_allclose([model.log_likelihood, model.aic], [-best.fun, 2 * best.fun + 8], atol=1e-2)
    out = model.predict(data, interval="prediction", level=0.8)
    assert_allclose(out.estimate, at(best.x).mean(), 2e-3)
    assert_allclose(out.upper, at(best.x).ppf(0.9), 0.03, atol=family == "negative_binomial")
    assert_allclose(model.integrate(data).estimate, out.estimate.sum(), 0.01)
    assert stats.kstest(model.residuals(data)["quantile"], "norm").pvalue > 0.05


def test_a_smooth_dispersion_is_saved_and_scored_by_folds(tmp_path):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 1500)
    sd = np.exp(np.sin(6 * x) - 1)
    data = pd.DataFrame({"x": x, "z": np.cos(5 * x) + rng.normal(0, sd)})
    model = ss.fit("z ~ tps(x, k=12)", data, dispersion="~ tps(x, k=12)", folds=3)
    model.save(tmp_path / "model")
    out = model.predict(data, interval="prediction")
    assert_allclose((out.upper - out.lower) / 2, Z * sd, 0.25)
    assert_allclose(ss.load(tmp_path / "model").predict(data, interval="prediction"), out)
    assert ss.load(tmp_path / "model").summary() == model.summary()
    scores = model.cross_validation.loc["all"]
    assert_allclose([scores.rmse, scores.coverage], [np.sqrt(np.mean(sd**2)), 0.95], 0.04)


def test_new_rows_without_errors_get_a_warning():
    model = ss.fit("z ~ x", grouped(), errors="sd", sigma=0.5)
    with pytest.warns(ss.ScalesplineWarning, match="an error of 0"):
        out = model.predict({"x": [0.0]}, se=True, interval="prediction")
    assert_allclose(out.upper - out.estimate, Z * np.hypot(out.se, 0.5))


@pytest.mark.parametrize(("value", "sigma"), [(-0.2, None), (0, 0)])
def test_a_bad_error_is_refused_with_its_row(value, sigma):
    import dask.dataframe as dd

    data = grouped()
    data.loc[[3, 50], "z"], data.loc[[97, 110], "sd"] = np.nan, value
    with pytest.raises(ss.ScalesplineError, match=r"'sd'.*row 98 of the data \(index 97\)"):
        ss.fit("z ~ x", dd.from_pandas(data, npartitions=7), errors="sd", sigma=sigma)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 0}, "no noise at all"),
        ({"sigma": "sd"}, "use errors="),
        ({"errors": "sd", "family": "gamma"}, "errors= is for the gaussian"),
        ({"errors": "sd", "support": "g"}, "support= cannot be combined with errors="),
        ({"dispersion": "~ x", "sigma": 1}, "sigma= cannot be combined with dispersion="),
        ({"dispersion": "~ x", "family": "poisson"}, "poisson has none"),
        ({"dispersion": "z ~ x"}, "no response"),
        ({"dispersion": "~ 0 + x"}, "needs an intercept"),
        ({"dispersion": "~ x + I(2 * x)"}, "dispersion=: The term .* is collinear"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ss.ScalesplineError, match=message):
        ss.fit("z ~ x", grouped(), **options)
