"""The regular steps on which a column's times lie."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scalespline._data.options import option
from scalespline._errors import ScalesplineError

MOST_STEPS = 10_000_000
_TOLERANCE, _DECIMAL_MONTH_TOLERANCE = 0.01, 0.2  # of a step
_EMPTIEST = 100  # steps in the median gap between times
_SECONDS = 86_400
_HOUR = 1 / 24 + 1e-9  # in days; summer time moves a local time by so much
_EASTERNMOST = 13  # hours by which a local midnight can come before that of UTC


def _months(days: np.ndarray) -> np.ndarray:
    whole = np.floor(days).astype(np.int64).astype("datetime64[D]")
    return whole.astype("datetime64[M]").astype(np.int64).astype(float)


def _first_days(months: np.ndarray) -> np.ndarray:
    first = np.asarray(months).astype(np.int64).astype("datetime64[M]")
    return first.astype("datetime64[D]").astype(np.int64).astype(float)


@dataclass(frozen=True)
class Clock:
    """Step i is at `origin` + i·`step`, counted in the column's "number"s, "day"s or "month"s.

    Dates come as days since 1970 in UTC. Every day of a calendar month is at that month, which
    begins `lead` days early for times from a zone east of Greenwich.
    """

    origin: float
    step: float
    unit: str
    lead: float = 0.0

    def count(self, times: np.ndarray) -> np.ndarray:
        """The steps since the origin, which are fractions for times that lie between steps."""
        values = _months(times + self.lead) if self.unit == "month" else times
        return (values - self.origin) / self.step

    def times_of(self, steps: np.ndarray) -> np.ndarray:
        values = self.origin + steps * self.step
        return _first_days(values) if self.unit == "month" else values

    @property
    def _tolerance(self) -> float:
        if self.unit == "day" and self.step >= 1:
            return max(_TOLERANCE, _HOUR / self.step)
        # Months in decimal years differ in length, and are often rounded to two places.
        monthly = self.unit == "number" and self.step == 1 / 12
        return _DECIMAL_MONTH_TOLERANCE if monthly else _TOLERANCE

    def misfits(self, times: np.ndarray) -> np.ndarray:
        count = self.count(times)
        return np.abs(count - np.round(count)) > self._tolerance

    def written(self, time: float) -> str:
        if self.unit == "number":
            return f"{time:.10g}"
        text = str(np.datetime64(round(time * _SECONDS), "s"))
        return text.removesuffix("T00:00:00").replace("T", " ")

    @property
    def step_in_words(self) -> str:
        size, unit = self.step, self.unit
        if unit == "number":
            return f"{size:.6g}"
        for smaller, count in (("hour", 24), ("minute", 60), ("second", 60)):
            if size < 1 - 1e-6:
                size, unit = size * count, smaller
        return f"{size:.6g} {unit}" + "s" * (f"{size:.6g}" != "1")


def _common_step(whole: np.ndarray) -> float:
    return float(np.gcd.reduce(np.diff(whole).astype(np.int64)))


def _lead(times: np.ndarray) -> float:
    """How early the months begin, if every time is a month's first midnight in an eastern zone."""
    hours = np.round(24 * (_first_days(_months(times + 1)) - times), 5)
    eastern = ((hours >= 0) & (hours <= _EASTERNMOST) & (hours % 0.25 == 0)).all()
    return float(hours.max() / 24 + _HOUR) if eastern and hours.any() else 0.0


def _calendar_clocks(times: np.ndarray) -> Iterator[Clock]:
    gaps, lead = np.diff(times), _lead(times)
    months = _months(local := times + lead)
    days = local - _first_days(months), _first_days(months + 1) - local
    # Monthly means are stamped at a month's start, middle or end.
    stamped = np.diff(months).all() and min(map(np.ptp, days)) <= 2 + _HOUR
    if stamped and gaps.min() > 27 and (np.round(gaps) != 28).any():
        yield Clock(float(months[0]), _common_step(months), "month", lead)
    whole = np.round(since := times - times[0])
    if np.diff(whole).all() and np.abs(since - whole).max() <= _HOUR:
        yield Clock(float(times[0]), _common_step(whole), "day")


def _candidates(times: np.ndarray, dated: bool) -> Iterator[Clock]:
    """Months or days, the greatest common step of whole numbers or seconds, the smallest gap."""
    unit, gaps = "day" if dated else "number", np.diff(times)
    if dated:
        yield from _calendar_clocks(times)
    elif 1000 < times[0] < 3000 and abs(12 * gaps.min() - 1) < 0.15:
        yield Clock(float(times[0]), 1 / 12, unit)
    scale = _SECONDS if dated else 1
    whole = np.round(since := (times - times[0]) * scale)
    if 1 <= whole[-1] < 2**53 and np.abs(since - whole).max() < (1e-3 if dated else 1e-9):
        yield Clock(float(times[0]), _common_step(whole) / scale, unit)
    real = gaps[gaps > 1e-13 * np.abs(times).max()]  # the others are rounding errors
    if len(real):
        rough = real[real < 1.5 * real.min()].mean()
        yield Clock(float(times[0]), float(real.sum() / np.round(real / rough).sum()), unit)


def _spelling_as_dates(numbers: np.ndarray) -> str | None:
    """The format of numbers such as 20240131 or 202401, which jump where a month or year ends."""
    if (numbers % 1).any() or not 1 < len(np.unique(numbers // 100)) < len(numbers):
        return None
    for spelling, months in (("%Y%m", numbers), ("%Y%m%d", numbers // 100)):
        ranges = (months // 100, 1700, 2200), (months % 100, 1, 12), (numbers % 100, 1, 31)
        if all(low <= part.min() and part.max() <= high for part, low, high in ranges):
            return spelling
    return None


def clock_for(times: np.ndarray, dated: bool, step: float | None, label: str, name: str) -> Clock:
    """For the distinct, sorted times of the variable `name`. `step` is the user's, if any."""
    plain = Clock(float(times[0]), step or 1.0, "day" if dated else "number")
    rounded = f"floor({name})" if dated or np.ptp(times) > 10 else f"floor(100 * {name})"
    function = label.partition("(")[0]
    remedy = f"Use tps({name}) for irregular times, or round them, as in {function}({rounded})."
    if len(times) < 2:
        raise ScalesplineError(f"{label} has the one time {plain.written(times[0])}; it needs two.")
    if len(times) > MOST_STEPS:
        raise ScalesplineError(f"{label} has more than {MOST_STEPS:,} distinct times. {remedy}")
    if step is not None:
        for time in times[plain.misfits(times)]:
            raise ScalesplineError(
                f"In {label}, {plain.written(time)} is no whole number of steps of "
                f"{plain.step_in_words} after the first time, {plain.written(times[0])}. {remedy}"
            )
        return plain
    if not dated and (spelling := _spelling_as_dates(times)):
        raise ScalesplineError(
            f"The times of {label}, such as {times[0]:.0f}, look like dates written as numbers, "
            f"which are not evenly spaced. Convert them with pd.to_datetime(..., format="
            f"{spelling!r}), or for a text file pass {option('date_format', spelling)}. If they "
            "are plain numbers, give step=1."
        )
    for clock in _candidates(times, dated):
        gaps = np.diff(np.round(clock.count(times)))
        if not clock.misfits(times).any() and np.median(gaps[gaps > 0]) <= _EMPTIEST:
            return clock
    first = ", ".join(map(plain.written, times[:4].tolist())) + ", ..." * (len(times) > 4)
    raise ScalesplineError(f"The times of {label} fit no regular step: {first}. {remedy}")
