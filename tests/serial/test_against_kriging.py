"""Fields through time beside dense kriging with the product covariance."""

import numpy as np
import pandas as pd
import pytest
from dense import ThinPlateSpace
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import scalespline as ss

STEPS = np.array([3, 4, 5, 9, 10, 12])
ASKED = np.array([-4, 2, 3, 5, 6, 7, 8, 11, 12, 13, 19])
SPACE = "matern(x, y, range=0.3)"


def network(stations, seed=0):
    """A fifth of the readings are missing, apart from the first two steps'."""
    rng = np.random.default_rng(seed)
    sites = pd.DataFrame(rng.random((stations, 2)), columns=["x", "y"]).reset_index(names="site")
    data = sites.merge(pd.DataFrame({"t": STEPS}), how="cross")
    data = data[(rng.random(len(data)) < 0.8) | (data.t < 5)]
    signal = np.sin(4 * data.x + data.t / 3) + np.cos(5 * data.y) + np.sin(data.t)
    data = data.assign(z=signal + rng.normal(0, 0.3, len(data)))
    new = pd.concat([sites[:2], pd.DataFrame({"site": [-1], "x": [0.45], "y": [1.1]})])
    return data, new.merge(pd.DataFrame({"t": ASKED}), how="cross")


def in_space(a, b):
    u = cdist(a[["x", "y"]], b[["x", "y"]]) / 0.3
    return (1 + u) * np.exp(-u)


def in_time(kind, a, b, correlation=None):
    s, t = a.t.to_numpy()[:, None] - STEPS[0], b.t.to_numpy() - STEPS[0]
    if kind == "rw":
        return 1 + (np.abs(s) + np.abs(t) - np.abs(s - t)) / 2
    return correlation ** np.abs(s - t) if kind == "ar1" else 1.0 * (s == t)


def same_site(a, b):
    return a.site.to_numpy()[:, None] == b.site.to_numpy()


def krige(kernel, noise, data, new, null=lambda rows: np.ones((len(rows), 1))):
    """Universal kriging: the mean and covariance at new rows, and the restricted likelihood."""
    covariance, x, z = kernel(data, data) + noise * np.eye(len(data)), null(data), data.z.to_numpy()
    inverse, cross = np.linalg.inv(covariance), kernel(new, data)
    information = x.T @ inverse @ x
    beta = np.linalg.solve(information, x.T @ inverse @ z)
    residual, left = z - x @ beta, null(new) - cross @ inverse @ x
    spread = (
        kernel(new, new) - cross @ inverse @ cross.T + left @ np.linalg.solve(information, left.T)
    )
    deviance = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    deviance += residual @ inverse @ residual + (len(z) - len(beta)) * np.log(2 * np.pi)
    return null(new) @ beta + cross @ inverse @ residual, spread, -deviance / 2


def fixed_fit(kind, data):
    """A model with its variances held, and its prior covariance."""
    time = "ar1(t, correlation=-0.6)" if kind == "ar1" else f"{kind}(t)"
    ratios = {f"{kind}(t)": 2, "matern(x, y)": 5, "re(site)": 0.5, f"{kind}(t):matern(x, y)": 3}
    smoothing = {label: 1 / (len(data) * ratio) for label, ratio in ratios.items()}
    model = ss.fit(f"z ~ {time} * {SPACE} + re(site)", data, smoothing=smoothing)

    def kernel(a, b):
        serial, space = in_time(kind, a, b, -0.6), in_space(a, b)
        return model.sigma**2 * (2 * serial + (5 + 3 * serial) * space + 0.5 * same_site(a, b))

    return model, kernel


# Few stations go to the general sparse solver, and more to the solver for chains.
@pytest.mark.parametrize("stations", [8, 26])
@pytest.mark.parametrize("kind", ["ar1", "rw", "re"])
def test_predictions_in_gaps_and_beyond_equal_kriging(kind, stations, tmp_path):
    data, new = network(stations)
    model, kernel = fixed_fit(kind, data)
    assert model._fitted.basis.stepwise == (stations > 20)
    mean, spread, likelihood = krige(kernel, model.sigma**2, data, new)
    found = model.predict(new, se=True)
    assert_allclose(found.estimate, mean, atol=1e-6)
    assert_allclose(found.se, np.sqrt(np.diag(spread)), atol=1e-6)
    assert model.log_likelihood == pytest.approx(likelihood, abs=1e-6)
    assert_allclose(model.predict(new).estimate, mean, atol=1e-6)
    if kind == "ar1":
        model.save(tmp_path / "model.zarr")
        assert_allclose(ss.load(tmp_path / "model.zarr").predict(new, se=True), found, atol=1e-10)


@pytest.mark.parametrize(("kind", "stations"), [("ar1", 26), ("rw", 8)])
def test_draws_have_the_joint_covariance_of_kriging_in_any_order(kind, stations):
    data, new = network(stations)
    new = new[new.site >= 0]
    model, kernel = fixed_fit(kind, data)
    mean, spread, _ = krige(kernel, model.sigma**2, data, new)
    draws = model.predict(new, draws=1500).filter(like="draw").to_numpy()
    sd = np.sqrt(np.diag(spread))
    assert np.abs((draws.mean(axis=1) - mean) / sd).max() < 4.5 / np.sqrt(1500)
    assert np.abs((np.cov(draws) - spread) / sd / sd[:, None]).max() < 4.5 * np.sqrt(2 / 1500)
    alone = model.predict(new[::-5], draws=1500).filter(like="draw").to_numpy()
    assert_allclose(alone, draws[::-5], atol=1e-9)


def test_components_equal_kriging():
    data, new = network(26)
    model, kernel = fixed_fit("ar1", data)
    noise, one = model.sigma**2, np.ones((len(data), 1))
    inverse = np.linalg.inv(kernel(data, data) + noise * np.eye(len(data)))
    projection = inverse - inverse @ one @ one.T @ inverse / inverse.sum()
    parts = {
        "ar1(t)": lambda a, b: 2 * noise * in_time("ar1", a, b, -0.6),
        "ar1(t):matern(x, y)": lambda a, b: 3 * noise * in_time("ar1", a, b, -0.6) * in_space(a, b),
    }
    for label, part in parts.items():
        found, cross = model.predict(new, terms=label, se=True), part(new, data)
        assert_allclose(found.estimate, cross @ projection @ data.z, atol=1e-6)
        variance = np.diag(part(new, new) - cross @ projection @ cross.T)
        assert_allclose(found.se, np.sqrt(variance), atol=1e-6)


def test_reml_finds_the_maximum_of_the_dense_likelihood():
    data, new = network(26)
    model = ss.fit(f"z ~ {SPACE} + {SPACE}:ar1(t)", data)
    table = model.covariance_parameters
    found = np.array([model.sigma**2, *table.variance, table.correlation.iloc[-1]])

    def likelihood(noise, shared, moving, correlation):
        def kernel(a, b):
            return (shared + moving * in_time("ar1", a, b, correlation)) * in_space(a, b)

        return krige(kernel, noise, data, new)[2]

    assert model.log_likelihood == pytest.approx(likelihood(*found), abs=1e-6)
    for step in 1e-4 * np.diag(found):
        assert abs(likelihood(*found + step) - likelihood(*found - step)) / 2e-4 < 1e-3


def test_a_thin_plate_through_time_equals_kriging():
    data, new = network(26)
    smoothing = {"tps(x, y):ar1(t)[ps]": 1 / len(data), "tps(x, y):ar1(t)[ss]": 0.01 / len(data)}
    model = ss.fit("z ~ tps(x, y):ar1(t, correlation=0.7)", data, smoothing=smoothing)
    space = ThinPlateSpace(data[["x", "y"]])

    def kernel(a, b):
        parts = (space.kernel(part, a[["x", "y"]], b[["x", "y"]]) for part in "ps")
        return model.sigma**2 * in_time("ar1", a, b, 0.7) * (next(parts) + 100 * next(parts))

    mean, spread, _ = krige(kernel, model.sigma**2, data, new)
    found = model.predict(new, se=True)
    assert_allclose(found.estimate, mean, atol=1e-6)
    assert_allclose(found.se, np.sqrt(np.diag(spread)), atol=1e-6)


def test_a_sparse_term_through_time_has_draws_as_wide_as_its_errors():
    data, new = network(8)
    new, ring = new[new.site >= 0], np.column_stack([np.arange(8), np.roll(np.arange(8), 1)])
    formula = 'z ~ mrf(site, neighbours="ring"):ar1(t, correlation=0.6)'
    model = ss.fit(formula, data, objects={"ring": ring}, smoothing=[0.005])
    found = model.predict(new, se=True, draws=1500)
    assert_allclose(found.filter(like="draw").std(axis=1), found.se, rtol=0.08)
