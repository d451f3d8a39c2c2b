"""Arrays over named dimensions, in memory, on disk or in dask, as a table."""

import itertools
import math
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from scalespline._cluster.runner import share, task
from scalespline._data.batch import BATCH_ROWS, Batch, Piece
from scalespline._data.columns import named_columns
from scalespline._data.notation.calendars import cftime_kind
from scalespline._data.options import ReadOptions
from scalespline._data.places.geometry import points_of
from scalespline._data.source import Source
from scalespline._data.table import Kind
from scalespline._errors import ScalesplineError

_PARTITION_ROWS = 500_000
_FEW_ROWS = 20_000
_LEAST_PARTITIONS = 4


@dataclass(frozen=True)
class Variable:
    """Anything that can be sliced, with names for its axes and its chunks on disk."""

    dims: tuple[str, ...]
    values: Any
    stored_chunks: Mapping[str, int] | None = None


@dataclass(frozen=True)
class Tile:
    """A block of each variable. They are broadcast and flattened only as they are read."""

    dims: tuple[str, ...]
    variables: dict[str, Variable]

    def __iter__(self) -> Iterator[Batch]:
        flat = self._flattened()
        rows = max(len(values) for values in flat.values())
        for start in range(0, max(rows, 1), BATCH_ROWS):
            yield Batch({name: values[start : start + BATCH_ROWS] for name, values in flat.items()})

    def _flattened(self) -> dict[str, Any]:
        sizes = _sizes(self.variables)
        shape = tuple(sizes[dim] for dim in self.dims)
        return {name: self._spread(each, shape) for name, each in self.variables.items()}

    def _spread(self, variable: Variable, shape: tuple[int, ...]) -> Any:
        values = variable.values
        if not isinstance(values, pd.api.extensions.ExtensionArray):
            values = np.asanyarray(values)
        if variable.dims == self.dims:
            return values if values.ndim == 1 else values.reshape(-1)
        order = np.argsort([self.dims.index(dim) for dim in variable.dims])
        key = tuple(slice(None) if dim in variable.dims else None for dim in self.dims)
        if type(values) is np.ndarray:
            return np.broadcast_to(values.transpose(order)[key], shape).reshape(-1)
        rows = np.arange(values.size).reshape(values.shape).transpose(order)[key]
        return values.ravel()[np.broadcast_to(rows, shape).reshape(-1)]


class ArraySource(Source):
    """Variables whose rows are the cells of the dimensions that they span together."""

    def __init__(
        self, variables: Mapping[str, Variable], options: ReadOptions, **known: Any
    ) -> None:
        super().__init__({name: v.values.dtype for name, v in variables.items()}, options, **known)
        self.variables = dict(variables)

    def is_computed(self, name: str) -> bool:
        return dask.is_dask_collection(self.variables[name].values)

    def calendar_kind(self, name: str) -> Kind | None:
        values = self.variables[name].values
        if values.dtype != object or self.is_computed(name):
            return None
        return cftime_kind(np.asarray(values[:_FEW_ROWS] if values.ndim else values))

    def pieces(self, names: Sequence[str]) -> Sequence[Piece | Delayed]:
        variables = {name: self.variables[name] for name in names}
        widest_first = sorted(variables.values(), key=lambda each: -len(each.dims))
        dims = tuple(dict.fromkeys(dim for each in widest_first for dim in each.dims))
        lazy = {name: each for name, each in variables.items() if self.is_computed(name)}
        eager = {name: each for name, each in variables.items() if name not in lazy}
        sizes = _sizes(variables)
        if lazy:
            return _computed_tiles(dims, sizes, lazy, eager)
        chunks = _even_chunks(dims, sizes, widest_first[0].stored_chunks or {})
        return [_tile(dims, eager, window) for _, window in _windows(chunks)]


def from_columns(data: Any, options: ReadOptions) -> ArraySource:
    """A pandas frame, or a mapping of equally shaped arrays."""
    variables = {}
    if isinstance(data, Mapping):
        _check_aligned(data)
    for name, column in named_columns(data).items():
        values = _sliceable(column)
        dims = tuple("row" if axis == 0 else f"axis {axis}" for axis in range(values.ndim))
        variables[name] = Variable(dims, values)
    return _Columns(variables, options, points=points_of(data))


def _check_aligned(columns: Mapping[str, Any]) -> None:
    """Values are paired by position, so labels that pair them otherwise must not pass unseen."""
    first: dict[Any, tuple[str, Any]] = {}
    for name, column in columns.items():
        if isinstance(column, pd.Series):
            labels = {"index": column.index}
        elif hasattr(column, "dims") and hasattr(column, "indexes"):
            labels = {"dimensions": pd.Index(column.dims), **column.indexes}
        else:
            continue
        for key, own in labels.items():
            other, theirs = first.setdefault((key, len(own)), (name, own))
            if not own.equals(theirs) and own.isin(theirs).all():
                raise ScalesplineError(
                    f"Columns {other!r} and {name!r} are in different orders ({key}). "
                    "Put them in one DataFrame or Dataset, which aligns them."
                )


class _Columns(ArraySource):
    """Axes without names are never broadcast: a guess could pair the wrong values."""

    def pieces(self, names: Sequence[str]) -> Sequence[Piece | Delayed]:
        shapes = {name: self.variables[name].values.shape for name in names}
        if len({str(shape) for shape in shapes.values() if shape}) > 1:
            listed = ", ".join(f"{name!r} has shape {shape}" for name, shape in shapes.items())
            raise ScalesplineError(
                f"The columns differ in length: {listed}. Give one value a row in each; "
                "for a raster with its axes, use an xarray Dataset."
            )
        return super().pieces(names)


def _sliceable(column: Any) -> Any:
    if hasattr(column, "to_dask_array"):
        return column.to_dask_array()
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return pd.arrays.ArrowExtensionArray(column)
    if isinstance(column, pd.Series | pd.Index):
        return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    if hasattr(column, "dims"):
        return column.data
    if isinstance(column, list | tuple):
        return np.array(column, object)
    return column if hasattr(column, "ndim") and np.ndim(column) else np.asanyarray(column)


def _sizes(variables: Mapping[str, Variable]) -> dict[str, int]:
    return {
        dim: size
        for each in variables.values()
        for dim, size in zip(each.dims, each.values.shape, strict=True)
    }


def _even_chunks(
    dims: Sequence[str], sizes: Mapping[str, int], stored: Mapping[str, int]
) -> dict[str, tuple[int, ...]]:
    """Tiles of about equal size that cut the first axes first, and cut no chunk on disk."""
    rows = math.prod(sizes[dim] for dim in dims)
    budget = min(_PARTITION_ROWS, rows // _LEAST_PARTITIONS) if rows >= _FEW_ROWS else rows
    steps = {dim: max(1, min(stored.get(dim, 1), sizes[dim])) for dim in dims}
    for dim in reversed(dims):
        steps[dim] = max(
            1, min(sizes[dim], steps[dim] * max(1, budget // math.prod(steps.values())))
        )
    return {dim: _cut(sizes[dim], steps[dim], aligned=dim in stored) for dim in dims}


def _cut(size: int, step: int, aligned: bool) -> tuple[int, ...]:
    count = max(1, -(-size // step))
    edges = [min(i * step, size) if aligned else i * size // count for i in range(count + 1)]
    return tuple(stop - start for start, stop in itertools.pairwise(edges))


def _windows(
    chunks: Mapping[str, Sequence[int]],
) -> Iterator[tuple[dict[str, int], dict[str, slice]]]:
    edges = {dim: [0, *itertools.accumulate(sizes)] for dim, sizes in chunks.items()}
    for index in np.ndindex(*map(len, chunks.values())):
        at = dict(zip(chunks, index, strict=True))
        yield at, {dim: slice(edges[dim][i], edges[dim][i + 1]) for dim, i in at.items()}


def _tile(
    dims: tuple[str, ...], variables: Mapping[str, Variable], window: dict[str, slice]
) -> Tile:
    def cut(variable: Variable) -> Any:
        key = tuple(window[dim] for dim in variable.dims)
        return variable.values[key[0] if len(key) == 1 else key] if key else variable.values

    return Tile(dims, {name: Variable(each.dims, cut(each)) for name, each in variables.items()})


def _computed_tiles(
    dims: tuple[str, ...],
    sizes: Mapping[str, int],
    lazy: Mapping[str, Variable],
    eager: Mapping[str, Variable],
) -> list[Delayed]:
    """The dask arrays go through one blockwise step, so that work which they share is done once."""
    import dask.array as da

    spanned = tuple(dim for dim in dims if any(dim in each.dims for each in lazy.values()))
    packed = da.blockwise(
        _Packer({name: each.dims for name, each in lazy.items()}),
        spanned,
        *(part for each in lazy.values() for part in (each.values, each.dims)),
        name=f"columns-{uuid.uuid4().hex}",
        meta=np.empty((0,) * len(spanned), object),
    )
    blocks = packed.to_delayed()
    chunks = dict(zip(spanned, packed.chunks, strict=True))
    chunks |= _even_chunks([dim for dim in dims if dim not in spanned], sizes, {})
    return [
        task(_joined, share(_tile(dims, eager, window)), blocks[tuple(at[dim] for dim in spanned)])
        for at, window in _windows(chunks)
    ]


@dataclass(frozen=True)
class _Packer:
    dims: dict[str, tuple[str, ...]]

    def __call__(self, *blocks: Any) -> Tile:
        pairs = zip(self.dims.items(), blocks, strict=True)
        return Tile((), {name: Variable(dims, block) for (name, dims), block in pairs})


def _joined(eager: Tile, computed: Tile) -> Tile:
    variables = eager.variables | computed.variables
    sizes = _sizes(variables)
    for name, each in variables.items():
        if each.values.shape != tuple(sizes[dim] for dim in each.dims):
            raise ScalesplineError(
                f"The chunks of column {name!r} do not line up with those of the others. "
                "Call compute_chunk_sizes() on the arrays, or put them in one dask frame."
            )
    return Tile(eager.dims, variables)
