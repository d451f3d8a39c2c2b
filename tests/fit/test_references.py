"""Published figures on real data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import scalespline as ss

INF = np.inf
LAKES = "ph ~ tps(log(cal)) * tps(x, y)"
TABLE_5_2 = [INF, 3.540917e-7, 3.388437e-2, 4.775914e-8, INF]
LOA_LOA = (
    "npos ~ elev1 + elev2 + elev3 + elev4 + maxNDVI1 + seNDVI + matern(longitude, latitude, {})"
)
LOA_LOA_ESTIMATES = np.array([-10.091, -2.825e-5, 8.087e-4, -1.138e-2, 1.067e-2, 10.721, -2.906])
LOA_LOA_SE = np.array([2.979, 6.196e-4, 1.479e-3, 2.549e-3, 3.155e-3, 2.733, 4.421])


@pytest.mark.parametrize(
    ("options", "edf", "score", "sigma", "predictions"),
    [
        ({"alpha": 1}, 80.848, 1.815859, 0.90769, [5.93149, 4.86137, 2.53505]),
        ({}, 35.369, 2.843254, 1.28621, [5.48906, 5.05034, 2.87215]),
        ({"criterion": "reml"}, 65.760, None, 1.01238, [5.85484, 4.95947, 2.61912]),
    ],
)
def test_scallops_match_mgcv(shared, options, edf, score, sigma, predictions):
    model = ss.fit("log(catch + 1) ~ tps(longitude, latitude)", shared("scallop.csv"), **options)
    sites = pd.DataFrame({"longitude": [-72.7, -73.2, -72.0], "latitude": [40, 39.2, 40.5]})
    assert model.edf == pytest.approx(edf, abs=0.05)
    assert model.sigma == pytest.approx(sigma, abs=1e-3)
    assert score is None or model.score == pytest.approx(score, rel=1e-5)
    assert_allclose(model.predict(sites).estimate, predictions, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "score", "edf", "smoothing"),
    [
        ({"alpha": 1, "smoothing": TABLE_5_2}, 0.0713145, 30.107, TABLE_5_2),
        ({"alpha": 1, "start": 2 * np.array(TABLE_5_2)}, 0.0713145, 30.107, TABLE_5_2),
        ({}, 0.0819141, 9.529, [INF, 1.79127e-6, INF, INF, INF]),
        ({"criterion": "reml"}, None, 12.707, [INF, 6.02822e-7, INF, INF, INF]),
    ],
)
def test_blue_ridge(shared, options, score, edf, smoothing):
    model = ss.fit(LAKES, shared("blue_ridge_lakes.csv"), **options)
    assert model.converged
    assert model.edf == pytest.approx(edf, abs=0.002)
    assert score is None or model.score == pytest.approx(score, rel=1e-5)
    assert_allclose(model.smoothing, smoothing, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*nearly interpolates")
def test_plain_gcv_reports_its_several_minima(shared):
    model = ss.fit(LAKES, shared("blue_ridge_lakes.csv"), alpha=1)
    assert model.score <= 0.0713146
    assert "several local minima" in model.summary()


def test_loa_loa_with_fixed_parameters(shared):
    formula = LOA_LOA.format("nu=0.24326, variance=6.236, range=74.3494")
    model = ss.fit(formula, shared("loaloa.csv"), family="binomial", trials="ntot")
    assert np.abs((model.coefficients.estimate - LOA_LOA_ESTIMATES) / LOA_LOA_SE).max() < 0.01
    assert_allclose(model.coefficients.se, LOA_LOA_SE, rtol=2e-3)
    assert model.log_likelihood == pytest.approx(-662.339, abs=0.002)


def test_loa_loa_free_stops_on_the_ridge(shared):
    with pytest.warns(ss.ScalesplineWarning, match="ridge"):
        model = ss.fit(
            LOA_LOA.format('nu="estimate"'), shared("loaloa.csv"), family="binomial", trials="ntot"
        )
    assert model.covariance_parameters.nu.iloc[0] == pytest.approx(0.243, abs=0.01)
    assert np.abs((model.coefficients.estimate - LOA_LOA_ESTIMATES) / LOA_LOA_SE)[1:].max() < 0.05


def test_rongelap_matches_glmmtmb(shared):
    formula = "counts ~ offset(log(seconds)) + matern(x, y, nu=0.5)"
    model = ss.fit(formula, shared("rongelap.csv"), family="poisson", criterion="ml")
    assert model.converged
    assert model.log_likelihood == pytest.approx(-1317.9895, abs=0.02)
    assert model.coefficients.estimate["Intercept"] == pytest.approx(1.8306, abs=0.1 * 0.0852)
    assert_allclose(model.covariance_parameters.iloc[0], [0.29639, 103.27, 0.5], rtol=0.05)


def test_gambia_matches_glmmtmb(shared):
    formula = "pos ~ age + netuse + treated + green + phc + re(x, y) + matern(x, y, nu=0.5)"
    model = ss.fit(formula, shared("gambia.csv"), family="binomial", criterion="ml")
    expected = [-1.313, 6.706e-4, -0.3659, -0.3722, 0.01143, -0.3206]
    parameters = model.covariance_parameters
    assert model.converged
    assert model.log_likelihood == pytest.approx(-1180.8715, abs=0.02)
    assert np.abs((model.coefficients.estimate - expected) / model.coefficients.se).max() < 0.1
    assert_allclose(
        [*parameters.variance, parameters.range.iloc[1]], [0.1919, 0.6061, 17407], rtol=0.05
    )
