"""Normal responses. The criterion profiles out the noise variance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from scalespline._families.family import Derivatives, IdentityLinked


@dataclass(frozen=True)
class Gaussian(IdentityLinked):
    name = "gaussian"
    aliases = ("normal",)
    quadratic = True

    noise_variance: float = 1.0

    @property
    def scale(self) -> float:
        return self.noise_variance

    @property
    def deviance_scale(self) -> float:
        return self.noise_variance

    @property
    def parameters(self) -> dict[str, float]:
        return {"sigma": self.noise_variance**0.5}

    def _precision(self, weight: Any) -> Any:
        return weight / max(self.noise_variance, 1e-200)

    def starting_eta(self, y: np.ndarray, size: Any, offset: Any) -> np.ndarray:
        return y

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        precision = self._precision(weight)
        return (np.log(precision / (2 * np.pi)) - precision * (y - eta) ** 2) / 2

    def deviance(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return weight * (y - eta) ** 2

    def derivatives(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> Derivatives:
        precision = self._precision(weight)
        return precision * (y - eta), np.full_like(eta, precision), np.zeros_like(eta)

    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return np.full_like(mean, 1 / self._precision(weight))

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return special.ndtr((y - mean) * np.sqrt(self._precision(weight)))

    def score_limits(
        self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        score = (y - mean) * np.sqrt(self._precision(weight))
        return score, score

    def draw(
        self, mean: np.ndarray, size: Any, weight: Any, generator: np.random.Generator
    ) -> np.ndarray:
        return generator.normal(mean, self._precision(weight) ** -0.5)
