"""Cloud-optimised GeoTIFF, written and read a window at a time."""

import hashlib
import itertools
import math
import mmap
import os
import warnings
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO
from xml.sax.saxutils import escape

import dask.array as da
import numpy as np
import xarray as xr

from scalespline._data.columns import label_of
from scalespline._data.readers.pixels import CRS_TAG
from scalespline._data.storage.ownership import Contents
from scalespline._errors import ScalesplineError, import_extra
from scalespline._maps.band_statistics import BandStatistics
from scalespline._maps.georeference import as_crs, crs_of, geotransform

SIDECAR = ".aux.xml"

_BLANK_CHECKSUM = "?" * 64
_MOST_BANDS = 2**16 - 1
_BLOCK_BYTES = 2**25
_WINDOW = 1024
_CACHE_BYTES = 256 * 2**20


def _rasterio() -> Any:
    return import_extra("rasterio", "geotiff", "GeoTIFF")


def check_fits_geotiff(frame: xr.Dataset, dims: tuple[str, ...], layers: int) -> None:
    """`layers` counts each draw as one."""
    _rasterio()
    if (
        len(dims) < 2
        or not set(dims[-2:]) <= set(frame.coords)
        or not geotransform(frame[dims[-1]], frame[dims[-2]])
    ):
        raise ScalesplineError(
            "A GeoTIFF needs evenly spaced x and y axes. Write zarr or NetCDF instead."
        )
    if (bands := layers * math.prod(frame.sizes.get(dim, 1) for dim in dims[:-2])) > _MOST_BANDS:
        raise ScalesplineError(
            f"This map needs {bands:,} bands, and a GeoTIFF holds {_MOST_BANDS:,}. Write zarr or "
            "NetCDF instead."
        )


def write_geotiff(dataset: xr.Dataset, path: str) -> None:
    """North up, with one band for each layer and each place along any further dimensions.

    The layers are dask arrays. A CRS that GeoTIFF's keys cannot hold goes into `path + SIDECAR`.
    """
    rasterio = _rasterio()
    from rasterio.shutil import copy

    y, x = next(iter(dataset.data_vars.values())).dims[-2:]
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
    layers, crs = list(dataset.data_vars.values()), crs_of(dataset)
    descriptions = [each for layer in layers for each in _descriptions(layer)]
    # A block of a COG holds every band, and GDAL keeps several blocks in memory.
    cells = _BLOCK_BYTES / (len(descriptions) * layers[0].dtype.itemsize)
    block = int(np.clip(2 ** math.floor(math.log2(cells) / 2), 16, 512))
    profile = {
        "height": dataset.sizes[y],
        "width": dataset.sizes[x],
        "count": len(descriptions),
        "dtype": layers[0].dtype,
        "crs": crs and crs.to_wkt(),
        "transform": rasterio.Affine(dx, 0, corner[0], 0, -dy, corner[1]),
        "nodata": np.nan,
        "blockxsize": block,
        "blockysize": block,
    }
    tags = dataset.attrs | Contents([], {"file": _BLANK_CHECKSUM}).as_attribute()
    tags |= {CRS_TAG: crs.to_wkt()} if crs else {}
    plain = path + ".plain"  # the COG driver can only copy a finished raster
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with rasterio.open(
            plain, "w", "GTiff", tiled=True, interleave="band", bigtiff="if_safer", **profile
        ) as file:
            file.update_tags(**tags)
            file.descriptions = descriptions
            digests = _write_layers(file, layers)
        options = {"compress": "deflate", "predictor": "yes", "bigtiff": "if_safer"}
        options |= {"level": "1", "num_threads": "all_cpus"}  # Harder work packs floats no better.
        copy(plain, path, driver="COG", overview_resampling="average", blocksize=block, **options)
        os.remove(plain)
        _check_written(path, layers, digests)
    _keep_crs(path, crs)
    _fill_in_checksum(path)


def _descriptions(layer: xr.DataArray) -> Iterator[str]:
    places = [
        [f"{dim}={label_of(value)}" for value in layer[dim].values] for dim in layer.dims[:-2]
    ]
    return (" ".join([str(layer.name), *each]) for each in itertools.product(*places))


def _chunks(layers: list[xr.DataArray]) -> Iterator[tuple[da.Array, list[int], Any]]:
    """Each chunk with its bands and its window. It is decoded once, however many it spans."""
    first = 1
    for layer in layers:
        bands = first + np.arange(math.prod(layer.shape[:-2])).reshape(layer.shape[:-2])
        for region in da.core.slices_from_chunks(layer.chunks):
            window = tuple((each.start, each.stop) for each in region[-2:])
            yield layer.data[region], np.ravel(bands[region[:-2]]).tolist(), window
        first += bands.size


def _digest(values: np.ndarray) -> int:
    """GDAL may store any NaN as its own."""
    return zlib.crc32(np.where(np.isnan(values), np.nan, values).tobytes())


def _write_layers(file: Any, layers: list[xr.DataArray]) -> list[int]:
    """Gives a digest of each chunk. Statistics go with the bands, or readers would guess them."""
    digests, statistics = [], BandStatistics(file.count)
    for chunk, bands, window in _chunks(layers):
        values = chunk.compute(scheduler="synchronous").reshape(-1, *chunk.shape[-2:])
        file.write(values, bands, window=window)
        digests.append(_digest(values))
        statistics.add(bands, values)
    for band, tags in statistics.tags():
        file.update_tags(band, **tags)
    return digests


def _check_written(path: str, layers: list[xr.DataArray], digests: list[int]) -> None:
    """rasterio ignores a failure of GDAL's last writes, which leaves blank blocks."""
    with _rasterio().open(path) as file:
        for (_, bands, window), digest in zip(_chunks(layers), digests, strict=True):
            if _digest(file.read(bands, window=window)) != digest:
                raise OSError("some cells were not written")


def _keep_crs(path: str, crs: Any) -> None:
    if os.path.exists(path + SIDECAR):
        os.remove(path + SIDECAR)
    with _rasterio().open(path) as file:
        held = file.crs and as_crs(file.crs.to_wkt(version="WKT2_2019"))
    if crs and not (held and _same_places(held, crs)):
        with open(path + SIDECAR, "w", encoding="utf-8") as sidecar:
            sidecar.write(f"<PAMDataset><SRS>{escape(crs.to_wkt())}</SRS></PAMDataset>\n")


def _same_places(one: Any, other: Any) -> bool:
    """GeoTIFF's keys hold no order of the axes, and nor does a PROJ string."""
    if one.equals(other, ignore_axis_order=True):
        return True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that a PROJ string loses the names
        return bool(
            one.datum == other.datum and (text := one.to_proj4()) and text == other.to_proj4()
        )


def _checksum(content: BinaryIO, start: int) -> str:
    """Of the whole file, but for the checksum's own place in it."""
    digest = hashlib.sha256(content.read(start))
    content.seek(start + len(_BLANK_CHECKSUM))
    while part := content.read(2**22):
        digest.update(part)
    return digest.hexdigest()


def _fill_in_checksum(path: str) -> None:
    with open(path, "r+b") as file:
        start = _place_of(file, _BLANK_CHECKSUM)
        checksum = _checksum(file, start)
        file.seek(start)
        file.write(checksum.encode())


def _place_of(file: BinaryIO, text: str) -> int:
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.find(text.encode())


def is_intact(path: str, recorded: Contents) -> bool:
    """Whether the file is, byte for byte, the one that recorded these contents."""
    checksum = recorded.arrays.get("file", _BLANK_CHECKSUM)
    with open(path, "rb") as file:
        start = _place_of(file, checksum)
        return start >= 0 and _checksum(file, start) == checksum


def describe(path: str) -> tuple[dict[str, Any], list[str], bool]:
    """The file's tags, the names of its bands, and whether it is cloud-optimised."""
    with _rasterio().Env(GDAL_PAM_ENABLED="NO"), _rasterio().open(path, driver="GTiff") as file:
        return (
            file.tags(),
            _band_names(file),
            file.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG",
        )


def _band_names(file: Any) -> list[str]:
    return [each or f"band {i}" for i, each in enumerate(file.descriptions, 1)]
