"""Censored rows and the lognormal family."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import scalespline as ss
from scalespline._families.censoring import log_probability, tail_derivatives
from scalespline._families.family_kinds import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
DISTRIBUTIONS = {
    "gaussian": lambda eta, own: stats.norm(eta, np.exp(own[0])),
    "lognormal": lambda eta, own: stats.lognorm(np.exp(own[0]), scale=np.exp(eta)),
    "gamma": lambda eta, own: stats.gamma(np.exp(-own[0]), scale=np.exp(eta + own[0])),
    "student_t": lambda eta, own: stats.t(np.exp(own[1]), eta, np.exp(own[0])),
}


def censored(family, n=300):
    x = np.linspace(-1, 1, n)
    z = DISTRIBUTIONS[family](1 + x, [-0.7, 1.5]).rvs(random_state=1)
    low, high = np.quantile(z, [0.3, 0.9])
    return pd.DataFrame({"x": x, "z": z.clip(low, high), "side": 1 * (z > high) - (z < low)})


def test_meuse(shared):
    meuse = pd.read_csv(shared("meuse.csv"))
    meuse = meuse.assign(side=-1 * (meuse.cadmium < 0.4), cadmium=meuse.cadmium.clip(lower=0.4))
    model = ss.fit(
        "cadmium ~ sqrt(dist)", meuse, family="lognormal", censored="side", criterion="ml"
    )
    assert_allclose(
        [*model.coefficients.estimate, model.sigma], [2.247898, -3.79742, 0.795072], 1e-4
    )
    assert "21 lie below" in model.summary()


@pytest.mark.parametrize("family", DISTRIBUTIONS)
def test_derivatives_of_tails_near_and_remote(family):
    kind, eta = FAMILIES[family].with_limits(), np.r_[-3:3:13j, -7.5, 45, 150]
    for side in (-1, 1):
        at = kind, np.full(len(eta), 1.5), np.full(len(eta), side)
        below, above = (
            (log_probability(*at, eta + h, 2.0), *tail_derivatives(*at, eta + h, 2.0))
            for h in (-1e-5, 1e-5)
        )
        slopes = np.subtract(above, below)[:3] / 2e-5 * [[1], [-1], [1]]
        assert_allclose(tail_derivatives(*at, eta, 2.0), slopes, 2e-3, 2e-3)


@pytest.mark.parametrize("family", DISTRIBUTIONS)
def test_the_censored_likelihood_is_maximised(family, tmp_path):
    data = censored(family)

    def loss(theta):
        law, z = DISTRIBUTIONS[family](theta[0] + theta[1] * data.x, theta[2:]), data.z
        return -np.choose(data.side + 1, [law.logcdf(z), law.logpdf(z), law.logsf(z)]).sum()

    best = optimize.minimize(loss, [1, 1, -0.7, 1.5][: 3 + (family == "student_t")])
    model = ss.fit("z ~ x", data, family=family, censored="side", criterion="ml")
    assert_allclose(
        [*model.coefficients.estimate, model.log_likelihood], [*best.x[:2], -best.fun], atol=1e-3
    )
    by_passes = ss.fit("z ~ x", data, family=family, censored="side", criterion="ml", method="pql")
    assert_allclose(by_passes.coefficients.estimate, best.x[:2], atol=0.01)
    model.save(tmp_path / "model")
    residuals = ss.load(tmp_path / "model").residuals(data)
    assert_allclose(residuals, model.residuals(data))
    assert stats.kstest(residuals["quantile"], "norm").pvalue > 0.05


def test_censored_rows_with_known_errors():
    data = censored("gaussian").assign(sd=np.resize([0.1, 0.5], 300))

    def loss(theta):
        law, z = stats.norm(theta[0] + theta[1] * data.x, np.hypot(data.sd, theta[2])), data.z
        return -np.choose(data.side + 1, [law.logcdf(z), law.logpdf(z), law.logsf(z)]).sum()

    model = ss.fit("z ~ x", data, errors="sd", censored="side", criterion="ml")
    best = optimize.minimize(loss, [1, 1, 0.4]).x
    assert_allclose([*model.coefficients.estimate, model.sigma], best, atol=1e-3)


def test_the_lognormal_is_the_gaussian_of_logarithms_in_the_datas_units(tmp_path):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 300)
    data = pd.DataFrame({"x": x, "z": np.exp(np.sin(6 * x) + rng.normal(0, 0.8, 300))})
    logs = ss.fit("log(z) ~ tps(x, k=12)", data, folds=3)
    ss.fit("z ~ tps(x, k=12)", data, family="lognormal", folds=3).save(tmp_path / "model")
    model = ss.load(tmp_path / "model")
    own, lift = logs.predict(data, se=True, interval="prediction"), logs.sigma**2 / 2
    out = model.predict(data, se=True, interval="prediction")
    assert_allclose(
        out, np.exp(own.assign(estimate=own.estimate + lift)).assign(se=own.se * out.estimate), 1e-6
    )
    assert_allclose(model.aic, logs.aic + 2 * np.log(data.z).sum())
    assert_allclose(
        model.integrate(data).estimate, np.exp(own.estimate + lift + own.se**2 / 2).sum()
    )
    assert_allclose(model.residuals(data)["quantile"], logs.residuals(data)["quantile"], atol=1e-6)
    assert_allclose(model.update(data).sigma, logs.update(data).sigma, 1e-6)
    rmse = np.sqrt(np.mean((data.z - out.estimate) ** 2))
    assert_allclose(model.cross_validation.loc["all", "rmse"], rmse, 0.05)


def test_bounds_hold_the_lognormals_mean():
    data = censored("lognormal")
    model = ss.fit("z ~ tps(x, k=8)", data, family="lognormal", bounds=(None, 4))
    assert_allclose(model.predict(data).estimate.max(), 4, 1e-4)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"side": -1}, {}, "Every one of the 300 rows is censored"),
        ({"side": 2}, {}, "must hold -1 where .* row 1 of"),
        ({}, {"family": "tweedie"}, "censored= is for the gaussian, lognormal"),
        ({"z": 0.0}, {"family": "lognormal"}, "delta_lognormal"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(ss.ScalesplineError, match=message):
        ss.fit("z ~ x", censored("gamma").assign(**change), censored="side", **options)
