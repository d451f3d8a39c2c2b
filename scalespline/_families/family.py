"""Response distributions, as functions of the linear predictor η.

`size` is the number of trials, and `dispersion` is the negative binomial's θ or the Gamma's shape.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from scalespline._errors import ScalesplineError, check_choice

_ETA_LIMIT = 200.0


def _exp(eta: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(eta, -_ETA_LIMIT, _ETA_LIMIT))


class Family(ABC):
    """The link is the logarithm unless a family says otherwise."""

    name: ClassVar[str]
    link_name: ClassVar[str] = "log"
    dispersion_name: ClassVar[str | None] = None
    discrete: ClassVar[bool] = True
    """Weights multiply a discrete row's log-likelihood, and a continuous row's dispersion."""

    def link(self, mean: Any) -> np.ndarray:
        return np.log(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return _exp(eta)

    def mean_slope(self, eta: np.ndarray) -> np.ndarray:
        return _exp(eta)

    def information(self, eta: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        """The expected −l″."""
        variance = self.variance(self.mean(eta), size, dispersion)
        return np.maximum(self.mean_slope(eta), 1e-150) ** 2 / np.maximum(variance, 1e-300)

    def starting_mean(self, y: np.ndarray, size: Any) -> np.ndarray:
        return y + 0.1

    def fault(self, y: np.ndarray, size: Any) -> tuple[np.ndarray, str]:
        """Which responses are impossible, and what they should be."""
        return (y < 0) | (y != np.floor(y)), "counts, whole and not negative"

    @abstractmethod
    def log_density(
        self, y: np.ndarray, eta: np.ndarray, size: Any, dispersion: Any
    ) -> np.ndarray: ...

    @abstractmethod
    def derivatives(
        self, y: np.ndarray, eta: np.ndarray, size: Any, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """l′, w = −l″ and w′."""

    @abstractmethod
    def variance(self, mean: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        """Of the response, or for the binomial of the observed share."""

    @abstractmethod
    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, dispersion: Any) -> np.ndarray: ...


class Gaussian(Family):
    """`dispersion` is the precision."""

    name = "gaussian"
    link_name = "identity"
    discrete = False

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

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        return (np.log(dispersion / (2 * np.pi)) - dispersion * (y - eta) ** 2) / 2

    def derivatives(
        self, y: np.ndarray, eta: np.ndarray, size: Any, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return dispersion * (y - eta), np.full_like(eta, dispersion), np.zeros_like(eta)

    def variance(self, mean: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        return np.full_like(mean, 1 / dispersion)

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        return special.ndtr((y - mean) * np.sqrt(dispersion))


class Binomial(Family):
    name = "binomial"
    link_name = "logit"

    def link(self, mean: Any) -> np.ndarray:
        return special.logit(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def mean_slope(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta) * special.expit(-eta)

    def starting_mean(self, y: np.ndarray, size: Any) -> np.ndarray:
        return (y + 0.5) / (size + 1)

    def fault(self, y: np.ndarray, size: Any) -> tuple[np.ndarray, str]:
        wanted = (
            "0 or 1 (for counts, pass trials=)"
            if np.isscalar(size)
            else "whole counts from 0 to their trials"
        )
        return super().fault(y, size)[0] | (y > size), wanted

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        kernel = y * eta - size * np.logaddexp(0, eta)
        if np.isscalar(size):
            return kernel
        return kernel - special.betaln(y + 1, size - y + 1) - np.log1p(size)

    def derivatives(
        self, y: np.ndarray, eta: np.ndarray, size: Any, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        p = special.expit(eta)
        weight = size * p * (1 - p)
        return y - size * p, weight, weight * (1 - 2 * p)

    def variance(self, mean: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        return mean * (1 - mean) / size

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        return np.where(y >= size, 1.0, special.betainc(np.maximum(size - y, 1), y + 1, 1 - mean))


class Poisson(Family):
    name = "poisson"

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        return y * eta - _exp(eta) - special.gammaln(y + 1)

    def derivatives(
        self, y: np.ndarray, eta: np.ndarray, size: Any, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean = _exp(eta)
        return y - mean, mean, mean

    def variance(self, mean: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        return mean

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        return special.gammaincc(y + 1, mean)


class NegativeBinomial(Family):
    name = "negative_binomial"
    dispersion_name = "theta"

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        logit = eta - np.log(dispersion)
        ways = -special.betaln(y + 1, dispersion) - np.log(y + dispersion)
        return ways + y * logit - (y + dispersion) * np.logaddexp(0, logit)

    def derivatives(
        self, y: np.ndarray, eta: np.ndarray, size: Any, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return Binomial().derivatives(y, eta - np.log(dispersion), y + dispersion, 1.0)

    def variance(self, mean: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        return mean + mean**2 / dispersion

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        return special.betainc(dispersion, y + 1, dispersion / (dispersion + mean))


class Gamma(Family):
    name = "gamma"
    dispersion_name = "shape"
    discrete = False

    def starting_mean(self, y: np.ndarray, size: Any) -> np.ndarray:
        return y

    def fault(self, y: np.ndarray, size: Any) -> tuple[np.ndarray, str]:
        return y <= 0, "positive numbers"

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        log_ratio = np.log(y) - eta
        constant = dispersion * np.log(dispersion) - special.gammaln(dispersion)
        return constant + dispersion * (log_ratio - _exp(log_ratio)) - np.log(y)

    def derivatives(
        self, y: np.ndarray, eta: np.ndarray, size: Any, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weight = dispersion * y * _exp(-eta)
        return weight - dispersion, weight, -weight

    def variance(self, mean: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        return mean**2 / dispersion

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, dispersion: Any) -> np.ndarray:
        return special.gammainc(dispersion, dispersion * y / mean)


FAMILIES: dict[str, Family] = {
    each.name: each for each in (Gaussian(), Binomial(), Poisson(), NegativeBinomial(), Gamma())
}
_ALIASES = {"normal": "gaussian", "bernoulli": "binomial"} | dict.fromkeys(
    ("negbin", "nb", "nbinom", "negbinomial", "negativebinomial"), "negative_binomial"
)


def family_named(name: str) -> Family:
    key = str(name).lower().replace("-", "_").replace(" ", "_")
    key = _ALIASES.get(key, key)
    check_choice("family", key, FAMILIES)
    return FAMILIES[key]


def check_response(
    family: Family, y: np.ndarray, trials: np.ndarray | None, column: str, trials_column: str | None
) -> None:
    if trials is not None and (odd := trials[(trials < 0) | (trials != np.floor(trials))]).size:
        raise ScalesplineError(
            f"The trials in column {trials_column!r} must be whole and not negative; "
            f"found {odd[0]:g}."
        )
    faults, wanted = family.fault(y, 1.0 if trials is None else trials)
    if faults.any():
        row = faults.argmax()
        of = "" if trials is None else f" where {trials_column!r} is {trials[row]:g}"
        raise ScalesplineError(
            f"For the {family.name} family, {column!r} must hold {wanted}; found {y[row]:g}{of}."
        )
