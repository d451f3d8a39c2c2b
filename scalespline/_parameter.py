"""A parameter that a fit estimates: of a kernel, of a sparse prior, or of a family."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.special import expit, logit

Key = TypeVar("Key")


@dataclass(frozen=True)
class Parameter:
    """The search starts at `start`, and stays between `low` and `high`.

    It moves on a line that stretches the open interval `domain` without end: by the logarithm for
    a positive number, by the logit for a bounded one. `typical` centres a Bayesian prior, if
    `start` does not. One with a `spread` is held loosely near its start, as by a normal prior of
    that standard deviation on its line, so that data which say little do not drive it to a limit.
    """

    start: float
    low: float
    high: float
    domain: tuple[float, float] = (0.0, math.inf)
    typical: float | None = None
    spread: float = math.inf

    def to_line(self, value: float) -> float:
        floor, ceiling = self.domain
        if math.isinf(floor):
            return value
        if math.isinf(ceiling):
            return float(np.log(value - floor))
        return float(logit((value - floor) / (ceiling - floor)))

    def from_line(self, x: float) -> float:
        floor, ceiling = self.domain
        if math.isinf(floor):
            return float(x)
        if math.isinf(ceiling):
            return floor + float(np.exp(x))
        return floor + (ceiling - floor) * float(expit(x))

    @property
    def bounds(self) -> tuple[float, float]:
        """The limits of the search, on the line."""
        return self.to_line(self.low), self.to_line(self.high)


def to_line(parameters: Iterable[Parameter], values: Iterable[float]) -> np.ndarray:
    return np.array([each.to_line(value) for each, value in zip(parameters, values, strict=True)])


def from_line(parameters: Iterable[Parameter], x: Iterable[float]) -> tuple[float, ...]:
    return tuple(each.from_line(value) for each, value in zip(parameters, x, strict=True))


def bounds_of(parameters: Iterable[Parameter]) -> np.ndarray:
    """Two rows: the lower limits on their lines, and the upper."""
    return np.reshape([each.bounds for each in parameters], (-1, 2)).T


def point_of(free: Mapping[Key, Parameter], values: Mapping[Key, float]) -> np.ndarray:
    """`to_line`, for parameters that have names."""
    return to_line(free.values(), (values[key] for key in free))


def values_at(free: Mapping[Key, Parameter], x: Iterable[float]) -> dict[Key, float]:
    return dict(zip(free, from_line(free.values(), x), strict=True))


def restraint(
    parameters: Sequence[Parameter], x: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """What their spreads add to −2·log-likelihood at x, with its gradient and its curvatures."""
    curvature = np.array([2 / each.spread**2 for each in parameters])
    offset = x - to_line(parameters, (each.start for each in parameters))
    return float(curvature @ offset**2 / 2), curvature * offset, curvature
