"""Telling whether a column of text holds numbers, times or labels."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scalespline._data.columns import kind_of
from scalespline._data.notation.dates import ANY_DATE
from scalespline._data.notation.numerals import (
    ANY_NUMBER,
    MEASUREMENT,
    matches,
    trimmed,
)
from scalespline._data.options import ReadOptions
from scalespline._data.table import Kind
from scalespline._errors import Notice, warn

_ENOUGH_VALUES = 100
_MOST_VALUES = 5000
_MANY_LEVELS = 20


def sample_of(arrays: Iterable[pa.Array], options: ReadOptions) -> pa.Array:
    """Enough values to tell a column's kind, from as few of its arrays as will do."""
    found, count = [pa.array([], pa.string())], 0
    for array in arrays:
        if len(array) and kind_of(array.type):
            return array[:1]
        if len(array):
            present = trimmed(array, options).is_valid().to_numpy(zero_copy_only=False)
            rows = np.flatnonzero(present)
            count += len(rows)
            # One missing mark too: it shows that the text came from a file of numbers.
            found.append(array.take(np.flatnonzero(~present)[:1]))
            found.append(array.take(rows[:: 1 + len(rows) // _MOST_VALUES]))
        if count >= _ENOUGH_VALUES:
            break
    return pa.concat_arrays(found)


def are_codes(texts: pa.Array) -> bool:
    """Whole numbers that someone chose to store as text."""
    return bool(len(texts)) and pc.all(matches(texts, r"\d*")).as_py()


def _mostly(texts: pa.Array, pattern: str) -> bool:
    return any(pc.mean(matches(each, pattern)).as_py() > 0.5 for each in (texts, pc.unique(texts)))


def kind_of_texts(texts: pa.Array, options: ReadOptions) -> Kind:
    """By the majority, so that a stray token is an error when read and makes no factor."""
    if not len(texts):
        return "number"
    if options.date_format and _mostly(texts, _format_pattern(options.date_format)):
        return "time"
    if _mostly(texts, ANY_DATE):
        return "time"
    if options.thousands:
        texts = pc.replace_substring(texts, options.thousands, "")
    # The second pattern includes the first, but its letters of all alphabets are slow to compile.
    return "number" if _mostly(texts, ANY_NUMBER) or _mostly(texts, MEASUREMENT) else "label"


def _format_pattern(date_format: str) -> str:
    fields = {"%Y": r"(?:1[6-9]|2[01])\d\d", "%m": r"(?:0?[1-9]|1[0-2])", "%j": r"\d{1,3}"}
    fields |= {f"%{code}": r"\d{1,2}" for code in "dyHIMS"}
    parts = re.split("(%.)", date_format)
    return "".join(fields.get(p, r"\S+") if p.startswith("%") else rf"\Q{p}\E" for p in parts)


def doubt_labels(name: str, levels: pa.Array) -> None:
    """Text in a dask collection is taken as labels unseen, so it is checked as it goes by."""
    if len(levels) > _MANY_LEVELS and not are_codes(levels):
        kind = kind_of_texts(levels, ReadOptions())
        if kind != "label":
            what, fix = ("dates", "to_datetime") if kind == "time" else ("numbers", "to_numeric")
            warn(
                Notice(
                    "text_as_factor",
                    f"Column {name!r} is text and is used as a factor, but it holds mostly {what}.",
                    f"Convert it with dask.dataframe.{fix}, "
                    'or with astype("category") if it is one.',
                )
            )
