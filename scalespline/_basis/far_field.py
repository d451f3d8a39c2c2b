"""A spline's features on a small box, from a few hundred local functions instead of k.

Only the kernels of nearby knots are rough in the box. With L the polynomial that interpolates at
Chebyshev points, any f = e·W + (a smooth function) is therefore

    f ≈ L f + Σ_near (e_j − L e_j)·W_j.

The remainders e_j − L e_j are small, so nothing cancels.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from scalespline._basis.basis import row_products
from scalespline._basis.spline import Spline

_POINTS = 11  # along each axis
_MARGIN = 0.8  # of the box's half-side: knots within it are near
_TOLERANCE = 1e-3  # of the prior standard deviation that the knots miss among the data
_LARGEST_SHARE = 0.6  # of the knots' count; more local functions save nothing
_ROOTS = chebpts1(_POINTS)
_LAGRANGE = np.linalg.inv(chebvander(_ROOTS, _POINTS - 1))


def _square(axis: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)


@dataclass(frozen=True)
class Neighbourhood:
    """The box `centre` ± `half` of a spline with two axes, and the places of its near knots."""

    spline: Spline
    centre: np.ndarray
    half: np.ndarray
    near: np.ndarray

    @cached_property
    def anchors(self) -> np.ndarray:
        """The Chebyshev points."""
        return self.centre + self.half * _square(_ROOTS)

    @cached_property
    def _raw(self) -> tuple[np.ndarray, np.ndarray]:
        return self.spline.raw(self.anchors)

    def local(self, points: np.ndarray) -> np.ndarray:
        """The Lagrange polynomials, then the near knots' remainders."""
        spline, unit = self.spline, (points - self.centre) / self.half
        lagrange = row_products([chebvander(t, _POINTS - 1) @ _LAGRANGE for t in unit.T], len(unit))
        rough = spline.kernel.cross(spline.chart.embed(points), spline.embedded_knots[self.near])
        rough -= lagrange @ self._raw[1][:, self.near]
        return np.hstack([lagrange, rough])

    def of_knots(self, weights: np.ndarray) -> np.ndarray:
        """M such that e(x)·`weights` ≈ local(x)·M."""
        return np.vstack([self._raw[1] @ weights, weights[self.near]])

    def of_smooth(self, at_anchors: np.ndarray) -> np.ndarray:
        """The same for functions that are smooth everywhere."""
        return np.pad(at_anchors, ((0, len(self.near)), (0, 0)))

    def of_null(self, weights: np.ndarray) -> np.ndarray:
        """The same for t(x)·`weights`."""
        return self.of_smooth(self._raw[0] @ weights)

    @cached_property
    def whitened(self) -> np.ndarray:
        return self.of_knots(self.spline.whitening)

    @cached_property
    def smooth_part(self) -> np.ndarray:
        return self.whitened + self.of_null(self.spline.centring)

    def is_accurate(self) -> bool:
        """On the box's rim and at its centre; interpolation errs most on the rim."""
        probes = _square(np.linspace(-1, 1, 5))
        probes = self.centre + self.half * probes[np.abs(probes).max(axis=1) != 0.5]
        error = self.local(probes) @ self.smooth_part - self.spline.features(probes, "s")
        return bool((error**2).sum(axis=1).max() < _TOLERANCE**2 * self.spline.levels[-1])


def neighbourhood(
    spline: Spline, low: np.ndarray, high: np.ndarray, step: np.ndarray, count: int
) -> Neighbourhood | None:
    """None unless it saves work at `count` points, and checks out.

    `step` is one distance in each axis's own units.
    """
    if len(low) != 2:
        return None
    centre, half = (low + high) / 2, (high - low) / 2
    reach = half + _MARGIN * (half / step).max() * step
    near = np.flatnonzero((np.abs(spline.knots - centre) < reach).all(axis=1))
    if _POINTS**2 + len(near) > _LARGEST_SHARE * min(spline.width("s"), count):
        return None
    box = Neighbourhood(spline, centre, half, near)
    return box if box.is_accurate() else None
