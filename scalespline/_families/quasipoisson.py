"""Counts or amounts of which only the variance, φ·μ, is assumed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from scalespline._families.family import Derivatives, Family, bounded_exp, spread_about_mean
from scalespline._families.poisson import Poisson, poisson_draws
from scalespline._families.tweedie import Tweedie
from scalespline._parameter import Parameter


@dataclass(frozen=True)
class QuasiPoisson(Family):
    """φ is `relative_dispersion`·`unit`. The likelihood is the extended quasi-likelihood.

    Intervals and quantile residuals need a distribution, and take one with this mean and variance.
    For `counts` it is a negative binomial, or a binomial where φ < 1; for amounts, a Tweedie.
    """

    name = "quasipoisson"
    additive = True
    aliases = ("quasi_poisson",)
    discrete = False
    quasi = True
    free: ClassVar[Mapping[str, Parameter]] = {"relative_dispersion": Parameter(1.0, 1e-12, 1e9)}

    relative_dispersion: float = 1.0
    unit: float = 1.0
    counts: bool = True

    @property
    def whole(self) -> bool:
        return self.counts

    @property
    def log_dispersion(self) -> float:
        return math.log(self.dispersion)

    @property
    def dispersion(self) -> float:
        return self.relative_dispersion * self.unit

    @property
    def deviance_scale(self) -> float:
        return self.dispersion

    @property
    def parameters(self) -> dict[str, float]:
        return {"dispersion": self.dispersion}

    def suited_to(self, y: np.ndarray, offset: Any, weight: Any, centred: bool) -> Self:
        unit, spread = spread_about_mean(y, weight)
        return replace(self, unit=unit, relative_dispersion=spread, counts=not (y % 1).any())

    def starting_eta(self, y: np.ndarray, size: Any, offset: Any) -> np.ndarray:
        return np.log(y + self.unit / 10)

    def fault(self, y: np.ndarray, size: Any) -> tuple[np.ndarray, str]:
        return y < 0, "numbers that are not negative"

    def deviance(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return weight * Poisson().deviance(y, eta, size, 1.0)

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        scaled = self.deviance(y, eta, size, weight) / self.dispersion
        return -(scaled + np.log(self.dispersion / weight)) / 2

    def derivatives(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> Derivatives:
        precision, mean = weight / self.dispersion, bounded_exp(eta)
        return precision * (y - mean), precision * mean, precision * mean

    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return self.dispersion / weight * mean

    def _of_counts(self, mean: np.ndarray, weight: Any) -> tuple[np.ndarray, ...]:
        """Where φ ≥ 1; and the size and chance of that negative binomial, or else the binomial."""
        ratio = np.broadcast_to(self.dispersion / weight, mean.shape)
        over, excess = ratio >= 1, np.maximum(np.abs(ratio - 1), 1e-7)
        trials = np.maximum(np.round(mean / excess), np.floor(mean) + 1)
        chance = np.where(over, 1 / (1 + excess), mean / trials)
        return over, np.where(over, mean / excess, trials), chance

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        if not self.counts:
            return Tweedie().cdf(y, mean, size, weight * np.sqrt(mean) / self.dispersion)
        over, trials, chance = self._of_counts(mean, weight)
        first = np.where(over, trials, np.maximum(trials - y, 1))
        below = special.betainc(first, y + 1, np.where(over, chance, 1 - chance))
        return np.where(over | (y < trials), below, 1.0)

    def draw(
        self, mean: np.ndarray, size: Any, weight: Any, generator: np.random.Generator
    ) -> np.ndarray:
        if not self.counts:
            return Tweedie().draw(mean, size, weight * np.sqrt(mean) / self.dispersion, generator)
        over, trials, chance = self._of_counts(mean, weight)
        spread = poisson_draws(generator.gamma(trials, (1 - chance) / chance), generator)
        narrow = generator.binomial(np.minimum(trials, 1e18).astype(np.int64), chance)
        return np.where(over, spread, narrow)
