"""Positive responses with the variance μ²/shape."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from scalespline._families.family import Derivatives, Family, bounded_exp
from scalespline._parameter import Parameter


@dataclass(frozen=True)
class Gamma(Family):
    name = "gamma"
    discrete = False
    takes_limits = True
    free: ClassVar[Mapping[str, Parameter]] = {"shape": Parameter(1.0, 1e-3, 1e7, typical=5.0)}

    shape: float = 1.0

    @property
    def log_dispersion(self) -> float:
        return -math.log(self.shape)

    @property
    def dispersion(self) -> float:
        return self.shape

    @property
    def deviance_scale(self) -> float:
        return 1 / self.shape

    def starting_eta(self, y: np.ndarray, size: Any, offset: Any) -> np.ndarray:
        return np.log(y)

    def fault(self, y: np.ndarray, size: Any) -> tuple[np.ndarray, str]:
        return y <= 0, "positive numbers"

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        shape, log_ratio = self.shape * weight, np.log(y) - eta
        constant = shape * np.log(shape) - special.gammaln(shape)
        return constant + shape * (log_ratio - bounded_exp(log_ratio)) - np.log(y)

    def log_tail(self, y: np.ndarray, side: np.ndarray, eta: np.ndarray, weight: Any) -> np.ndarray:
        shape, x, below = np.broadcast_arrays(
            self.shape * weight, self.shape * weight * y * bounded_exp(-eta), side < 0
        )
        tail = np.empty(x.shape)
        tail[below] = special.gammainc(shape[below], x[below])
        tail[~below] = special.gammaincc(shape[~below], x[~below])
        return np.log(tail)

    def deviance(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        log_ratio = np.log(y) - eta
        return 2 * weight * (bounded_exp(log_ratio) - 1 - log_ratio)

    def derivatives(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> Derivatives:
        curvature = self.shape * weight * y * bounded_exp(-eta)
        return curvature - self.shape * weight, curvature, -curvature

    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return mean**2 / (self.shape * weight)

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        shape = self.shape * weight
        return special.gammainc(shape, shape * y / mean)

    def draw(
        self, mean: np.ndarray, size: Any, weight: Any, generator: np.random.Generator
    ) -> np.ndarray:
        return generator.gamma(self.shape * weight, mean / (self.shape * weight))
