"""GDAL, GMT and rioxarray find each value where it belongs."""

import functools
import json
import shutil
import subprocess

import numpy as np
import pyproj
import pytest
import rioxarray
import xarray as xr
from surveys import survey

import scalespline as ss

PLACES = {32632: (500_000, 5_000_000, 100), 4326: (9, 45, 0.01)}


@functools.cache
def model_in(epsg):
    west, south, step = PLACES[epsg]
    data = survey(100).assign(
        x=lambda d: west + 30 * step * d.x, y=lambda d: south + 20 * step * d.y
    )
    return ss.fit("z ~ tps(x, y, k=20)", data, crs=epsg)


def write(path, epsg, descending, rows=20, **options):
    west, south, step = PLACES[epsg]
    model, north = model_in(epsg), south + (rows - 1) * step
    y = (north, south, -step) if descending else (south, north, step)
    model.to_zarr(ss.grid(x=(west, west + 29 * step, step), y=y), path, tile=16, **options)
    point = {"x": [west + 7.0 * step], "y": [south + min(3.0, rows - 1) * step]}
    return point["x"][0], point["y"][0], model.predict(point).estimate[0]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The path of a map, and then what `write` gives. Each map is written once."""

    @functools.cache
    def once(name, epsg, descending, rows, zarr_format):
        path = tmp_path_factory.mktemp("map") / name
        return path, *write(path, epsg, descending, rows, zarr_format=zarr_format)

    return once


def gdal(*command, typed=None):
    words = [*map(str, command)]
    return subprocess.run(words, input=typed, check=True, capture_output=True, text=True).stdout


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="GDAL's programs are not installed")
@pytest.mark.parametrize("descending", [True, False])
@pytest.mark.parametrize("epsg", PLACES)
@pytest.mark.parametrize(
    ("name", "address", "rows"),
    [
        ("m.zarr", 'ZARR:"{}":/estimate', 20),
        ("m.tif", "{}", 20),
        ("m.tif", "{}", 1),
        ("m.nc", 'NETCDF:"{}":estimate', 20),
    ],
)
def test_gdal(name, address, rows, epsg, descending, written):
    path, x, y, expected = written(name, epsg, descending, rows, 2)
    address = address.format(path)
    info = json.loads(gdal("gdalinfo", "-json", address))
    assert pyproj.CRS(info["coordinateSystem"]["wkt"]).to_epsg() == epsg
    assert name != "m.tif" or info["metadata"]["IMAGE_STRUCTURE"]["LAYOUT"] == "COG"
    nudges = np.array([-0.45, 0.45]) * PLACES[epsg][2]
    points = "".join(f"{x + nudge} {y + nudge}\n" for nudge in nudges)
    found = gdal("gdallocationinfo", "-valonly", "-b", 1, "-geoloc", address, typed=points)
    assert [*map(float, found.split())] == pytest.approx([expected] * 2, abs=1e-6)


@pytest.mark.skipif(not shutil.which("gdalwarp"), reason="GDAL's programs are not installed")
@pytest.mark.parametrize(("name", "epsg"), [("m.zarr", 4326), ("m.zarr", 32632), ("m.tif", 4326)])
def test_gdalwarp_as_the_docs_advise(name, epsg, written, tmp_path):
    path, x, y, expected = written(name, epsg, True, 20, 2)
    source = ["-s_srs", f"EPSG:{epsg}", f'ZARR:"{path}":/estimate'] if name == "m.zarr" else [path]
    gdal("gdalwarp", "-t_srs", "EPSG:3857", "-ts", 120, 120, *source, tmp_path / "warped.tif")
    x, y = pyproj.Transformer.from_crs(epsg, 3857, always_xy=True).transform(x, y)
    warped = rioxarray.open_rasterio(tmp_path / "warped.tif")[0]
    assert float(warped.sel(x=x, y=y, method="nearest")) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("descending", [True, False])
@pytest.mark.parametrize("epsg", PLACES)
@pytest.mark.parametrize(
    ("name", "zarr_format", "rows"),
    [("m.zarr", 2, 20), ("m.zarr", 3, 20), ("m.zarr", 2, 1), ("m.nc", 2, 20), ("m.tif", 2, 20)],
)
def test_rioxarray(name, zarr_format, rows, epsg, descending, written):
    path, x, y, expected = written(name, epsg, descending, rows, zarr_format)
    layer = rioxarray.open_rasterio(path)[0] if name == "m.tif" else xr.open_dataset(path).estimate
    column, row = ~layer.rio.transform() * (x, y)
    assert layer.rio.crs.to_epsg() == epsg
    assert (column % 1, row % 1) == pytest.approx((0.5, 0.5))
    assert float(layer[int(row), int(column)]) == pytest.approx(expected, abs=1e-6)


def test_netcdf_states_the_range_of_each_layer(tmp_path):
    path, mask = tmp_path / "m.nc", np.indices((20, 30))[1] < 9  # Whole tiles are blank.
    write(path, 4326, True, mask=mask)
    for name, layer in xr.load_dataset(path, decode_coords="all").items():
        ends = [layer.min().item(), layer.max().item()]
        assert layer.actual_range.tolist() == ends
        if shutil.which("gmt"):
            found = gdal("gmt", "grdinfo", "-Cn", f"{path}?{name}").split()[4:6]
            assert [*map(float, found)] == pytest.approx(ends)
    assert "actual_range" not in ss.open_map(path).estimate.attrs
    write(tmp_path / "blank.nc", 4326, True, mask=np.zeros_like(mask))
    assert "actual_range" not in xr.load_dataset(tmp_path / "blank.nc").estimate.attrs


def test_maps_in_memory_can_be_written_to_netcdf(tmp_path):
    write(tmp_path / "m.zarr", 4326, True)
    ss.open_map(tmp_path / "m.zarr").to_netcdf(tmp_path / "copy.nc")
    assert xr.open_dataset(tmp_path / "copy.nc").rio.crs.to_epsg() == 4326


@pytest.mark.parametrize("name", ["m.tif", "m.nc"])
def test_the_estimate_comes_first_with_its_true_range(name, tmp_path):
    path = tmp_path / name
    write(path, 32632, True, interval="confidence", exceed=0)
    stored = ss.open_map(path)
    assert list(stored.data_vars)[:5] == ["estimate", "se", "lower", "upper", "exceedance"]
    assert "6°E" in stored.spatial_ref.crs_wkt or name == "m.tif"
    values = stored.estimate.values.astype(float)
    if name == "m.tif":
        tags = rioxarray.open_rasterio(path).attrs
        found = [tags[f"STATISTICS_{each}"] for each in ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV")]
        assert found == pytest.approx([values.min(), values.max(), values.mean(), values.std()])
    if shutil.which("gmt"):
        said = subprocess.check_output(["gmt", "grdinfo", "-C", path], cwd=tmp_path, text=True)
        assert [*map(float, said.split()[5:7])] == pytest.approx([values.min(), values.max()])
