"""The posterior of the linear predictor at some rows: a mixture of normals, usually of one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from scalespline._families.family import Family

_NODES, _SPACING = np.linspace(-4.5, 4.5, 61, retstep=True)
_NODE_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_ROWS = 4096


def _bisect(
    cdf: Callable[[np.ndarray], np.ndarray], probability: float, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    for _ in range(40):
        middle = (low + high) / 2
        reached = cdf(middle) >= probability
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


@dataclass(frozen=True)
class Mixture:
    """`means` and `variances` have one row for each member."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @cached_property
    def mean(self) -> np.ndarray:
        return self.means[0] if len(self.weights) == 1 else self.weights @ self.means

    @cached_property
    def sd(self) -> np.ndarray:
        if len(self.weights) == 1:
            return np.sqrt(self.variances[0])
        return np.sqrt(self.weights @ (self.variances + (self.means - self.mean) ** 2))

    @cached_property
    def _sds(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.variances, 1e-300))

    def above(self, value: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.minimum(self.weights @ ndtr((self.means - value) / self._sds), 1)

    def quantile(self, probability: float) -> np.ndarray:
        each = self.means + ndtri(probability) * self._sds
        if len(self.weights) == 1:
            return each[0]
        return _bisect(
            lambda at: 1 - self.above(at), probability, each.min(axis=0), each.max(axis=0)
        )

    def response_quantile(
        self, probability: float, family: Family, size: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """Of a new response: the family's distribution, averaged over a normal linear predictor."""
        # Noise that is narrower than the nodes' spacing would make steps. It is nearly normal.
        z = ndtri(probability)
        noise = 1 / family.information(self.mean + z * self.sd, size, weight)
        sharp = noise < (_SPACING * self.sd) ** 2
        out = size * family.mean(self.mean + z * np.sqrt(self.sd**2 + noise * sharp))
        out, broad = np.round(out) if family.discrete else out, np.flatnonzero(~sharp)
        for start in range(0, len(broad), _ROWS):
            rows = broad[start : start + _ROWS]
            means = family.mean(self.mean[rows] + _NODES[:, None] * self.sd[rows])
            out[rows] = _response_quantile(probability, family, means, size[rows], weight[rows])
        return out


def _response_quantile(
    probability: float, family: Family, means: np.ndarray, size: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    def cdf(y: np.ndarray) -> np.ndarray:
        return _NODE_WEIGHTS @ family.cdf(y, means, size, weight)

    high = means[len(_NODES) // 2] * size
    high = np.ceil(high) if family.discrete else high
    while (short := (cdf(high) < probability) & (high < 1e300)).any():
        high = np.where(short, 2 * high + family.discrete, high)
    if not family.discrete:
        return _bisect(cdf, probability, np.zeros(len(high)), high)
    low = np.full(len(high), -1.0)
    while (open_ := high - low > np.maximum(1, 1e-9 * high)).any():
        middle = np.where(open_, np.floor((low + high) / 2), high)
        reached = cdf(middle) >= probability
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high
