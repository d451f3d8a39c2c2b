"""What a response distribution provides, as functions of the linear predictor η.

`size` is the number of trials, and `weight` divides the row's dispersion. Both are 1 where the rows
have none. A discrete row's entry in the column of weights is a frequency, which the caller applies.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from scalespline._families import logit_normal
from scalespline._parameter import Parameter

Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]
"""l′, w = −l″ and w′, where l is each row's log-density."""

_ETA_LIMIT = 200.0


def bounded_exp(eta: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(eta, -_ETA_LIMIT, _ETA_LIMIT))


def bounded_probit(probability: np.ndarray) -> np.ndarray:
    """Finite even where a tail has underflowed, or has been rounded to 1."""
    return special.ndtri(np.clip(probability, 1e-300, 1 - 1e-16))


def spread_about_mean(y: np.ndarray, weight: Any) -> tuple[float, float]:
    """A positive response's mean, and its squared coefficient of variation at weight 1."""
    unit = float(y.mean()) or 1.0
    return unit, float(np.clip(np.mean(weight * (y / unit - 1) ** 2), 1e-8, 1e6))


def softplus(x: np.ndarray) -> np.ndarray:
    """log(1 + eˣ). numpy's logaddexp has no vector instructions, and is several times slower."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


@dataclass(frozen=True)
class Family(ABC):
    """Its fields are its parameters. The link is the logarithm unless it says otherwise."""

    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    link_name: ClassVar[str] = "log"
    mean_limits: ClassVar[tuple[float, float]] = (0, np.inf)
    discrete: ClassVar[bool] = True
    takes_trials: ClassVar[bool] = False

    takes_limits: ClassVar[bool] = False
    """Its rows may be censored, as η only shifts the response on the link's scale."""

    normal: ClassVar[bool] = False
    """The response, taken `to_normal`, is η plus normal noise."""

    additive: ClassVar[bool] = False
    """An observation over several rows is their sum, and not their mean."""

    quadratic: ClassVar[bool] = False
    """The log-likelihood is quadratic in η, so that one set of sums serves the whole fit."""

    concave: ClassVar[bool] = True
    """No row's observed weight, −l″, can be negative."""

    multimodal: ClassVar[bool] = False
    """The likelihood can have several maxima, so that a fit starts with `bounding_weights`."""

    quasi: ClassVar[bool] = False
    """It has no true likelihood. Its one parameter multiplies the variance, and is Pearson's."""

    if_overdispersed: ClassVar[str] = ""
    """The remedy, for a family whose mean fixes its variance."""

    free: ClassVar[Mapping[str, Parameter]] = {}
    """The fields that the iteration estimates."""

    @property
    def values(self) -> tuple[float, ...]:
        return tuple(getattr(self, name) for name in self.free)

    def at(self, values: Iterable[float]) -> Self:
        changes: Any = dict(zip(self.free, values, strict=True))
        return replace(self, **changes)

    @property
    def parameters(self) -> dict[str, float]:
        """As users read them."""
        return dict(zip(self.free, self.values, strict=True))

    def suited_to(self, y: np.ndarray, offset: Any, weight: Any, centred: bool) -> Self:
        """With units and starting values from a sample. `centred` allows it a `level`."""
        return self

    @property
    def level(self) -> float:
        """A constant part of η that the fit sets aside, so that its sums do not cancel."""
        return 0.0

    @property
    def link_spread(self) -> float:
        """The size of a large effect on η."""
        return 1.0

    @property
    def link_noise(self) -> float:
        """The change in η that one row could just detect, as an order of magnitude."""
        return 1.0

    @property
    def whole(self) -> bool:
        """Whether a response is a whole number."""
        return self.discrete

    @property
    def deviance_scale(self) -> float:
        """The deviance over this is twice the fall in log-likelihood from a perfect fit."""
        return 1.0

    def annealed(self, proposed: Self) -> Self:
        """How far a `multimodal` family moves towards new values while a fit seeks its maximum."""
        return proposed

    def away_from_limits(self) -> Self:
        """Where to start a search, if the likelihood may be flat at these values."""
        return self

    @property
    def scale(self) -> float:
        """What multiplies the covariance that the sums give."""
        return 1.0

    @property
    def dispersion(self) -> float | None:
        """The one parameter that `Model.dispersion` reports, if any."""
        return None

    @property
    def log_dispersion(self) -> float | None:
        """Of the parameter that a row's `weight` divides, and so is larger for noisier rows."""
        return None

    def with_variance(self, variance: float, held: bool) -> Self:
        """A `normal` family at this σ², which is `held` if the fit is not to estimate it."""
        raise NotImplementedError

    def with_limits(self) -> "Family":
        """The form of it that fits censored rows."""
        return self

    def to_normal(self, y: np.ndarray) -> np.ndarray:
        return y

    def from_normal(self, values: np.ndarray) -> np.ndarray:
        return values

    def lift(self, precision: Any) -> Any:
        """What to add to η for the `mean` of a row whose dispersion is divided by `precision`."""
        return 0.0

    def log_tail(self, y: np.ndarray, side: np.ndarray, eta: np.ndarray, weight: Any) -> np.ndarray:
        """If it `takes_limits`: log P(Y < y) where `side` is −1, and log P(Y > y) where it is 1."""
        raise NotImplementedError

    def working_residuals(self, y: np.ndarray, eta: np.ndarray, size: Any) -> np.ndarray:
        """On the link's scale."""
        return (y / size - self.mean(eta)) / np.maximum(self.mean_slope(eta), 1e-150)

    def link(self, mean: Any) -> np.ndarray:
        return np.log(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return bounded_exp(eta)

    def mean_slope(self, eta: np.ndarray) -> np.ndarray:
        return bounded_exp(eta)

    def mean_bend(self, eta: np.ndarray) -> np.ndarray:
        return bounded_exp(eta)

    def expected(self, eta: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expectations of `mean` and `mean_slope`, for a normal η."""
        mean = bounded_exp(eta + variance / 2)
        return mean, mean

    def curved_covariances(self, eta: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """Of the means of jointly normal η, beyond the first order. Leading axes are cases."""
        mean = self.expected(eta, covariances.diagonal(0, -2, -1))[0]
        curved = np.expm1(np.minimum(covariances, _ETA_LIMIT)) - covariances
        return mean[..., None] * mean[..., None, :] * curved

    def normal_with(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the normal η whose `mean` has these."""
        spread = np.log1p(variance / mean**2)
        return np.log(mean) - spread / 2, spread

    def information(self, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        """The expected −l″."""
        variance = self.variance(self.mean(eta), size, weight)
        return np.maximum(self.mean_slope(eta), 1e-150) ** 2 / np.maximum(variance, 1e-300)

    def bounding_weights(
        self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any
    ) -> np.ndarray:
        """Positive weights for a safe step, where the observed ones may be negative."""
        return self.information(eta, size, weight)

    def starting_eta(self, y: np.ndarray, size: Any, offset: Any) -> np.ndarray:
        return np.log(y + 0.1)

    def fault(self, y: np.ndarray, size: Any) -> tuple[np.ndarray, str]:
        """Which responses are impossible, and what they should be."""
        return (y < 0) | (y != np.floor(y)), "counts, whole and not negative"

    def unseparated(self, y: np.ndarray, eta: np.ndarray, size: Any) -> int:
        """How many rows would fit worse if η were multiplied without end."""
        return len(y)

    @abstractmethod
    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray: ...

    @abstractmethod
    def deviance(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray: ...

    @abstractmethod
    def derivatives(
        self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any
    ) -> Derivatives: ...

    @abstractmethod
    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        """Of the response, or for the binomial of the observed share."""

    @abstractmethod
    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray: ...

    def score_limits(
        self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The normal scores of P(Y < y) and P(Y ≤ y)."""
        below = above = self.cdf(y, mean, size, weight)
        if self.whole:
            below = self.cdf(np.maximum(y - 1, 0), mean, size, weight)
        return bounded_probit(np.where(y > 0, below, 0.0)), bounded_probit(above)

    @abstractmethod
    def draw(
        self, mean: np.ndarray, size: Any, weight: Any, generator: np.random.Generator
    ) -> np.ndarray:
        """One response for each mean."""


class IdentityLinked(Family):
    """Any number is a possible response."""

    link_name = "identity"
    mean_limits = (-np.inf, np.inf)
    discrete = False

    def link(self, mean: Any) -> np.ndarray:
        return np.asarray(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def mean_slope(self, eta: np.ndarray) -> np.ndarray:
        return np.ones_like(eta)

    def mean_bend(self, eta: np.ndarray) -> np.ndarray:
        return np.zeros_like(eta)

    def expected(self, eta: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return eta, np.ones_like(eta)

    def curved_covariances(self, eta: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        return np.zeros_like(covariances)

    def normal_with(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mean, variance

    def fault(self, y: np.ndarray, size: Any) -> tuple[np.ndarray, str]:
        return np.zeros(1, bool), "numbers"


class LogitLinked(Family):
    link_name = "logit"
    mean_limits = (0, 1)

    def link(self, mean: Any) -> np.ndarray:
        return special.logit(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def mean_slope(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta) * special.expit(-eta)

    def mean_bend(self, eta: np.ndarray) -> np.ndarray:
        return -self.mean_slope(eta) * np.tanh(eta / 2)

    def expected(self, eta: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return logit_normal.expected(eta, variance)

    def curved_covariances(self, eta: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        return logit_normal.curved_covariances(eta, covariances)

    def normal_with(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return logit_normal.normal_with(mean, variance)
