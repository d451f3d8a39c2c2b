"""The encoding, separator and header of a text file, from its first lines."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

from scalespline._data.notation.header import Header, Row, find_header, is_value, table_rows
from scalespline._data.notation.marks import (
    as_comment,
    is_mark,
    is_xyz,
    names_coordinates,
    segment_name,
)
from scalespline._data.options import BLANKS, ReadOptions, option
from scalespline._data.readers.files import File
from scalespline._errors import Notice, ScalesplineError, warn

_SAMPLE_BYTES = 1 << 18
_SAMPLE_ROWS = 300
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_BLANK_FIELD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


@dataclass(frozen=True)
class Dialect:
    """How one text file is laid out."""

    encoding: str | None
    """None where the sample is UTF-8 or ASCII but nothing says that the rest is."""
    separator: str
    header: Header
    data_start: int
    """Bytes before the first row of data."""
    divisible: bool
    """Whether reading may start after any line feed."""
    first_marks: list[str]
    """The names of the segments that are marked before the first row of data."""
    segmented: bool
    """Whether the first lines mark any segment."""


def sniff(file: File, options: ReadOptions) -> Dialect:
    """Read a file's first lines and say how to read the rest."""
    with file.reading("text"), file.open(decompress=True) as stream:
        head = stream.read(_SAMPLE_BYTES)
    mark = next((mark for mark in _MARKS if head.startswith(mark)), b"")
    encoding = _MARKS.get(mark) or _encoding(head, options, file.name)
    text = decode(codecs.getincrementaldecoder(encoding or "utf-8")(), head[len(mark) :], file.name)
    if "\0" in text.rstrip("\0"):
        raise ScalesplineError(
            f"{file.name} holds NUL bytes, so it is damaged, or is not a text table, "
            "nor any other format that scalespline reads. Export its rows as CSV or Parquet."
        )
    lines = list(io.StringIO(text, newline=""))
    if len(head) == _SAMPLE_BYTES and len(lines) > 1:
        lines.pop()
    separator = options.separator or _separator(lines, options, file.name)
    rows, ends = _first_rows(lines, separator, options, file.name)
    header = find_header(rows, options, file.name)
    preamble = "".join(lines[: ends[header.first_row]])
    if header.by_position and options.header_row is None:
        _doubt_preamble(preamble, file.name)
    one_line_rows = len(rows) == ends[-1] and not options.multiline and "\n" in text
    divisible = one_line_rows and _is_bytewise(encoding) and not file.is_compressed()
    start = len(mark) + len(preamble.encode(encoding or "utf-8"))
    at, layout = ends[header.first_row], (separator, len(header.names), header.starts_with_value)
    above = [segment_name(line) for line in lines[:at] if is_mark(line, separator)]
    first = [name for name in above if name is not None]
    below = (segment_name(line) is not None for line in lines[at:] if is_mark(line, *layout))
    return Dialect(encoding, separator, header, start, divisible, first, bool(first) or any(below))


def _doubt_preamble(preamble: str, file: str) -> None:
    """Words above columns that are taken by position may be a header that says otherwise."""
    lines = [line.strip() for line in preamble.splitlines() if not line.lstrip().startswith(">")]
    worded = [line for line in lines if len(re.findall(r"[^\W\d]\w*", line)) > 1]
    if worded:
        line = next(filter(names_coordinates, worded), worded[-1])
        warn(
            Notice(
                "header_not_understood",
                f"The line {line[:80]!r} of {file} is not understood as a header, so the columns "
                "are taken as x, y and z, in that order.",
                f"Name them, as in {option('names', ['x', 'y', 'z'])}.",
            )
        )


def split_rows(lines: Iterator[str], separator: str) -> Iterator[Row]:
    """Lines as rows of fields."""
    if separator != BLANKS:
        return csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return (line.split() if '"' not in line else _quoted_fields(line) for line in lines)


def _quoted_fields(line: str) -> Row:
    return [bare or quoted.replace('""', '"') for quoted, bare in _BLANK_FIELD.findall(line)]


def decode(decoder: codecs.IncrementalDecoder, data: bytes, file: str) -> str:
    """The next stretch of a file as text."""
    try:
        return decoder.decode(data)
    except UnicodeError as error:
        raise ScalesplineError(
            f"{file} is not valid {getattr(error, 'encoding', 'text')} throughout. "
            f"Name its encoding, as in {option('encoding', 'cp1250')}."
        ) from None


def assume_windows(data: bytes, file: str) -> str:
    """The encoding for bytes that are not UTF-8. No file says which code page it is in."""
    as_utf8 = data.decode(errors="replace")
    broken = as_utf8.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f]", as_utf8)) > 2 * broken:
        line = next(line for line in as_utf8.split("\n") if "\ufffd" in line)
        raise ScalesplineError(
            f"{file} is UTF-8 but for some bytes, as in {line[:80]!r}. Mend them, or name "
            f"its encoding, as in {option('encoding', 'cp1252')}."
        )
    word = re.search(rb"[\w\x80-\xff]{0,20}?[\x80-\xff][\w\x80-\xff]{0,20}", data)
    example = word[0].decode("cp1252", "replace") if word else ""
    warn(
        Notice(
            "encoding_guessed",
            f"{file} is not UTF-8, so it is read as Windows-1252, which gives {example!r}.",
            f"Confirm that with {option('encoding', 'cp1252')}, or name another encoding.",
        )
    )
    return "cp1252"


def _encoding(head: bytes, options: ReadOptions, file: str) -> str | None:
    if options.encoding not in (None, "utf-16", "utf-32", "utf-8-sig"):
        return options.encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "latin-1" if b"\0" in head else assume_windows(head, file)
    return None if head.isascii() else "utf-8"


def _is_bytewise(encoding: str | None) -> bool:
    return encoding is None or encoding.startswith(("utf-8", "cp125", "iso8859", "ascii"))


def _first_rows(
    lines: list[str], separator: str, options: ReadOptions, file: str
) -> tuple[list[Row], list[int]]:
    """Rows, and the number of lines that lie before each and after the last."""
    rows: list[Row] = []
    ends, remaining = [0], iter(lines)
    # A quote in a comment must not swallow the lines below it.
    marked = (as_comment(line, separator, is_xyz(file)) for line in remaining)
    plain = (line.replace('"', "") if line.startswith("# ") else line for line in marked)
    try:
        for row in split_rows(plain, separator):
            rows.append(row)
            ends.append(len(lines) - remaining.__length_hint__())  # type: ignore[attr-defined]
            if len(rows) >= _SAMPLE_ROWS + (options.header_row or 0):
                break
    except csv.Error:
        pass  # An overlong field: a wrong separator, or a fault that reading will report.
    return rows, ends


def _separator(lines: list[str], options: ReadOptions, file: str) -> str:
    """The one that gives a header over rows of one width, with the most numbers in them."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        return declared[1]

    def merit(separator: str) -> tuple[bool, bool, bool, float, int]:
        rows, _ = _first_rows(lines, separator, options, file)
        body = table_rows(rows)
        cells = [cell for row in body for cell in row]
        if not body or len(body[0]) == 1:
            return False, False, False, 0, 0
        try:
            header = find_header(rows, options, file)
            named = len(header.names) == len(body[0])
            telling = not header.by_position and names_coordinates(" ".join(header.names))
            rows = rows[header.first_row :]
        except ScalesplineError:
            named = telling = False
        regular = 2 * len(body) > sum(any(row) and not row[0].startswith("#") for row in rows)
        share = round(sum(map(is_value, cells)) / len(cells), 1)
        return regular, named, telling and is_xyz(file) and share > 0.5, share, len(body)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    if all(merits[best][:2]):
        return best
    # One column, perhaps with decimal commas or times of day, unless it has no name.
    filled = [line for line in lines[:_SAMPLE_ROWS] if line.strip() and not line.startswith("#")]
    one_column = filled and best not in filled[0].strip() and all(map(is_value, filled[1:]))
    return ";" if one_column else best if merits[best][0] else ","
