import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from surveys import survey

import scalespline as ss


def test_both_ends_are_included_despite_rounding():
    grid = ss.grid(lon=(245, 255, 0.005), lat=(0.3, 0, -0.1), depth=(0, 1, 0.4))
    assert dict(grid.sizes) == {"lon": 2001, "lat": 4, "depth": 3}
    assert_array_equal([grid.lon[-1], grid.lat[-1], grid.depth[-1]], [255, 0, 0.8])


def test_times_lists_and_fixed_values():
    grid = ss.grid(time=("2024-01-01", "2024-01-15", "7D"), soil=["clay", "sand"], depth=5)
    assert_array_equal(grid.time, pd.date_range("2024-01-01", periods=3, freq="7D"))
    assert dict(grid.sizes) == {"time": 3, "soil": 2}
    assert grid.depth == 5


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"x": (0, 1e4, 1e-4), "y": (0, 1e3, 1e-4)}, r"limit is 1e\+11"),
        ({"x": (0, 1, 1e-300)}, "limit"),
        ({"x": (0, 1, -0.1)}, "sign"),
        ({"x": (0, 1, 0)}, "not 0"),
        ({"x": (0, np.nan, 1)}, "finite"),
        ({"x": (0, 1)}, "first, last, step"),
        ({"x": []}, "list of values"),
        ({"resolution": 1}, "needs a model"),
        ({}, "needs axes"),
    ],
)
def test_bad_grids(axes, message):
    with pytest.raises(ss.ScalesplineError, match=message):
        ss.grid(**axes)


@pytest.fixture(scope="module")
def model():
    data = survey(200).assign(lon=lambda d: 9 + d.x, lat=lambda d: 45 + d.y)
    return ss.fit("z ~ tps(lon, lat, k=30)", data, crs=4326)


def test_a_grid_over_the_survey(model):
    grid = ss.grid(model, resolution=0.25)
    assert_allclose(grid.lon, np.linspace(9, 10, 5))
    assert_allclose(grid.lat, np.linspace(46, 45, 5))


@pytest.mark.parametrize("name", ["map.zarr", "map.tif", "map.nc"])
def test_a_grid_like_a_raster_in_another_crs(model, name, tmp_path):
    grid = ss.grid(model, resolution=10_000, crs=32632)
    model.to_zarr(grid, tmp_path / name)
    like = model.predict(ss.grid(model, like=tmp_path / name))
    assert_allclose(like.x, grid.x)
    assert_allclose(like.estimate, ss.open_map(tmp_path / name).estimate, atol=1e-6)


def test_stations_curvilinear_grids_and_single_cells(model, tmp_path):
    lon, lat = 9 + np.random.default_rng(0).random((2, 3, 4)) + [[[0]], [[36]]]
    expected = model.predict({"lon": lon.ravel(), "lat": lat.ravel()}).estimate
    grids = [
        xr.Dataset({"lon": ("site", lon.ravel()), "lat": ("site", lat.ravel())}),
        xr.Dataset(coords={"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}).chunk(2),
        ss.grid(lon=lon[0, 0], lat=lat[0, 0]),
    ]
    for i, grid in enumerate(grids):
        model.to_zarr(grid, tmp_path / str(i), tile=3)
        for result in (model.predict(grid), ss.open_map(tmp_path / str(i))):
            assert_allclose(np.ravel(result.estimate), expected[: grid.lon.size], atol=1e-6)
            assert_allclose(result.lon, grid.lon)


def test_axes_with_other_names_are_not_guessed_without_a_crs(model):
    with pytest.raises(ss.ScalesplineError, match="no column 'lon' in the grid"):
        model.predict(ss.grid(x=(0, 1, 1), y=(0, 1, 1)))


def test_the_models_own_names_say_which_axis_is_which():
    data = survey(100).assign(E=lambda d: 5e5 + 1e3 * d.x, N=lambda d: 5e6 + 1e3 * d.y)
    model = ss.fit("z ~ tps(E, N, k=20)", data, crs=32632)
    axes = {"depth": [1, 2], "N": (5e6, 5.001e6, 500), "E": (5e5, 5.01e5, 250)}
    result = model.predict(ss.grid(crs=32632, **axes))
    assert result.estimate.dims == ("N", "E")
    assert_allclose(result.estimate, model.predict(ss.grid(**axes)).estimate)


def test_a_rasters_no_data_value_is_missing():
    model, grid = ss.fit("z ~ u + tps(x, y, k=20)", survey(100)), ss.grid(x=[0, 1], y=[0])
    grid["u"] = ("y", "x"), [[0.5, -9999]], {"_FillValue": -9999}
    assert model.predict(grid).estimate.isnull().values.tolist() == [[False, True]]


def test_nothing_is_relabelled_or_guessed(model):
    with pytest.raises(ss.ScalesplineError, match="Leave crs out"):
        ss.grid(like=ss.grid(model, resolution=0.5), crs=32632)
    for times in [("01/02/2024", "03/02/2024", "1D"), ("2024-01-01", "2024-01-02", "1MS")]:
        with pytest.raises(ss.ScalesplineError, match="2024-01-31"):
            ss.grid(time=times)


def test_a_ragged_list_is_refused():
    with pytest.raises(ss.ScalesplineError, match="flat list"):
        ss.grid(x=[1, [2, 3]])


@pytest.mark.parametrize(
    ("axis", "expected"),
    [
        (("2023-11-01", "2024-02-01", "1M"), "2023-11-01 2023-12-01 2024-01-01 2024-02-01"),
        (("2023-11-30", "2024-08-30", "3M"), "2023-11-30 2024-02-29 2024-05-31"),
        (("2020-07-15", "2022-12-31", "1Y"), "2020-07-15 2021-07-15 2022-07-15"),
    ],
)
def test_steps_of_calendar_months(axis, expected):
    assert_array_equal(ss.grid(time=axis).time, pd.to_datetime(expected.split()))
