"""A raster has the same cells and values as a survey, as a covariate and as a template."""

import os
import pickle
import shutil

import numpy as np
import pytest
import xarray as xr
from http_server import http_server
from numpy.testing import assert_allclose, assert_array_equal

import scalespline as ss
from scalespline._data.readers import files
from scalespline._maps.read import open_covariates, open_raster

rasterio = pytest.importorskip("rasterio")

MARKS = ["nan", "nodata", "nodata beside", "mask", "mask beside", "alpha"]
COLOURS = rasterio.enums.ColorInterp


def write(path, bands, transform, crs=32632, mask=None, about=None, **profile):
    count, height, width = np.shape(bands)
    dtype = bands[0].dtype
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, dtype, **profile
    ) as file:
        for key, value in (about or {}).items():
            setattr(file, key, value)
        file.write(np.array(bands, dtype))
        if mask is not None:
            file.write_mask(mask)
    return path


def stored(path, marks, rng):
    """Write a raster in which each of the marks hides other cells. Gives x, y and the values."""
    shape = rng.integers(3, 12, 2)
    dtype = rng.choice(["f4", "f8"] if "nan" in marks else ["u1", "i2", "u2", "f4"])
    data = rng.integers(1, 90, shape).astype(dtype)
    scale, offset = rng.choice([1, 0.25]), rng.choice([0, -30])
    right, holes = data * scale + offset, {mark: rng.random(shape) < 0.15 for mark in marks}
    bands, about, profile = [data], {"scales": [scale], "offsets": [offset]}, {}
    for mark, hidden in holes.items():
        right[hidden] = np.nan
        if mark == "nan":
            data[hidden] = np.nan
        elif mark.startswith("nodata"):
            data[hidden] = 99
            profile |= {"nodata": 99} if mark == "nodata" else {}
        elif mark == "alpha":
            bands.append(255 * ~hidden)
            about = {key: value * 2 for key, value in about.items()}
            about["colorinterp"] = [COLOURS.gray, COLOURS.alpha]
    masked = [hidden for mark, hidden in holes.items() if mark.startswith("mask")]
    step = rng.choice([-20, 20])
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK="mask beside" not in marks):
        transform = rasterio.Affine(10, 0, 5e5, 0, step, 5e6)
        mask = ~np.any(masked, axis=0) if masked else None
        write(path, bands, transform, mask=mask, about=about, **profile)
    if "nodata beside" in marks:
        band = '<PAMRasterBand band="1"><NoDataValue>99</NoDataValue></PAMRasterBand>'
        path.with_suffix(".tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    return 5e5 + 5 + 10 * np.arange(shape[1]), 5e6 + step * (np.arange(shape[0]) + 0.5), right


def sampled(given, x, y):
    raster = open_covariates({"h": given}, None)["h"]
    return raster.at(*(each.ravel() for each in np.meshgrid(x, y)), True).reshape(len(y), len(x))


@pytest.mark.parametrize("seed", range(18))
def test_every_mark_of_a_missing_cell_is_seen_in_every_role(seed, tmp_path, read):
    rng = np.random.default_rng(seed)
    marks = [MARKS[seed]] if seed < len(MARKS) else list(rng.choice(MARKS, 3, replace=False))
    x, y, right = stored(tmp_path / "a.tif", marks, rng)
    with http_server(tmp_path) as url:
        path = f"{url}/a.tif" if seed % 4 == 0 else tmp_path / "a.tif"
        rows = np.array(list(read(path, "xyz").values()), float).reshape(3, *right.shape)
        assert_array_equal(rows, [*np.meshgrid(x, y), right])
        assert_array_equal(sampled(path, x, y), right)
        grid = ss.grid(like=path)
        assert_array_equal(open_raster(path)["band 1"], right)
    assert (grid.x.values.tolist(), grid.y.values.tolist()) == (x.tolist(), y.tolist())
    assert "UTM zone 32N" in grid.spatial_ref.crs_wkt


HEIGHTS = np.arange(48.0).reshape(6, 8)
X, Y = 5e5 + 5 + 10 * np.arange(8), 5e6 - 5 - 10 * np.arange(6)
AFFINE = rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_raster_is_placed_by_its_world_file_or_refused(tmp_path):
    write(tmp_path / "a.tif", [HEIGHTS], AFFINE, None, profile="BASELINE", tfw="YES")
    (tmp_path / "a.tif.aux.xml").unlink(missing_ok=True)
    with http_server(tmp_path) as url:
        assert_array_equal(sampled(f"{url}/a.tif", X, Y), HEIGHTS)
    os.remove(tmp_path / "a.tfw")
    with pytest.raises(ss.ScalesplineError, match="does not say where"):
        ss.grid(like=tmp_path / "a.tif")


def test_bands_with_one_description_are_told_apart_by_number(tmp_path):
    path = write(tmp_path / "a.tif", [HEIGHTS, -HEIGHTS], AFFINE, about={"descriptions": "hh"})
    with pytest.raises(ss.ScalesplineError, match="'band 1', 'band 2'"):
        sampled(path, X, Y)
    for layer in ("band 2", "band2"):
        assert_array_equal(sampled((path, layer), X, Y), -HEIGHTS)


def test_tiles_are_one_raster_if_they_share_their_cells(tmp_path):
    for name, (row, column) in {"a": (3, 3), "b": (0, 0), "c": (0, 3)}.items():
        part = HEIGHTS[row : row + 3, column : column + 4 + (column > 0)]
        write(tmp_path / f"{name}.tif", [part], AFFINE @ rasterio.Affine.translation(column, row))
    right = HEIGHTS.copy()
    right[3:, :3] = np.nan
    assert_array_equal(sampled(tmp_path, X, Y), right)
    write(tmp_path / "d.tif", [HEIGHTS], AFFINE @ rasterio.Affine.translation(8.5, 0))
    with pytest.raises(ss.ScalesplineError, match=r"d\.tif has other cells"):
        ss.grid(like=tmp_path)
    shutil.copy(tmp_path / "a.tif", tmp_path / "d.tif")
    with pytest.raises(ss.ScalesplineError, match="lies over another"):
        ss.grid(like=tmp_path)


@pytest.mark.parametrize("name", ["a.tif", "a.nc"])
def test_a_worker_fetches_a_remote_raster_for_itself(name, tmp_path):
    write(tmp_path / "a.tif", [HEIGHTS], AFFINE)
    xr.Dataset({"h": (("y", "x"), HEIGHTS)}, {"x": X, "y": Y}).to_netcdf(tmp_path / "a.nc")
    with http_server(tmp_path) as url:
        sent = pickle.dumps(open_raster(f"{url}/{name}"))
        for opening in list(files._COPIES):
            if os.path.exists(copy := files._COPIES.pop(opening)):
                os.remove(copy)
        xr.backends.file_manager.FILE_CACHE.clear()
        assert_array_equal(pickle.loads(sent).to_array()[0], HEIGHTS)


def test_a_contiguous_netcdf_file_is_read_in_windows(tmp_path):
    cells = np.zeros((1100, 2100), "i1")
    xr.Dataset({"h": (("y", "x"), cells)}).to_netcdf(tmp_path / "a.nc")
    assert open_raster(tmp_path / "a.nc").h.data.chunksize == (1024, 1024)


def test_a_classic_netcdf_file_that_is_cut_short_is_refused(tmp_path):
    raster = xr.Dataset({"h": (("y", "x"), np.ones((40, 40)))})
    raster.to_netcdf(path := tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:6000])
    with pytest.raises(ss.ScalesplineError, match="cut short"):
        open_raster(path)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_count_of_months_stays_a_number(name, tmp_path, read):
    time = ("time", [6.5], {"units": "months since 1955-01-01"})
    atlas = xr.Dataset({"h": (("time", "y", "x"), HEIGHTS[None])}, {"time": time, "x": X, "y": Y})
    path = tmp_path / name
    atlas.to_netcdf(path) if name == "a.nc" else atlas.to_zarr(path, zarr_format=2)
    assert read(path, ["h", "time"]) == {"h": HEIGHTS.ravel().tolist(), "time": [6.5] * 48}
    assert_allclose(sampled(path, X, Y), HEIGHTS)
