"""An xarray Dataset, in memory or in zarr or NetCDF, as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from scalespline._data.batch import Piece
from scalespline._data.notation.calendars import kind_of_calendar
from scalespline._data.notation.cf_values import decoded
from scalespline._data.options import ReadOptions
from scalespline._data.places.cf_position import positions_of
from scalespline._data.places.crs import same_crs
from scalespline._data.places.position import Pair, Position
from scalespline._data.readers.arrays import ArraySource, Variable
from scalespline._data.readers.files import File
from scalespline._data.readers.grid_files import open_netcdf, open_surfer
from scalespline._data.source import Source
from scalespline._data.storage.plain_zarr import open_store
from scalespline._data.table import Kind
from scalespline._errors import ScalesplineError


class DatasetSource(ArraySource):
    """Variables and coordinates, broadcast against each other."""

    def __init__(self, dataset: xr.Dataset, options: ReadOptions, title: str = "the data") -> None:
        variables = {str(name): _variable(name, each) for name, each in dataset.variables.items()}
        super().__init__(variables, options, title=title)
        self.dataset = dataset

    def positions(self, named: Pair | None = None) -> list[Position]:
        return positions_of(self.dataset, named)

    def as_raster(self, name: str) -> xr.DataArray:
        values = self.dataset[self._resolve([name])[name]]
        axes = {dim: values[dim].variable for dim in values.dims}
        return xr.DataArray(decoded(values.variable), axes)

    def calendar_kind(self, name: str) -> Kind | None:
        variable = self.dataset.variables.get(name)
        if variable is not None and variable.dtype == object and "calendar" in variable.encoding:
            return kind_of_calendar(variable.encoding["calendar"])
        return super().calendar_kind(name)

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
        for part in parts:
            if not same_crs(part.crs, self.crs):
                raise ScalesplineError(f"{part.title} has another CRS than {parts[0].title}.")

    def positions(self, named: Pair | None = None) -> list[Position]:
        return self.parts[0].positions(named)

    def calendar_kind(self, name: str) -> Kind | None:
        return self.parts[0].calendar_kind(name)

    def row_names(self) -> list[str]:
        return self.parts[0].row_names()

    def pieces(self, names: Sequence[str]) -> list[Piece | Delayed]:
        for part in self.parts:
            if absent := [name for name in names if name not in part.dtypes]:
                raise ScalesplineError(f"There is no column {absent[0]!r} in {part.title}.")
        return [piece for part in self.parts for piece in part.pieces(names)]


def open_datasets(files: Sequence[File], form: str, options: ReadOptions, title: str) -> Source:
    """zarr stores, NetCDF files or Surfer grids. Each tile is read by the task that uses it."""
    parts = []
    for file in files:
        with file.reading(form):
            dataset = _open_zarr(file) if form == "zarr" else _open_local(file, form)
        parts.append(DatasetSource(dataset, options, file.name))
    return parts[0] if len(parts) == 1 else StackedSource(parts, title)


def _open_zarr(file: File) -> xr.Dataset:
    store = open_store(file.url, file.storage_options)
    return xr.open_zarr(store, chunks=None, consolidated=False)


def _open_local(file: File, form: str) -> xr.Dataset:
    if not file.is_local:
        raise ScalesplineError(
            f"{form} is read only from a file system, not from {file.name}. "
            "Download it, or convert it to zarr."
        )
    return open_netcdf(file.url) if form == "NetCDF" else open_surfer(file.url)


def _variable(name: Any, variable: xr.Variable) -> Variable:
    values = decoded(variable)
    dims = tuple(map(str, variable.dims))
    if values.chunks is not None or not isinstance(values.dtype, np.dtype):
        return Variable(dims, values.data)
    if name in variable.dims:
        return Variable(dims, values.to_numpy())
    return Variable(dims, values.to_base_variable(), variable.encoding.get("preferred_chunks"))
