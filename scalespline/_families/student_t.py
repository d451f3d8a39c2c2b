"""Student's t about η: the robust fit, in which a wild row has almost no pull."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from scalespline._families.family import Derivatives, IdentityLinked, bounded_probit
from scalespline._parameter import Parameter

_WIDEST_START, _COOLING = 3e3, 3.0


@dataclass(frozen=True)
class StudentT(IdentityLinked):
    """The scale is `relative_scale`·`unit`, so that no part of a fit depends on the units.

    `centre` and `unit` are the response's median and its robust spread. A few spikes would drag
    `df` towards 1, which wastes the good rows, so it stays at 3 or more.
    """

    name = "student_t"
    aliases = ("t", "student", "studentt", "scat")
    takes_limits = True
    concave = False
    multimodal = True
    free: ClassVar[Mapping[str, Parameter]] = {
        "df": Parameter(4.0, 3.0, 1e4, typical=6.0),
        "relative_scale": Parameter(1.0, 1e-9, 1e9, typical=0.3),
    }

    df: float = 4.0
    relative_scale: float = 1.0
    unit: float = 1.0
    centre: float = 0.0

    @property
    def level(self) -> float:
        return self.centre

    @property
    def link_spread(self) -> float:
        return self.unit

    @property
    def link_noise(self) -> float:
        return self.relative_scale * self.unit

    @property
    def log_dispersion(self) -> float:
        return 2 * math.log(self.link_noise)

    @property
    def parameters(self) -> dict[str, float]:
        return {"df": self.df, "scale": self.link_noise}

    def suited_to(self, y: np.ndarray, offset: Any, weight: Any, centred: bool) -> Self:
        centre = float(np.median(y - offset)) if centred else 0.0
        distances = np.abs(y - offset - centre)
        apart = distances[distances > 0]  # most rows may be tied
        unit = 1.5 * float(np.median(apart)) if len(apart) else abs(centre) or 1.0
        widest = float(np.clip(np.quantile(distances, 0.998) / unit / 3, 1, _WIDEST_START))
        unit *= math.sqrt(np.median(weight))
        return replace(self, centre=centre, unit=unit, relative_scale=widest)

    def annealed(self, proposed: Self) -> Self:
        """At a wide scale, a tall peak is fitted before it could be taken for outliers."""
        ratio = np.clip(proposed.relative_scale / self.relative_scale, 1 / _COOLING, _COOLING)
        return replace(self, relative_scale=self.relative_scale * float(ratio))

    def away_from_limits(self) -> Self:
        """The likelihood is flat towards the normal limit."""
        return replace(self, df=min(self.df, 30.0))

    def starting_eta(self, y: np.ndarray, size: Any, offset: Any) -> np.ndarray:
        """Not the data themselves, which would give a spike its full weight."""
        return np.full(len(y), self.centre) + offset

    def _width(self, weight: Any) -> Any:
        """ν·σ²."""
        return self.df * self.link_noise**2 / weight

    def deviance(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return (self.df + 1) * np.log1p((y - eta) ** 2 / self._width(weight))

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        constant = special.betaln(self.df / 2, 0.5) + np.log(self._width(weight)) / 2
        return -constant - self.deviance(y, eta, size, weight) / 2

    def log_tail(self, y: np.ndarray, side: np.ndarray, eta: np.ndarray, weight: Any) -> np.ndarray:
        return np.log(self.cdf(side * (eta - y), np.zeros(1), 1.0, weight))

    def derivatives(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> Derivatives:
        residual, bound = y - eta, self.bounding_weights(y, eta, size, weight)
        inner = bound * self._width(weight) / (self.df + 1)  # νσ² / (νσ² + r²)
        score = bound * residual
        return score, bound * (2 * inner - 1), 2 * score * bound * (4 * inner - 1) / (self.df + 1)

    def bounding_weights(
        self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any
    ) -> np.ndarray:
        """Those of the EM algorithm, whose quadratic lies below the log-density everywhere."""
        return (self.df + 1) / (self._width(weight) + (y - eta) ** 2)

    def information(self, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return np.ones_like(eta) * (weight * (self.df + 1) / (self.df + 3) / self.link_noise**2)

    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return np.ones_like(mean) * (self._width(weight) / (self.df - 2))

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return special.stdtr(self.df, (y - mean) * np.sqrt(weight) / self.link_noise)

    def score_limits(
        self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        lower_tail = self.cdf(-np.abs(y - mean), np.zeros(len(y)), size, weight)
        score = np.copysign(bounded_probit(lower_tail), y - mean)
        return score, score

    def draw(
        self, mean: np.ndarray, size: Any, weight: Any, generator: np.random.Generator
    ) -> np.ndarray:
        return mean + generator.standard_t(self.df, mean.shape) * self.link_noise / np.sqrt(weight)
