import datetime
import pickle
from collections import Counter
from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

from scalespline._data.columns import frame_from, label_of, resolve_names
from scalespline._data.sources import open_table
from scalespline._errors import ScalesplineError, ScalesplineWarning


@pytest.mark.parametrize(
    "column",
    [
        [1, None, 0],
        np.array([1, np.nan, 0], "f4"),
        np.array([1, np.nan, 0], ">f8"),
        np.ma.array([1, 7, 0], mask=[0, 1, 0]),
        pd.array([1, None, 0], "Int8"),
        pd.array([True, None, False], "boolean"),
        pd.array([1, None, 0], "double[pyarrow]"),
        pd.arrays.SparseArray([1, np.nan, 0]),
        pa.chunked_array([[1], [None, 0]]),
        [Decimal(1), None, Decimal(0)],
        [True, np.nan, False],
        ["1.0", "NA", 0],
    ],
)
def test_every_numeric_type_is_a_number(read, column):
    assert read({"z": column}, "z") == {"z": [1.0, None, 0.0]}
    values = frame_from({"z": column}, {"z": "number"})["z"]
    assert values.dtype == np.float64
    np.testing.assert_array_equal(values, [1, np.nan, 0])


@pytest.mark.parametrize(
    "column",
    [
        np.array(["2024-03-25T12", "NaT"], "M8[h]"),
        pd.to_datetime(["2024-03-25 13:00", None]).tz_localize("Europe/Paris"),
        pd.array([datetime.datetime(2024, 3, 25, 12), None], "timestamp[s][pyarrow]"),
        [datetime.datetime(2024, 3, 25, 12), None],
        ["2024-03-25T07:00-05:00", ""],
        ["25/03/2024 12:00", None],
        ["03/25/24 12:00 PM", None],
        ["25.03.2024 12:00:00", "NA"],
        ["March 25, 2024 12:00", None],
        ["25-Mar-24 12:00", None],
    ],
)
def test_times_are_in_utc(read, column):
    assert read({"t": column}, "t") == {"t": [pd.Timestamp("2024-03-25 12:00"), None]}
    assert frame_from({"t": column}, {"t": "time"})["t"].dtype == "datetime64[us]"


def test_a_level_has_one_spelling(read):
    for column in ([1, 2], [1.0, 2.0], ["1", " 2.0"], pd.Categorical([1, 2], [5, 2, 1])):
        labels = frame_from({"g": column}, {"g": "label"})["g"]
        assert list(labels) == list(labels.categories) == ["1", "2"]
    assert [label_of(v) for v in ("01", "1.10", np.float32(0.1), "TRUE", np.True_)] == (
        ["01", "1.10", "0.1", "True", "True"]
    )
    assert read({"g": ["1", "2"], "h": ["NA", "US"]}, "gh") == {"g": ["1", "2"], "h": ["NA", "US"]}


def test_na_values_apply_at_the_precision_of_the_column(read):
    data = {"z": np.array([-9999.9, 2, np.inf], "f4"), "g": ["a", "?", "b"], "s": ["1.5", "?", "2"]}
    assert read(data, "zgs", na_values=[-9999.9, "?"]) == (
        {"z": [None, 2, np.inf], "g": ["a", None, "b"], "s": [1.5, None, 2]}
    )
    assert data["z"][0] == np.float32(-9999.9)
    with pytest.raises(ScalesplineError, match=r"'s' holds '\?'.*na_values.*factor\(s\)"):
        read(data, "s")


def test_names():
    assert resolve_names(["x", "depth"], ["X", "x", " Depth "]) == {"x": "x", "depth": " Depth "}
    with pytest.raises(ScalesplineError, match="More than one"):
        resolve_names(["ab"], ["Ab", "AB"])
    with pytest.raises(ScalesplineError, match="More than one"):
        frame_from(pd.DataFrame([[1, 2]], columns=["x", "x"]), {"x": "number"})
    with pytest.raises(ScalesplineError, match="Did you mean 'depth'"):
        open_table({"depth": [1]}).kinds(["dept"])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"x": [1, 2], "y": [1]}, {}, "differ in length"),
        ({"x": np.array([1j]), "y": [1]}, {}, "complex"),
        (np.ones(3), {}, "Cannot use ndarray"),
        ({}, {"dayfirst": True}, "Did you mean 'day_first'"),
        ({}, {"encoding": "klingon"}, "--encoding"),
        ({}, {"decimal": ",", "thousands": ","}, "must differ"),
    ],
)
def test_refusals(read, data, options, message):
    with pytest.raises(ScalesplineError, match=message):
        read(data, "xy", **options)


def test_partitions_are_views_and_travel_alone():
    frame = pd.DataFrame({"x": np.arange(40_000.0), "g": ["some", "text"] * 20_000})
    parts = dask.compute(*open_table(frame).partitions({"x": "number", "g": "label"}))
    assert len(parts) == 4
    assert np.shares_memory(next(iter(parts[1]))["x"], frame["x"].to_numpy())
    assert len(pickle.dumps(parts[1])) < len(pickle.dumps(frame)) / 3


def test_a_pass_computes_each_partition_once(read):
    calls = Counter()

    def rows(i):
        calls[i] += 1
        return pd.DataFrame({"x": [float(i)] * i, "g": pd.Categorical(["abc"[i]] * i), "s": "u"})

    meta = pd.DataFrame({"x": [0.0], "g": pd.Categorical(["a"]), "s": "u"})[:0]
    frame = dd.from_delayed([dask.delayed(rows)(i) for i in range(3)], meta, verify_meta=False)
    assert read(frame, "xgs") == {"x": [1, 2, 2], "g": list("bcc"), "s": list("uuu")}
    assert calls == {0: 1, 1: 1, 2: 1}


def test_dask_arrays_share_their_work(read):
    calls = Counter()

    def counted(block):
        calls[block[0]] += 1
        return block

    x = da.arange(6.0, chunks=2).map_blocks(counted, meta=np.empty(0))
    data = {"x": x, "z": (x * 2).rechunk(3), "m": da.ma.masked_equal(x, 1), "w": np.arange(6)}
    columns = read(data, "xzmw")
    assert columns["z"] == [2 * w for w in columns["w"]]
    assert columns["m"] == [0, None, 2, 3, 4, 5]
    assert calls == {0: 1, 2: 1, 4: 1}


def test_dask_series_of_unknown_length(read):
    frame = dd.from_pandas(pd.DataFrame({"x": np.arange(6.0)}), 2).query("x > 1")
    assert read({"x": frame.x, "y": frame.x + 1}, "xy") == {"x": [2, 3, 4, 5], "y": [3, 4, 5, 6]}


def test_numbers_as_text_in_dask_are_no_silent_factor(read):
    frame = dd.from_pandas(pd.DataFrame({"z": [f"{i}.5" for i in range(50)] + ["n.d."]}), 1)
    with pytest.warns(ScalesplineWarning, match="mostly numbers"):
        read(frame, "z")


@pytest.mark.parametrize("form", ["memory", "dask", "zarr", "nc"])
def test_a_raster_is_its_cells(read, tmp_path, form):
    import pyproj

    x, y = np.arange(150.0), np.arange(200.0)[::-1]
    z = (1000 * y[:, None] + x).astype("i4")
    z[0, 0] = -9999
    raster = xr.Dataset(
        {
            "z": (("y", "x"), z, {"_FillValue": -9999, "grid_mapping": "utm"}),
            "turned": (("x", "y"), x[:, None] - y),
            "unused": ("band", [1, 2]),
        },
        {"x": x, "y": y, "utm": ((), 0, pyproj.CRS(32612).to_cf())},
    )
    data = {"memory": raster, "dask": raster.chunk(x=80, y=70)}.get(form, tmp_path / f"r.{form}")
    if form == "zarr":
        raster.chunk(x=80, y=70).to_zarr(data, zarr_format=2)
    elif form == "nc":
        pytest.importorskip("netCDF4")
        raster.to_netcdf(data)
    table = pickle.loads(pickle.dumps(open_table(data)))
    assert (table.crs, table.position) == ("EPSG:32612", ("x", "y"))
    cells = pd.DataFrame(read(table, ["x", "y", "z", "turned"]))
    assert len(cells.drop_duplicates(["x", "y"])) == len(cells) == z.size
    assert cells.z.isna().sum() == 1
    assert (cells.z - 1000 * cells.y - cells.x).abs().max() == 0
    assert cells.turned.equals(cells.x - cells.y)


@pytest.mark.parametrize("encoding", [None, "WKB", "geoarrow"])
def test_points_give_coordinates_and_a_crs(read, tmp_path, encoding):
    geopandas = pytest.importorskip("geopandas")

    def source(shapes, **columns):
        frame = geopandas.GeoDataFrame(
            columns, geometry=geopandas.GeoSeries.from_wkt(shapes), crs=4326
        )
        if encoding:
            frame.to_parquet(tmp_path / "p.parquet", geometry_encoding=encoding)
        return tmp_path / "p.parquet" if encoding else frame

    table = open_table(source(["POINT Z (1 2 9)", None, "POINT Z (3 4 9)"]))
    assert (table.crs, table.position) == ("EPSG:4326", ("x", "y"))
    assert read(table, "xy") == {"x": [1, None, 3], "y": [2, None, 4]}
    table = open_table(source(["POINT (1 2)"], y=[7]))
    assert read(table, [*table.position, "y"]) == {"geometry_x": [1], "geometry_y": [2], "y": [7]}
    with pytest.raises(ScalesplineError, match="not points"):
        read(source(["LINESTRING (0 0, 1 1)"]), "xy")
