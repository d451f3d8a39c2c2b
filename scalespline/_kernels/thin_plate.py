"""Thin plate splines: Theorem 2.1 and Appendix B of Gu and Wahba (1990)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from scalespline._compiled import compiled
from scalespline._kernels.kernel import Kernel, monomials

_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
_ATANH_SERIES = tuple(2 / odd for odd in range(19, 0, -2))


@compiled
def _log(x: float) -> float:
    """To rounding, for normal x > 0, and finite at 0. Unlike the C library's, it vectorises.

    With x = f·2^e and √½ ≤ f < √2, log f = 2·atanh((f − 1)/(f + 1)).
    """
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    fraction = np.int64(bits - (exponent << 52)).view(np.float64)
    s, series = (fraction - 1) / (fraction + 1), 0.0
    square = s * s
    for coefficient in _ATANH_SERIES:
        series = series * square + coefficient
    return float(np.int32(exponent)) * math.log(2) + s * series


@compiled
def _power_times_log(
    points: np.ndarray, knots: np.ndarray, power: int, constant: float, out: np.ndarray
) -> None:
    """constant·q^power·log q, for q the squared distances to the (d, k) knots."""
    squared = np.empty(knots.shape[1])
    for i in range(len(points)):
        squared[:] = 0
        for axis in range(len(knots)):
            values, here = knots[axis], points[i, axis]
            for j in range(len(squared)):
                squared[j] += (values[j] - here) ** 2
        row = out[i]
        for j in range(len(squared)):
            row[j] = constant * squared[j] * _log(squared[j])
        for _ in range(power - 1):
            for j in range(len(squared)):
                row[j] *= squared[j]


@compiled
def _cubed_gaps(points: np.ndarray, knots: np.ndarray, constant: float, out: np.ndarray) -> None:
    """constant·|point − knot|³, on one axis."""
    for i in range(len(points)):
        row, here = out[i], points[i]
        for j in range(len(knots)):
            gap = abs(knots[j] - here)
            row[j] = constant * gap * gap * gap


def null_order(m: float, d: int) -> int:
    """⌊m⌋, raised where a fractional m needs more for r^(2m−d) to be conditionally definite."""
    return max(math.floor(m), math.floor(m - d / 2) + 1)


@dataclass(frozen=True)
class ThinPlate(Kernel):
    """E(r) = C·r^(2m−d), times log r where 2m − d is even.

    Distances are divided by `unit` and the result scaled back. That changes E only by a
    polynomial that the side conditions remove, and keeps the logarithm small.
    """

    m: float
    unit: float

    conditional = True
    on_mesh = True

    def cross(self, points: np.ndarray, knots: np.ndarray) -> np.ndarray:
        m, d = self.m, points.shape[1]
        half = m - d / 2
        points, knots = points / self.unit, knots / self.unit
        constant = self.unit ** (2 * half) / (4**m * math.pi ** (d / 2) * math.gamma(m))
        if half.is_integer():
            constant *= (-1) ** (int(half) + 1) / math.gamma(half + 1)  # log r = ½·log r²
            values = np.empty((len(points), len(knots)))
            rows, columns = np.ascontiguousarray(points), np.ascontiguousarray(knots.T)
            _power_times_log(rows, columns, int(half), constant, values)
            return values
        if d == 1 and half == 1.5:
            values = np.empty((len(points), len(knots)))
            _cubed_gaps(points.ravel(), knots.ravel(), constant * math.gamma(-half), values)
            return values
        squared = cdist(points, knots, "sqeuclidean")
        values = squared * np.sqrt(squared) if half == 1.5 else squared**half
        values *= constant * math.gamma(-half)
        return values

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        return np.zeros(len(points))

    def differentiable(self, d: int) -> bool:
        return 2 * self.m - d > 2

    def null(self, points: np.ndarray) -> np.ndarray:
        return monomials(points / self.unit, null_order(self.m, points.shape[1]))

    def null_width(self, d: int) -> int:
        """They are counted and not built, since there can be astronomically many."""
        return math.comb(null_order(self.m, d) + d - 1, d)
