"""The posterior of the linear predictor at some rows: a mixture of normals, usually of one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from scalespline._families.family import Family, bounded_probit

_NODES, _SPACING = np.linspace(-4.5, 4.5, 61, retstep=True)
_NODE_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_ROWS = 4096


def _gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Fewer nodes and weights that agree with those on polynomials, by Golub and Welsch."""
    powers = np.sqrt(_NODE_WEIGHTS)[:, None] * np.vander(_NODES, count, increasing=True)
    orthonormal = np.linalg.qr(powers).Q
    nodes, vectors = np.linalg.eigh(orthonormal.T * _NODES @ orthonormal)
    return nodes, vectors[0] ** 2


_FEW = _gauss_rule(9)


def _bisect(
    cdf: Callable[[np.ndarray], np.ndarray], probability: Any, low: np.ndarray, high: np.ndarray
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

    def quantile(self, probability: Any) -> np.ndarray:
        each = self.means + ndtri(probability) * self._sds
        if len(self.weights) == 1:
            return each[0]
        return _bisect(
            lambda at: 1 - self.above(at), probability, each.min(axis=0), each.max(axis=0)
        )

    def response_quantile(
        self, probability: np.ndarray, family: Family, size: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """Of a new response: the family's distribution, averaged over a normal linear predictor."""
        # Noise that is narrower than the nodes' spacing would make steps. It is nearly normal.
        z = ndtri(probability)
        noise = 1 / family.information(self.mean + z * self.sd, size, weight)
        sharp = noise < (_SPACING * self.sd) ** 2
        out = size * family.mean(self.mean + z * np.sqrt(self.sd**2 + noise * sharp))
        out, broad = np.round(out) if family.whole else out, np.flatnonzero(~sharp)
        # Where the noise is much the wider, a few nodes integrate it to the same accuracy.
        gentle = 1 / family.information(self.mean + _FEW[0][0] * self.sd, size, weight)
        gentle = np.minimum(
            gentle, 1 / family.information(self.mean - _FEW[0][0] * self.sd, size, weight)
        )
        few = (self.sd**2 < np.minimum(gentle, family.link_noise**2) / 2)[broad]
        for chosen, (nodes, shares) in ((broad[few], _FEW), (broad[~few], (_NODES, _NODE_WEIGHTS))):
            for start in range(0, len(chosen), _ROWS):
                rows = chosen[start : start + _ROWS]
                means = family.mean(self.mean[rows] + nodes[:, None] * self.sd[rows])
                out[rows] = _response_quantile(
                    probability[rows], family, means, shares, size[rows], weight[rows]
                )
        return out


def _response_quantile(
    probability: np.ndarray,
    family: Family,
    means: np.ndarray,
    shares: np.ndarray,
    size: np.ndarray,
    weight: np.ndarray,
) -> np.ndarray:
    """`means` has a row for each node of the linear predictor, and the nodes have `shares`."""

    def cdf(y: np.ndarray, rows: Any) -> np.ndarray:
        return shares @ family.cdf(y, means[:, rows], size[rows], weight[rows])

    middle = means[len(shares) // 2]
    if family.whole:
        return _least_count(lambda y: cdf(y, slice(None)) >= probability, np.ceil(middle * size))
    out, floor = np.zeros(len(middle)), family.mean_limits[0]
    rows = np.flatnonzero(cdf(out, slice(None)) < probability if floor == 0 else out == 0)

    def excess(at: np.ndarray, which: np.ndarray) -> np.ndarray:
        """On the scales of the link and of normal scores, it is nearly a line."""
        return bounded_probit(cdf(family.mean(at), rows[which])) - ndtri(probability[rows[which]])

    centre = np.nan_to_num(family.link(middle[rows]), posinf=40, neginf=-700)
    noise = family.information(centre, size[rows], weight[rows]) ** -0.5
    out[rows] = family.mean(_root(excess, centre, np.minimum(noise, 2 * family.link_noise)))
    return out


def _least_count(reaches: Callable[[np.ndarray], np.ndarray], high: np.ndarray) -> np.ndarray:
    while (short := ~reaches(high) & (high < 1e300)).any():
        high = np.where(short, 2 * high + 1, high)
    low = np.full(len(high), -1.0)
    while (open_ := high - low > np.maximum(1, 1e-9 * high)).any():
        middle = np.where(open_, np.floor((low + high) / 2), high)
        reached = reaches(middle)
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


def _root(
    rising: Callable[[np.ndarray, np.ndarray], np.ndarray], start: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """Of each row's function: by doubling steps until the sign changes, then the Illinois method.

    `rising` takes the points, and the rows that they belong to.
    """
    open_ = np.arange(len(start))
    old, new, at_new = start.copy(), start.copy(), rising(start, open_)
    at_old, stride = at_new.copy(), -2 * unit * np.sign(at_new)
    for _ in range(100):
        if not len(open_ := open_[np.abs(at_new[open_]) > 1e-9]):
            break
        a, b, at_a, at_b = old[open_], new[open_], at_old[open_], at_new[open_]
        bracketed = at_a * at_b < 0
        secant = at_b * (a - b) / np.where(bracketed, at_b - at_a, 1)
        trial = b + np.where(bracketed, secant, stride[open_])
        at_trial = rising(trial, open_)
        kept = bracketed & (at_trial * at_b > 0)
        old[open_], at_old[open_] = np.where(kept, a, b), np.where(kept, at_a / 2, at_b)
        new[open_], at_new[open_], stride = trial, at_trial, 2 * stride
        open_ = open_[trial != b]
    return new
