"""Batches of rows into a CSV or Parquet stream."""

import itertools
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from scalespline._data.notation.numerals import ANY_NUMBER, matches
from scalespline._errors import ScalesplineError


def write_csv(tables: Iterable[pa.Table], stream: Any, separator: str, decimal: str) -> int:
    """Write UTF-8 text, quoting only where needed, and count the rows."""
    rows = 0
    for i, table in enumerate(tables):
        if i == 0:
            names = _fields(pa.array(table.column_names), separator, decimal)
            stream.write((separator.join(names.to_pylist()) + "\n").encode())
        for batch in table.to_batches(max_chunksize=1 << 16):
            fields = [_fields(column, separator, decimal) for column in batch.columns]
            lines = pc.binary_join_element_wise(*fields, separator).to_pylist()
            stream.write("\n".join([*lines, ""]).encode())
        rows += len(table)
    return rows


def _fields(values: pa.Array, separator: str, decimal: str) -> pa.Array:
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    texts = _as_text(values).fill_null("")
    if pa.types.is_floating(values.type):
        return texts if decimal == "." else pc.replace_substring(texts, ".", decimal)
    # A spreadsheet runs such a cell even when it is quoted; an apostrophe marks it as text.
    runs = pc.match_substring_regex(texts, r"^\s*[=+\-@]\s*\S")
    if pc.any(runs).as_py():
        runs = pc.and_not(runs, matches(pc.utf8_trim_whitespace(texts), ANY_NUMBER))
        texts = pc.if_else(runs, pc.binary_join_element_wise("'", texts, ""), texts)
    # Any separator, so that a spreadsheet set to another one finds no formula after it.
    needs_quotes = pc.match_substring_regex(texts, rf'[{separator}"\r\n]|[,;\t]\s*[=+\-@]')
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', "")
    return pc.if_else(needs_quotes, quoted, texts)


def _as_text(values: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(values.type):
        return pc.replace_substring_regex(values.cast(pa.string()), r"\.0+($|[Z+-])", r"\1")
    if not pa.types.is_duration(values.type):
        try:
            return values.cast(pa.string())
        except pa.ArrowException:
            pass
    cells = (cell.hex() if isinstance(cell, bytes) else cell for cell in values.to_pylist())
    return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())


def write_parquet(tables: Iterable[pa.Table], stream: Any, metadata: dict[str, str]) -> int:
    """Write one row group a batch, and count the rows."""
    tables = iter(tables)
    first = next(tables)
    # An empty batch may not know its types.
    first = first if len(first) else next((table for table in tables if len(table)), first)
    schema = pa.schema([(f.name, _lasting_type(f.type)) for f in first.schema], metadata or None)
    rows = 0
    with pq.ParquetWriter(stream, schema) as writer:
        for table in filter(len, itertools.chain([first], tables)):
            columns = [_cast(table[field.name], field) for field in schema]
            writer.write_table(pa.table(columns, schema=schema))
            rows += len(table)
    return rows


def _lasting_type(dtype: pa.DataType) -> pa.DataType:
    """A type wide enough for the batches still to come."""
    if pa.types.is_dictionary(dtype):
        return pa.dictionary(pa.int32(), _lasting_type(dtype.value_type))
    return pa.string() if pa.types.is_null(dtype) else dtype


def _cast(values: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray:
    try:
        return values.cast(field.type)
    except pa.ArrowException:
        raise ScalesplineError(
            f"Column {field.name!r} changes from {field.type} to {values.type} partway through, "
            "which one Parquet file cannot hold. Give it one type, or write CSV."
        ) from None
