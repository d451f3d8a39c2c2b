"""detail=True through fit, predict, save and maps."""

from dataclasses import replace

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
    data = survey(2300)
    covariance = matern(cdist(data[["x", "y"]], data[["x", "y"]]), 0.5, 0.1)
    truth = np.linalg.cholesky(covariance) @ np.random.default_rng(1).normal(size=len(data))
    return data.assign(z=5 + truth + 0.5 * (data.z - data.truth)), covariance


@pytest.fixture(scope="module")
def model(rough):
    data = rough[0].assign(z=lambda d: d.z + 2 * d.u)
    return ss.fit("z ~ u + tps(x, y, k=50)", data[:2000], detail=True)


@pytest.mark.parametrize("options", ["nu=0.5, range=0.1, variance=1", "nu=0.5"])
def test_it_is_dense_kriging_at_the_same_parameters(rough, options):
    old, new = rough[0][:2000], rough[0][2000:]
    model = ss.fit(f"z ~ matern(x, y, k=50, {options})", old, detail=True)
    (field,) = model.covariance_parameters.itertuples()

    def kernel(a):
        return field.variance * matern(cdist(a[["x", "y"]], old[["x", "y"]]), field.nu, field.range)

    ones = np.ones((2000, 1))
    fit, variance = krige(
        kernel(old), ones, old.z, model.sigma**2, kernel(new), ones[:300], field.variance
    )
    predicted = model.predict(new, se=True)
    assert np.sqrt(np.mean((predicted.estimate - fit) ** 2 / variance)) < 0.1
    assert_allclose(predicted.se, np.sqrt(variance), rtol=0.05)


def test_it_beats_the_knots_and_its_intervals_cover(rough, model):
    new = rough[0][2000:].assign(z=lambda d: d.z + 2 * d.u)
    predicted = model.predict(new, interval="prediction")
    assert (predicted.estimate - new.z).std() < 0.7 * (
        ss.Model(replace(model._fitted, detail=None)).predict(new).estimate - new.z
    ).std()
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
    next(p for p in (tmp_path / "model/detail/locations/c").rglob("*") if p.is_file()).unlink()
    with pytest.raises(ss.ScalesplineError, match="damaged"):
        ss.load(tmp_path / "model")


def test_ground_distances_across_the_date_line(rough):
    data = rough[0][:400].assign(lat=lambda d: 60 + d.y)
    fits = []
    for west in (10, 179):
        moved = data.assign(lon=(west + 2 * data.x + 180) % 360 - 180)
        fits.append(
            ss.fit("z ~ matern(lon, lat, k=30, nu=0.5)", moved, crs=4326, detail=True).predict(
                moved
            )
        )
    assert_allclose(*fits, atol=0.02)


def test_what_it_cannot_do(model):
    counts = survey(50).assign(z=1)
    for call, message in [
        (lambda: ss.fit("z ~ matern(x, y, nu=1)", counts, family="poisson", detail=True), "nu="),
        (lambda: ss.fit("z ~ tps(x)", counts, detail=True), "two columns"),
        (lambda: model.predict(counts, draws=2), "draws"),
        (lambda: model.update(counts), "sums"),
    ]:
        with pytest.raises(ss.ScalesplineError, match=message):
            call()


def test_copies_of_rows_change_nothing():
    data = survey(300)
    once, twice = (
        ss.fit("z ~ tps(x, y, k=20)", each, detail=True) for each in (data, pd.concat([data, data]))
    )
    assert twice.sigma == pytest.approx(once.sigma, rel=1e-6)


def test_a_loaded_model_notices_that_its_store_was_replaced(tmp_path):
    data, store = survey(300), tmp_path / "model.zarr"
    ss.fit("z ~ tps(x, y, k=20)", data, detail=True).save(store)
    loaded = ss.load(store)
    ss.fit("z ~ tps(x, y, k=20)", data.assign(z=-data.z), detail=True).save(store, overwrite=True)
    for action in (lambda: loaded.predict(data), lambda: loaded.save(tmp_path / "copy.zarr")):
        with pytest.raises(ss.ScalesplineError, match="replaced"):
            action()
