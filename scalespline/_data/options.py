"""How to read a source, where the source cannot say."""

import codecs
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from scalespline._errors import ScalesplineError, check_choice

BLANKS = " "
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": BLANKS, "blank": BLANKS}


@dataclass(frozen=True)
class ReadOptions:
    """Checked `read_options`. None leaves the matter to the data."""

    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    names: tuple[str, ...] | None = None
    na_values: tuple[str, ...] = ()
    keep_na_labels: bool = False
    day_first: bool | None = None
    date_format: str | None = None
    multiline: bool = False
    sheet: str | int | None = None
    layer: str | None = None
    classes: tuple[int, ...] | None = None


def option(key: str, value: Any) -> str:
    """An option as it is typed in Python and in the command, for messages."""
    flag = key.replace("_", "-")
    if isinstance(value, bool):
        typed = f"--{flag}" if value else f"--no-{flag}"
    else:
        words = value if isinstance(value, list) else [value]
        typed = " ".join(
            [f"--{flag}", *(w if str(w).isalnum() else repr(w) for w in map(str, words))]
        )
    return f'read_options={{"{key}": {value!r}}} ({typed})'


def checked_options(given: Mapping[str, Any] | ReadOptions | None) -> ReadOptions:
    """The user's mapping as `ReadOptions`. A value of None counts as not given."""
    if isinstance(given, ReadOptions):
        return given
    if given is not None and not isinstance(given, Mapping):
        raise ScalesplineError(f"read_options must be a mapping, not {type(given).__name__}.")
    values = {}
    for key, value in (given or {}).items():
        check_choice("read option", key, _CHECKS)
        check, expected = _CHECKS[key]
        try:
            if value is not None:
                values[key] = check(value)
        except (TypeError, ValueError, LookupError):
            raise ScalesplineError(
                f"The read option {key} (--{key.replace('_', '-')}) must be {expected}, "
                f"not {value!r}."
            ) from None
    return _with_marks_paired(values)


def _with_marks_paired(values: dict[str, Any]) -> ReadOptions:
    if values.get("thousands") in (".", ","):
        values.setdefault("decimal", "," if values["thousands"] == "." else ".")
        if values["decimal"] == values["thousands"]:
            raise ScalesplineError("The read options decimal and thousands must differ.")
    return ReadOptions(**values)


def _where(holds: Callable[[Any], bool]) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if not holds(value):
            raise ValueError(value)
        return value

    return check


def _is_character(value: Any) -> bool:
    return (
        isinstance(value, str) and len(value) == 1 and not value.isalnum() and value not in '"\r\n'
    )


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _separator(value: Any) -> str:
    return _where(lambda v: _is_character(v) and v.isascii())(_SEPARATOR_NAMES.get(value, value))


def _encoding(value: Any) -> str:
    "".encode(value)  # Refuses codecs that are not for text.
    return codecs.lookup(value).name


def _names(value: Any) -> tuple[str, ...]:
    names = tuple(value.split(",") if isinstance(value, str) else value)
    return _where(lambda v: bool(v) and all(isinstance(name, str) for name in v))(names)


def _na_values(value: Any) -> tuple[str, ...]:
    if isinstance(value, Mapping):
        raise TypeError(value)
    values = [value] if isinstance(value, str | Real) else value
    return tuple(str(_where(lambda v: isinstance(v, str | Real))(v)).strip() for v in values)


def _classes(value: Any) -> tuple[int, ...]:
    each = [value] if isinstance(value, str | Integral) else value
    words = [word.strip().lower() for one in each for word in str(one).split(",")]
    codes = tuple(sorted({2 if word == "ground" else int(word) for word in words}))
    return _where(lambda v: bool(v) and v[0] >= 0 and v[-1] <= 255)(codes)


_FLAG = (
    lambda value: bool(_where(lambda v: isinstance(v, bool | np.bool_))(value)),
    "True or False",
)
_CHECKS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "separator": (_separator, "one punctuation mark, 'tab' or 'space'"),
    "decimal": (_where(lambda value: value in (".", ",")), "'.' or ','"),
    "thousands": (_where(_is_character), "one punctuation mark or a space"),
    "encoding": (_encoding, "the name of an encoding, such as 'utf-8' or 'cp1250'"),
    "header_row": (_where(_is_count), "a line number from 1, or 0 for no header"),
    "names": (_names, "a list of column names"),
    "na_values": (_na_values, "a number, a text or a list of them"),
    "keep_na_labels": _FLAG,
    "day_first": _FLAG,
    "date_format": (_where(lambda v: isinstance(v, str) and "%" in v), "a pattern like '%d/%m/%Y'"),
    "multiline": _FLAG,
    "sheet": (_where(lambda v: isinstance(v, str) or _is_count(v)), "a name, or a number from 1"),
    "layer": (_where(lambda value: isinstance(value, str)), "a layer's name"),
    "classes": (_classes, "LAS class numbers from 0 to 255, or 'ground'"),
}
