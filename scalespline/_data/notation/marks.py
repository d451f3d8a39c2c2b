"""Lines that are no rows: GMT's segment marks, Geosoft's line marks, and comments after / or %."""

import re
from collections.abc import Callable

from scalespline._data.options import BLANKS

_LINE_WORDS = "line|tie|trend|base|test|random|special"
MARK_START = rf"[ \t]*(?:[>/%]|(?i:{_LINE_WORDS})[ \t]*[A-Za-z]?\d)"
"""The pattern with which a line starts if it may be a mark."""

_START = re.compile(MARK_START)
_LINE_MARK = re.compile(rf"(?:{_LINE_WORDS})\s*[a-z]?\d[\w.:-]*", re.I)
_GMT_LABEL = re.compile(r'[> ]-L("[^"]*"|\S+)')
_GMT_OPTION = re.compile(r'(?<=[> ])-[A-Z](?:"[^"]*"|\S*)')
_NUMBER = re.compile(r"[+-]?[\d.,]*\d[\d.,]*(?:[eEdD][+-]?\d+)?")
_COORDINATE = re.compile(
    r"(?<![a-z])(?:[xyz]|lon(?:g|gitude)?|lat(?:itude)?|east(?:ing)?|north(?:ing)?|utm\w*)(?![a-z])",
    re.I,
)


def is_xyz(file: str) -> bool:
    return bool(re.search(r"\.xyz(\.\w+)?$", file, re.I))


def names_coordinates(text: str) -> bool:
    """Whether two of its words are usual names of coordinates."""
    return len(_COORDINATE.findall(text)) > 1


def is_mark(line: str, separator: str, width: int | None = None, numeric: bool = False) -> bool:
    """Whether a line marks a segment or is a comment. A row that starts with >5 or /a/b is neither.

    `width` is the table's, and `numeric` says that its first column holds no labels.
    """
    if not _START.match(line):
        return False
    text = line.strip()
    cells = text.split(None if separator == BLANKS else separator)
    if width is not None and len(cells) == width and not numeric:
        return separator == BLANKS and cells[0] in (">", "/", "//", "%")
    if _LINE_MARK.fullmatch(text):
        return True
    if text[0] not in ">/%":
        return False
    spaced = separator in (BLANKS, "\t")
    is_bare = not text.split()[0].strip(">/%=-") or text.startswith("//")
    if width is not None:
        if len(cells) == 1:
            return width > 1
        return (spaced and (is_bare or len(cells) != width)) or not _holds_numbers(cells[1:])
    # The separator is still a guess here, and the line may be a header such as %cover,x,y.
    if is_bare and (len(cells) == 1 or separator == BLANKS or not cells[0].strip(">/% ")):
        return True
    return text[0] != "%" and not _holds_numbers(re.split(r"[\s,;|]+", text)[1:])


def _holds_numbers(cells: list[str]) -> bool:
    return any(_NUMBER.fullmatch(each.strip(' "')) for each in cells)


def as_comment(line: str, separator: str, xyz: bool) -> str:
    """A line from the top of a file, with a mark blanked, or after a # if it may name columns."""
    if not is_mark(line, separator) and not (xyz and line.lstrip().startswith(("%", "/", ">"))):
        return line
    text = line.lstrip()
    may_name = names_coordinates(text) if xyz else re.search(r"[^\W\d]", text)
    return f"# {text.lstrip('/%').lstrip()}" if text[0] in "/%" and may_name else "\n"


def segment_name(mark: str) -> str | None:
    """The name that a mark gives its segment, which may be blank. None for a comment."""
    text = " ".join(mark.split())
    if not text.startswith(">"):
        return text if _LINE_MARK.fullmatch(text) else None
    if label := _GMT_LABEL.search(text):
        return label[1].strip('"')
    return _GMT_OPTION.sub("", text).strip("> ,;|#")


def without_marks(
    block: bytes,
    separator: str,
    width: int,
    numeric: bool,
    stand_in: Callable[[str], bytes],
) -> bytes:
    """A block of whole lines, with each mark's line replaced by its `stand_in`."""

    counted = quotes = 0

    def emptied(found: re.Match[bytes]) -> bytes:
        # A line inside a quoted field is part of a row.
        nonlocal counted, quotes
        if separator != BLANKS:
            quotes += block.count(b'"', counted, found.start())
        is_blank = not quotes % 2 and is_mark(found[0].decode(), separator, width, numeric)
        counted = found.end() if is_blank else found.start()
        return stand_in(found[0].decode()) if is_blank else found[0]

    return re.sub(rf"(?<![^\r\n]){MARK_START}[^\r\n]*".encode(), emptied, block)
