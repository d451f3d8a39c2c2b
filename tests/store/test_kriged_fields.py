"""The kriging by which stored detail=True models of earlier releases predict."""

import pickle

import numpy as np
import pytest
import zarr
from scipy import integrate, linalg, special
from scipy.spatial.distance import cdist

from scalespline._errors import ScalesplineError
from scalespline._store.kriged.blurred_variogram import variogram, variogram_table
from scalespline._store.kriged.covariance import Scale
from scalespline._store.kriged.kriged_field import Detail, load_detail
from scalespline._store.kriged.tiles import Tiles
from scalespline._store.kriged.tree import STORED, VALUE, WEIGHT, build_tree, location_nodes

GIVEN = {"nu": 1.5, "range": 0.1, "variance": 1.0, "nugget": 0.1}


def stored(points, values, *, nu, range, variance, nugget, plane=False):
    """In two tiles."""
    locations = np.zeros((len(points), STORED))
    locations[:, :2], locations[:, VALUE], locations[:, WEIGHT] = points, values, 1
    locations, half = locations[points[:, 0].argsort()], len(points) // 2
    roots = [build_tree(location_nodes(each))[0] for each in np.split(locations, [half])]
    tiles = Tiles(locations, np.array([0, half, len(points)]), np.array(roots), "")
    return Detail((Scale(variance, range, nu),), nugget, 0.0, True, plane, tiles)


def correlation(u, nu):
    if nu in (0.5, 1.5):
        return (1 + (nu - 0.5) * u) * np.exp(-u)
    u = np.maximum(u, 1e-30)
    return u**nu * special.kv(nu, u) / 2 ** (nu - 1) / special.gamma(nu)


def simulate(points, nu, range_, noise, rng):
    matrix = correlation(cdist(points, points) / range_, nu) + noise * np.eye(len(points))
    return 5 + np.linalg.cholesky(matrix) @ rng.normal(size=len(points))


def dense(points, values, new, *, nu, range, variance, nugget, plane=False):
    """Universal kriging's mean and variance."""
    matrix = variance * correlation(cdist(points, points) / range, nu)
    factor = np.linalg.cholesky(matrix + nugget * np.eye(len(points)))
    trend, ahead = (np.c_[np.ones(len(p)), p][:, : 1 + 2 * plane] for p in (points, new))
    cross = variance * correlation(cdist(points, new) / range, nu)
    x, y, k = (linalg.solve_triangular(factor, a, lower=True) for a in (trend, values, cross))
    beta = np.linalg.solve(x.T @ x, x.T @ y)
    residual, gap = y - x @ beta, ahead.T - x.T @ k
    spread = variance - (k * k).sum(axis=0) + (gap * np.linalg.solve(x.T @ x, gap)).sum(axis=0)
    return ahead @ beta + k.T @ residual, spread


def assert_agrees(field, new, reference):
    mean, variance = field.predict(new)
    assert np.sqrt(np.mean((mean - reference[0]) ** 2 / reference[1])) < 0.1
    np.testing.assert_allclose(np.sqrt(variance), np.sqrt(reference[1]), rtol=0.1)


def wave(points):
    return np.sin(6 * points[:, 0] + 2 * points[:, 1]) * np.cos(9 * points[:, 1])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def survey(rng):
    points = rng.random((10_000, 2))
    return points, wave(points) + 0.3 * rng.normal(size=len(points))


@pytest.mark.parametrize("nu", [0.2, 0.5, 1.5, 4.0])
def test_table_matches_the_bessel_function(nu):
    table, lags = variogram_table(nu, 0.3), np.geomspace(1e-3, 10, 50)
    found = [variogram(table, lag**2, 0.0) for lag in lags]
    np.testing.assert_allclose(found, 1 - correlation(lags / 0.3, nu), rtol=1e-5)
    assert variogram(table, 0.0, 0.0) == 0


@pytest.mark.parametrize("lag", [0.0, 0.05, 0.4])
def test_blurred_variogram_matches_quadrature(lag):
    def rice(d):
        return d / 0.01 * np.exp(-((d - lag) ** 2) / 0.02) * special.i0e(d * lag / 0.01)

    expected, _ = integrate.quad(lambda d: rice(d) * -np.expm1(-d / 0.3), 0, 2)
    assert variogram(variogram_table(0.5, 0.3), lag**2, 0.01) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("nu", "range_", "nugget", "plane"),
    [(0.5, 0.2, 0.01, False), (1.5, 0.3, 1.0, False), (1.5, 0.1, 0.0, True)],
)
def test_agrees_with_dense_kriging(rng, nu, range_, nugget, plane):
    points, new = rng.random((2000, 2)), rng.uniform(-0.05, 1.05, (200, 2))
    values = simulate(points, nu, range_, nugget, rng)
    given = {"nu": nu, "range": range_, "variance": 1.0, "nugget": nugget, "plane": plane}
    assert_agrees(stored(points, values, **given), new, dense(points, values, new, **given))


@pytest.mark.parametrize("plane", [False, True])
def test_twenty_points_are_exact(rng, plane):
    points, new = rng.random((20, 2)), rng.uniform(-9, 9, (50, 2))
    values = simulate(points, 1.5, 0.1, 0.1, rng)
    field = stored(points, values, plane=plane, **GIVEN)
    np.testing.assert_allclose(
        field.predict(new), dense(points, values, new, plane=plane, **GIVEN), rtol=1e-4
    )


def test_no_step_across_a_gap(survey):
    points, values = survey
    outside = np.hypot(*(points - 0.5).T) > 0.25
    line = np.linspace([0.3, 0.42], [0.7, 0.55], 8000)
    for layer in stored(points[outside], values[outside], **GIVEN).predict(line):
        assert np.abs(np.diff(layer, 2)).max() < 1e-5


def test_it_is_saved_again_and_notices_lost_rows(rng, survey, tmp_path):
    field, new = stored(*survey, **GIVEN), rng.random((10, 2))
    field.save(zarr.open_group(tmp_path / "saved"))
    loaded = pickle.loads(pickle.dumps(load_detail(zarr.open_group(tmp_path / "saved", mode="r"))))
    assert loaded.fingerprint == field.fingerprint
    np.testing.assert_array_equal(loaded.predict(new), field.predict(new))
    for chunk in (tmp_path / "saved" / "locations" / "c").glob("*/*"):
        chunk.unlink()
    with pytest.raises(ScalesplineError, match="damaged"):
        loaded.predict(new)
