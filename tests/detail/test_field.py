import gc
import pickle

import numpy as np
import pytest
import zarr
from processes import cluster
from scipy import integrate, linalg, special
from scipy.spatial.distance import cdist

from scalespline._cluster.runner import Runner, share
from scalespline._detail import bucket
from scalespline._detail.blurred_variogram import variogram, variogram_table
from scalespline._detail.covariance import Fixed
from scalespline._detail.field import fit_detail, load_detail
from scalespline._errors import ScalesplineError

GIVEN = {"nu": 1.5, "range": 0.1, "variance": 1.0, "nugget": 0.1}


def fit(points, values, weights=None, *, plane=False, parts=1, folder=None, client=None, **fixed):
    partitions = [
        share([(points[rows], values[rows], None if weights is None else weights[rows])])
        for rows in np.array_split(np.arange(len(values)), parts)
    ]
    return fit_detail(
        partitions,
        share(tuple),
        bounds=[points.min(axis=0), points.max(axis=0)],
        linear_trend=plane,
        covariance=Fixed(**fixed),
        runner=Runner(client),
        seed=0,
        folder=folder,
    )


def correlation(u, nu):
    if nu in (0.5, 1.5):
        return (1 + (nu - 0.5) * u) * np.exp(-u)
    u = np.maximum(u, 1e-30)
    return u**nu * special.kv(nu, u) / 2 ** (nu - 1) / special.gamma(nu)


def simulate(points, nu, range_, noise, rng):
    matrix = correlation(cdist(points, points) / range_, nu) + noise * np.eye(len(points))
    return 5 + np.linalg.cholesky(matrix) @ rng.normal(size=len(points))


def dense(points, values, new, *, nu, range, variance, nugget, plane=False):
    """Universal kriging's mean and variance, and the restricted log-likelihood."""
    matrix = variance * correlation(cdist(points, points) / range, nu)
    factor = np.linalg.cholesky(matrix + nugget * np.eye(len(points)))
    trend, ahead = (np.c_[np.ones(len(p)), p][:, : 1 + 2 * plane] for p in (points, new))
    cross = variance * correlation(cdist(points, new) / range, nu)
    x, y, k = (linalg.solve_triangular(factor, a, lower=True) for a in (trend, values, cross))
    beta = np.linalg.solve(x.T @ x, x.T @ y)
    residual, gap = y - x @ beta, ahead.T - x.T @ k
    spread = variance - (k * k).sum(axis=0) + (gap * np.linalg.solve(x.T @ x, gap)).sum(axis=0)
    loss = 2 * np.log(factor.diagonal()).sum() + np.linalg.slogdet(x.T @ x)[1]
    loss += residual @ residual + (len(x) - x.shape[1]) * np.log(2 * np.pi)
    return ahead @ beta + k.T @ residual, spread, -loss / 2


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
    points = rng.random((30_000, 2))
    points[:500] = points[500:1000]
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
    assert_agrees(fit(points, values, **given), new, dense(points, values, new, **given))


def test_tracks_with_repeats_weights_and_an_outlier(rng):
    along = np.linspace(0, 1, 150)[:, None]
    tracks = np.vstack([a + along * (b - a) for a, b in rng.random((8, 2, 2))])
    points = np.vstack([tracks, tracks[::6], [[1e5, -1e5]]])
    weights, new = rng.uniform(0.2, 5, len(points)), rng.random((200, 2))
    values = simulate(points, 1.5, 0.1, 0.1 / weights, rng)
    reference = dense(points, values, new, **{**GIVEN, "nugget": 0.1 / weights})
    assert_agrees(fit(points, values, weights, **GIVEN), new, reference)
    assert fit(points, values, weights).nugget == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("plane", [False, True])
def test_twenty_points_are_exact(rng, plane):
    points, new = rng.random((20, 2)), rng.uniform(-9, 9, (50, 2))
    values = simulate(points, 1.5, 0.1, 0.1, rng)
    field = fit(points, values, plane=plane, **GIVEN)
    mean, variance, log_likelihood = dense(points, values, new, plane=plane, **GIVEN)
    np.testing.assert_allclose(field.predict(new), [mean, variance], rtol=1e-4)
    assert field.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)
    assert np.isfinite(fit(points, values, plane=plane).predict(new)).all()


def test_isotropic_data_get_one_isotropic_scale(rng):
    points = rng.random((1500, 2))
    field = fit(points, simulate(points, 1.5, 0.05, 0.05, rng))
    (scale,) = field.scales
    assert (scale.anisotropy, field.linear_trend) == (1, False)
    assert scale.nu == pytest.approx(1.5, rel=0.35)
    assert field.nugget == pytest.approx(0.05, rel=0.2)


def test_anisotropy_is_found(rng):
    points = rng.random((1200, 2))
    turned = points @ np.array([[3**0.5, -1], [1, 3**0.5]]) / 2
    (scale,) = fit(points, simulate(turned * [0.5, 2], 1.5, 0.05, 0.01, rng)).scales
    assert scale.anisotropy == pytest.approx(4, rel=0.2)
    assert scale.angle == pytest.approx(30, abs=3)


def test_dense_noise_is_averaged_away(rng):
    points, new = rng.random((200_000, 2)), rng.random((150, 2))
    field = fit(points, wave(points) + 0.5 * rng.normal(size=len(points)), nu=2.5, range=0.3)
    assert field.nugget == pytest.approx(0.25, rel=0.03)
    assert np.std(field.predict(new)[0] - wave(new)) < 0.02  # 256 raw rows would leave 0.031


def test_constant_response(rng):
    field = fit(rng.random((300, 2)), np.full(300, 7.0))
    np.testing.assert_allclose(field.predict(rng.random((5, 2))), [[7] * 5, [0] * 5], atol=1e-9)


def test_order_and_batching_do_not_matter(rng, survey, monkeypatch):
    points, values = survey
    new, order = rng.random((30, 2)), rng.permutation(len(values))
    field = fit(points, values, **GIVEN)
    monkeypatch.setattr(bucket, "_RUN_ROWS", 3000)
    monkeypatch.setattr(bucket, "_TILES_A_TASK", 2)
    expected = np.array(field.predict(new))
    shuffled = fit(points[order], values[order], parts=7, **GIVEN)
    np.testing.assert_allclose(shuffled.predict(new), expected, rtol=1e-8)
    singly = np.hstack([field.predict(point[None]) for point in new[:5]])
    np.testing.assert_allclose(singly, expected[:, :5], rtol=1e-8)
    np.testing.assert_allclose(field.predict(new, se=False)[0], expected[0], rtol=1e-12)


def test_no_step_across_a_gap(survey):
    points, values = survey
    outside = np.hypot(*(points - 0.5).T) > 0.25
    line = np.linspace([0.3, 0.42], [0.7, 0.55], 8000)
    for layer in fit(points[outside], values[outside], **GIVEN).predict(line):
        assert np.abs(np.diff(layer, 2)).max() < 1e-5


def test_saved_field_outlives_its_scratch(rng, survey, tmp_path, monkeypatch):
    monkeypatch.setattr(bucket, "_ROWS_KEPT_IN_MEMORY", 0)
    field, new = fit(*survey, folder=tmp_path / "scratch", **GIVEN), rng.random((10, 2))
    expected, fingerprint, copy = field.predict(new), field.fingerprint, pickle.dumps(field)
    assert len(copy) < 10_000
    np.testing.assert_array_equal(pickle.loads(copy).predict(new), expected)
    field.save(zarr.open_group(tmp_path / "saved"))
    del field
    gc.collect()
    assert not list((tmp_path / "scratch").iterdir())
    with pytest.raises(ScalesplineError, match="is gone"):
        pickle.loads(copy).predict(new)
    loaded = pickle.loads(pickle.dumps(load_detail(zarr.open_group(tmp_path / "saved", mode="r"))))
    assert loaded.fingerprint == fingerprint
    np.testing.assert_array_equal(loaded.predict(new), expected)
    for chunk in (tmp_path / "saved" / "locations" / "c").glob("*/*"):
        chunk.unlink()
    with pytest.raises(ScalesplineError, match="damaged"):
        loaded.predict(new)


def test_worker_processes_give_the_same_field(survey, tmp_path, monkeypatch):
    monkeypatch.setattr(bucket, "_ROWS_KEPT_IN_MEMORY", 0)
    with cluster(1, threads=2) as client:
        field = fit(*survey, client=client, folder=tmp_path.as_uri(), **GIVEN)
    assert field.fingerprint == fit(*survey, **GIVEN).fingerprint


def test_bad_input(rng):
    points, values = rng.random((30, 2)), rng.random(30)
    with pytest.raises(ScalesplineError, match="distinct locations"):
        fit(np.tile(points[:3], (10, 1)), values)
    with pytest.raises(ScalesplineError, match="one line"):
        fit(points[:, [0, 0]], values, plane=True)
    with pytest.raises(ScalesplineError, match="positive weight"):
        fit(points, values, np.zeros(30))
    with pytest.raises(ScalesplineError, match="range must be positive"):
        fit(points, values, range=0)
    mean, _ = fit(points, values, **GIVEN).predict(np.array([[np.nan, 0], [0, 0]]))
    assert np.isnan(mean).tolist() == [True, False]
