"""Whatever the user passes as data, as a `Table`."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from scalespline._data.options import ReadOptions, checked_options
from scalespline._data.origins import file_labels
from scalespline._data.readers.arrays import from_columns
from scalespline._data.readers.dask_frame import DaskFrameSource
from scalespline._data.readers.excel import ExcelSource
from scalespline._data.readers.features import FeatureSource
from scalespline._data.readers.files import file_at
from scalespline._data.readers.formats import form_of
from scalespline._data.readers.lidar import LidarSource
from scalespline._data.readers.listing import find_files
from scalespline._data.readers.parquet import ParquetSource
from scalespline._data.readers.pixels import PixelSource
from scalespline._data.readers.text import TextSource
from scalespline._data.source import Source
from scalespline._data.table import Table
from scalespline._errors import ScalesplineError

if TYPE_CHECKING:
    import xarray as xr

_READERS: dict[str, Callable[..., Source]] = {
    "text": TextSource,
    "Parquet": ParquetSource,
    "Excel": ExcelSource,
    "GeoTIFF": PixelSource,
    "LAS": LidarSource,
    "GeoPackage": FeatureSource,
    "shapefile": FeatureSource,
    "GeoJSON": FeatureSource,
}


def open_table(
    data: Any,
    *,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> Table:
    """Open any source of rows without loading it.

    Parameters
    ----------
    data
        A pandas, GeoPandas or dask frame, an xarray Dataset, a mapping of arrays, a `Table`, or
        a path, URL, glob, folder or list of them: delimited text, Parquet, zarr, NetCDF, xlsx,
        LAS, LAZ, GeoPackage, shapefile, GeoJSON or GeoTIFF.
    storage_options
        Passed to fsspec for URLs.
    read_options
        The fields of `ReadOptions`, for what the data leave open.
    """
    if all(callable(getattr(type(data), method, None)) for method in ("kinds", "partitions")):
        return data
    return open_source(data, storage_options, checked_options(read_options))


def open_source(
    data: Any, storage_options: Mapping[str, Any] | None, options: ReadOptions
) -> Source:
    """As `open_table`, for callers that also need the raw rows."""
    if isinstance(data, Source):
        return data
    places = data if isinstance(data, list | tuple) else [data]
    if places and all(isinstance(place, str | os.PathLike) for place in places):
        return _open_files(places, storage_options, options)
    if type(data).__module__.startswith("xarray") or hasattr(type(data), "data_vars"):
        from scalespline._data.readers.dataset import DatasetSource

        if hasattr(type(data), "data_vars"):
            return DatasetSource(data, options)
        if getattr(data, "name", None) is None:
            raise ScalesplineError('The DataArray has no name. Give it one with rename("z").')
        return DatasetSource(data.to_dataset(), options)
    if dask.is_dask_collection(data) and hasattr(type(data), "columns") and data.ndim == 2:
        return DaskFrameSource(data, options)
    if isinstance(data, pa.Table | pa.RecordBatch):
        data = dict(zip(data.column_names, data.columns, strict=True))
    elif isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, pd.DataFrame | Mapping):
        return from_columns(data, options)
    raise ScalesplineError(
        f"Cannot use {type(data).__name__} as data. Pass a pandas or dask frame, an xarray "
        "Dataset, a mapping from column names to arrays, or the path of a file."
    )


def open_layers(place: Any, storage_options: Mapping[str, Any] | None) -> "xr.Dataset":
    """A raster file, or the tiles of one, through the reader that it would have as a survey."""
    return _open_files([place], storage_options, ReadOptions(), only_rasters=True).as_dataset()


def _open_files(
    places: Sequence[Any],
    storage_options: Mapping[str, Any] | None,
    options: ReadOptions,
    only_rasters: bool = False,
) -> Source:
    files = find_files(places, storage_options)
    title = file_at(places[0], storage_options).name
    # One file of each extension is looked at, so that opening thousands stays quick.
    examples = {os.path.splitext(file.url)[1]: file for file in files}
    forms = sorted({form_of(file) for file in examples.values()})
    if len(forms) > 1:
        raise ScalesplineError(
            f"The files are of several formats: {' and '.join(forms)}. "
            "Choose one with a pattern such as '*.parquet'."
        )
    if only_rasters and forms[0] not in ("GeoTIFF", "NetCDF", "Surfer", "zarr"):
        raise ScalesplineError(f"{title} is not a raster in zarr, NetCDF or GeoTIFF.")
    if options.classes is not None and forms[0] != "LAS":
        raise ScalesplineError(
            f"The read option classes (--classes) is for LAS and LAZ, and {title} is {forms[0]}."
        )
    if forms[0] in _READERS:
        source = _READERS[forms[0]](files, options, title)
    else:
        from scalespline._data.readers.dataset import open_datasets

        source = open_datasets(files, forms[0], options, title)
    source.file_labels = file_labels([file.name for file in files])
    return source
