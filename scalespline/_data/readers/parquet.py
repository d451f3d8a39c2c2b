"""Parquet and GeoParquet files as a table."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TypeVar
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from scalespline._data.batch import BATCH_ROWS, Batch
from scalespline._data.columns import resolve_names
from scalespline._data.options import ReadOptions
from scalespline._data.places.geometry import geoparquet_points
from scalespline._data.readers.files import File
from scalespline._data.readers.runs import equal_runs
from scalespline._data.source import Source

_SMALL_BATCH_ROWS = 1 << 17
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class RowGroups:
    """Some row groups of some files."""

    parts: list[tuple[File, list[int]]]
    names: list[str]

    def __iter__(self) -> Iterator[Batch]:
        for file, groups in self.parts:
            with _opened(file) as reader:
                keys = _folder_keys(file)
                actual = resolve_names(self.names, [*keys, *reader.schema_arrow.names], file.name)
                stored = [name for name in actual.values() if name in reader.schema_arrow.names]
                for table in _read(reader, groups, stored):
                    columns = {
                        name: table[key] if key in stored else pa.repeat(keys[key], table.num_rows)
                        for name, key in actual.items()
                    }
                    yield Batch(columns, file.name)


class ParquetSource(Source):
    """Only the footers are read here."""

    def __init__(self, files: Sequence[File], options: ReadOptions, title: str) -> None:
        with _opened(files[0]) as reader:
            schema = reader.schema_arrow
            points = geoparquet_points(schema)
        dtypes = {field.name: field.type for field in schema if "__index_level_" not in field.name}
        for key in _folder_keys(files[0]):
            dtypes.setdefault(key, pa.string())
        super().__init__(dtypes, options, title, points)
        self.files = files
        with ThreadPoolExecutor(8) as pool:
            footers = list(pool.map(_footer, files))
        crs = self.shared_crs([(f.name, crs) for f, (crs, _) in zip(files, footers, strict=True)])
        self.points = points and replace(points, crs=crs)
        # The file and number of each row group, and its length.
        self._row_groups = [
            ((f, g), rows) for f, (_, counts) in enumerate(footers) for g, rows in enumerate(counts)
        ]

    def pieces(self, names: Sequence[str]) -> list[RowGroups]:
        return self.pieces_for(names, 1)

    def pieces_for(self, names: Sequence[str], threads: int) -> list[RowGroups]:
        layout = [
            [(self.files[f], [g for _, g in own]) for f, own in groupby(run, key=lambda at: at[0])]
            for run in equal_runs(self._row_groups, threads)
        ]
        return [RowGroups(parts, list(names)) for parts in layout or [[(self.files[0], [])]]]


def _footer(file: File) -> tuple[str | None, list[int]]:
    """The geometry's CRS, and the length of each row group."""
    with _opened(file) as reader:
        points, groups = geoparquet_points(reader.schema_arrow), range(reader.num_row_groups)
        return points.crs if points else None, [
            reader.metadata.row_group(i).num_rows for i in groups
        ]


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
    reader: pq.ParquetFile, groups: list[int], names: list[str]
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
