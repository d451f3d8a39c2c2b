"""Notice no-data codes, such as −9999 and 1e31, that would be fitted as measurements.

A suspect is spelled like a code and lies far beyond all of its column's ordinary values. Zeros,
detection limits and the largest of some counts fail one test or the other.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from scalespline._data.options import option
from scalespline._data.table import Frame
from scalespline._errors import Notice, ScalesplineError
from scalespline._survey.rows import RESPONSE, Rows

_HUGE = 1e15
_MOST_CODES = 4  # at each end of a batch
# The ends of integer types, and their neighbours that NetCDF uses.
_INTEGER_ENDS = {32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1}
_CODE = re.compile(
    r"-?(9{2,}[78]?|9{2,}\.9+|999\.25|7{4,}|8{4,})"  # nines, and their kin
    r"|-(9|9\.9+|(?P<digit>[1-8])(?P=digit){2,})|255"
)
_ROUND = re.compile(r"-[1-9]0{3,}|10{6,}")


def _spelled(value: float) -> str:
    """The shortest spelling, which for a float32 is that of its own precision."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    is_single = float(single) == value and (abs(value) >= _HUGE or not value.is_integer())
    return str(single if is_single else value).removesuffix(".0")


def _is_code(value: float) -> bool:
    if abs(value) >= _HUGE or abs(value) in _INTEGER_ENDS:
        return True
    return any(pattern.fullmatch(_spelled(value)) for pattern in (_CODE, _ROUND))


@dataclass(frozen=True)
class Tails:
    """The counts of code-like values at a column's ends, and the range of its other values."""

    low: float = math.inf
    high: float = -math.inf
    codes: Counter[float] = field(default_factory=Counter)

    def merge(self, other: "Tails") -> "Tails":
        return Tails(min(self.low, other.low), max(self.high, other.high), self.codes + other.codes)

    def suspects(self) -> list[float]:
        return sorted(code for code, count in self.codes.items() if self._stands_out(code, count))

    def _stands_out(self, code: float, count: int) -> bool:
        span, gap = self.high - self.low, max(self.low - code, code - self.high)
        if span < 0 or gap <= 0:
            return False
        if abs(code) >= _HUGE:
            return abs(code) > 1e6 * max(abs(self.low), abs(self.high))
        if _ROUND.fullmatch(_spelled(code)):  # Designed levels are round too.
            return count > 1 and gap > 100 * span > 0
        is_long = abs(code) > 255
        if count == 1:
            return is_long and gap > 10 * span > 0
        if code < 0 and is_long:  # No instrument saturates at −9999, as one may at 9999.
            return gap > span / 10 or self.low >= 0
        # A column of two values, such as 0 and 255, is an indicator.
        return span > 0 and (gap > (1 if is_long else 2) * span or code < -9 < 0 <= self.low)


def tails_of(frame: Frame, rows: Rows, kept: np.ndarray) -> dict[str, Tails]:
    """Of each numeric column as it was read, which is before logarithms and the like hide a code.

    The extents that `rows` holds serve for the columns that it shares with the frame.
    """
    shared = {RESPONSE: rows.response, **rows.variables}
    extents = {id(shared[key]): each for key, each in rows.extents.items() if each.finite}
    tails = {}
    for name, values in frame.items():
        if len(rows) and isinstance(values, np.ndarray) and values.dtype.kind in "fc":
            extent = extents.get(id(values := values.real))
            low, high = extent[:2] if extent else (np.fmin.reduce(values), np.fmax.reduce(values))
            suspect = _is_code(float(low)) or _is_code(float(high))
            tails[name] = _peeled(values[kept]) if suspect else Tails(float(low), float(high))
    return tails


def _peeled(values: np.ndarray) -> Tails:
    codes: Counter[float] = Counter()
    values = values[np.isfinite(values)]
    for extreme in (np.min, np.max):
        for _ in range(_MOST_CODES):
            if not len(values) or not _is_code(value := float(extreme(values))):
                break
            others = values[values != value]
            codes[value], values = len(values) - len(others), others
    return Tails(float(values.min(initial=np.inf)), float(values.max(initial=-np.inf)), codes)


def merged_tails(first: Mapping[str, Tails], second: Mapping[str, Tails]) -> dict[str, Tails]:
    return {k: first.get(k, Tails()).merge(second.get(k, Tails())) for k in {**first, **second}}


def no_data_warnings(tails: Mapping[str, Tails]) -> Iterator[Notice]:
    """One for each column that seems to hold no-data codes."""
    for name, each in tails.items():
        if codes := each.suspects():
            found = " and ".join(
                f"{_spelled(code)} in {each.codes[code]:,} row(s)" for code in codes
            )
            values = [
                int(c) if c.is_integer() and abs(c) < _HUGE else float(_spelled(c)) for c in codes
            ]
            yield Notice(
                "no_data_code",
                f"Column {name!r} holds {found}, far from its other values ({each.low:.4g} to "
                f"{each.high:.4g}).",
                f"If that is a code for no data, pass {option('na_values', values)}.",
            )


def tails_of_frame(frame: Frame) -> dict[str, Tails]:
    """Of a batch that could not be made into rows."""
    numbers = {k: v for k, v in frame.items() if isinstance(v, np.ndarray) and v.dtype.kind == "f"}
    return {name: _peeled(values) for name, values in numbers.items()}


@contextmanager
def naming_codes() -> Iterator[dict[str, Tails]]:
    """Codes may be the cause of an error in the block, so it names those put in the mapping."""
    tails: dict[str, Tails] = {}
    try:
        yield tails
    except ScalesplineError as error:
        error.args = (" ".join([str(error), *map(str, no_data_warnings(tails))]),)
        raise
