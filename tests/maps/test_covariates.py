"""Rasters as covariates, polygons as masks, and the writers that name their format."""

import numpy as np
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator
from surveys import survey

import scalespline as ss
from scalespline._data.covariates import Raster

AXIS = np.linspace(-0.05, 1.05, 12)
CLASSES = xr.DataArray(np.arange(144).reshape(12, 12) % 5 * 10, {"y": AXIS[::-1], "x": AXIS})


def test_sampling_is_bilinear_across_windows():
    rng = np.random.default_rng(0)
    y, x = np.arange(1030.0)[::-1], np.cumsum(rng.uniform(1, 2, 1100))
    layer = xr.DataArray(rng.random((1100, 1030)), {"x": x, "y": y}).chunk(300)
    east, north = rng.uniform(x[1000], x[-1], 3000), rng.uniform(0, 20, 3000)
    expected = RegularGridInterpolator((x, y), layer.values)((east, north))
    assert_allclose(Raster.of(layer, "").at(east, north, True), expected, atol=1e-10)


def test_edges_holes_and_longitudes():
    layer = xr.DataArray([[1, 3], [np.nan, 5]], {"lat": [0, 1], "lon": [350, 351]})
    raster = Raster.of(layer.assign_attrs(crs="EPSG:4326"), "")
    lon, lat = np.array([[-10.4, 0], [-10.6, 0], [350, 0.9], [350, 0.4], [-9.5, 0], [np.inf, 0]]).T
    assert_allclose(raster.at(lon, lat, True), [1, np.nan, np.nan, 1, 2, np.nan])


def test_a_factor_takes_the_class_of_its_cell():
    data, formula = survey(200), "z ~ factor(cover) + tps(x, y, k=15)"
    at = {name: xr.DataArray(data[name].to_numpy()) for name in "xy"}
    joined = data.assign(cover=CLASSES.sel(at, method="nearest").values)
    model = ss.fit(formula, data, covariates={"cover": CLASSES})
    expected = ss.fit(formula, joined).predict(joined)
    assert_allclose(model.predict(data, covariates={"cover": CLASSES}), expected)


@pytest.mark.parametrize(
    ("formula", "raster", "message"),
    [
        ("z ~ tps(x, y)", CLASSES, "no covariate 'c'"),
        ("z ~ c", CLASSES, "two position columns"),
        ("z ~ c + tps(x, y)", xr.Dataset({"a": CLASSES, "b": CLASSES}), "layers 'a', 'b'"),
        ("z ~ c + tps(x, y)", CLASSES.expand_dims(time=2), "one layer"),
        ("z ~ c + tps(x, y)", CLASSES.assign_coords(x=AXIS + 9), "'?c'?"),
    ],
)
def test_unusable_rasters(formula, raster, message):
    with pytest.raises(ss.ScalesplineError, match=message):
        ss.fit(formula, survey(50), covariates={"c": raster})


def test_named_writers_polygons_and_resuming(tmp_path):
    model = ss.fit("z ~ c + tps(x, y, k=15)", survey(100), covariates={"c": CLASSES})
    grid = ss.grid(x=(0, 1, 0.25), y=(1, 0, -0.25))
    options = {"covariates": {"c": CLASSES}, "mask": shapely.box(0, 0, 0.6, 1)}
    model.to_geotiff(grid, tmp_path / "a", **options)
    model.to_netcdf(grid, tmp_path / "b.nc", **options)
    assert (tmp_path / "a").read_bytes()[:2] == b"II"
    assert_array_equal(ss.open_map(tmp_path / "a").se, ss.open_map(tmp_path / "b.nc").se)
    assert_array_equal(ss.open_map(tmp_path / "a").se.count("y"), [5, 5, 5, 0, 0])
    with pytest.raises(ss.ScalesplineError, match=r"End the name with \.tif"):
        model.to_geotiff(grid, tmp_path / "c.nc", **options)
    model.to_netcdf(grid, tmp_path / "b.nc", resume=True, **options)
    options["covariates"] = {"c": CLASSES + 1}
    with pytest.raises(ss.ScalesplineError, match="Cannot resume"):
        model.to_netcdf(grid, tmp_path / "b.nc", resume=True, **options)


def test_a_plot_may_be_named_without_its_keyword():
    model = ss.fit("z ~ tps(x)", survey(60))
    titles = [[k.get_title() for k in f.axes] for f in (model.plot("search"), model.plot())]
    assert titles[0] == [each.get_title() for each in model.plot(kind="search").axes] != titles[1]
