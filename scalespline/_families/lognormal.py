"""Positive responses whose logarithm is normal about η, so that the mean is exp(η + σ²/2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scalespline._families.family import Family, bounded_exp
from scalespline._families.gaussian import CensoredGaussian, Gaussian, Normal


class OnLogs(Normal):
    name = "lognormal"
    aliases = ("log_normal", "lnorm")
    link_name = "log"
    mean_limits = (0, np.inf)

    def to_normal(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def from_normal(self, values: np.ndarray) -> np.ndarray:
        return bounded_exp(values)

    def lift(self, precision: Any) -> Any:
        return self.sigma**2 * (1 / precision - 1) / 2

    def link(self, mean: Any) -> np.ndarray:
        return np.log(mean) - self.sigma**2 / 2

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return bounded_exp(eta + self.sigma**2 / 2)

    mean_slope = mean_bend = mean

    def expected(self, eta: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta + variance / 2)
        return mean, mean

    def curved_covariances(self, eta: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        return Family.curved_covariances(self, eta, covariances)

    def normal_with(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre, spread = Family.normal_with(self, mean, variance)
        return centre - self.sigma**2 / 2, spread

    def fault(self, y: np.ndarray, size: Any) -> tuple[np.ndarray, str]:
        return y <= 0, "positive numbers"

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return super().log_density(y, eta, size, weight) - np.log(y)

    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return (mean * bounded_exp(self.lift(weight))) ** 2 * np.expm1(self.sigma**2 / weight)


@dataclass(frozen=True)
class Lognormal(OnLogs, Gaussian):
    """It is fitted as a Gaussian model of the logarithms, from one set of sums."""

    def with_limits(self) -> Family:
        return CensoredLognormal(unit=self.sigma, held=self.held)


@dataclass(frozen=True)
class CensoredLognormal(OnLogs, CensoredGaussian):
    pass
