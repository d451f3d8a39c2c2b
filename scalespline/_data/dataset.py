"""An xarray Dataset, in memory or in zarr or NetCDF, as a table."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from scalespline._data.arrays import ArraySource, Variable
from scalespline._data.files import File
from scalespline._data.geometry import crs_text
from scalespline._data.options import ReadOptions
from scalespline._data.source import Piece, Source
from scalespline._data.storage.plain_zarr import open_store
from scalespline._errors import ScalesplineError, import_extra

_ENCODED = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
# CF standard names, then usual names, most telling first.
_PLANE_AXES = [
    ("projection_x_coordinate", "projection_y_coordinate"),
    ("grid_longitude", "grid_latitude"),
    ("x", "y"),
    ("easting", "northing"),
]
_GEOGRAPHIC_AXES = [("longitude", "latitude"), ("lon", "lat")]


class DatasetSource(ArraySource):
    """Variables and coordinates, broadcast against each other."""

    def __init__(self, dataset: xr.Dataset, options: ReadOptions, title: str = "the data") -> None:
        variables = {str(name): _variable(name, each) for name, each in dataset.variables.items()}
        super().__init__(variables, options, title=title)
        self.crs = _declared_crs(dataset)
        self.position = _position(dataset, self.crs) if self.crs else None

    def row_names(self) -> list[str]:
        # Cell bounds and the like have dimensions of their own, which would repeat every row.
        cells = {
            name: v for name, v in self.variables.items() if not name.endswith(("bnds", "bounds"))
        }
        dims = set(max(cells.values(), key=lambda each: len(each.dims)).dims)
        return [name for name, each in cells.items() if each.dims and set(each.dims) <= dims]


class StackedSource(Source):
    """Several sources with the same columns, one below the other."""

    def __init__(self, parts: Sequence[Source], title: str) -> None:
        super().__init__(parts[0].dtypes, parts[0].options, title)
        self.parts = parts
        self.crs, self.position = parts[0].crs, parts[0].position
        for part in parts:
            if part.crs != self.crs:
                raise ScalesplineError(f"{part.title} has another CRS than {parts[0].title}.")

    def row_names(self) -> list[str]:
        return self.parts[0].row_names()

    def pieces(self, names: Sequence[str]) -> list[Piece | Delayed]:
        for part in self.parts:
            if absent := [name for name in names if name not in part.dtypes]:
                raise ScalesplineError(f"There is no column {absent[0]!r} in {part.title}.")
        return [piece for part in self.parts for piece in part.pieces(names)]


def open_datasets(files: Sequence[File], form: str, options: ReadOptions, title: str) -> Source:
    """zarr stores or NetCDF files. Each tile is read by the task that uses it."""
    parts = []
    for file in files:
        with file.reading(form):
            dataset = _open_zarr(file) if form == "zarr" else _open_netcdf(file)
        parts.append(DatasetSource(dataset, options, file.name))
    return parts[0] if len(parts) == 1 else StackedSource(parts, title)


def _open_zarr(file: File) -> xr.Dataset:
    store = open_store(file.url, file.storage_options)
    return xr.open_zarr(store, chunks=None, consolidated=False)


def _open_netcdf(file: File) -> xr.Dataset:
    import_extra("netCDF4", "netcdf", "Reading NetCDF")
    if not file.is_local:
        raise ScalesplineError(
            f"NetCDF is read only from a file system, not from {file.name}. "
            "Download it, or convert it to zarr."
        )
    return xr.open_dataset(os.fspath(file.url), engine="netcdf4", cache=False)


def decoded(variable: xr.Variable) -> xr.Variable:
    """For a raster opened without masking: its no-data value must not pass for a measurement."""
    if not _ENCODED & set(variable.attrs) or variable.dtype.kind not in "iuf":
        return variable
    bare = xr.Dataset({"values": xr.Variable(variable.dims, variable._data, variable.attrs)})
    return xr.decode_cf(bare, decode_times=False, decode_timedelta=False)["values"].variable


def _variable(name: Any, variable: xr.Variable) -> Variable:
    values = decoded(variable)
    dims = tuple(map(str, variable.dims))
    if values.chunks is not None or not isinstance(values.dtype, np.dtype):
        return Variable(dims, values.data)
    if name in variable.dims:
        return Variable(dims, values.to_numpy())
    return Variable(dims, values.to_base_variable(), variable.encoding.get("preferred_chunks"))


def _declared_crs(dataset: xr.Dataset) -> str | None:
    named = [
        str(each.attrs.get("grid_mapping") or each.encoding.get("grid_mapping")).split(":")[0]
        for each in dataset.data_vars.values()
    ]
    for name in [*named, "spatial_ref", "crs"]:
        if name in dataset.variables and (crs := _from_grid_mapping(dataset[name].attrs)):
            return crs
    return None


def _from_grid_mapping(attributes: Mapping[str, Any]) -> str | None:
    import pyproj

    if wkt := attributes.get("crs_wkt") or attributes.get("spatial_ref"):
        return crs_text(wkt)
    if "grid_mapping_name" not in attributes:
        return None
    try:
        return crs_text(pyproj.CRS.from_cf(dict(attributes)))
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ScalesplineError(f"The data's grid_mapping is not a valid CRS: {error}") from None


def _position(dataset: xr.Dataset, crs: str) -> tuple[str, str] | None:
    import pyproj

    names = {str(name).casefold(): str(name) for name in dataset.variables}
    for name, each in dataset.variables.items():
        names[str(each.attrs.get("standard_name"))] = str(name)
    parsed = pyproj.CRS(crs)
    on_globe = parsed.is_geographic and not parsed.is_derived
    for x, y in _GEOGRAPHIC_AXES + _PLANE_AXES if on_globe else _PLANE_AXES:
        if x in names and y in names:
            return names[x], names[y]
    return None
