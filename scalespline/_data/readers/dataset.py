"""An xarray Dataset, in memory or in zarr or NetCDF, as a table."""

import math
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from scalespline._cluster.runner import task
from scalespline._data.batch import Batch, Piece
from scalespline._data.notation.calendars import kind_of_calendar
from scalespline._data.notation.cf_values import decoded, decoded_dataset
from scalespline._data.options import ReadOptions
from scalespline._data.places.cf_position import positions_of
from scalespline._data.places.position import Pair, Position
from scalespline._data.readers.arrays import ArraySource, Variable
from scalespline._data.readers.files import File
from scalespline._data.readers.grid_files import open_netcdf, open_surfer
from scalespline._data.source import Source
from scalespline._data.storage.plain_zarr import open_store
from scalespline._data.table import Kind
from scalespline._errors import ScalesplineError

_WINDOW_SIDE = 1024


class DatasetSource(ArraySource):
    """Variables and coordinates, broadcast against each other."""

    def __init__(self, dataset: xr.Dataset, options: ReadOptions, title: str = "the data") -> None:
        variables = {str(name): _variable(name, each) for name, each in dataset.variables.items()}
        super().__init__(variables, options, title=title)
        self.dataset = dataset

    def positions(self, named: Pair | None = None) -> list[Position]:
        return positions_of(self.dataset, named)

    def line_column(self) -> None:
        """A variable of that name is an axis of the grid, and reading it could repeat the rows."""

    def as_dataset(self) -> xr.Dataset:
        return in_windows(self.dataset)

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
        self.shared_crs([(part.title, part.crs) for part in parts])
        self._placed = next((part for part in parts if part.crs), parts[0])

    def positions(self, named: Pair | None = None) -> list[Position]:
        return self._placed.positions(named)

    def calendar_kind(self, name: str) -> Kind | None:
        return self.parts[0].calendar_kind(name)

    def row_names(self) -> list[str]:
        return self.parts[0].row_names()

    def pieces(self, names: Sequence[str]) -> list[Piece | Delayed]:
        for part in self.parts:
            if absent := [name for name in names if name not in part.dtypes]:
                raise ScalesplineError(f"There is no column {absent[0]!r} in {part.title}.")
        return [
            task(_InFile, piece, part.title)
            if isinstance(piece, Delayed)
            else _InFile(piece, part.title)
            for part in self.parts
            for piece in part.pieces(names)
        ]


@dataclass(frozen=True)
class _InFile:
    piece: Piece
    file: str

    def __iter__(self) -> Iterator[Batch]:
        return (replace(batch, file=self.file) for batch in self.piece)


def open_datasets(files: Sequence[File], form: str, options: ReadOptions, title: str) -> Source:
    """zarr stores, NetCDF files or Surfer grids. Each tile is read by the task that uses it."""
    parts = []
    for file in files:
        with file.reading(form):
            dataset = _OPENERS[form](file)
        parts.append(DatasetSource(dataset, options, file.name))
    return parts[0] if len(parts) == 1 else StackedSource(parts, title)


def _open_zarr(file: File) -> xr.Dataset:
    store = open_store(file.url, file.storage_options)
    return decoded_dataset(xr.open_zarr(store, chunks=None, consolidated=False, decode_cf=False))


_OPENERS = {"zarr": _open_zarr, "NetCDF": open_netcdf, "Surfer": open_surfer}


def in_windows(dataset: xr.Dataset) -> xr.Dataset:
    """With dask's chunks of about a million cells, which cut no chunk on disk."""
    opening = uuid.uuid4().hex  # A cluster may still hold windows of what was there before.
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        if variable.ndim and name not in dataset.indexes:
            stored = variable.encoding.get("preferred_chunks", {})
            chunks: dict[Any, int] = {}
            for dim in variable.dims[::-1]:
                room = _WINDOW_SIDE**2 // math.prod(chunks.values())
                wanted = room if chunks or variable.ndim == 1 else _WINDOW_SIDE
                step = stored.get(dim, 1)
                chunks[dim] = max(min(max(wanted // step, 1) * step, variable.sizes[dim]), 1)
            variable.data = variable.chunk(chunks, name=f"{name}-{opening}").data
    return dataset


def _variable(name: Any, variable: xr.Variable) -> Variable:
    values = decoded(variable)
    dims = tuple(map(str, variable.dims))
    if values.chunks is not None or not isinstance(values.dtype, np.dtype):
        return Variable(dims, values.data)
    if name in variable.dims:
        return Variable(dims, values.to_numpy())
    return Variable(dims, values.to_base_variable(), variable.encoding.get("preferred_chunks"))
