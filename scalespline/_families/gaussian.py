"""Normal responses. The criterion profiles out the noise variance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from scalespline._families.family import Derivatives, Family


@dataclass(frozen=True)
class Gaussian(Family):
    name = "gaussian"
    link_name = "identity"
    aliases = ("normal",)
    mean_limits = (-np.inf, np.inf)
    discrete = False
    quadratic = True

    noise_variance: float = 1.0

    @property
    def scale(self) -> float:
        return self.noise_variance

    def _precision(self, weight: Any) -> Any:
        return weight / max(self.noise_variance, 1e-200)

    def link(self, mean: Any) -> np.ndarray:
        return np.asarray(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def mean_slope(self, eta: np.ndarray) -> np.ndarray:
        return np.ones_like(eta)

    def starting_mean(self, y: np.ndarray, size: Any) -> np.ndarray:
        return y

    def fault(self, y: np.ndarray, size: Any) -> tuple[np.ndarray, str]:
        return np.zeros(1, bool), "numbers"

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        precision = self._precision(weight)
        return (np.log(precision / (2 * np.pi)) - precision * (y - eta) ** 2) / 2

    def derivatives(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> Derivatives:
        precision = self._precision(weight)
        return precision * (y - eta), np.full_like(eta, precision), np.zeros_like(eta)

    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return np.full_like(mean, 1 / self._precision(weight))

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return special.ndtr((y - mean) * np.sqrt(self._precision(weight)))
