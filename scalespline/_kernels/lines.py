"""The truncated-line P-spline of Ruppert, Wand and Carroll."""

from dataclasses import dataclass

import numpy as np

from scalespline._kernels.kernel import Kernel, monomials


@dataclass(frozen=True)
class TruncatedLines(Kernel):
    """Features (x − κ)₊, penalised by the sum of their squared coefficients."""

    unit: float

    explicit = True
    on_mesh = True

    def cross(self, points: np.ndarray, knots: np.ndarray) -> np.ndarray:
        return np.maximum(points - knots[:, 0], 0)

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        return np.zeros(len(points))  # the prior has nothing beyond its features

    def null(self, points: np.ndarray) -> np.ndarray:
        return monomials(points / self.unit, 2)
