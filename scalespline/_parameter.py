"""A parameter that a fit estimates: of a kernel, of a sparse prior, or of a family."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit


@dataclass(frozen=True)
class Parameter:
    """The search starts at `start`, and stays between `low` and `high`.

    It moves on a line that stretches the open interval `domain` without end: by the logarithm for
    a positive number, by the logit for a bounded one. `typical` centres a Bayesian prior, if
    `start` does not.
    """

    start: float
    low: float
    high: float
    domain: tuple[float, float] = (0.0, math.inf)
    typical: float | None = None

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
