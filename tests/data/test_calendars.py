import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import scalespline as ss


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "366_day", "julian", "standard"])
def test_days_are_counted_in_their_own_calendar(calendar, tmp_path):
    days = np.arange(0, 800, 7.25)
    times = cftime.num2date(days, "days since 1500-01-01", calendar)
    data = xr.Dataset({"z": ("time", np.sin(days / 100))}, {"time": times})
    data.to_netcdf(tmp_path / "survey.nc")
    expected = ss.fit("z ~ cubic(t, k=8)", {"t": days, "z": data.z}, smoothing=1e-4).predict(
        {"t": days}
    )
    for each in (data, tmp_path / "survey.nc", data.to_dataframe()):
        model = ss.fit("z ~ cubic(time, k=8)", each, smoothing=1e-4)
        assert_allclose(model.predict(each).estimate, expected.estimate, atol=1e-7)


def test_a_360_day_model_is_saved_and_mapped(tmp_path):
    rng = np.random.default_rng(0)
    days, (x, y) = rng.integers(0, 1080, 300), rng.random((2, 300))
    times = cftime.num2date(days, "days since 2000-01-01", "360_day")
    data = {"time": times, "x": x, "y": y, "z": x + np.cos(2 * np.pi * days / 360)}
    ss.fit("z ~ x + y + cyclic(time, period=360)", data).save(tmp_path / "model")
    model = ss.load(tmp_path / "model")
    first, last = cftime.Datetime360Day(2050, 2, 30), cftime.Datetime360Day(2050, 4, 30)
    grid = ss.grid(x=[0, 1], y=[1, 0], time=(first, last, "30D"))
    expected = np.cos(2 * np.pi * np.array([59, 89, 119]) / 360)
    for name in ("map.zarr", "map.nc"):
        model.to_zarr(grid, tmp_path / name)
        written = ss.open_map(tmp_path / name)
        assert written.time.values.tolist() == grid.time.values.tolist()
        assert_allclose(written.estimate[:, 0, 0], expected, atol=1e-3)

    def at(time):
        return model.predict({"time": [time], "x": [0], "y": [0]}).estimate[0]

    assert at("2050-02-30") == pytest.approx(expected[0], abs=1e-3)
    for time in (pd.Timestamp("2050-03-30"), "30/03/2050", cftime.DatetimeNoLeap(2050, 3, 30)):
        assert at(time) == pytest.approx(expected[1], abs=1e-3)
    with pytest.raises(ss.ScalesplineError, match="2050-03-31, which the 360_day calendar lacks"):
        at(pd.Timestamp("2050-03-31"))
