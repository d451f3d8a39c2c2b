"""Parquet and GeoParquet files as a table."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from scalespline._data.batch import BATCH_ROWS
from scalespline._data.options import ReadOptions
from scalespline._data.places.geometry import Points, geoparquet_points
from scalespline._data.places.position import Pair, Position
from scalespline._data.readers.divided import DividedSource
from scalespline._data.readers.files import File
from scalespline._data.source import Source

_SMALL_BATCH_ROWS = 1 << 17
_Item = TypeVar("_Item")


@dataclass
class Footer:
    """One file, divided into its row groups, which have these `lengths`."""

    file: File
    crs: str | None
    dtypes: Mapping[str, Any]
    points: Points | None
    lengths: list[int]

    def stretches(self) -> list[tuple[int, int]]:
        return list(enumerate(self.lengths))

    def read(self, stretches: Sequence[int], names: Sequence[str]) -> Iterator[dict[str, Any]]:
        keys = _folder_keys(self.file)
        with _opened(self.file) as reader:
            stored = [name for name in names if name in reader.schema_arrow.names]
            for table in _read(reader, stretches, stored):
                yield {
                    name: table[name] if name in stored else pa.repeat(keys[name], table.num_rows)
                    for name in names
                }


class ParquetSource(DividedSource):
    """Only the footers are read here."""

    def __init__(self, files: Sequence[File], options: ReadOptions, title: str) -> None:
        super().__init__(files, _footer, options, title)
        self.points = (points := self.parts[0].points) and replace(points, crs=self._crs)

    def positions(self, named: Pair | None = None) -> list[Position]:
        return Source.positions(self, named)


def _footer(file: File, options: ReadOptions) -> Footer:
    with _opened(file) as reader:
        schema, groups = reader.schema_arrow, range(reader.num_row_groups)
        points = geoparquet_points(schema)
        lengths = [reader.metadata.row_group(each).num_rows for each in groups]
    dtypes = {field.name: field.type for field in schema if "__index_level_" not in field.name}
    for key in _folder_keys(file):
        dtypes.setdefault(key, pa.string())
    return Footer(file, points.crs if points else None, dtypes, points, lengths)


@contextmanager
def _opened(file: File) -> Iterator[pq.ParquetFile]:
    with file.reading("Parquet"):
        if file.is_local:
            with pa.OSFile(file.url) as stream:  # data pages larger than the buffer skip it
                yield pq.ParquetFile(stream, pre_buffer=False, buffer_size=1 << 14)
        else:
            with file.open() as stream:
                yield pq.ParquetFile(stream, pre_buffer=False)


def _read(
    reader: pq.ParquetFile, groups: Sequence[int], names: list[str]
) -> Iterator[pa.Table | pa.RecordBatch]:
    """Small row groups are read together, and large ones in parts."""
    sized = [(group, reader.metadata.row_group(group).num_rows) for group in groups]
    for run in _runs(sized, _SMALL_BATCH_ROWS) or [[]]:
        if run and reader.metadata.row_group(run[0]).num_rows > _SMALL_BATCH_ROWS:
            yield from reader.iter_batches(BATCH_ROWS, run, names, use_threads=False)
        else:
            yield reader.read_row_groups(run, names, use_threads=False)


def _runs(sized: Sequence[tuple[_Item, int]], limit: int) -> list[list[_Item]]:
    """Neighbours together, up to the limit in all, or alone where one exceeds it."""
    runs: list[list[_Item]] = []
    total = 0
    for item, size in sized:
        if not runs or total + size > limit:
            runs.append([])
            total = 0
        runs[-1].append(item)
        total += size
    return runs


def _folder_keys(file: File) -> dict[str, pa.Scalar]:
    """The columns that Hive-style folders such as year=2024 stand for."""
    pairs = (map(unquote, folder.split("=", 1)) for folder in file.folders if "=" in folder)
    return {
        key: pa.scalar(None if value == "__HIVE_DEFAULT_PARTITION__" else value, pa.string())
        for key, value in pairs
    }
