"""Splines in W₂^m from scaled Bernoulli polynomials k_ν = B_ν/ν!: Wahba (1990), (15) and (16)."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import bernoulli

from scalespline._kernels.kernel import Kernel


@functools.cache
def _coefficients(degree: int) -> np.ndarray:
    numbers = bernoulli(degree)
    return np.array(
        [numbers[j] / (math.factorial(j) * math.factorial(degree - j)) for j in range(degree + 1)]
    )


def _k(degree: int, t: np.ndarray) -> np.ndarray:
    return np.polyval(_coefficients(degree), t)


@dataclass(frozen=True)
class Cubic(Kernel):
    """R(s, t) = k_m(s)·k_m(t) + (−1)^(m−1)·k_2m(|s − t|) on [low, high].

    Beyond the domain a function continues as its Taylor polynomial of degree m − 1, which costs
    no penalty, and the prior gains the variance of an integrated Brownian motion.
    """

    m: int
    low: float
    high: float

    def _split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = (points[:, 0] - self.low) / (self.high - self.low)
        inside = np.clip(t, 0, 1)
        return inside, t - inside

    def _derivative(self, s: np.ndarray, t: np.ndarray, i: int, j: int) -> np.ndarray:
        """∂ₛ^i ∂ₜ^j R, in the data's units of J."""
        m = self.m
        sign = np.where(s >= t, 1, -1) ** (i + j) if i + j else 1
        wiggle = (-1) ** (m - 1 + j) * sign * _k(2 * m - i - j, np.abs(s - t))
        return (_k(m - i, s) * _k(m - j, t) + wiggle) * (self.high - self.low) ** (2 * m - 1)

    def cross(self, points: np.ndarray, knots: np.ndarray) -> np.ndarray:
        (s, beyond), (t, _) = self._split(points), self._split(knots)
        values = self._derivative(s[:, None], t, 0, 0)
        out = beyond != 0
        for i in range(1, self.m):
            step = beyond[out, None] ** i / math.factorial(i)
            values[out] += step * self._derivative(s[out, None], t, i, 0)
        return values

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        s, beyond = self._split(points)
        m = self.m
        distance = np.abs(beyond) * (self.high - self.low)
        variance = distance ** (2 * m - 1) / ((2 * m - 1) * math.factorial(m - 1) ** 2)
        for i, j in np.ndindex(m, m):
            step = beyond ** (i + j) / (math.factorial(i) * math.factorial(j))
            variance += step * self._derivative(s, s, i, j)
        return variance

    def between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        (s, beyond), (t, others), m = self._split(a), self._split(b), self.m
        if not others.any():
            return self.cross(a, b)
        s, beyond = s[:, None], beyond[:, None]
        values = np.zeros((len(a), len(b)))
        for i, j in np.ndindex(m, m):
            step = beyond**i * others**j / (math.factorial(i) * math.factorial(j))
            values += step * self._derivative(s, t, i, j)
        # Beyond one end, two points share the Brownian motion as far as the nearer of them.
        far = [np.abs(each) * (self.high - self.low) for each in (beyond, others)]
        shared = np.minimum(*far) * (beyond * others > 0)
        for node, weight in zip(*np.polynomial.legendre.leggauss(m), strict=True):
            u = shared * (node + 1) / 2
            product = ((far[0] - u) * (far[1] - u)) ** (m - 1) / math.factorial(m - 1) ** 2
            values += weight * shared / 2 * product
        return values

    def differentiable(self, d: int) -> bool:
        return self.m > 1

    def null(self, points: np.ndarray) -> np.ndarray:
        t = (points[:, 0] - self.low) / (self.high - self.low)
        return np.column_stack([_k(degree, t) for degree in range(self.m)])


@dataclass(frozen=True)
class Cyclic(Kernel):
    """R(s, t) = (−1)^(m−1)·k_2m([s − t]), for points given on a circle one period round."""

    m: int
    period: float

    conditional = True
    on_mesh = True

    def differentiable(self, d: int) -> bool:
        return self.m > 1

    def _at(self, fraction: np.ndarray) -> np.ndarray:
        return (-1) ** (self.m - 1) * self.period ** (2 * self.m - 1) * _k(2 * self.m, fraction)

    def cross(self, points: np.ndarray, knots: np.ndarray) -> np.ndarray:
        s, t = (np.arctan2(each[:, 1], each[:, 0]) / (2 * np.pi) for each in (points, knots))
        return self._at(np.abs(s[:, None] - t))

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        return self._at(np.zeros(len(points)))
