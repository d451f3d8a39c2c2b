"""Dates as people write them."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from scalespline._data.notation.numerals import Unreadable, first, matches, trimmed
from scalespline._data.options import ReadOptions, option

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*\.?"
_WEEKDAY = r"(?:(?i:mon|tue|wed|thu|fri|sat|sun)[a-zA-Z]*,? )?"
_DAY = r"\d{1,2}(?:st|nd|rd|th|\.)?"
_CLOCK = r"(?:(?:T|,? +)\d{1,2}:\d\d.*)?"
_YEAR_FIRST = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}"
_NAMED = (
    rf"{_WEEKDAY}(?:{_DAY}[-/ ]?{_MONTH},?[-/ ]?|{_MONTH}[- ]{_DAY}(?:, ?|[- ]))(?:\d{{4}}|\d\d)"
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]\d{{1,2}}"
)
_YEAR_LAST = (
    rf"^(?P<a>\d{{1,2}})[-/.] ?(?P<b>\d{{1,2}})[-/.] ?(?P<year>\d{{4}})(?P<clock>{_CLOCK})$"
)
_SHORT_YEAR = r"(?:\d{1,2}/\d{1,2}/|\d\d\.\d\d\.)"
ANY_DATE = (
    rf"(?:{_YEAR_FIRST}|{_NAMED}|\d{{1,2}}[-/.] ?\d{{1,2}}[-/.] ?\d{{4}}|{_SHORT_YEAR}\d\d"
    rf"|\d\d-\d\d-\d\d){_CLOCK}|\d{{8}}T\d{{4,6}}.*"
)


def day_comes_first(texts: Any) -> bool | None:
    """The order of day and month, if some date such as 25/01/2024 shows it."""
    parts = pc.extract_regex(_with_centuries(texts), _YEAR_LAST).drop_null()
    for field, answer in (("a", True), ("b", False)):
        if len(parts) and pc.max(pc.cast(parts.field(field), pa.int8())).as_py() > 12:
            return answer
    return None


def needs_order(texts: Any) -> bool:
    """Whether any date has its day and month as numbers before the year."""
    return bool(pc.any(pc.match_substring_regex(_with_centuries(texts), _YEAR_LAST)).as_py())


def parse_dates(texts: Any, options: ReadOptions) -> np.ndarray:
    """Texts as datetime64[us] in UTC, NaT where missing. A time without a zone is in UTC."""
    coded = pc.dictionary_encode(trimmed(texts, options))
    distinct = coded.dictionary
    if options.date_format:
        times = _to_times(distinct, options.date_format)
    else:
        times = _usual_dates(distinct, options.day_first)
    if (stray := first(distinct, np.isnat(times))) is not None:
        order = {True: " with the day first", False: " with the month first", None: ""}
        raise Unreadable(
            f"holds {stray[:60]!r}, which is not a date{order[options.day_first]}. Give its "
            f"spelling, as in {option('date_format', '%y-%m-%d')}, or if it marks a missing value, "
            f"pass {option('na_values', [stray[:60]])}."
        )
    return np.append(times, np.datetime64("NaT", "us"))[coded.indices.fill_null(-1).to_numpy()]


def _usual_dates(texts: Any, day_first: bool | None) -> np.ndarray:
    if day_first is None:
        day_first = _own_order(texts)
    year_first = r"\3-\2-\1\4" if day_first else r"\3-\1-\2\4"
    texts = pc.replace_substring_regex(_with_centuries(texts), _YEAR_LAST, year_first)
    iso = matches(texts, r"\d{4}.*").to_numpy(zero_copy_only=False)
    times = np.full(len(texts), np.datetime64("NaT", "us"))
    times[iso] = _to_times(texts.filter(iso), "ISO8601")
    # The lenient parser would take 2024-13-01 as a January: give it only what cannot mislead it.
    safe = rf"(?:\d{{4}}[-/.](?:0?[1-9]|1[0-2])[-/.]\d{{1,2}}|{_NAMED})"
    clock = r"(?:(?:T|,? +)[\d:.]+ ?(?i:[ap]m)? ?(?:Z|UTC|GMT|[+-][\d:]+)?)?"
    rest = np.isnat(times) & matches(texts, safe + clock).to_numpy(zero_copy_only=False)
    times[rest] = _to_times(texts.filter(rest), "mixed")
    return times


def _own_order(texts: Any) -> bool | None:
    order = day_comes_first(texts)
    if order is None:
        parts = pc.extract_regex(_with_centuries(texts), _YEAR_LAST)
        a, b = (pc.cast(pc.struct_field(parts, field), pa.int8()) for field in "ab")
        if value := first(texts, pc.not_equal(a, b)):
            raise Unreadable(
                f"holds dates such as {value!r}, where the day or the month may come first. "
                f"Pass {option('day_first', True)} or {option('day_first', False)}."
            )
    return order


def _with_centuries(texts: Any) -> Any:
    """Two-digit years as 1969 to 2068, as POSIX has them."""
    for century, years in (("19", r"69|[7-9]\d"), ("20", r"\d\d")):
        pattern = rf"^({_SHORT_YEAR})((?:{years}){_CLOCK})$"
        texts = pc.replace_substring_regex(texts, pattern, rf"\1{century}\2")
    return texts


def _to_times(texts: Any, spelling: str) -> np.ndarray:
    values = texts.to_numpy(zero_copy_only=False)
    try:
        times = pd.to_datetime(values, format=spelling, utc=True, errors="coerce")
    except ValueError as error:
        raise Unreadable(f"cannot be read with the date_format {spelling!r}: {error}") from None
    return times.tz_localize(None).to_numpy().astype("datetime64[us]")
