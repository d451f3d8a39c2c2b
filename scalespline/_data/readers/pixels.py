"""GeoTIFF files as a table, with one row for each pixel. A hole is a missing value."""

import functools
import uuid
import warnings
from collections import Counter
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
from scalespline._data.readers.mosaic import Mosaic
from scalespline._errors import ScalesplineError, import_extra

if TYPE_CHECKING:
    import xarray as xr

CRS_TAG = "scalespline_crs"
_WINDOW_SIDE = 1024
_WORLD_FILES = (".tfw", ".tifw", ".wld")
_Window = tuple[tuple[int, int], tuple[int, int]]


@dataclass
class TiffFile:
    """One GeoTIFF, divided into windows of whole stored blocks."""

    file: File
    crs: str | None
    dtypes: Mapping[str, Any]
    disk: OnDisk
    bands: dict[str, int]
    descriptions: tuple[str | None, ...]
    tags: dict[str, str]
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

    def window(self, name: str, window: _Window) -> np.ndarray:
        """A band's values by row and column."""
        with _opened(self.disk) as raster:
            values = _values(raster, self.bands[name], window)
        return values.astype(float).reshape([stop - start for start, stop in window])

    def layer_names(self) -> dict[str, str]:
        """By column, a band's name in a Dataset: its description, if that sets it apart."""
        taken = Counter(["x", "y", *self.descriptions])
        described = {name: (i, self.descriptions[i - 1]) for name, i in self.bands.items()}
        return {
            name: text if text and taken[text] == 1 else f"band {i}"
            for name, (i, text) in described.items()
        }

    def centres(self, axis: str, window: _Window) -> np.ndarray:
        """The x or y of each pixel. GDAL's transform is always to the pixels' corners."""
        per_column, per_row, origin = self.affine[:3] if axis == "x" else self.affine[3:]
        rows, columns = (np.arange(*ends) + 0.5 for ends in window)
        return (origin + per_row * rows)[:, None] + per_column * columns


class PixelSource(DividedSource):
    """The columns are x, y and z, or x, y and the bands' names."""

    def __init__(self, files: Sequence[File], options: ReadOptions, title: str) -> None:
        # The filter is set here, since the files are described on several threads.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Dataset has no geotransform")
            super().__init__(files, _describe, options, title)
        self.raster: TiffFile = self.parts[0]

    def as_dataset(self) -> "xr.Dataset":
        import xarray as xr

        self.check_crs_of_all_files(None)
        mosaic, names = Mosaic.of(self.parts), self.raster.layer_names()
        coords: dict[str, Any] = mosaic.axes()
        if self.crs:
            coords["spatial_ref"] = ((), 0, {"crs_wkt": as_crs(self.crs).to_wkt()})
        layers = {layer: (("y", "x"), _lazily(mosaic, name)) for name, layer in names.items()}
        return xr.Dataset(layers, coords, self.raster.tags)

    def as_raster(self, name: str) -> "xr.DataArray | None":
        import xarray as xr

        column = self._resolve([name])[name]
        try:
            mosaic = Mosaic.of(self.parts)
        except ScalesplineError:  # The pixels are then scattered rows like any others.
            return None
        if column not in self.raster.bands:
            return None
        return xr.DataArray(_lazily(mosaic, column), mosaic.axes(), ("y", "x"))

    def _resolve(self, names: Iterable[str]) -> dict[str, str]:
        """A single band also answers to its description."""
        bands = self.raster.bands
        described = self.raster.descriptions[bands["z"] - 1] if len(bands) == 1 else None
        aliases = {folded(described or "z")} - {"x", "y", "z"}
        asked = list(names)
        actual = super()._resolve(name for name in asked if folded(name) not in aliases)
        return {name: actual.get(name, "z") for name in asked}


def _lazily(mosaic: Mosaic, name: str) -> da.Array:
    return da.map_blocks(
        functools.partial(_block, mosaic, name),
        chunks=da.core.normalize_chunks(_WINDOW_SIDE, mosaic.shape),
        meta=np.empty((0, 0)),
        name=f"layer-{uuid.uuid4().hex}",  # A cluster may still hold what was there before.
    )


def _block(mosaic: Mosaic, name: str, block_info: Any = None) -> np.ndarray:
    return mosaic.window(name, block_info[None]["array-location"])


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


def _describe(file: File, options: ReadOptions) -> TiffFile:
    disk = OnDisk(file, ".tif", sidecars=(".aux.xml", ".msk"), siblings=_WORLD_FILES)
    with _opened(disk) as raster:
        _check(raster, file)
        bands, tags = _band_names(raster), raster.tags()
        # A map's tag serves where its sidecar was left behind. It outlives a warp, so the file's
        # own keys come first.
        tagged = tags.pop(CRS_TAG, None)
        wkt = raster.crs.to_wkt(version="WKT2_2019") if raster.crs else tagged
        return TiffFile(
            file,
            crs_text(wkt) if wkt else None,
            dict.fromkeys(["x", "y", *bands], np.dtype(float)),
            disk,
            bands,
            raster.descriptions,
            tags,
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
    numbers = sorted(set(raster.indexes) - set(_alpha_bands(raster)))
    if len(numbers) == 1:
        return {"z": numbers[0]}
    descriptions = raster.descriptions
    names = {i: descriptions[i - 1] or "" for i in numbers}
    taken = Counter(["", "x", "y", *map(folded, names.values()), *(f"band{i}" for i in numbers)])
    return {n if taken[folded(n)] == 1 else f"band{i}": i for i, n in names.items()}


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
