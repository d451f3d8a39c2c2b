"""Predictions in the kind of container that the rows came in."""

import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from scalespline._basis.basis import Basis
from scalespline._cluster.runner import Runner, share, task
from scalespline._data.columns import frame_from, named_columns
from scalespline._data.covariates import Covariates, Raster
from scalespline._data.options import checked_options
from scalespline._data.places.geometry import points_of
from scalespline._data.places.position import Conversion
from scalespline._data.sources import open_source, open_table
from scalespline._data.table import Frame
from scalespline._fitted.fitted import Fitted
from scalespline._fitted.place import Place
from scalespline._maps.lazy import predict_dataset
from scalespline._predict.predictor import Predictor
from scalespline._survey.encoder import Encoder
from scalespline._survey.rows import take

_BASIS_CHUNK_VALUES = 2**22


def as_columns(layers: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One column a layer, and one for each posterior draw."""
    columns = {name: values for name, values in layers.items() if values.ndim == 1}
    return columns | {f"draw_{i}": values for i, values in enumerate(layers.get("draws", ()))}


def _predict_frame(
    rows: pd.DataFrame, predictor: Predictor, read_options: Any, conversion: Conversion | None
) -> pd.DataFrame:
    inputs = predictor.inputs
    frame = frame_from(rows, conversion.reads(inputs) if conversion else inputs, read_options)
    layers = predictor(conversion.applied(frame, list(inputs)) if conversion else frame, len(rows))
    return pd.DataFrame(as_columns(layers), index=rows.index)


def _predict_partition(frames: Iterable[Frame], predictor: Predictor) -> pd.DataFrame:
    parts = [pd.DataFrame(as_columns(predictor(frame))) for frame in frames]
    return pd.concat(parts or [_empty(predictor)], ignore_index=True)


def _empty(predictor: Predictor) -> pd.DataFrame:
    layers = {k: np.zeros((v.draws, 0) if v.draws else 0) for k, v in predictor.layers.items()}
    return pd.DataFrame(as_columns(layers))


def _is_dask_frame(data: Any) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def covariates_for(fitted: Fitted, rasters: Mapping[str, Raster]) -> Covariates | None:
    place = fitted.place
    if not rasters:
        return None
    return Covariates.placed(rasters, place.coords, place.crs, fitted.encoder.kinds)


def on_grid(surface: Any, grid: xr.Dataset) -> xr.Dataset:
    if surface.inputs:
        return predict_dataset(surface, grid)
    constant = surface({}, 1)
    return xr.Dataset({k: (("draw",) * (v.ndim - 1), v[..., 0]) for k, v in constant.items()})


def by_row(
    make: Callable[[list[str]], Predictor], place: Place, data: Any, opening: Mapping[str, Any]
) -> Any:
    """`make` gives the function to apply, from the data's column names. `opening` is for files."""
    reading = opening["read_options"]
    if isinstance(data, pd.DataFrame) and not points_of(data):
        return _predict_frame(data, make(list(named_columns(data))), reading, None)
    table = open_source(data, opening["storage_options"], checked_options(reading))
    table = table.placed(place.coords, place.crs)
    predictor = make(list(table.dtypes))
    if isinstance(data, pd.DataFrame):
        return _predict_frame(data, predictor, reading, table.conversion)
    if _is_dask_frame(data):
        table.kinds(list(predictor.inputs))
        meta = _empty(predictor).set_axis(data._meta.index)
        return data.map_partitions(
            _predict_frame, share(predictor), reading, share(table.conversion), meta=meta
        )
    shared = share(predictor)
    columns = predictor.inputs or table.kinds(table.row_names()[:1])  # any column gives the length
    partitions = table.partitions(columns, Runner().threads)
    parts = [task(_predict_partition, each, shared) for each in partitions]
    if isinstance(data, Mapping) and any(map(dask.is_dask_collection, data.values())):
        import dask.dataframe as dd

        return dd.from_delayed(parts, meta=_empty(predictor))
    return pd.concat(Runner().compute(parts, "predicting"), ignore_index=True)


def _count(frames: Iterable[Frame]) -> int:
    return sum(len(next(iter(frame.values()))) for frame in frames)


def _matrix(
    frames: Iterable[Frame], encoder: Encoder, basis: Basis, start: int, stop: float
) -> np.ndarray:
    """Rows `start` to `stop` of a partition's model matrix; NaN where an input is missing."""
    parts, width, first = [], basis.width + basis.sparse_width, 0
    for whole in frames:
        length = _count([whole])
        low, high = max(start - first, 0), int(min(stop - first, length))
        first += length
        if low >= high:
            continue
        variables, _, bad = encoder.predictors(
            take(whole, slice(low, high)), encoder.formula.atoms, False
        )
        good = np.ones(high - low, bool) if bad is None else ~bad
        parts.append(np.full((high - low, width), np.nan))
        if good.any():
            inputs = basis.locate(take(variables, good))
            parts[-1][good] = basis.matrix(inputs, int(good.sum())).toarray()
    return np.vstack([np.zeros((0, width)), *parts])


def model_matrix(fitted: Fitted, data: Any) -> da.Array:
    """Lazy sources keep their own chunks, of unknown length; the others are counted and cut."""
    encoder, basis = fitted.encoder, fitted.basis
    columns = encoder.columns_of(encoder.formula.atoms, offsets=False) or encoder.kinds
    table = open_table(data).placed(fitted.place.coords, fitted.place.crs)
    partitions, width = table.partitions(columns), basis.width + basis.sparse_width
    shared, size = (share(encoder), share(basis)), max(1, _BASIS_CHUNK_VALUES // width)
    if _is_dask_frame(data):
        pieces = [(each, 0, np.inf) for each in partitions]
    else:
        counts = _known_lengths(data, len(partitions)) or Runner().compute(
            [task(_count, each) for each in partitions], "counting"
        )
        pieces = [
            (each, start, min(start + size, count))
            for each, count in zip(partitions, counts, strict=True)
            for start in range(0, max(count, 1), size)
        ]
    return da.concatenate(
        [
            da.from_delayed(
                task(_matrix, each, *shared, start, stop),
                (np.nan if np.isinf(stop) else stop - start, width),
                float,
            )
            for each, start, stop in pieces
        ]
    )


def _known_lengths(data: Any, partitions: int) -> list[int] | None:
    """A mapping of dask arrays that are chunked alike needs no pass to be counted."""
    arrays = (
        [each for each in data.values() if isinstance(each, da.Array)]
        if isinstance(data, Mapping)
        else []
    )
    chunks = {each.chunks for each in arrays}
    if len(chunks) != 1 or arrays[0].ndim != 1 or arrays[0].numblocks[0] != partitions:
        return None
    return None if np.isnan(arrays[0].size) else list(arrays[0].chunks[0])
