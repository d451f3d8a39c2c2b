"""`scalespline map`, and rasters and polygons on the command line."""

import os
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer

import scalespline as ss
from scalespline._cli import main
from scalespline._cli.cell_choice import rounded
from scalespline._cli.column_choice import formula_for
from scalespline._compiled import _ANNOUNCER, announcing_compilation
from scalespline._data.options import ReadOptions
from scalespline._data.sources import open_source
from scalespline._estimate.scores.gaps import gaps_between

UTM = "EPSG:32632"
TO_DEGREES = Transformer.from_crs(UTM, "EPSG:4326", always_xy=True).transform
WEST, SOUTH = 500_000, 5_000_000


def ground(x, y):
    return 10 * np.sin((x - WEST) / 300) * np.cos((y - SOUTH) / 400)


def run(text):
    return main(text.split())


def write_raster(path, values, transform, crs, nodata=None):
    height, width = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, 1, crs, transform, values.dtype, nodata
    ) as file:
        file.write(values, 1)


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    """An L-shaped survey, which leaves the north-eastern quarter empty."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 1000, (2, 1200))
    rows = pd.DataFrame({"x": x + WEST, "y": y + SOUTH})[(x < 500) | (y < 500)]
    rows["z"] = ground(rows.x, rows.y) + rng.normal(0, 0.2, len(rows))
    rows.to_csv("survey.xyz", sep=" ", header=False, index=False)
    return rows


def test_a_bare_file_becomes_a_map(rows, capsys):
    with open("survey.xyz", "a") as file:
        file.write("0 0 1\n")  # A lost position must not stretch the map.
    assert run(f"map survey.xyz -o depth.tif --crs {UTM}") == 0
    said = capsys.readouterr().out
    assert "z ~ field(x, y)" in said
    assert 0.17 < float(said.split("RMSE ")[1].split()[0]) < 0.3
    with rasterio.open("depth.tif") as file:
        assert (file.crs.to_epsg(), file.res, file.descriptions) == (
            32632,
            (5, 5),
            ("estimate", "se"),
        )
        estimate, se = np.array(list(file.sample(zip(rows.x, rows.y, strict=True)))).T
        assert np.isnan(next(file.sample([(WEST + 800, SOUTH + 800)]))).all()
    assert np.abs(estimate - ground(rows.x, rows.y)).mean() < 0.1
    assert (se > 0).all()
    surveyed = ss.open_map("depth.tif").estimate.sel(x=slice(WEST + 30, WEST + 470))
    assert surveyed.sel(y=slice(SOUTH + 970, SOUTH + 30)).notnull().all()
    assert os.path.getsize("depth.png") > 10_000
    os.remove("depth.tif")
    assert run("map survey.xyz -o depth.tif") == 2
    assert "depth.png exists. To replace it" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("names", "crs", "formula"),
    [
        ("id,Lat,Lon,depth", None, "depth ~ field(Lon, Lat)"),
        ("Northing (m),Easting (m),pH", None, "pH ~ field(`Easting (m)`, `Northing (m)`)"),
        (
            "decimalLongitude,decimalLatitude,n",
            None,
            "n ~ field(decimalLongitude, decimalLatitude)",
        ),
        ("x_utm,y_utm,lon,lat,v", UTM, "v ~ field(x_utm, y_utm)"),
        ("x_utm,y_utm,lon,lat,v", "EPSG:4326", "v ~ field(lon, lat)"),
        ("x,y,lon,lat,v", None, "more than one pair.*'x', 'y', 'lon', 'lat'.*--formula"),
        ("x,y,z,salinity", None, "More than one.*'z', 'salinity'.*--formula"),
        ("a,b,c", None, "which are the position: 'a', 'b', 'c'.*--formula"),
        ("x,y,id", None, "no column of numbers"),
    ],
)
def test_columns_are_found_or_asked_for(names, crs, formula):
    columns = {name: [1.5, 2.5] for name in names.split(",")} | {"site": ["a", "b"]}
    source = open_source(columns, None, ReadOptions())
    if "~" in formula:
        assert formula_for(source, crs, [], []) == formula
    else:
        with pytest.raises(ss.ScalesplineError, match=formula):
            formula_for(source, crs, [], [])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o map.asc", ".asc format"),
        ("-o survey.xyz/map.tif", "not a folder"),
        ("-o mine.tif --overwrite", "mine.png exists and is not a picture that scalespline wrote"),
        ("-o a.tif --model survey.xyz", "never overwritten"),
        ("-o a.tif --resolution 0", "positive"),
        ("-o a.tif --resolution 30 --crs EPSG:4326", "in degrees"),
        ("-o a.tif --like absent.tif", "absent.tif"),
        ("-o a.tif --mask absent.gpkg", "absent.gpkg"),
        ("-o a.tif --formula z~field(x,y)+w", "--covariate w=PATH"),
        ("-o a.tif --formula z~x", "two position columns"),
    ],
)
def test_faults_are_found_before_the_fit(flags, message, capsys, monkeypatch):
    monkeypatch.setattr(ss, "fit", None)
    Path("mine.png").write_bytes(b"a photograph")
    assert run(f"map survey.xyz {flags}") == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("name", ["holed.nc", "holed.tif"])
def test_a_raster_keeps_its_grid_and_values_and_has_its_holes_filled(name):
    x, y = WEST + 7 + 24.0 * np.arange(45), SOUTH + 1003 - 26.0 * np.arange(40)
    truth = ground(x, y[:, None])
    holed = truth.copy()
    holed[10:22, 15:27] = -9999
    transform = rasterio.Affine(24, 0, x[0] - 12, 0, -26, y[0] + 13)
    write_raster("holed.tif", holed, transform, UTM, -9999)
    xr.Dataset({"z": (("y", "x"), holed)}, {"x": x, "y": y}, {"crs": UTM}).to_netcdf("holed.nc")
    flags = "--na-values -9999" * name.endswith("nc")
    assert run(f"map {name} -o filled.tif --no-picture --folds 2 {flags}") == 0
    with rasterio.open("filled.tif") as file:
        assert (file.crs.to_epsg(), file.transform) == (32632, transform)
        (estimate, se), seen = file.read(), holed > -9999
    assert_array_equal(estimate[seen], truth[seen])
    assert_array_equal(se == 0, seen)
    assert np.abs(estimate - truth).max() < 0.5


def height(lon, lat):
    return 500 * (lon - 9) + 2e6 * (lon - 9.005) * (lat - 45.158)  # bilinear, so read exactly


@pytest.fixture
def hilly(rows):
    """The rows with a covariate, which is also a raster in degrees; and a disc in a third CRS."""
    lon, lat = 8.99 + 1e-4 * (np.arange(1100) + 0.5), 45.17 - 1e-3 * (np.arange(30) + 0.5)
    transform = rasterio.Affine(1e-4, 0, 8.99, 0, -1e-3, 45.17)
    write_raster("dem.tif", height(lon, lat[:, None]), transform, "EPSG:4326")
    disc = shapely.Point(WEST + 300, SOUTH + 300).buffer(210, quad_segs=64)
    geopandas.GeoSeries([disc], crs=UTM).to_crs(3857).to_file("disc.gpkg")
    h = height(*TO_DEGREES(rows.x, rows.y))
    rows = rows.assign(z=rows.z + 0.1 * h)
    rows.to_csv("survey.csv", index=False)
    return rows.assign(h=h)


def test_rasters_and_polygons_in_other_crss(hilly):
    formula, shared = "z~h+tps(x,y,k=30)", "--covariate h=dem.tif --mask disc.gpkg"
    model = ss.fit(formula, hilly, crs=UTM)
    common = f"--resolution 50 {shared} -q"
    flags = f"--formula {formula} --crs {UTM} --model m.zarr --no-picture --folds 0"
    assert run(f"map survey.csv -o a.tif {flags} {common}") == 0
    assert run(f"predict m.zarr -o b.nc {common}") == 0
    assert run(f"predict m.zarr --points survey.csv -o c.csv {shared}") == 0

    def expected(table):
        estimate = model.predict(table.assign(h=height(*TO_DEGREES(table.x, table.y)))).estimate
        return estimate.where(np.hypot(table.x - WEST - 300, table.y - SOUTH - 300) < 210)

    cells = [ss.open_map(k).estimate.to_dataframe().reset_index() for k in ("a.tif", "b.nc")]
    for table in (*cells, pd.read_csv("c.csv")):
        assert table.estimate.count() > 40
        assert_allclose(table.estimate, expected(table), atol=1e-4)


def test_points_on_a_cluster(rows):
    from distributed import LocalCluster

    model = ss.fit("z ~ tps(x, y, k=20)", rows)
    model.save("m.zarr")
    many = pd.concat([rows] * 7, ignore_index=True)
    many.to_parquet("many.parquet")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **loopback) as cluster:
        address = cluster.scheduler_address
        assert run(f"predict m.zarr --points many.parquet -o o.parquet --scheduler {address}") == 0
        assert cluster.workers[0].state.executed_count >= 2
    assert_allclose(pd.read_parquet("o.parquet")[["estimate", "se"]], model.predict(many, se=True))


def test_the_reach_spans_survey_lines_however_closely_they_are_sampled():
    along, across = np.meshgrid(np.arange(0, 1000.0), np.arange(0, 1001.0, 100))
    gaps = gaps_between(np.column_stack([along.ravel(), across.ravel()]), lambda points: points)
    assert (gaps.reach, gaps.mean) == pytest.approx((125, 25), rel=0.05)


def test_round_sizes():
    assert [rounded(each, up=False) for each in (0.003, 0.1, 7, 249)] == [0.0025, 0.1, 5, 200]
    assert [rounded(each, up=True) for each in (0.003, 0.1, 7, 249)] == [0.005, 0.1, 10, 250]


def test_compiling_is_announced_once_and_only_where_wanted(capsys, monkeypatch):
    import threading

    import numba

    def compile_one(module):
        def loop():
            return 1

        loop.__module__ = module
        numba.njit(loop)()
        return capsys.readouterr().err.count("compiling")

    monkeypatch.setattr(_ANNOUNCER, "said", threading.Lock())
    assert compile_one("scalespline._compiled") == 0
    with announcing_compilation(True):
        modules = "numpy", "scalespline._compiled", "scalespline._compiled"
        assert [compile_one(each) for each in modules] == [0, 1, 0]


def test_longitudes_are_counted_as_in_the_survey(rows):
    lon, lat = TO_DEGREES(rows.x, rows.y)
    pd.DataFrame({"lat": lat, "lon": lon + 236, "depth": rows.z}).to_csv("west.csv", index=False)
    assert (
        main(
            [
                "map",
                "west.csv",
                "-o",
                "a.nc",
                "--no-picture",
                "--folds",
                "0",
                "--formula",
                "depth ~ tps(lon, lat, k=20)",
                "--resolution",
                "0.001",
            ]
        )
        == 0
    )
    written = ss.open_map("a.nc")
    assert written.lon.min() == pytest.approx(245)
    assert "WGS 84" in written.spatial_ref.crs_wkt


@pytest.mark.parametrize("columns", [["z"], []], ids=["an attribute", "the points' heights"])
def test_a_layer_of_points_brings_its_position_and_crs(rows, columns):
    few = rows[:120]
    points = geopandas.points_from_xy(few.x, few.y, None if columns else few.z, crs=UTM)
    geopandas.GeoDataFrame(few[columns], geometry=points).to_file("survey.gpkg")
    assert run("map survey.gpkg -o a.tif --no-picture --no-se --folds 0") == 0
    with rasterio.open("a.tif") as file:
        assert file.crs.to_epsg() == 32632
        (estimate,) = np.array(list(file.sample(zip(few.x, few.y, strict=True)))).T
    assert np.abs(estimate - few.z).mean() < 0.3


def test_a_model_through_time_becomes_a_geotiff_with_a_band_for_each_month(rows):
    months = np.resize(["2020-01-01", "2020-02-01", "2020-04-01"], len(rows))
    rows.assign(month=months).to_csv("months.csv", index=False)
    options = "--grid month=2020-01-01:2020-02-01:1M --resolution 100 --folds 0 --no-se"
    assert run(f"map months.csv --formula z~tps(x,y,k=20)+rw(month) {options} -o cube.tif") == 0
    with rasterio.open("cube.tif") as file:
        assert file.descriptions == ("estimate month=2020-01-01", "estimate month=2020-02-01")
    assert Path("cube.png").exists()
