"""Fill values, valid ranges and no-data codes."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import scalespline as ss

pytestmark = pytest.mark.filterwarnings("error:Column:scalespline.ScalesplineWarning")

PACKED = {"scale_factor": np.float32(0.1), "add_offset": np.float32(3)}
VARIABLES = {
    "float": ("f4", {}),
    "double": ("f8", {}),
    "short": ("i2", {}),
    "long": ("i8", {}),
    "ranged": ("f4", {"valid_range": np.float32([1, 3])}),
    "least": ("i4", {"valid_min": np.int32(1)}),
    "most": ("f8", {"valid_max": 3.0, "missing_value": 1.0}),
    "packed": ("i2", PACKED | {"valid_range": np.int16([1, 3])}),
    "inverted": ("i2", {"scale_factor": -0.1, "valid_min": np.int16(1)}),
    "byte": ("i1", {"_Unsigned": "true", "valid_range": np.int8([1, -6])}),
}


@pytest.fixture(scope="module")
def netcdf(tmp_path_factory):
    """The last cell of most variables is never written. The values are as netCDF4 masks them."""
    path = tmp_path_factory.mktemp("netcdf") / "survey.nc"
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("obs", 6)
        for name, (dtype, attrs) in VARIABLES.items():
            variable = file.createVariable(
                name, dtype, "obs", fill_value=9 if name == "byte" else None
            )
            variable[:5] = np.arange(5)
            if name == "byte":
                variable[4:] = -7, -1
            variable.setncatts(attrs)
        time = file.createVariable("time", "i4", "obs")
        time.units, time[:5] = "seconds since 2000-01-01", np.arange(5)
    with netCDF4.Dataset(path) as file:
        return path, {name: file[name][:].astype(float).filled(np.nan) for name in VARIABLES}


@pytest.mark.parametrize("opening", [None, {}, {"chunks": 4}, {"mask_and_scale": False}])
def test_netcdf_is_masked_as_netcdf4_masks_it(read, netcdf, opening):
    path, expected = netcdf
    data = path if opening is None else xr.open_dataset(path, **opening)
    for name, values in read(data, list(VARIABLES)).items():
        assert_allclose(np.array(values, float), expected[name], rtol=1e-6, err_msg=name)


def test_a_time_that_was_never_written_is_missing(read, netcdf):
    assert read(netcdf[0], ["time"])["time"][-2:] == [pd.Timestamp("2000-01-01 00:00:04"), None]


@pytest.mark.parametrize("name", ["float", "short", "ranged", "packed"])
def test_a_covariate_grid_is_masked_too(netcdf, name):
    path, expected = netcdf
    model = ss.fit(f"z ~ {name}", {name: [0, 1, 2, 3], "z": [0.1, 0.9, 1.9, 3.1]})
    assert_allclose(model.predict(xr.open_dataset(path)).estimate, expected[name], atol=1e-5)


def survey(n=300):
    rng = np.random.default_rng(0)
    lon, lat, u = rng.random((3, n)) + np.c_[[9, 45, 1]]
    return pd.DataFrame({"lon": lon, "lat": lat, "u": u, "z": u + lon + rng.normal(0, 0.1, n)})


@pytest.mark.parametrize(
    ("column", "code", "spelled"),
    [
        ("z", -9999, "-9999"),
        ("z", 1e31, "1e+31"),
        ("z", np.float32(1.70141e38), "1.70141e+38"),
        ("z", np.float32(-99.9), "-99.9"),
        ("z", -32768, "-32768"),
        ("z", -5000, "-5000"),
        ("u", 9999, "9999"),
        ("lon", -999.25, "-999.25"),
    ],
)
def test_a_no_data_code_is_named_with_its_remedy(column, code, spelled):
    data, formula = survey(), "z ~ log(u) + lon + lat"
    data.loc[::20, column] = float(code)
    options = {"crs": 4326, "coords": ("lon", "lat")}
    with pytest.warns(ss.ScalesplineWarning) as said:
        ss.fit(formula, data, **options)
    assert f"{column!r} holds {spelled} in 15 row(s)" in str(said[0].message)
    assert f'"na_values": [{spelled}]' in str(said[0].message)
    assert ss.fit(formula, data, read_options={"na_values": [spelled]}, **options).dropped == 15


def test_codes_are_counted_across_partitions_and_explain_errors():
    data = survey(40_000)
    data.loc[:10_499, "z"], data.loc[39_998:, "z"] = -9999, 1e30
    with pytest.warns(ss.ScalesplineWarning, match=r"-9999 in 10,500 row.* and 1e\+30 in 2 row"):
        ss.fit("z ~ u", data)
    data = survey()
    data.loc[::20, "lat"] = -999
    with pytest.raises(ss.ScalesplineError, match=r"'lat' holds -999 in 15 row.*na_values"):
        ss.fit("z ~ tps(lon, lat)", data, crs=4326)
    with pytest.raises(ss.ScalesplineError, match=r"collinear.*'lat' holds 1e\+31 in 15 row"):
        ss.fit("z ~ tps(lon, lat)", data.replace(-999, 1e31))


def test_ordinary_data_raise_no_alarm():
    rng, n = np.random.default_rng(1), 2000
    columns = {
        "rain": np.where(rng.random(n) < 0.7, 0, 500 + rng.random(n)),
        "detection limit": np.maximum(rng.lognormal(size=n), 0.999),
        "visibility": np.minimum(rng.lognormal(8, 1, n), 9999),
        "age": np.minimum(rng.integers(0, 105, n), 99),
        "counts": np.r_[rng.poisson(3, n - 1), 99],
        "indicator": 255 * rng.integers(0, 2, n),
        "depth": np.r_[-999, -999, rng.integers(-990, 0, n - 2)],
        "temperature": np.r_[-9, -9, rng.integers(-5, 30, n - 2)],
        "levels": rng.choice([0, -10, -50, -1000, -2000], n),
        "moment": 10.0 ** rng.integers(12, 24, n),
    }
    for name, values in columns.items():
        assert ss.fit(f"`{name}` ~ u", {name: values, "u": rng.random(n)}).n == n
