"""Thin plate splines: Theorem 2.1 and Appendix B of Gu and Wahba (1990)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from scalespline._kernels.kernel import Kernel, monomials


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
        squared = cdist(points / self.unit, knots / self.unit, "sqeuclidean")
        constant = self.unit ** (2 * half) / (4**m * math.pi ** (d / 2) * math.gamma(m))
        if half.is_integer():
            constant *= (-1) ** (int(half) + 1) / math.gamma(half + 1)  # log r = ½·log r²
            squared += 1e-300
            values = np.log(squared)
            values *= squared if half == 1 else squared**half
        else:
            constant *= math.gamma(-half)
            values = squared * np.sqrt(squared) if half == 1.5 else squared**half
        values *= constant
        return values

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        return np.zeros(len(points))

    def null(self, points: np.ndarray) -> np.ndarray:
        return monomials(points / self.unit, null_order(self.m, points.shape[1]))
