"""Delimited text files as a table."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from scalespline._cluster.runner import Runner, share, task
from scalespline._data.batch import BATCH_ROWS, Batch
from scalespline._data.columns import resolve_names
from scalespline._data.notation.dialect import Dialect, assume_windows, decode, sniff, split_rows
from scalespline._data.notation.header import doubt_total, fitted
from scalespline._data.notation.marks import MARK_START, is_xyz, without_marks
from scalespline._data.notation.segments import Segment, Segments
from scalespline._data.options import BLANKS, ReadOptions, option
from scalespline._data.origins import LINE, SEGMENT
from scalespline._data.readers.files import File
from scalespline._data.source import Source
from scalespline._errors import ScalesplineError

# The first block is small, as it is often read only to see what a column holds.
_FIRST_BLOCK_BYTES = 1 << 18
_BLOCK_BYTES = 1 << 23
_TAIL_BYTES = 1 << 14
_LONGEST_ROW_BYTES = 1 << 25
_LEAST_RANGE_BYTES = 1 << 22
_MOST_RANGE_BYTES = 1 << 27
_LEAST_PARTITIONS = 4


@dataclass(frozen=True)
class Lines:
    """The lines of a file that start in a range of bytes, or all of them.

    `marked` are the names that come from segment marks, and their labels begin with `prefix`.
    A range that is not the file's first begins in the segment `within`.
    """

    file: File
    options: ReadOptions
    names: list[str]
    dialect: Dialect | None = None
    span: tuple[int, int] | None = None
    marked: tuple[str, ...] = ()
    prefix: str = ""
    within: Segment | None = None

    def __iter__(self) -> Iterator[Batch]:
        dialect = self.dialect or sniff(self.file, self.options)
        stored = [name for name in self.names if name not in self.marked]
        actual = resolve_names(stored, dialect.header.names, self.file.name)
        parsed = list(dict.fromkeys(actual.values())) or dialect.header.names[:1]
        first = self.within or Segment().after(dialect.first_marks)
        segments, tail = Segments(dialect, first, self.prefix) if self.marked else None, b""
        with self.file.reading("text"), self.file.open(decompress=self.span is None) as stream:
            for block in self._blocks(stream, dialect):
                table = _parse(block, dialect, parsed, self.file.name, segments)
                table, labels = segments.labelled(table) if segments else (table, {})
                columns = {name: table[key] for name, key in actual.items()}
                columns |= {name: labels[name] for name in self.marked}
                for start in range(0, max(len(table), 1), BATCH_ROWS):
                    rows = {name: each.slice(start, BATCH_ROWS) for name, each in columns.items()}
                    yield Batch(rows, self.file.name)
                tail = tail[-_TAIL_BYTES:] + block[-_TAIL_BYTES:]
        if self.span is None or self.span[1] == self.file.size:
            lines = tail.decode(errors="replace").splitlines()
            doubt_total([line.split(dialect.separator) for line in lines], self.file.name)

    def segment_names(self) -> list[str]:
        """Of the marks in a range of bytes."""
        assert self.dialect is not None
        segments = Segments(self.dialect, Segment())
        with self.file.reading("text"), self.file.open() as stream:
            for block in self._blocks(stream, self.dialect):
                _unmarked(block, self.dialect, segments)
        return segments.found

    def _blocks(self, stream: Any, dialect: Dialect) -> Iterator[bytes]:
        """UTF-8 in blocks of whole rows. Even a file without rows gives one."""
        held, any_given = b"", False
        for data in _as_utf8(self._bytes(stream, dialect), dialect.encoding, self.file.name):
            held += data
            end = held.rfind(b"\n") + 1 or held.rfind(b"\r") + 1
            for _ in range(100):
                if not end or not _ends_in_quotes(held[:end], dialect.separator):
                    break
                end = held.rfind(b"\n", 0, held.rfind(b'"', 0, end)) + 1
            else:
                end = 0
            if end:
                yield held[:end]
                held, any_given = held[end:], True
            elif len(held) > _LONGEST_ROW_BYTES:
                raise self._open_quote(held)
        held = held.rstrip(b"\x1a\0")
        if _ends_in_quotes(held + b"\n", dialect.separator):
            raise self._open_quote(held)
        if held or not any_given:
            yield held + b"\n"

    def _bytes(self, stream: Any, dialect: Dialect) -> Iterator[bytes]:
        if self.span is None:
            stream.read(dialect.data_start)
            left = float("inf")
        else:
            start, stop = (_line_start(stream, at, dialect.data_start) for at in self.span)
            stream.seek(start)
            left = stop - start
        size = _FIRST_BLOCK_BYTES
        while left > 0 and (data := stream.read(int(min(size, left)))):
            yield data
            left, size = left - len(data), _BLOCK_BYTES

    def _open_quote(self, text: bytes) -> ScalesplineError:
        # Each range checks its own end, so none can have begun inside a quoted field unnoticed.
        fix = f", or if fields span lines, pass {option('multiline', True)}" if self.span else ""
        return ScalesplineError(
            f"A quote is left open in {self.file.name}, in or after the row "
            f"{text[:60].decode(errors='replace')!r}. Close it{fix}."
        )


class TextSource(Source):
    """The first file gives the columns. Each of the others may have a layout of its own."""

    typed = False

    def __init__(self, files: Sequence[File], options: ReadOptions, title: str) -> None:
        self.files = files
        if is_xyz(files[0].name):  # Geosoft writes * for a missing value.
            options = replace(options, na_values=(*options.na_values, "*"))
        self.dialect = sniff(files[0], options)
        super().__init__(dict.fromkeys(self.dialect.header.names, pa.string()), options, title)

    def decimal_elsewhere(self) -> str | None:
        return self.dialect.header.decimal

    def pieces(self, names: Sequence[str]) -> list[Lines]:
        pieces = [Lines(file, self.options, list(names), *how) for file, *how in self._layout]
        if not (marked := tuple(name for name in names if name not in self.dtypes)):
            return pieces
        several = len(self.files) > 1
        prefixes = {name: f"{label} " * several for name, label in self.file_labels.items()}
        return [
            replace(each, marked=marked, prefix=prefixes.get(each.file.name, ""), within=within)
            for each, within in zip(pieces, self._first_segments, strict=True)
        ]

    def origins(self) -> list[str]:
        return [LINE, SEGMENT] * self.dialect.segmented + super().origins()

    @cached_property
    def _first_segments(self) -> list[Segment | None]:
        """Where each range of bytes begins, which takes a pass over those before it."""
        pieces = self.pieces([])
        inner = [each for each in pieces if each.span and each.span[1] != each.file.size]
        tasks = [task(Lines.segment_names, share(each)) for each in inner]
        found = iter(Runner().compute(tasks, "finding segments") if tasks else ())
        firsts: list[Segment | None] = [None]
        for each in pieces[:-1]:
            if each.dialect and each.span and each.span[1] != each.file.size:
                first = firsts[-1] or Segment().after(each.dialect.first_marks)
                firsts.append(first.after(next(found)))
            else:
                firsts.append(None)
        return firsts

    @cached_property
    def _layout(self) -> list[tuple[File, Any, Any]]:
        total = sum(file.size or 0 for file in self.files)
        target = min(max(total // _LEAST_PARTITIONS, _LEAST_RANGE_BYTES), _MOST_RANGE_BYTES)
        layout: list[tuple[File, Any, Any]] = []
        for file in self.files:
            size = file.size or 0
            count = round(size / target)
            dialect = self.dialect if file is self.files[0] else None
            if count > 1 and (dialect := dialect or sniff(file, self.options)).divisible:
                edges = [i * size // count for i in range(count + 1)]
                layout += [(file, dialect, span) for span in itertools.pairwise(edges)]
            else:
                layout.append((file, dialect, None))
        return layout


def _line_start(stream: Any, at: int, data_start: int) -> int:
    """The first start of a row at or after a byte."""
    if at <= data_start:
        return data_start
    stream.seek(at - 1)
    return at - 1 + len(stream.readline())


def _as_utf8(blocks: Iterator[bytes], encoding: str | None, file: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
    for data in blocks:
        if encoding is None and data.isascii():
            yield data
            continue
        if encoding is None:
            try:
                codecs.getincrementaldecoder("utf-8")().decode(data)
                encoding = "utf-8"
            except UnicodeDecodeError:
                encoding = assume_windows(data, file)
            decoder = codecs.getincrementaldecoder(encoding)()
        yield decode(decoder, data, file).encode()


def _ends_in_quotes(block: bytes, separator: str) -> bool:
    """Whether the last line break is inside a field. A quote opens one only at its start."""
    if separator == BLANKS or b'"' not in block:
        return False
    mark = rf"\x{ord(separator):02x}"
    plain = rf"[^{mark}\r\n]"
    field = rf' *(?:"(?:[^"]|"")*"(?:[^"{mark}\r\n]{plain}*)?|[^" {mark}\r\n]{plain}*)?'
    whole = rf"\A(?:{field}[{mark}\r\n])*\z"
    return not _holds(block, whole)


def _unmarked(block: bytes, dialect: Dialect, segments: Segments | None) -> tuple[bytes, bool]:
    """A block without its marks, and whether it had neither marks nor odd rows."""
    if dialect.separator == BLANKS and b'"' not in block:
        block = _single_spaced(block)
    # One search serves the usual block.
    if _is_regular(block, dialect, MARK_START):
        return block, True
    layout = dialect.separator, len(dialect.header.names), dialect.header.starts_with_value
    stand_in = segments.stand_in if segments else lambda mark: b""
    return without_marks(block, *layout, stand_in), False


def _parse(
    block: bytes, dialect: Dialect, names: list[str], file: str, segments: Segments | None
) -> pa.Table:
    """Arrow reads a regular block. One with comments or odd rows is taken row by row."""
    block, regular = _unmarked(block, dialect, segments)
    if regular or _is_regular(block, dialect):
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=dialect.header.names, use_threads=False, block_size=len(block) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=dialect.separator, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    include_columns=names,
                    column_types=dict.fromkeys(names, pa.string()),
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            pass
    try:
        split = split_rows(io.StringIO(block.decode(), newline=""), dialect.separator)
        rows = [row for each in split if (row := fitted(each, dialect.header, file))]
    except csv.Error as error:
        raise ScalesplineError(f"Cannot read {file} as text: {error}.") from None
    at = {name: dialect.header.names.index(name) for name in names}
    return pa.table(
        {name: pa.array([row[i] for row in rows], pa.string()) for name, i in at.items()}
    )


def _single_spaced(block: bytes) -> bytes:
    block = block.replace(b"\t", b" ").replace(b"\r", b"\n")
    while b"  " in block:
        block = block.replace(b"    ", b" ").replace(b"  ", b" ")
    return block.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")


def _is_regular(block: bytes, dialect: Dialect, *odd_starts: str) -> bool:
    if dialect.separator == BLANKS and b'"' in block:
        return False
    mark = re.escape(dialect.separator) if dialect.separator != "\t" else r"\t"
    odd = rf'(?:\A|[\r\n])(?: *#|(?:[ {mark}]|"")+[\r\n])|(?:\A|[\r\n{mark}]) +"'
    return not _holds(block, "|".join([odd, *(rf"(?:\A|[\r\n]){each}" for each in odd_starts)]))


def _holds(block: bytes, pattern: str) -> bool:
    return pc.match_substring_regex(pa.scalar(block, pa.large_binary()), pattern).as_py()
