"""Amounts with exact zeros: a Poisson number of Gamma variables, with the variance φ·μ^p."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from scalespline._families.compound_poisson import compound_cdf, log_saturated
from scalespline._families.family import Derivatives, Family, bounded_exp, spread_about_mean
from scalespline._families.poisson import poisson_draws
from scalespline._parameter import Parameter


@dataclass(frozen=True)
class Tweedie(Family):
    """φ has the units of y^(2−p), so the search moves the `relative_dispersion` of y/`unit`."""

    name = "tweedie"
    aliases = ("tw",)
    discrete = False
    free: ClassVar[Mapping[str, Parameter]] = {
        "power": Parameter(1.5, 1.01, 1.99, domain=(1, 2)),
        "relative_dispersion": Parameter(1.0, 1e-10, 1e8),
    }

    power: float = 1.5
    relative_dispersion: float = 1.0
    unit: float = 1.0

    @property
    def log_dispersion(self) -> float:
        return math.log(self.dispersion)

    @property
    def dispersion(self) -> float:
        return self.relative_dispersion * self.unit ** (2 - self.power)

    @property
    def deviance_scale(self) -> float:
        return self.dispersion

    @property
    def parameters(self) -> dict[str, float]:
        return {"power": self.power, "dispersion": self.dispersion}

    def suited_to(self, y: np.ndarray, offset: Any, weight: Any, centred: bool) -> Self:
        unit, spread = spread_about_mean(y, weight)
        return replace(self, unit=unit, relative_dispersion=spread)

    def starting_eta(self, y: np.ndarray, size: Any, offset: Any) -> np.ndarray:
        return np.log((y + self.unit) / 2)

    def fault(self, y: np.ndarray, size: Any) -> tuple[np.ndarray, str]:
        return y < 0, "numbers that are not negative"

    def _parts(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y·μ^(1−p) and μ^(2−p)."""
        return y * bounded_exp((1 - self.power) * eta), bounded_exp((2 - self.power) * eta)

    def _half_deviance(self, y: np.ndarray, eta: np.ndarray, own: np.ndarray) -> np.ndarray:
        """`own` is y^(2−p)."""
        (falling, rising), p = self._parts(y, eta), self.power
        return (falling - own) / (p - 1) + (rising - own) / (2 - p)

    def deviance(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return 2 * weight * self._half_deviance(y, eta, y ** (2 - self.power))

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        p, precision, positive = self.power, weight / self.dispersion, (y > 0).astype(float)
        log_y = np.log(y + self.unit * (1 - positive))  # a zero has no series, so any value will do
        log_own = (2 - p) * log_y
        saturated = log_saturated(log_own + np.log(precision / (2 - p)), p) - log_y
        half = self._half_deviance(y, eta, positive * np.exp(log_own))
        return positive * saturated - precision * half

    def derivatives(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> Derivatives:
        (falling, rising), p = self._parts(y, eta), self.power
        precision = weight / self.dispersion
        return (
            precision * (falling - rising),
            precision * ((p - 1) * falling + (2 - p) * rising),
            precision * ((2 - p) ** 2 * rising - (p - 1) ** 2 * falling),
        )

    def information(self, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return weight / self.dispersion * bounded_exp((2 - self.power) * eta)

    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return self.dispersion / weight * mean**self.power

    def _compound(self, mean: np.ndarray, weight: Any) -> tuple[np.ndarray, float, np.ndarray]:
        """The Poisson's rate, and each Gamma's shape and scale."""
        p, dispersion = self.power, self.dispersion / weight
        rate = mean ** (2 - p) / (dispersion * (2 - p))
        return rate, (2 - p) / (p - 1), dispersion * (p - 1) * mean ** (p - 1)

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        rate, shape, scale = self._compound(mean, weight)
        return compound_cdf(y / scale, rate, shape)

    def draw(
        self, mean: np.ndarray, size: Any, weight: Any, generator: np.random.Generator
    ) -> np.ndarray:
        rate, shape, scale = self._compound(mean, weight)
        return generator.gamma(shape * poisson_draws(rate, generator), scale)
