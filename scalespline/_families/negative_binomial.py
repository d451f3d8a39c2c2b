"""Counts with the variance μ + μ²/θ."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from scalespline._families.binomial import Binomial
from scalespline._families.family import Derivatives, Family, softplus
from scalespline._families.poisson import poisson_draws
from scalespline._parameter import Parameter


@dataclass(frozen=True)
class NegativeBinomial(Family):
    name = "negative_binomial"
    additive = True
    aliases = ("negbin", "nb", "nbinom", "nbinom2", "negbinomial", "negativebinomial")
    free: ClassVar[Mapping[str, Parameter]] = {"theta": Parameter(1.0, 1e-3, 1e7, typical=5.0)}

    theta: float = 1.0

    @property
    def log_dispersion(self) -> float:
        return -math.log(self.theta)

    @property
    def dispersion(self) -> float:
        return self.theta

    def away_from_limits(self) -> Self:
        """The likelihood is flat towards the Poisson limit."""
        return replace(self, theta=min(self.theta, 30.0))

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        logit = eta - np.log(theta := self.theta * weight)
        ways = -special.betaln(y + 1, theta) - np.log(y + theta)
        return ways + y * logit - (y + theta) * softplus(logit)

    def deviance(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        theta = self.theta * weight
        return Binomial().deviance(y, eta - np.log(theta), y + theta, 1.0)

    def derivatives(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> Derivatives:
        theta = self.theta * weight
        return Binomial().derivatives(y, eta - np.log(theta), y + theta, 1.0)

    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return mean + mean**2 / (self.theta * weight)

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        theta = self.theta * weight
        return special.betainc(theta, y + 1, theta / (theta + mean))

    def draw(
        self, mean: np.ndarray, size: Any, weight: Any, generator: np.random.Generator
    ) -> np.ndarray:
        theta = self.theta * weight
        return poisson_draws(generator.gamma(theta, mean / theta), generator)
