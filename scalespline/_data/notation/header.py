"""Which of a sheet's first rows names the columns, and where the data begin."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from scalespline._data.columns import distinct_names
from scalespline._data.notation.dates import ANY_DATE
from scalespline._data.notation.marks import is_xyz, names_coordinates
from scalespline._data.notation.numerals import ANY_NUMBER, MISSING_LABELS, decimal_marks
from scalespline._data.options import ReadOptions, option
from scalespline._errors import Notice, ScalesplineError, warn

Row = list[str]

_VALUE = re.compile(f"{ANY_NUMBER}|{ANY_DATE}")
_COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|#+$)")
_TOTAL = re.compile(r"(grand )?totals?|sum(me)?|mean|average|gesamt", re.I)
_BRACKETED = re.compile(r"[(\[].*[)\]]")
_UNIT = re.compile(r"[(\[].*[)\]]|[kcm]?m|met(er|re)s?|ft|deg(ree)?s?(_\w+)?|°.?|%|-|UTC|\w+/\w+")


@dataclass(frozen=True)
class Header:
    """The columns' names, and what the rows below them showed."""

    names: list[str]
    first_row: int
    """How many rows come before the data."""
    starts_with_value: bool
    """Whether the first column holds numbers or dates, so that a leading # is no label."""
    decimal: str | None
    by_position: bool = False
    """Whether the names are x, y and z for want of any in the file."""


def is_comment(row: Row) -> bool:
    """Whether a row starts with #, and not as a spreadsheet's error code does."""
    return bool(row and _COMMENT.match(row[0]))


def is_empty(row: Row) -> bool:
    return not "".join(row).strip()


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a date."""
    return bool(_VALUE.fullmatch(cell.strip()))


def table_rows(rows: Sequence[Row]) -> list[Row]:
    """The rows of the usual width, which leaves out most titles and notes."""
    filled = [row for row in rows if not is_empty(row) and not is_comment(row)]
    widths = Counter(len(row) for row in reversed(filled))
    width = max(widths, key=lambda each: (each > 1, widths[each]), default=0)
    return [row for row in filled if len(row) == width]


def find_header(rows: Sequence[Row], options: ReadOptions, file: str) -> Header:
    """The header among a file's first rows."""
    body = table_rows(rows[options.header_row or 0 :])
    valued = _valued_columns(body)
    if options.header_row is None:
        at, first_row = _locate(rows, len(body[0]) if body else 0, valued, options)
    elif options.header_row > len(rows):
        raise ScalesplineError(f"header_row is {options.header_row}, but {file} has no such row.")
    else:
        at, first_row = options.header_row - 1 if options.header_row else None, options.header_row
    if options.names:
        names = list(options.names)
    elif at is not None:
        names = _uncommented(rows[at], len(body[0]) if body else len(rows[at]))
    elif not body:
        raise ScalesplineError(f"{file} is empty.")
    elif is_xyz(file) and len(body[0]) >= 3:
        names = ["x", "y", "z", *(f"column{i + 1}" for i in range(3, len(body[0])))]
    else:
        raise ScalesplineError(
            f"Found no row of column names in {file}. Name the columns, as in "
            f"{option('names', ['x', 'y', 'z'])}, or give the row, as in {option('header_row', 1)}."
        )
    cells = [row[i].strip() for row in body for i in valued]
    marks = decimal_marks(pa.array(cells, pa.string()))
    decimal = marks.pop() if len(marks) == 1 else None
    names = distinct_names(name.strip() for name in names)
    return Header(names, first_row, 0 in valued, decimal, at is None and not options.names)


def _is_text(cell: str, options: ReadOptions) -> bool:
    return not is_value(cell) and cell.strip() not in ("", *MISSING_LABELS, *options.na_values)


def _valued_columns(body: Sequence[Row]) -> list[int]:
    """The columns that mostly hold numbers or dates."""
    columns = zip(*body[len(body) // 2 :], strict=True)
    return [
        i
        for i, cells in enumerate(columns)
        if 2 * sum(map(is_value, cells)) > sum(_is_text(cell, ReadOptions()) for cell in cells)
    ]


def _uncommented(row: Row, width: int) -> Row:
    """A row as the names that it would give: numpy and GMT write them after a #."""
    if is_comment(row) and (row[0].strip("# ") or len(row) > width):
        first = row[0].lstrip("# ")
        row = [first, *row[1:]] if first else row[1:]
    while len(row) > width and not row[-1].strip():
        row = row[:-1]
    # Blanks split a name from its unit, as in x (m) y (m).
    bare = [cell for cell in row if not _BRACKETED.fullmatch(cell)]
    return bare if len(row) > width == len(bare) and not any(map(is_value, bare)) else row


def _locate(
    rows: Sequence[Row], width: int, valued: list[int], options: ReadOptions
) -> tuple[int | None, int]:
    """The header is the last row above the data with text where the data have numbers."""
    found: list[int] = []
    first_row = len(rows)
    for i, row in enumerate(rows):
        cells = _uncommented(row, width)
        if is_empty(row) or (is_comment(row) and len(cells) != width):
            continue
        if not valued:
            if len(cells) == width and not is_comment(row) and all(map(str.strip, cells[1:])):
                return (None, i) if options.names else (i, i + 1)
            continue
        cells = (cells + [""] * width)[:width] if len(cells) <= width else []
        texts = sum(_is_text(cells[j], options) for j in valued) if cells else 0
        values = sum(is_value(cells[j]) for j in valued) if cells else 0
        if values > texts and len(row) >= width and not is_comment(row):
            first_row = i
            break
        filled = sum(bool(cell.strip()) for cell in cells)
        if (
            texts
            and not (values and options.names)
            and 2 * (texts + values) >= len(valued)
            and 2 * filled > width
        ):
            found.append(i)
    if not found:
        return _without_plain_header(rows, first_row, valued, options)
    telling = [i for i in found if names_coordinates(" ".join(rows[i]))]
    found = [i for i in found if not is_comment(rows[i])] or telling or found
    at = found[-1]
    if found[-2:] == [at - 1, at] and _are_units(rows[at]):
        return at - 1, at + 1
    # Rows whose numbers are all stray tokens are data, and repeat themselves or other rows.
    while at - 1 in found and _is_stray(rows, at, valued):
        at -= 1
    return at, at + 1


def _without_plain_header(
    rows: Sequence[Row], first_row: int, valued: list[int], options: ReadOptions
) -> tuple[int | None, int]:
    """Names may be mostly numbers, as in site,2023,2024."""
    if first_row < len(rows) and not options.names:
        row, below = rows[first_row], table_rows(rows[first_row + 1 :])
        if any(_is_text(row[j], options) for j in valued) or _has_names(row, below, valued):
            return first_row, first_row + 1
    return None, first_row if first_row < len(rows) else 0


def _has_names(row: Row, below: Sequence[Row], valued: list[int]) -> bool:
    return len(row) > len(valued) and all(re.fullmatch(r"(19|20)\d\d", row[j]) for j in valued)


def _are_units(row: Row) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _is_stray(rows: Sequence[Row], at: int, valued: list[int]) -> bool:
    row = rows[at]
    below = {(j, cell) for each in rows[at + 1 :] for j, cell in enumerate(each) if cell.strip()}
    if any(map(is_value, row)) and not any(map(is_value, rows[at - 1])):
        return True
    return len(valued) == 1 or len(set(row)) < len(row) or bool(below & set(enumerate(row)))


def doubt_total(last_rows: Sequence[Row], file: str) -> None:
    """Warn if a table ends with a row of totals, which would pass for an observation."""
    *above, last = [row for row in last_rows if not is_empty(row)] or [[]]
    for cell in last:
        if _TOTAL.fullmatch(cell.strip(' ":')) and not any(cell in row for row in above):
            warn(
                Notice(
                    "row_of_totals",
                    f"The last row of {file} says {cell!r} and is read as data.",
                    "If it sums up the other rows, delete it.",
                )
            )


def fitted(row: Row, header: Header, file: str) -> Row | None:
    """A row of the header's width, or None for an empty row or a comment."""
    width = len(header.names)
    if is_empty(row) or (is_comment(row) and (header.starts_with_value or len(row) != width)):
        return None
    if len(row) == width:
        return row
    if len(row) > width and is_empty(row[width:]):
        return row[:width]
    raise ScalesplineError(
        f"A row of {file} has {len(row)} fields, but there are {width} column names: "
        f"{str(row)[:100]}. Mend the row, or if the layout was misjudged, pass "
        f"{option('separator', ';')} or {option('header_row', 1)} with the right value."
    )
