"""Sheets of xlsx workbooks as a table."""

import datetime
import itertools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from scalespline._data.batch import Batch
from scalespline._data.columns import label_of, resolve_names
from scalespline._data.notation.header import (
    Header,
    Row,
    doubt_total,
    find_header,
    fitted,
    is_value,
)
from scalespline._data.options import ReadOptions, option
from scalespline._data.readers.files import File
from scalespline._data.source import Source
from scalespline._errors import ScalesplineError, import_extra, suggest

_SAMPLE_ROWS = 300
_BATCH_ROWS = 20_000


@dataclass(frozen=True)
class Sheet:
    """One sheet, streamed. Its cells become text, and are then read as a text file's are."""

    file: File
    options: ReadOptions
    names: list[str]

    def __iter__(self) -> Iterator[Batch]:
        with _table(self.file, self.options) as (header, rows):
            actual = resolve_names(self.names, header.names, self.file.name)
            at = {name: header.names.index(key) for name, key in actual.items()}
            while True:
                some = list(itertools.islice(rows, _BATCH_ROWS))
                columns = {
                    name: pa.array([r[i] for r in some], pa.string()) for name, i in at.items()
                }
                yield Batch(columns, self.file.name)
                if len(some) < _BATCH_ROWS:
                    doubt_total(some, self.file.name)
                    return


class ExcelSource(Source):
    """One sheet of each workbook."""

    typed = False

    def __init__(self, files: Sequence[File], options: ReadOptions, title: str) -> None:
        with _table(files[0], options) as (header, _):
            super().__init__(dict.fromkeys(header.names, pa.string()), options, title)
        self.files = files
        self.header = header

    def decimal_elsewhere(self) -> str | None:
        # Numeric cells always give points, which says nothing of how text cells were typed.
        return "," if self.header.decimal == "," else None

    def pieces(self, names: Sequence[str]) -> list[Sheet]:
        return [Sheet(file, self.options, list(names)) for file in self.files]


@contextmanager
def _table(file: File, options: ReadOptions) -> Iterator[tuple[Header, Iterator[Row]]]:
    openpyxl = import_extra("openpyxl", "excel", "Reading xlsx")
    with file.reading("xlsx"), file.open() as stream:
        with warnings.catch_warnings():
            # About styles and extensions, none of which hold data.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        with closing(book):
            rows = _rows(_choose(book, options.sheet, file.name))
            head = list(itertools.islice(rows, _SAMPLE_ROWS + (options.header_row or 0)))
            width = max(map(len, head), default=0)
            # A table need not start in column A.
            margin = min((next(i for i, c in enumerate(r) if c) for r in head[1:] if r), default=0)
            margin = 0 if any(row[:margin] != [""] * margin for row in head if row) else margin
            padded = (
                row[margin:] + [""] * (width - len(row)) for row in itertools.chain(head, rows)
            )
            sample = list(itertools.islice(padded, len(head)))
            header = find_header(sample, options, file.name)
            below = itertools.chain(sample[header.first_row :], padded)
            yield header, (row for each in below if (row := fitted(each, header, file.name)))


def _choose(book: Any, asked: str | int | None, file: str) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if asked is None:
        filled = [
            t for t, sheet in sheets.items() if sheet.sheet_state == "visible" and any(_rows(sheet))
        ]
        filled = [title for title in filled if _has_values(sheets[title])] or filled
        if len(filled) > 1:
            raise ScalesplineError(
                f"{file} has several sheets: {', '.join(map(repr, filled))}. "
                f"Choose one, as in {option('sheet', filled[0])}."
            )
        return sheets[filled[0]] if filled else book.worksheets[0]
    if asked in sheets:
        return sheets[asked]
    if str(asked).isdecimal() and 1 <= int(asked) <= len(sheets):
        return book.worksheets[int(asked) - 1]
    raise ScalesplineError(f"There is no sheet {asked!r} in {file}. {suggest(str(asked), sheets)}")


def _has_values(sheet: Any) -> bool:
    """Whether a sheet is more than notes."""
    return any(any(map(is_value, row)) for row in itertools.islice(_rows(sheet), _SAMPLE_ROWS))


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    for cells in sheet.iter_rows(values_only=True):
        row = [_text(cell) for cell in cells]
        while row and not row[-1]:
            row.pop()
        yield row


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell / datetime.timedelta(days=1)
    return "" if cell is None else cell if isinstance(cell, str) else label_of(cell)
