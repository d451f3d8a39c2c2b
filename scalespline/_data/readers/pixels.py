"""GeoTIFF files as a table, with one row for each pixel. A hole is a missing value."""

import functools
import uuid
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np

from scalespline._data.batch import BATCH_ROWS
from scalespline._data.columns import folded
from scalespline._data.options import ReadOptions
from scalespline._data.places.crs import as_crs, crs_text
from scalespline._data.readers.divided import DividedSource, ranges
from scalespline._data.readers.files import File, OnDisk
from scalespline._errors import ScalesplineError, import_extra

if TYPE_CHECKING:
    import xarray as xr

_WINDOW_SIDE = 1024
_Window = tuple[tuple[int, int], tuple[int, int]]


@dataclass
class Raster:
    """One GeoTIFF, divided into windows of whole stored blocks."""

    file: File
    crs: str | None
    dtypes: Mapping[str, Any]
    disk: OnDisk
    bands: dict[str, int]
    description: str | None
    """What the file calls its band, if it has only one."""
    affine: tuple[float, ...]
    shape: tuple[int, int]
    block: tuple[int, int]

    def stretches(self) -> list[tuple[_Window, int]]:
        (height, width), (block_height, block_width) = self.shape, self.block
        down, across = max(BATCH_ROWS // width, 1), width
        if down >= block_height:
            down -= down % block_height
        elif block_width < width:
            down = block_height
            across = max(BATCH_ROWS // (block_height * block_width), 1) * block_width
        return [
            ((rows, columns), high * wide)
            for rows, high in ranges(height, down)
            for columns, wide in ranges(width, across)
        ]

    def read(self, stretches: Sequence[_Window], names: Sequence[str]) -> Iterator[dict[str, Any]]:
        with _opened(self.disk) as raster:
            for window in stretches:
                yield {
                    name: _values(raster, self.bands[name], window)
                    if name in self.bands
                    else self.centres(name, window).ravel()
                    for name in names
                }

    def centres(self, axis: str, window: _Window) -> np.ndarray:
        """The x or y of each pixel. GDAL's transform is always to the pixels' corners."""
        per_column, per_row, origin = self.affine[:3] if axis == "x" else self.affine[3:]
        rows, columns = (np.arange(*ends) + 0.5 for ends in window)
        return (origin + per_row * rows)[:, None] + per_column * columns


class PixelSource(DividedSource):
    """The columns are x, y and z, or x, y and the bands' names."""

    def __init__(self, files: Sequence[File], options: ReadOptions, title: str) -> None:
        self.raster = _describe(files[0], options)
        super().__init__(self.raster, files[1:], _describe, options, title)

    def grid(self) -> "xr.Dataset | None":
        import xarray as xr

        raster = self.raster
        if self._others or raster.affine[1] or raster.affine[3]:
            return None
        height, width = raster.shape
        coords: dict[str, Any] = {
            "x": raster.centres("x", ((0, 1), (0, width)))[0],
            "y": raster.centres("y", ((0, height), (0, 1)))[:, 0],
        }
        if raster.crs:
            coords["spatial_ref"] = ((), 0, {"crs_wkt": as_crs(raster.crs).to_wkt()})
        return xr.Dataset(coords=coords)

    def as_raster(self, name: str) -> "xr.DataArray | None":
        import xarray as xr

        band = self.raster.bands.get(self._resolve([name])[name])
        if band is None or (grid := self.grid()) is None:
            return None
        values = da.map_blocks(
            functools.partial(_window, self.raster.disk, band),
            chunks=da.core.normalize_chunks(_WINDOW_SIDE, self.raster.shape),
            meta=np.empty((0, 0)),
            name=f"layer-{uuid.uuid4().hex}",
        )
        return xr.DataArray(values, {axis: grid[axis].variable for axis in "yx"})

    def _resolve(self, names: Iterable[str]) -> dict[str, str]:
        """A single band also answers to its description."""
        asked, alias = list(names), folded(self.raster.description or "z")
        actual = super()._resolve(name for name in asked if folded(name) != alias or alias == "z")
        return {name: actual.get(name, "z") for name in asked}


@contextmanager
def _opened(disk: OnDisk) -> Iterator[Any]:
    rasterio = import_extra("rasterio", "geotiff", "Reading GeoTIFF")
    # The dataset's own context is tied to one thread, which a generator is not.
    with (
        disk.file.reading("GeoTIFF"),
        closing(rasterio.open(disk.path(), driver="GTiff")) as raster,
    ):
        try:
            yield raster
        except rasterio.errors.RasterioIOError as error:
            raise OSError(error.__cause__ or error) from error  # GDAL's message is in the cause.


def _describe(file: File, options: ReadOptions) -> Raster:
    disk = OnDisk(file, ".tif", sidecars=(".aux.xml", ".msk"), siblings=(".tfw",))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dataset has no geotransform")
        with _opened(disk) as raster:
            _check(raster, file)
            bands = _band_names(raster)
            described = raster.descriptions[bands["z"] - 1] if len(bands) == 1 else None
            return Raster(
                file,
                crs_text(raster.crs.to_wkt(version="WKT2_2019")) if raster.crs else None,
                dict.fromkeys(["x", "y", *bands], np.dtype(float)),
                disk,
                bands,
                None if folded(described or "") in ("x", "y") else described,
                tuple(raster.transform)[:6],
                raster.shape,
                raster.block_shapes[0],
            )


def _check(raster: Any, file: File) -> None:
    if raster.transform.is_identity and (raster.gcps[0] or raster.rpcs):
        raise ScalesplineError(
            f"{file.name} is a TIFF that is placed only by control points. "
            "Put it on a grid with gdalwarp."
        )
    if raster.transform.is_identity and not raster.crs:
        raise ScalesplineError(
            f"{file.name} is a TIFF picture that does not say where its pixels are. Put its world "
            "file (.tfw) beside it, or give its corners with gdal_translate -a_ullr."
        )
    if "complex" in raster.dtypes[0]:
        raise ScalesplineError(
            f"{file.name} holds complex numbers. Save their real part or their modulus."
        )


def _alpha_bands(raster: Any) -> list[int]:
    return [i for i, colour in enumerate(raster.colorinterp, 1) if colour.name == "alpha"]


def _band_names(raster: Any) -> dict[str, int]:
    """A band goes by its number unless its description sets it apart."""
    numbers = [i for i in raster.indexes if i not in _alpha_bands(raster)]
    if len(numbers) == 1:
        return {"z": numbers[0]}
    names = {i: raster.descriptions[i - 1] or "" for i in numbers}
    taken = ["", "x", "y", *map(folded, names.values()), *(f"band{i}" for i in numbers)]
    return {n if taken.count(folded(n)) == 1 else f"band{i}": i for i, n in names.items()}


def _window(disk: OnDisk, band: int, block_info: Any = None) -> np.ndarray:
    with _opened(disk) as raster:
        values = _values(raster, band, tuple(block_info[None]["array-location"]))
    return values.astype(float).reshape(block_info[None]["chunk-shape"])


def _values(raster: Any, band: int, window: _Window) -> np.ndarray:
    stored = raster.read(band, window=window, masked=True)
    # GDAL applies only one of a mask, a nodata value and an alpha band, and a file may have all.
    holes = np.ma.getmaskarray(stored)
    if (nodata := raster.nodatavals[band - 1]) is not None:
        with np.errstate(over="ignore"):
            holes = holes | (stored.data == nodata)
    for alpha in _alpha_bands(raster):
        holes = holes | (raster.read(alpha, window=window) == 0)
    values = np.where(holes, np.nan, stored.data).ravel()
    scale, offset = raster.scales[band - 1], raster.offsets[band - 1]
    return values if (scale, offset) == (1, 0) else values.astype(float) * scale + offset
