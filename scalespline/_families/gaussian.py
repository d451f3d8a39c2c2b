"""Normal responses. The criterion profiles out the noise variance, unless rows are censored."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from scalespline._families.family import Derivatives, Family, IdentityLinked
from scalespline._parameter import Parameter


class Normal(IdentityLinked):
    """Normal noise about η. Its variance is `held` where the user has given it."""

    name = "gaussian"
    aliases: ClassVar[tuple[str, ...]] = ("normal",)
    normal = True
    takes_limits = True
    held: bool

    @property
    @abstractmethod
    def sigma(self) -> float: ...

    @abstractmethod
    def with_variance(self, variance: float, held: bool) -> Self: ...

    @property
    def deviance_scale(self) -> float:
        return self.sigma**2

    @property
    def log_dispersion(self) -> float:
        return math.log(max(self.sigma**2, 1e-300))

    @property
    def parameters(self) -> dict[str, float]:
        return {} if self.held else {"sigma": self.sigma}

    def _precision(self, weight: Any) -> Any:
        return weight / max(self.sigma**2, 1e-200)

    def starting_eta(self, y: np.ndarray, size: Any, offset: Any) -> np.ndarray:
        return self.to_normal(y)

    def working_residuals(self, y: np.ndarray, eta: np.ndarray, size: Any) -> np.ndarray:
        return self.to_normal(y) - eta

    def _scores(self, y: np.ndarray, eta: np.ndarray, weight: Any) -> np.ndarray:
        return (self.to_normal(y) - eta) * np.sqrt(self._precision(weight))

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        precision = self._precision(weight)
        return (np.log(precision / (2 * np.pi)) - precision * (self.to_normal(y) - eta) ** 2) / 2

    def log_tail(self, y: np.ndarray, side: np.ndarray, eta: np.ndarray, weight: Any) -> np.ndarray:
        return special.log_ndtr(-side * self._scores(y, eta, weight))

    def deviance(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return weight * (self.to_normal(y) - eta) ** 2

    def derivatives(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> Derivatives:
        precision = self.information(eta, size, weight)
        return precision * (self.to_normal(y) - eta), precision, np.zeros_like(eta)

    def information(self, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return np.full_like(eta, self._precision(weight))

    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return np.full_like(mean, 1 / self._precision(weight))

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return special.ndtr(self._scores(y, self.link(mean), weight))

    def score_limits(
        self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        score = self._scores(y, self.link(mean), weight)
        return score, score

    def draw(
        self, mean: np.ndarray, size: Any, weight: Any, generator: np.random.Generator
    ) -> np.ndarray:
        return self.from_normal(generator.normal(self.link(mean), self._precision(weight) ** -0.5))


@dataclass(frozen=True)
class Gaussian(Normal):
    quadratic = True

    noise_variance: float = 1.0
    held: bool = False

    @property
    def sigma(self) -> float:
        return math.sqrt(self.noise_variance)

    @property
    def scale(self) -> float:
        return self.noise_variance

    def with_variance(self, variance: float, held: bool) -> Self:
        return replace(self, noise_variance=variance, held=held)

    def with_limits(self) -> Family:
        return CensoredGaussian(unit=self.sigma, held=self.held)


@dataclass(frozen=True)
class CensoredGaussian(Normal):
    """Censored rows make the fit iterate, and σ = `relative_sigma`·`unit` one of its parameters."""

    relative_sigma: float = 1.0
    unit: float = 1.0
    centre: float = 0.0
    typical_weight: float = 1.0
    held: bool = False

    @property
    def free(self) -> Mapping[str, Parameter]:  # type: ignore[override]
        return {} if self.held else {"relative_sigma": Parameter(1.0, 1e-9, 1e6, typical=0.3)}

    @property
    def sigma(self) -> float:
        return self.relative_sigma * self.unit

    @property
    def level(self) -> float:
        return self.centre

    @property
    def link_spread(self) -> float:
        return self.unit / math.sqrt(self.typical_weight)

    @property
    def link_noise(self) -> float:
        return self.sigma / math.sqrt(self.typical_weight)

    def with_variance(self, variance: float, held: bool) -> Self:
        return replace(self, relative_sigma=math.sqrt(variance) / self.unit, held=held)

    def suited_to(self, y: np.ndarray, offset: Any, weight: Any, centred: bool) -> Self:
        values = self.to_normal(y) - offset
        centre = float(values.mean()) if centred else 0.0
        unit = math.sqrt(np.mean(weight * (values - centre) ** 2)) or abs(centre) or 1.0
        relative = self.sigma / unit if self.held else 1.0
        typical = float(np.median(weight))
        return replace(
            self, centre=centre, unit=unit, relative_sigma=relative, typical_weight=typical
        )
