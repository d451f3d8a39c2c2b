"""A small table of results, as CSV or Parquet."""

from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from scalespline._data.columns import to_arrow
from scalespline._data.storage.location import Location
from scalespline._data.storage.outputs import extension_of
from scalespline._data.writers import write_csv, write_parquet
from scalespline._errors import ScalesplineError


def table_format(target: Location, what: str) -> str:
    if (extension := extension_of(target)) not in ("csv", "parquet"):
        raise ScalesplineError(f"{what} are written as .csv or .parquet.")
    return extension


def write_table(columns: Iterable[tuple[Any, Any]], stream: Any, extension: str) -> None:
    """`columns` are pairs of a name and its values."""
    names, values = zip(*columns, strict=True)
    written = [pa.table([*map(to_arrow, values)], names=[*map(str, names)])]
    if extension == "csv":
        write_csv(written, stream, ",", ".")
    else:
        write_parquet(written, stream, {})
