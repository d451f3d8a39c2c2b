"""The spline on the unit sphere, whose penalty is ∫(Δf)²."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import spence

from scalespline._kernels.kernel import Kernel


@dataclass(frozen=True)
class Sphere(Kernel):
    """R = Σ_l (2l+1)·P_l(cos γ) / (4π·l²(l+1)²) = (Li₂(cos²(γ/2)) + 1 − π²/6) / 4π."""

    conditional = True
    on_mesh = True

    def cross(self, points: np.ndarray, knots: np.ndarray) -> np.ndarray:
        # spence(x) = Li₂(1 − x), and sin(γ/2) is half the chord.
        dilogarithm = spence(cdist(points, knots, "sqeuclidean") / 4)
        return (dilogarithm + 1 - np.pi**2 / 6) / (4 * np.pi)

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        return np.full(len(points), 1 / (4 * np.pi))
