"""A table of points, written out again with predictions beside it."""

import contextlib
import gzip
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyproj
import shapely

from scalespline._data.batch import Batch
from scalespline._data.columns import column_error, folded, to_arrow
from scalespline._data.notation.numerals import Unreadable, matches
from scalespline._data.options import checked_options
from scalespline._data.places.geometry import Points
from scalespline._data.readers.text import TextSource
from scalespline._data.source import Source
from scalespline._data.sources import open_source
from scalespline._data.storage.location import Location
from scalespline._data.storage.outputs import replacing_file
from scalespline._data.table import Frame, Kind
from scalespline._data.writers import write_csv, write_parquet
from scalespline._errors import Notice, ScalesplineError, warn

Predict = Callable[[Frame], Mapping[str, np.ndarray]]

_EXTENSION = re.compile(r"\.(parquet|pq|(?:csv|tsv|txt)(?:\.gz)?)$", re.I)
# Numerals that lose nothing as numbers: no leading zero, and no long identifier.
_INTEGER = r"-?(?:0|[1-9]\d{0,14})"
_PLAIN_NUMBERS = {
    pa.int64(): _INTEGER,
    pa.float64(): rf"{_INTEGER}(?:\.\d+(?:[eE][+-]?\d\d?)?|[eE][+-]\d\d)?",
}


def write_with_predictions(
    data: Any,
    output: Any,
    predict: Predict,
    columns: Mapping[str, Kind],
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> int:
    """Copy a table to CSV or Parquet, a batch at a time, adding predictions.

    Parameters
    ----------
    data, storage_options, read_options
        As for `open_table`. The storage options also apply to an output URL.
    output
        A path or URL, whose extension gives the format.
    predict
        Gives the new columns for a frame. It gets an empty frame only if there are no rows.
    columns
        What `predict` needs.
    overwrite
        Whether an existing file may be replaced. It stays whole until the new one is.

    Returns
    -------
    int
        The number of rows written.
    """
    target = Location.of(output, storage_options)
    if not (found := _EXTENSION.search(target.name)):
        raise ScalesplineError(
            f"Cannot tell a table format from the name {target}. "
            "End it with .csv, .tsv, .csv.gz or .parquet."
        )
    extension = found[1].lower()
    with replacing_file(target, overwrite) as stream:
        source = open_source(data, storage_options, checked_options(read_options))
        if extension in ("parquet", "pq"):
            tables = _tables(source, columns, predict, _numeric_types(source, columns))
            return write_parquet(tables, stream, _geo_metadata(source))
        with (
            gzip.open(stream, "wb")
            if extension.endswith("gz")
            else contextlib.nullcontext(stream) as text
        ):
            return write_csv(
                _tables(source, columns, predict, {}), text, *_marks(source, extension)
            )


def _tables(
    source: Source, columns: Mapping[str, Kind], predict: Predict, types: Mapping[str, pa.DataType]
) -> Iterator[pa.Table]:
    cleaner = source.cleaner(columns)
    names = list(dict.fromkeys([*source.row_names(), *cleaner.stored]))
    new_names = None
    for batch in _not_empty(source.batches(names)):
        table = {name: _original(batch, name, source.points, types.get(name)) for name in names}
        if cleaner.points:
            used = [each.actual for each in cleaner.wanted]
            table |= cleaner.points.coordinates(batch.columns[cleaner.points.column], used)
        predictions = predict(cleaner(batch))
        new_names = new_names or _free_names(list(predictions), list(table))
        yield pa.table(table | {new_names[key]: to_arrow(v) for key, v in predictions.items()})


def _not_empty(batches: Iterator[Batch]) -> Iterator[Batch]:
    """The batches with rows, or one without if there are none, so that a header is written."""
    any_rows = False
    for batch in batches:
        if len(next(iter(batch.columns.values()))):
            any_rows = True
            yield batch
    if not any_rows:
        yield batch


def _original(batch: Batch, name: str, points: Points | None, dtype: pa.DataType | None) -> Any:
    values = batch.columns[name]
    if points and name == points.column and not isinstance(values, pa.ChunkedArray | pa.Array):
        return pa.array(shapely.to_wkb(np.asarray(values), flavor="iso"), pa.binary())
    try:
        array = to_arrow(values)
    except Unreadable as fault:
        raise column_error(name, batch.file, fault) from None
    return array if dtype is None else pc.if_else(pc.equal(array, ""), None, array).cast(dtype)


def _free_names(wanted: Sequence[str], originals: Sequence[str]) -> dict[str, str]:
    taken = set(map(folded, originals))
    names = {}
    for name in wanted:
        free = name
        while folded(free) in taken or (free != name and free in wanted):
            free = f"predicted_{free}"
        if free != name:
            cause = f"The data already have a column {name!r}, so the new one is called {free!r}."
            warn(Notice("column_renamed", cause))
        names[name] = free
        taken.add(folded(free))
    return names


def _numeric_types(source: Source, columns: Mapping[str, Kind]) -> dict[str, pa.DataType]:
    """The columns of a text file that hold only plain numerals. It takes a pass to be sure."""
    if source.typed:
        return {}
    labels = {folded(name) for name, kind in columns.items() if kind == "label"}
    possible = {name: list(_PLAIN_NUMBERS) for name in source.dtypes if folded(name) not in labels}
    for batch in source.batches(source.row_names()):
        for name, types in possible.items():
            texts = batch.columns[name]
            while (
                types and pc.any(pc.invert(matches(texts, f"|{_PLAIN_NUMBERS[types[0]]}"))).as_py()
            ):
                types.pop(0)
    return {name: types[0] for name, types in possible.items() if types}


def _marks(source: Source, extension: str) -> tuple[str, str]:
    """The separator and decimal mark: a file with semicolons or decimal commas keeps them."""
    decimal, semicolons = ".", False
    if isinstance(source, TextSource):
        decimal = source.options.decimal or source.decimal_elsewhere() or "."
        semicolons = source.dialect.separator == ";"
    if extension.startswith("tsv"):
        return "\t", decimal
    return ";" if decimal == "," or (semicolons and len(source.dtypes) > 1) else ",", decimal


def _geo_metadata(source: Source) -> dict[str, str]:
    if not (points := source.points):
        return {}
    dtype = source.dtypes[points.column]
    dtype = getattr(dtype, "storage_type", dtype)
    column: dict[str, Any] = {
        "encoding": "point" if isinstance(dtype, pa.StructType) else "WKB",
        "geometry_types": [],
        "crs": pyproj.CRS(points.crs).to_json_dict() if points.crs else None,
    }
    geo = {"version": "1.1.0", "primary_column": points.column, "columns": {points.column: column}}
    return {"geo": json.dumps(geo)}
