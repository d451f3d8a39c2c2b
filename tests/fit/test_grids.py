"""Fitted models on grids and in maps."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from surveys import gap_in_standard_errors, survey

import scalespline as ss
from scalespline._posterior.lattice_map import LatticeMap
from scalespline._predict import dense_grids
from scalespline._predict.request import Request

pytestmark = pytest.mark.filterwarnings("ignore:.*saturated")
GRID = {"x": (-0.2, 1.2, 0.02), "y": (1.1, 0, -0.025)}


def assert_is_pointwise(dataset, model, grid, **options):
    rows = xr.merge([dataset, grid], compat="override").to_dataframe().reset_index()
    expected = model.predict(rows, **options)
    assert_allclose(rows[list(expected)], expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("engine", ["exact", "lattice"])
def test_a_map_holds_the_pointwise_predictions(engine, tmp_path):
    model, grid = (
        ss.fit("z ~ tps(x, y, k=40) + re(g)", survey(1000), engine=engine),
        ss.grid(**GRID),
    )
    options = {"se": True, "interval": "confidence", "exceed": 0.1, "max_distance": 0.1}
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed early")):
        lazy = model.predict(grid, **options)
    assert lazy.estimate.dims == ("y", "x")
    assert_is_pointwise(lazy, model, grid, **options)
    model.to_zarr(grid, tmp_path / "map.zarr", tile=32, **options)
    written = xr.open_zarr(tmp_path / "map.zarr")
    assert_is_pointwise(written, model, grid, **options)
    assert (written.attrs["formula"], written.attrs["scalespline_version"]) == (
        model.formula,
        ss.__version__,
    )


@pytest.mark.parametrize(
    ("formula", "settings", "options"),
    [
        ("z ~ tps(x, y, k=40)", {}, {"se": True, "interval": "prediction", "max_se": 0.3}),
        ("z ~ tps(y, x, k=40) + re(g)", {"coords": ("x", "y")}, {"se": True, "exceed": 0.1}),
        (
            "z ~ matern(x, y, k=40, range=2e4)",
            {"crs": "EPSG:4326"},
            {"se": True, "terms": "matern(x, y)"},
        ),
        ("positive ~ tps(x, y, k=40)", {"family": "binomial"}, {}),
    ],
)
def test_a_surface_placed_by_axis_equals_one_placed_by_pixel(
    monkeypatch, formula, settings, options
):
    data, calls, original = survey(1000), [], LatticeMap.mean_and_variance
    model = ss.fit(formula, data.assign(positive=data.z > 0), engine="lattice", **settings)
    grid = ss.grid(x=(-0.6, 1.6, 0.007), y=(1.5, -0.2, -0.008))
    monkeypatch.setattr(LatticeMap, "mean_and_variance", lambda *a: calls.append(1) or original(*a))
    assert_is_pointwise(model.predict(grid, **options).compute(), model, grid, **options)
    assert calls


def test_a_space_time_cube_with_a_lazy_raster(tmp_path):
    data = survey(800).assign(
        time=lambda d: pd.Timestamp("2024-01-01") + pd.to_timedelta(90 * d.t, "D")
    )
    model = ss.fit("z ~ u + tps(time, k=6) * tps(x, y, k=20)", data)
    grid = ss.grid(time=("2024-01-01", "2024-03-01", "30D"), **GRID)
    grid["u"] = (
        ("y", "x"),
        da.random.default_rng(0).random((grid.sizes["y"], grid.sizes["x"]), chunks=20),
    )
    model.to_zarr(grid, tmp_path / "cube.zarr")
    cube = xr.open_zarr(tmp_path / "cube.zarr")
    assert cube.estimate.dims == ("time", "y", "x")
    assert_is_pointwise(cube, model, grid, se=True)
    assert model.predict(grid, terms="tps(time)").estimate.dims == ("time",)


def test_draws_are_coherent_across_tiles(tmp_path):
    model, grid = ss.fit("z ~ tps(x, y, k=30)", survey(500)), ss.grid(**GRID)
    model.to_zarr(grid, tmp_path / "map.zarr", draws=3, seed=5, tile=16)
    assert_allclose(
        xr.open_zarr(tmp_path / "map.zarr").draws,
        model.predict(grid, draws=3, seed=5).draws,
        atol=1e-6,
    )


def test_a_loaded_model_resumes_its_own_map_and_no_other(tmp_path):
    model, grid = ss.fit("z ~ f + tps(x, y, k=30)", survey(500)), ss.grid(f="a", **GRID)
    model.save(tmp_path / "model.zarr")
    model.to_zarr(grid, tmp_path / "map.zarr")
    ss.load(tmp_path / "model.zarr").to_zarr(grid, tmp_path / "map.zarr", resume=True)
    with pytest.raises(ss.ScalesplineError, match="model"):
        model.refit(alpha=2).to_zarr(grid, tmp_path / "map.zarr", resume=True)


def test_a_big_map_of_an_exact_fit_goes_through_a_checked_lattice(monkeypatch):
    model, grid = (
        ss.fit("z ~ tps(x, y, k=40)", survey(500)),
        ss.grid(x=(0, 1, 0.002), y=(1, 0, -0.002)),
    )
    monkeypatch.setattr(dense_grids, "_WORTH_IT", 0)
    assert dense_grids.for_grid(model._fitted, Request(), grid).engine == "lattice"
    assert dense_grids.for_grid(model._fitted, Request(), ss.grid(**GRID)).engine == "exact"
    rows = model.predict(grid, se=True).to_dataframe().reset_index()
    assert np.less(
        gap_in_standard_errors(rows, model.predict(rows, se=True)), [0.005, 0.05, 0.02]
    ).all()


def test_a_grid_in_another_crs_than_the_survey():
    pyproj = pytest.importorskip("pyproj")
    data = survey(300).assign(lon=lambda d: 9 + d.x, lat=lambda d: 45 + d.y)
    model = ss.fit("z ~ tps(lon, lat, k=30)", data, crs="EPSG:4326")
    grid = ss.grid(x=(505e3, 560e3, 5e3), y=(5.08e6, 5.0e6, -1e4), crs="EPSG:32632")
    rows = model.predict(grid).to_dataframe().reset_index()
    rows["lon"], rows["lat"] = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(
        rows.x, rows.y
    )
    assert_allclose(rows.estimate, model.predict(rows).estimate, atol=1e-8)
    around = ss.grid(model, resolution=0.1)
    assert model.predict(around).estimate.dims == ("lat", "lon")


@pytest.mark.parametrize("engine", ["exact", "lattice"])
@pytest.mark.parametrize(
    "terms", ["tps(x, y, k=60) + u + re(g)", "matern(x, y, k=60) + tps(u, k=6)"]
)
def test_diagonalising_the_covariance_changes_nothing(monkeypatch, terms, engine):
    model = ss.fit(f"z ~ {terms}", survey(1000), engine=engine)
    rows, grid = survey(20_000, 1).assign(x=lambda d: 1.5 * d.x), ss.grid(**GRID)
    monkeypatch.setattr(dense_grids, "_WORTH_IT", 0)
    rotated = ss.Model(dense_grids.for_grid(model._fitted, Request(se=True), grid))
    assert rotated._fitted.posteriors[0].uncertainty.coupled.sum() < 10
    for each in (rows, rows.drop(columns="g")):
        assert_allclose(rotated.predict(each, se=True), model.predict(each, se=True), atol=1e-9)


@pytest.fixture(scope="module")
def many_knots():
    data = survey(3000).assign(lon=lambda d: 9 + d.x, lat=lambda d: 45 + d.y)
    return ss.fit("z ~ tps(lon, lat, k=700)", data, crs=4326, smoothing=1e3)


@pytest.mark.parametrize(
    "grid",
    [
        ss.grid(lon=(9, 10, 0.005), lat=(46, 45, -0.005)),
        ss.grid(x=(5e5, 5.78e5, 400), y=(5.094e6, 4.983e6, -550), crs="EPSG:32632"),
    ],
)
def test_a_map_hardly_finer_than_the_lattice_still_escapes_the_kernel(
    monkeypatch, many_knots, grid
):
    monkeypatch.setattr(dense_grids, "_WORTH_IT", 0)
    assert dense_grids.for_grid(many_knots._fitted, Request(se=True), grid).engine == "lattice"
    mapped = many_knots.predict(grid, se=True).compute()
    monkeypatch.undo()
    some = {dim: slice(None, None, 5) for dim in grid.dims}
    exact = many_knots.predict(grid.isel(some), se=True)
    gaps = gap_in_standard_errors(mapped.isel(some).to_dataframe(), exact.to_dataframe())
    assert np.less(gaps, [0.05, 0.25, 0.02]).all()
