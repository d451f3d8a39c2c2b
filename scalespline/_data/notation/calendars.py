"""The calendars of climate models, whose years all have one length.

A time in one is held as its distance from 1970-01-01 in that calendar, so that days are evenly
spaced and a year of the 360-day calendar is a period of 360.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from scalespline._data.notation.dates import parse_dates
from scalespline._data.notation.numerals import Unreadable, trimmed
from scalespline._data.options import ReadOptions
from scalespline._data.table import Kind

MONTH_LENGTHS = {
    "360_day": [30] * 12,
    "noleap": [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31],
    "all_leap": [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31],
}
_KINDS: dict[str, Kind] = {
    "360_day": "360_day",
    "noleap": "noleap",
    "365_day": "noleap",
    "all_leap": "all_leap",
    "366_day": "all_leap",
}
_EPOCH = np.datetime64("1970-01-01", "us")
_EPOCH_JULIAN_DAY = 2440588
_DAY = 86_400_000_000  # microseconds
_ISO = r"^(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)(?P<clock>(?:[T ][\d:.]+)?)$"


def is_cftime(value: Any) -> bool:
    return "cftime" in sys.modules and isinstance(value, sys.modules["cftime"].datetime)


def kind_of_calendar(calendar: str) -> Kind:
    """The Julian and Gregorian calendars count real days, and so are ordinary times."""
    return _KINDS.get(calendar.lower(), "time")


def cftime_kind(values: Any) -> Kind | None:
    """The kind of an array of cftime's dates, or None for any other."""
    if not isinstance(values, np.ndarray) or values.dtype != object:
        return None
    first: Any = next((value for value in values.flat if not np.all(pd.isna(value))), None)
    return kind_of_calendar(first.calendar) if is_cftime(first) else None


def from_cftime(values: np.ndarray, kind: Kind) -> np.ndarray:
    """cftime's dates as times of this kind. Between calendars, a date keeps its name."""
    values = values.ravel()
    # A grid repeats a few objects many times, and their own comparison is slow.
    codes, identities = pd.factorize(np.fromiter(map(id, values), np.int64, len(values)))
    rows = np.empty(len(identities), np.intp)
    rows[codes] = np.arange(len(values))
    known = np.array([is_cftime(each) for each in values[rows]], bool)
    if not pd.isna(values[rows[~known]]).all():
        raise Unreadable("mixes cftime's dates with other values.")
    dates, times = values[rows[known]], np.full(len(rows), np.datetime64("NaT", "us"))
    clock = np.array(
        [((d.hour * 60 + d.minute) * 60 + d.second) * 10**6 + d.microsecond for d in dates], "i8"
    )
    if kind == "time" and all(kind_of_calendar(each.calendar) == "time" for each in dates):
        days = np.array([each.toordinal() - _EPOCH_JULIAN_DAY for each in dates], "i8")
    else:
        named = np.array([(d.year, d.month, d.day) for d in dates], "i8").reshape(-1, 3)
        days = _days(named[:, 0], named[:, 1], named[:, 2], kind)
    times[known] = _EPOCH + (days * _DAY + clock).astype("m8[us]")
    return times[codes]


def from_real_times(times: np.ndarray, kind: Kind) -> np.ndarray:
    """The dates of the same names in a model's calendar."""
    known = ~np.isnat(times)
    months, days = times[known].astype("M8[M]"), times[known].astype("M8[D]")
    year, month = np.divmod(months.astype("i8"), 12)
    own = _days(year + 1970, month + 1, (days - months).astype("i8") + 1, kind)
    result = times.copy()
    result[known] = _EPOCH + own.astype("m8[D]") + (times[known] - days)
    return result


def from_texts(texts: pa.Array, kind: Kind, options: ReadOptions) -> np.ndarray:
    """Dates as they are written. Those in ISO 8601 may be ones such as 30 February."""
    texts = trimmed(texts, options)
    parts = pc.extract_regex(texts, _ISO)
    if options.date_format or parts.null_count > texts.null_count:
        return from_real_times(parse_dates(texts, options), kind)
    known, parts = parts.is_valid().to_numpy(zero_copy_only=False), parts.drop_null()
    year, month, day = (parts.field(i).cast(pa.int64()).to_numpy() for i in range(3))
    days = _days(year, month, day, kind)
    clock = pc.binary_join_element_wise("1970-01-01", parts.field("clock"), "")
    times = np.full(len(texts), np.datetime64("NaT", "us"))
    times[known] = parse_dates(clock, ReadOptions()) + days.astype("m8[D]")
    return times


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray, kind: Kind) -> np.ndarray:
    """Days since 1970-01-01 in the calendar of this kind."""
    if kind == "time":
        months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        starts, ends = (each.astype("M8[D]").astype("i8") for each in (months, months + 1))
    else:
        edges, at = np.cumsum([0, *MONTH_LENGTHS[kind]]), month.clip(1, 12)
        starts, ends = ((year - 1970) * edges[-1] + edges[each] for each in (at - 1, at))
    for i in np.flatnonzero((month < 1) | (month > 12) | (day < 1) | (day > ends - starts))[:1]:
        raise Unreadable(
            f"holds {year[i]:04}-{month[i]:02}-{day[i]:02}, which the "
            f"{'standard' if kind == 'time' else kind} calendar lacks. Give times in that "
            "calendar, as with xarray's convert_calendar."
        )
    return starts + day - 1
