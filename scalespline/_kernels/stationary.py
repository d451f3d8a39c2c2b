"""Correlation functions of stationary fields: Huang (2018), (2.6) and (3.5)."""

import functools
import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import kv

from scalespline._kernels.kernel import Kernel

_LOG_LOW, _LOG_HIGH, _KNOTS = -16.0, 5.5, 12_001


@functools.lru_cache(maxsize=8)
def _bessel_table(order: float) -> np.ndarray:
    log_u = np.linspace(_LOG_LOW, _LOG_HIGH, _KNOTS)
    u = np.exp(log_u)
    return CubicSpline(np.arange(_KNOTS), u**order * kv(order, u)).c


def _bessel(order: float, u: np.ndarray) -> np.ndarray:
    """u^order·K_order(u) for u > 0, from a table in log u: within 1e-11 of `kv`, and faster."""
    position = np.log(np.clip(u, math.exp(_LOG_LOW), math.exp(_LOG_HIGH)))
    position = (position - _LOG_LOW) * ((_KNOTS - 1) / (_LOG_HIGH - _LOG_LOW))
    index = np.minimum(position.astype(np.intp), _KNOTS - 2)
    position -= index
    table = _bessel_table(order)
    values = table[0].take(index)
    for coefficients in table[1:]:
        values *= position
        values += coefficients.take(index)
    if order < 1:  # only then does the function still move below the table
        tiny = (u < math.exp(_LOG_LOW)) & (u > 0)
        values[tiny] = u[tiny] ** order * kv(order, u[tiny])
    return values


def matern(u: np.ndarray, nu: float) -> np.ndarray:
    """ρ(u) = u^ν·K_ν(u) / (2^(ν−1)·Γ(ν))."""
    if nu == 0.5:
        return np.exp(-u)
    if nu == 1.5:
        return (1 + u) * np.exp(-u)
    if nu == 2.5:
        return (1 + u + u * u / 3) * np.exp(-u)
    return np.where(u == 0, 1.0, _bessel(nu, u) / (2 ** (nu - 1) * math.gamma(nu)))


@dataclass(frozen=True, kw_only=True)
class Stationary(Kernel):
    """With `radius`, points lie on a sphere of that size and distance is along great circles."""

    range: float
    radius: float | None = None

    stationary = True

    @abstractmethod
    def correlation(self, distance: np.ndarray) -> np.ndarray: ...

    def cross(self, points: np.ndarray, knots: np.ndarray) -> np.ndarray:
        distance = cdist(points, knots)
        if self.radius is not None:
            distance = 2 * self.radius * np.arcsin(np.minimum(distance / (2 * self.radius), 1))
        return self.correlation(distance)

    def between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return Stationary.cross(self, a, b)

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points))


@dataclass(frozen=True, kw_only=True)
class Matern(Stationary):
    nu: float

    def differentiable(self, d: int) -> bool:
        return self.nu > 1

    def correlation(self, distance: np.ndarray) -> np.ndarray:
        return matern(distance / self.range, self.nu)


@dataclass(frozen=True, kw_only=True)
class PoweredExponential(Stationary):
    power: float

    def differentiable(self, d: int) -> bool:
        return self.power == 2

    def correlation(self, distance: np.ndarray) -> np.ndarray:
        return np.exp(-((distance / self.range) ** self.power))


@dataclass(frozen=True, kw_only=True)
class Convolution(Matern):
    """A planar Matérn field as white noise on a grid, smoothed by K, where K ∗ K = ρ.

    The root of the Matérn's spectrum 4πνφ²/(1 + φ²ω²)^(ν+1) is a Matérn spectrum of order
    μ = (ν − 1)/2, so K(r) = √(4πν)·(r/φ)^μ·K_μ(r/φ) / (2^(μ+1)·π·Γ(μ+1)·φ).
    """

    cell_area: float

    explicit = True

    def cross(self, points: np.ndarray, knots: np.ndarray) -> np.ndarray:
        mu = (self.nu - 1) / 2
        # K has a pole at 0 for ν ≤ 1. A knot stands for its whole cell, so soften r within it.
        u = np.sqrt(cdist(points, knots, "sqeuclidean") + self.cell_area / 36) / self.range
        constant = math.sqrt(4 * math.pi * self.nu * self.cell_area) / self.range
        return _bessel(mu, u) * (constant / (2 ** (mu + 1) * math.pi * math.gamma(mu + 1)))
