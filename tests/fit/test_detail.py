"""detail=True through fit, predict, save and maps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import krige, matern
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from surveys import survey

import scalespline as ss


@pytest.fixture(scope="module")
def rough():
    data = survey(1100)
    covariance = matern(cdist(data[["x", "y"]], data[["x", "y"]]), 0.5, 0.1)
    truth = np.linalg.cholesky(covariance) @ np.random.default_rng(1).normal(size=len(data))
    return data.assign(z=5 + truth + 0.5 * (data.z - data.truth)), covariance


@pytest.fixture(scope="module")
def model(rough):
    data = rough[0].assign(z=lambda d: d.z + 2 * d.u)
    return ss.fit("z ~ u + tps(x, y, k=50)", data[:800], detail=True)


@pytest.mark.parametrize("options", ["nu=0.5, range=0.1, variance=1", "nu=1.5"])
def test_fixed_parameters_give_dense_kriging(rough, options, tmp_path):
    old, new = rough[0][:800], rough[0][800:]
    model = ss.fit(f"z ~ matern(x, y, k=50, {options})", old, detail=True)
    field = model.covariance_parameters.loc["matern(x, y)"]

    def kernel(a):
        return field.variance * matern(cdist(a[["x", "y"]], old[["x", "y"]]), field.nu, field.range)

    ones = np.ones((800, 1))
    fit, variance = krige(
        kernel(old), ones, old.z, model.sigma**2, kernel(new), ones[:300], field.variance
    )
    predicted = model.predict(new, se=True)
    assert np.sqrt(np.mean((predicted.estimate - fit) ** 2 / variance)) < 0.25
    assert np.sqrt(np.mean((predicted.se / np.sqrt(variance) - 1) ** 2)) < 0.06
    model.save(tmp_path / "model")
    loaded = ss.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict(new, se=True), predicted)
    pd.testing.assert_frame_equal(loaded.covariance_parameters, model.covariance_parameters)
    assert loaded.update(new[:20]).covariance_parameters.variance.iloc[1] == pytest.approx(
        model.covariance_parameters.variance.iloc[1]
    )


@pytest.mark.filterwarnings("ignore:.*saturated")
def test_it_beats_the_knots_and_its_intervals_cover(rough, model):
    new = rough[0][800:].assign(z=lambda d: d.z + 2 * d.u)
    predicted = model.predict(new, interval="prediction")
    knots = ss.fit(model.formula, rough[0][:800].assign(z=lambda d: d.z + 2 * d.u)).predict(new)
    assert (predicted.estimate - new.z).std() < 0.8 * (knots.estimate - new.z).std()
    assert 0.92 < new.z.between(predicted.lower, predicted.upper).mean() < 0.98
    parts = [model.predict(new, terms=term).estimate for term in ("Intercept", *model.terms)]
    assert_allclose(sum(parts), predicted.estimate)
    assert "saturated" not in model.summary()


def test_it_is_saved_and_mapped_whatever_the_tiles(model, tmp_path):
    grid = ss.grid(x=(-0.1, 1.1, 0.03), y=(1, 0, -0.03), u=0.5)
    model.save(tmp_path / "model")
    loaded = ss.load(tmp_path / "model")
    model.to_zarr(grid, tmp_path / "map", tile=16, dtype="float64")
    loaded.to_zarr(grid, tmp_path / "map", tile=16, dtype="float64", resume=True)
    whole = loaded.predict(grid, se=True)
    for name in ("estimate", "se"):
        assert_allclose(xr.open_zarr(tmp_path / "map")[name], whole[name], atol=1e-9)


def test_ground_distances_across_the_date_line(rough):
    data = rough[0][:70].assign(lat=lambda d: 60 + d.y)
    fits = []
    for west in (10, 179):
        moved = data.assign(lon=(west + 2 * data.x + 180) % 360 - 180)
        fits.append(
            ss.fit("z ~ matern(lon, lat, k=30, nu=0.5)", moved, crs=4326, detail=True).predict(
                moved
            )
        )
    assert_allclose(*fits, atol=0.02)


def test_it_is_described_as_one_matern(model):
    described = model.covariance_parameters.loc["tps(x, y)"]
    assert described.nu == pytest.approx(0.5, abs=0.3)
    assert 0.6 < described.variance < 1.6
    assert 0.04 < described["range"] < 0.25
    assert model.predict(survey(5), draws=2).filter(like="draw").std(axis=1).min() > 0


def test_the_arguments_of_the_knots_are_still_taken():
    data, formula = survey(100), "z ~ tps(x, y, k=20) + tps(t, k=6)"
    options = {
        "knots": {"tps(x, y)": data[["x", "y"]][:20]},
        "engine": "lattice",
        "criterion": "gcv",
    }
    model = ss.fit(formula, data, detail=True, smoothing=[1e-4, 0.5], **options)
    assert model.smoothing["tps(t)"] == pytest.approx(0.5)
    assert model.smoothing["tps(x, y)"] == model.smoothing["tps(x, y)[fine]"]
    assert model.knots["tps(x, y)"].shape[1] == 2
    assert model.refit(smoothing=model.smoothing).edf == pytest.approx(model.edf, rel=0.1)


def test_a_smooth_that_interacts_keeps_its_knots_and_gains_a_field():
    model = ss.fit("z ~ tps(x, y, k=10) * f", survey(150), detail=True)
    assert model.terms == ["tps(x, y)", "f", "field(x, y)", "tps(x, y):f"]


def test_it_needs_a_spatial_smooth():
    with pytest.raises(ss.ScalesplineError, match="two columns"):
        ss.fit("z ~ tps(x)", survey(50), detail=True)
