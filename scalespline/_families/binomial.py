"""Successes out of a number of trials, with the logit link."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from scalespline._families.family import Derivatives, LogitLinked, softplus


@dataclass(frozen=True)
class Binomial(LogitLinked):
    name = "binomial"
    aliases = ("bernoulli",)
    takes_trials = True
    if_overdispersed = "Add re(row), where row is a column that numbers the rows."

    def starting_eta(self, y: np.ndarray, size: Any, offset: Any) -> np.ndarray:
        return special.logit((y + 0.5) / (size + 1))

    def fault(self, y: np.ndarray, size: Any) -> tuple[np.ndarray, str]:
        wanted = (
            "0 or 1 (for counts, pass trials=)"
            if np.isscalar(size)
            else "whole counts from 0 to their trials"
        )
        return super().fault(y, size)[0] | (y > size), wanted

    def unseparated(self, y: np.ndarray, eta: np.ndarray, size: Any) -> int:
        return int(np.count_nonzero(y != size * (eta > 0)))

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        kernel = y * eta - size * softplus(eta)
        if np.isscalar(size):
            return kernel
        return kernel - special.betaln(y + 1, size - y + 1) - np.log1p(size)

    def deviance(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        half = size * softplus(eta) - y * eta
        if not np.isscalar(size):  # A perfect fit of a 0 or a 1 has the likelihood 1.
            half += special.xlogy(y, y / size) + special.xlogy(size - y, 1 - y / size)
        return 2 * half

    def derivatives(self, y: np.ndarray, eta: np.ndarray, size: Any, weight: Any) -> Derivatives:
        p = special.expit(eta)
        curvature = size * p * (1 - p)
        return y - size * p, curvature, curvature * (1 - 2 * p)

    def variance(self, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return mean * (1 - mean) / size

    def cdf(self, y: np.ndarray, mean: np.ndarray, size: Any, weight: Any) -> np.ndarray:
        return np.where(y >= size, 1.0, special.betainc(np.maximum(size - y, 1), y + 1, 1 - mean))

    def draw(
        self, mean: np.ndarray, size: Any, weight: Any, generator: np.random.Generator
    ) -> np.ndarray:
        return generator.binomial(np.asarray(size, np.int64), mean).astype(float)
