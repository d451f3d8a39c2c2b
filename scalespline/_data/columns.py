"""One batch of raw columns, of whatever types, as a clean `Frame`."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from scalespline._data.notation.calendars import (
    MONTH_LENGTHS,
    cftime_kind,
    from_cftime,
    from_real_times,
    from_texts,
    is_cftime,
)
from scalespline._data.notation.dates import parse_dates
from scalespline._data.notation.numerals import (
    MISSING_LABELS,
    Limit,
    Unreadable,
    numeral,
    parse_limits,
    parse_numbers,
)
from scalespline._data.options import ReadOptions, checked_options
from scalespline._data.places.geometry import points_of
from scalespline._data.table import Frame, Kind
from scalespline._errors import ScalesplineError, suggest

_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))\.0+")
_DECIMAL_COMMA = re.compile(numeral(",", thousands=" "))
_DAY = np.timedelta64(1, "D")


class LimitError(ScalesplineError):
    """A text such as <0.4 stands in this `column` of numbers."""

    column = ""


def frame_from(
    data: Any, columns: Mapping[str, Kind], read_options: Mapping[str, Any] | None = None
) -> Frame:
    """Clean columns from one batch in memory.

    Parameters
    ----------
    data
        A pandas frame, or a mapping of equally shaped arrays, which are flattened.
    columns
        The kind wanted of each column. The result is keyed by these names.
    read_options
        As for `open_table`.
    """
    options = checked_options(read_options)
    raw = named_columns(data)
    points = points_of(data)
    actual = resolve_names(columns, [*raw, *(points.offered if points else ())])
    if points and set(points.offered) & set(actual.values()):
        raw |= points.coordinates(raw[points.column], actual.values())
    frame = {name: clean(raw[actual[name]], kind, options, name) for name, kind in columns.items()}
    if len({len(values) for values in frame.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(values)}" for name, values in frame.items())
        raise ScalesplineError(f"The columns differ in length: {lengths} values.")
    return frame


def named_columns(data: Any) -> dict[str, Any]:
    """The columns of a frame or mapping by name, with the named levels of a frame's index."""
    pairs = list(data.items())
    if isinstance(data, pd.DataFrame):
        levels = [n for n in data.index.names if n is not None and n not in data.columns]
        pairs = [(name, data.index.get_level_values(name)) for name in levels] + pairs
    return dict(zip(distinct_names(key for key, _ in pairs), (v for _, v in pairs), strict=True))


def distinct_names(names: Iterable[Any]) -> list[str]:
    """Names as text. Repeated ones are numbered, so that asking for one is never a guess."""
    texts = [str(name) for name in names]
    counts = Counter(texts)
    return [f"{t} (column {i + 1})" if counts[t] > 1 else t for i, t in enumerate(texts)]


def resolve_names(
    names: Iterable[str], available: Iterable[Any], source: str = "the data"
) -> dict[str, Any]:
    """The column that each name means: its exact match, else ignoring outer spaces and case."""
    known = {str(name): name for name in available}
    return {name: known[_resolve(name, known, source)] for name in names}


def _resolve(name: str, known: Mapping[str, Any], source: str) -> str:
    if name in known:
        return name
    near = [each for each in known if each.strip() == name.strip()] or [
        each for each in known if folded(re.sub(r" \(column \d+\)$", "", each)) == folded(name)
    ]
    if len(near) > 1:
        raise ScalesplineError(
            f"More than one column of {source} matches {name!r}: "
            f"{', '.join(map(repr, near))}. Rename one, or give its exact name in backticks."
        )
    if not near:
        raise ScalesplineError(f"There is no column {name!r} in {source}. {suggest(name, known)}")
    return near[0]


def folded(name: str) -> str:
    """A name without the differences that people do not see or mean."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def label_of(value: Any) -> str:
    """The one spelling of a level: 1, 1.0, "1" and "1.0" are "1", while "01" stays "01"."""
    if isinstance(value, float | np.floating | Decimal):
        value = float(value) if isinstance(value, Decimal) else value
        return str(int(value)) if float(value).is_integer() else str(value)
    if isinstance(value, datetime.date | np.datetime64):
        time = pd.Timestamp(value)
        time = time.tz_convert(None) if time.tzinfo else time
        return time.isoformat(sep=" ").removesuffix(" 00:00:00")
    if is_cftime(value):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
    text = unicodedata.normalize("NFC", text.strip())
    if whole := _WHOLE.fullmatch(text):
        return whole[1]
    return text.capitalize() if text.lower() in ("true", "false") else text


def clean(
    values: Any, kind: Kind, options: ReadOptions, name: str, file: str = "", typed: bool = True
) -> Any:
    """One column as `Frame` holds it. Only in files without types does NA mean a missing label."""
    try:
        if kind == "limited":
            return _limited(to_arrow(values), options, name)
        if kind == "number" and type(values := _unwrapped(values)) is np.ndarray:  # noqa: SIM102
            if values.dtype.kind in "biuf":
                return _without_sentinels(values.ravel(), options)
        if kind != "label" and cftime_kind(values := _unwrapped(values)):
            if kind == "number":
                raise Unreadable("holds dates, where numbers are needed.")
            return from_cftime(values, kind)
        array = to_arrow(values)
        if kind == "label":
            return _labels(array, options, typed)
        array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
        if kind in MONTH_LENGTHS:
            if kind_of(array.type) is None:
                return from_texts(as_text(array), kind, options)
            return from_real_times(_times(array, options), kind)
        return _times(array, options) if kind == "time" else _numbers(array, options, name)
    except Unreadable as fault:
        raise column_error(name, file, fault) from None


def column_error(name: str, file: str, fault: object) -> ScalesplineError:
    """A fault in a column's values, with the place where it was found."""
    message = f"Column {name!r}{f' of {file}' if file else ''} {fault}"
    if not isinstance(fault, Limit):
        return ScalesplineError(message)
    error = LimitError(message)
    error.column = name
    return error


def _unwrapped(values: Any) -> Any:
    if isinstance(values, pd.Series | pd.Index):
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pa.Array | pa.ChunkedArray | pd.api.extensions.ExtensionArray):
        return values
    # As objects, so that numpy does not turn the NaN in a list of labels into "nan".
    return np.array(values, object) if isinstance(values, list | tuple) else np.asanyarray(values)


def to_arrow(values: Any) -> pa.Array:
    """Any column as one Arrow array. Objects of mixed types become text."""
    values = _unwrapped(values)
    if isinstance(getattr(values, "dtype", None), pd.PeriodDtype):
        values = values.to_timestamp()
    elif isinstance(values, pd.arrays.SparseArray | pd.arrays.IntervalArray):
        values = np.asarray(values)
    elif isinstance(values, pd.Categorical):
        codes = pa.array(values.codes, mask=values.codes < 0)
        return pa.DictionaryArray.from_arrays(codes, to_arrow(values.categories))
    if isinstance(values, np.ndarray):
        return _from_numpy(np.ma.getdata(values).ravel(), np.ma.getmaskarray(values).ravel())
    array = values if isinstance(values, pa.Array | pa.ChunkedArray) else pa.array(values)
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    return array.cast(pa.large_string()) if pa.types.is_string_view(array.type) else array


def _from_numpy(values: np.ndarray, masked: np.ndarray) -> pa.Array:
    code = values.dtype.kind
    if code in "Mm" and np.datetime_data(values.dtype)[0] not in ("s", "ms", "us", "ns"):
        values = values.astype(f"{code}8[us]")
    elif code in "ST":
        values = values.astype(object)
    elif not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    if code == "c":
        raise Unreadable("holds complex numbers. Take their real part or their modulus.")
    missing = masked | pd.isna(values)
    if code == "O" and pd.api.types.infer_dtype(values[~missing]).startswith("mixed"):
        # Arrow would take True among numbers as a number, and a date among times as a time.
        values = np.array([_text_of(value) for value in values], object)
    try:
        return pa.array(values, mask=missing)
    except (pa.ArrowException, OverflowError):
        return pa.array([_text_of(value) for value in values], pa.string(), mask=missing)


def _text_of(value: Any) -> str:
    return value if isinstance(value, str) else "" if value is pd.NaT else label_of(value)


def kind_of(dtype: Any) -> Kind | None:
    """What a numpy, pandas or Arrow type holds, or None where only the values can tell."""
    dtype = getattr(dtype, "pyarrow_dtype", dtype)
    if isinstance(dtype, pa.DataType):
        if pa.types.is_timestamp(dtype) or pa.types.is_date(dtype):
            return "time"
        if pa.types.is_dictionary(dtype):
            return "label"
        return "number" if _is_numeric(dtype) or pa.types.is_duration(dtype) else None
    if isinstance(dtype, pd.CategoricalDtype):
        return "label"
    if isinstance(dtype, pd.PeriodDtype) or dtype.kind == "M":
        return "time"
    return "number" if dtype.kind in "biufcm" else None


def _is_numeric(dtype: pa.DataType) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(dtype) for test in tests)


def as_text(array: pa.Array) -> pa.Array:
    """An array that should hold text, as text."""
    if pa.types.is_string(array.type):
        return array
    try:
        return array.cast(pa.string())
    except pa.ArrowException:
        raise Unreadable(f"holds {array.type}, not numbers, dates or UTF-8 text.") from None


def _numbers(array: pa.Array, options: ReadOptions, name: str) -> np.ndarray:
    if pa.types.is_duration(array.type):
        return array.to_numpy(zero_copy_only=False) / _DAY
    if kind_of(array.type) == "time":
        raise Unreadable("holds dates, where numbers are needed.")
    if pa.types.is_boolean(array.type):
        array = array.cast(pa.float64())
    if pa.types.is_floating(array.type) or pa.types.is_integer(array.type):
        return _without_sentinels(array.to_numpy(zero_copy_only=False), options)
    return _without_sentinels(parse_numbers(as_text(array), options, name), options)


def _limited(array: pa.Array, options: ReadOptions, name: str) -> np.ndarray:
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    if kind_of(array.type):
        return _numbers(array, options, name) + 0j
    limits, sides = parse_limits(texts := as_text(array), options)
    numbers = _numbers(pc.if_else(pa.array(sides != 0), None, texts), options, name)
    return np.where(sides != 0, limits, numbers) + 1j * sides


def _sentinels(options: ReadOptions) -> list[float]:
    texts = pd.Series(options.na_values, dtype=object)
    return [float(text) for text in texts[pd.to_numeric(texts, errors="coerce").notna()]]


def _without_sentinels(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    numbers = np.ascontiguousarray(values, np.float64)
    if not options.na_values:
        return numbers
    # Also as float32 has them, since a column keeps that rounding of -9999.9 when it is widened.
    with np.errstate(over="ignore"):
        marks = np.array(_sentinels(options), values.dtype if values.dtype.kind == "f" else float)
        rounded = marks[(marks != np.round(marks)) | (np.abs(marks) >= 1e15)].astype(np.float32)
    if values.dtype.kind == "f":
        marks = np.append(marks, rounded)
    return np.where(np.isin(values, marks), np.nan, numbers)


def _times(array: pa.Array, options: ReadOptions) -> np.ndarray:
    if kind_of(array.type) == "time":
        times = array.to_numpy(zero_copy_only=False).astype("datetime64[us]", copy=False)
        dates = [text for text in options.na_values if re.match(r"\d{4}-\d\d-\d\d", text)]
        if not dates:
            return times
        marks = parse_dates(pa.array(dates), ReadOptions())
        return np.where(np.isin(times, marks), np.datetime64("NaT", "us"), times)
    if kind_of(array.type) == "number" and array.null_count < len(array):  # noqa: SIM102
        if not options.date_format:
            raise Unreadable("holds numbers, where dates are needed.")
    return parse_dates(as_text(array), options)


def _labels(array: pa.Array, options: ReadOptions, typed: bool) -> pd.Categorical:
    if not pa.types.is_dictionary(array.type):
        array = pc.dictionary_encode(array if kind_of(array.type) else as_text(array))
    missing = {"", *options.na_values, *map(label_of, _sentinels(options))}
    if not typed and not options.keep_na_labels:
        missing.update(MISSING_LABELS)
    codes = array.indices.cast(pa.int32()).fill_null(-1).to_numpy()
    used = np.flatnonzero(np.bincount(codes + 1, minlength=1)[1:])
    values = array.dictionary.take(used).to_numpy(zero_copy_only=False)
    labels = ["" if pd.isna(value) else _spelled(value, options) for value in values]
    levels = sorted(set(labels) - missing)
    recode = np.full(len(array.dictionary) + 1, -1, np.int32)
    recode[used] = pd.Index(levels, dtype=object).get_indexer(labels)
    return pd.Categorical.from_codes(recode[codes], pd.Index(levels, dtype=str), validate=False)


def _spelled(value: Any, options: ReadOptions) -> str:
    if options.decimal == "," and isinstance(value, str) and _DECIMAL_COMMA.fullmatch(value):
        value = value.replace(",", ".")
    return label_of(value)
