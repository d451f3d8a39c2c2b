"""Counts whose variance is their mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from scalespline._families.family import Derivatives, Family, bounded_exp


@dataclass(frozen=True)
class Poisson(Family):
    name = "poisson"

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return y * eta - bounded_exp(eta) - special.gammaln(y + 1)

    def derivatives(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> Derivatives:
        mean = bounded_exp(eta)
        return y - mean, mean, mean

    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return mean

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return special.gammaincc(y + 1, mean)
