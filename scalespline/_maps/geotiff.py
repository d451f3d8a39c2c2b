"""Cloud-optimised GeoTIFF, written and read a window at a time."""

import os
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from scalespline._errors import ScalesplineError, import_extra
from scalespline._maps.georeference import as_crs, crs_of, georeferenced, geotransform

_WINDOW = 1024
_CACHE_BYTES = 256 * 2**20


def _rasterio() -> Any:
    return import_extra("rasterio", "geotiff", "GeoTIFF")


def check_fits_geotiff(frame: xr.Dataset, dims: tuple[str, ...]) -> None:
    _rasterio()
    if (
        len(dims) < 2
        or not set(dims[-2:]) <= set(frame.coords)
        or not geotransform(frame[dims[-1]], frame[dims[-2]])
    ):
        raise ScalesplineError(
            "A GeoTIFF needs evenly spaced x and y axes. Write zarr or NetCDF instead."
        )


def write_geotiff(dataset: xr.Dataset, path: str) -> None:
    """North up, with one band for each layer and each place along any further dimensions."""
    rasterio = _rasterio()
    from rasterio.shutil import copy

    y, x = dataset["estimate"].dims[-2:]
    numbers = geotransform(dataset[x], dataset[y])
    assert numbers is not None
    dataset = dataset.isel(
        {
            x: slice(None, None, int(np.sign(numbers[1]))),
            y: slice(None, None, -int(np.sign(numbers[5]))),
        }
    )
    dx, dy = abs(numbers[1]), abs(numbers[5])
    corner = float(dataset[x][0]) - dx / 2, float(dataset[y][0]) + dy / 2
    bands = {}
    for name in sorted(
        map(str, dataset.data_vars), key=lambda each: (each != "estimate", each != "se")
    ):
        layer = dataset[name]
        for at in np.ndindex(layer.shape[:-2]):
            places = [
                f"{dim}={layer[dim].values[i]}" for dim, i in zip(layer.dims, at, strict=False)
            ]
            bands[" ".join([name, *places])] = layer[at]
    height, width, crs = dataset.sizes[y], dataset.sizes[x], crs_of(dataset)
    profile = {
        "height": height,
        "width": width,
        "count": len(bands),
        "dtype": dataset["estimate"].dtype,
        "crs": crs and crs.to_wkt(),
        "transform": rasterio.Affine(dx, 0, corner[0], 0, -dy, corner[1]),
        "nodata": np.nan,
    }
    plain = path + ".plain"  # the COG driver can only copy a finished raster
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with rasterio.open(
            plain, "w", "GTiff", tiled=True, interleave="band", bigtiff="if_safer", **profile
        ) as file:
            file.update_tags(**dataset.attrs)
            for number, (description, band) in enumerate(bands.items(), 1):
                file.set_band_description(number, description)
                for row in range(0, height, _WINDOW):
                    for column in range(0, width, 8 * _WINDOW):
                        values = band[row : row + _WINDOW, column : column + 8 * _WINDOW].values
                        window = (row, row + values.shape[0]), (column, column + values.shape[1])
                        file.write(values, number, window=window)
        options = {"compress": "deflate", "predictor": "yes", "bigtiff": "if_safer"}
        copy(plain, path, driver="COG", overview_resampling="average", **options)
    os.remove(plain)


def _read_window(path: str, band: int, block_info: Any = None) -> np.ndarray:
    with _rasterio().open(path) as file:
        window = tuple(block_info[None]["array-location"])
        return file.read(band, window=window, masked=True).astype(float).filled(np.nan)


def open_geotiff(path: str) -> xr.Dataset:
    """One variable a band, named by its description."""
    with _rasterio().open(path) as file:
        affine, shape, crs, tags = file.transform, file.shape, file.crs, file.tags()
        names = [each or f"band {i}" for i, each in enumerate(file.descriptions, 1)]
    if affine.b or affine.d:
        raise ScalesplineError(f"{path} is a rotated raster; warp it to north up first.")
    chunks = da.core.normalize_chunks(_WINDOW, shape)
    bands = {
        name: (
            ("y", "x"),
            da.map_blocks(_read_window, path, i, chunks=chunks, meta=np.empty((0, 0))),
        )
        for i, name in enumerate(names, 1)
    }
    coords = {
        "x": ("x", affine.c + affine.a * (np.arange(shape[1]) + 0.5), {"step": affine.a}),
        "y": ("y", affine.f + affine.e * (np.arange(shape[0]) + 0.5), {"step": affine.e}),
    }
    return georeferenced(
        xr.Dataset(bands, coords, tags), ("x", "y"), as_crs(crs.to_wkt()) if crs else None
    )
