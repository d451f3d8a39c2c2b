"""Counts whose variance is their mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from scalespline._families.family import Derivatives, Family, bounded_exp


def poisson_draws(mean: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Beyond the means that numpy takes, the noise is lost in rounding."""
    return np.where(mean < 1e18, generator.poisson(np.minimum(mean, 1e18)), mean)


@dataclass(frozen=True)
class Poisson(Family):
    name = "poisson"
    additive = True
    if_overdispersed = 'Use family="negative_binomial" or "quasipoisson".'

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return y * eta - bounded_exp(eta) - special.gammaln(y + 1)

    def deviance(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return 2 * (special.xlogy(y, y) - y * eta - y + bounded_exp(eta))

    def derivatives(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> Derivatives:
        mean = bounded_exp(eta)
        return y - mean, mean, mean

    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return mean

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return special.gammaincc(y + 1, mean)

    def draw(
        self, mean: np.ndarray, size: Any, weight: Any, generator: np.random.Generator
    ) -> np.ndarray:
        return poisson_draws(mean, generator)
