"""What a response distribution provides, as functions of the linear predictor η.

`size` is the number of trials. `weight` multiplies a continuous row's precision; a discrete row's
weight is a frequency, which the caller applies. Both are 1 where the rows have none.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from scalespline._errors import ScalesplineError
from scalespline._parameter import Parameter

Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]
"""l′, w = −l″ and w′, where l is each row's log-density."""

_ETA_LIMIT = 200.0


def bounded_exp(eta: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(eta, -_ETA_LIMIT, _ETA_LIMIT))


@dataclass(frozen=True)
class Family(ABC):
    """Its fields are its parameters. The link is the logarithm unless it says otherwise."""

    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    link_name: ClassVar[str] = "log"
    mean_limits: ClassVar[tuple[float, float]] = (0, np.inf)
    discrete: ClassVar[bool] = True
    takes_trials: ClassVar[bool] = False

    quadratic: ClassVar[bool] = False
    """The log-likelihood is quadratic in η, so that one set of sums serves the whole fit."""

    free: ClassVar[Mapping[str, Parameter]] = {}
    """The fields that the iteration estimates."""

    @property
    def values(self) -> tuple[float, ...]:
        return tuple(getattr(self, name) for name in self.free)

    def at(self, values: Iterable[float]) -> Self:
        changes: Any = dict(zip(self.free, values, strict=True))
        return replace(self, **changes)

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

    def link(self, mean: Any) -> np.ndarray:
        return np.log(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return bounded_exp(eta)

    def mean_slope(self, eta: np.ndarray) -> np.ndarray:
        return bounded_exp(eta)

    def information(self, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        """The expected −l″."""
        variance = self.variance(self.mean(eta), size, weight)
        return np.maximum(self.mean_slope(eta), 1e-150) ** 2 / np.maximum(variance, 1e-300)

    def starting_mean(self, y: np.ndarray, size: Any) -> np.ndarray:
        return y + 0.1

    def fault(self, y: np.ndarray, size: Any) -> tuple[np.ndarray, str]:
        """Which responses are impossible, and what they should be."""
        return (y < 0) | (y != np.floor(y)), "counts, whole and not negative"

    def unseparated(self, y: np.ndarray, eta: np.ndarray, size: Any) -> int:
        """How many rows would fit worse if η were multiplied without end."""
        return len(y)

    @abstractmethod
    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray: ...

    @abstractmethod
    def derivatives(
        self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any
    ) -> Derivatives: ...

    @abstractmethod
    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        """Of the response, or for the binomial of the observed share."""

    @abstractmethod
    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray: ...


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
