"""Shares strictly between 0 and 1, with the variance μ(1−μ)/(1 + precision)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from scalespline._families.family import Derivatives, LogitLinked
from scalespline._parameter import Parameter

_ETA_LIMIT = 100.0
_SHIFT = 8


def _polygammas(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ψ′ and ψ″, by recurrence and Stirling's series: ten times as fast as through ζ."""
    first, second = np.zeros_like(x), np.zeros_like(x)
    for step in range(_SHIFT):
        inverse = 1 / (x + step)
        first += (square := inverse * inverse)
        second += 2 * square * inverse
    r = 1 / (x + _SHIFT)
    s = r * r
    first += r + s / 2 + r * s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66))))
    second += s + s * r + s * s * (1 / 2 - s * (1 / 6 - s * (1 / 6 - s * (3 / 10 - s * 5 / 6))))
    return first, -second


@dataclass(frozen=True)
class Beta(LogitLinked):
    name = "beta"
    aliases = ("betar",)
    discrete = False
    concave = False
    free: ClassVar[Mapping[str, Parameter]] = {"precision": Parameter(5.0, 1e-3, 1e9, typical=10.0)}

    precision: float = 5.0

    @property
    def log_dispersion(self) -> float:
        return -math.log(self.precision)

    @property
    def dispersion(self) -> float:
        return self.precision

    def suited_to(self, y: np.ndarray, offset: Any, weight: Any, centred: bool) -> Self:
        mean = y.mean()
        moments = mean * (1 - mean) / max(y.var(), 1e-9 * mean * (1 - mean)) - 1
        return replace(self, precision=float(np.clip(moments / np.median(weight), 1e-2, 1e8)))

    def starting_eta(self, y: np.ndarray, size: Any, offset: Any) -> np.ndarray:
        """Near the mean that makes each row most likely, which is 1/precision from the ends."""
        return special.logit((y * self.precision + 0.5) / (self.precision + 1))

    def fault(self, y: np.ndarray, size: Any) -> tuple[np.ndarray, str]:
        return (y <= 0) | (y >= 1), "shares strictly between 0 and 1"

    def _shapes(self, eta: np.ndarray, weight: Any) -> tuple[np.ndarray, np.ndarray]:
        eta, precision = np.clip(eta, -_ETA_LIMIT, _ETA_LIMIT), self.precision * weight
        return precision * special.expit(eta), precision * special.expit(-eta)

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        a, b = self._shapes(eta, weight)
        return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)

    def deviance(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        """The likeliest mean of a row is not quite the row itself, so Newton's method finds it."""
        precision = self.precision * weight
        best = special.logit((y * precision + 0.5) / (precision + 1))
        for _ in range(30):
            step = self.derivatives(y, best, size, weight)[0] / self.information(best, size, weight)
            best += np.clip(step, -1, 1)
            if np.abs(step).max(initial=0) < 1e-5:
                break
        return 2 * (
            self.log_density(y, best, size, weight) - self.log_density(y, eta, size, weight)
        )

    def derivatives(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> Derivatives:
        a, b = self._shapes(eta, weight)
        (a1, a2), (b1, b2) = _polygammas(a), _polygammas(b)
        slope, skew = a * b / (a + b), (b - a) / (a + b)  # ∂a/∂η, and 1 − 2μ
        score = slope * (special.logit(y) - special.digamma(a) + special.digamma(b))
        expected = slope**2 * (a1 + b1)
        third = slope**3 * (a2 - b2) + 3 * skew * expected - score * (3 * skew**2 - 1) / 2
        return score, expected - skew * score, third

    def information(self, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        a, b = self._shapes(eta, weight)
        return (a * b / (a + b)) ** 2 * (_polygammas(a)[0] + _polygammas(b)[0])

    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return mean * (1 - mean) / (1 + self.precision * weight)

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return special.betainc(*self._shapes(special.logit(mean), weight), np.minimum(y, 1))

    def draw(
        self, mean: np.ndarray, size: Any, weight: Any, generator: np.random.Generator
    ) -> np.ndarray:
        return generator.beta(*self._shapes(special.logit(mean), weight))
