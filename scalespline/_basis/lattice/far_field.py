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

from scalespline._compiled import compiled
from scalespline._terms.splines.spline import Spline

_POINTS = 11  # along each axis
_MARGIN = 0.8  # of the box's half-side: knots within it are near
_TOLERANCE = 1e-3  # of the prior standard deviation that the knots miss among the data
_LARGEST_SHARE = 0.6  # of the knots' count; more local functions save nothing
_ROOTS = chebpts1(_POINTS)
_LAGRANGE = np.linalg.inv(chebvander(_ROOTS, _POINTS - 1))


def _square(axis: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)


@compiled
def _lagrange(t: float, out: np.ndarray) -> None:
    out[:] = 0
    chebyshev, before = 1.0, t  # T₀, and T₋₁ = T₁
    for degree in range(_POINTS):
        for a in range(_POINTS):
            out[a] += chebyshev * _LAGRANGE[degree, a]
        chebyshev, before = 2 * t * chebyshev - before, chebyshev


@compiled
def _fill_local(unit: np.ndarray, rough: np.ndarray, anchored: np.ndarray, out: np.ndarray) -> None:
    """Lagrange polynomials at the `unit` points, then `rough` less the interpolant of `anchored`.

    Nodes come in runs with one first coordinate, along which the interpolant has 11 terms, not 121.
    """
    across, down = np.empty(_POINTS), np.empty(_POINTS)
    on_line = np.empty((_POINTS, rough.shape[1]))
    for i in range(len(unit)):
        if i == 0 or unit[i, 0] != unit[i - 1, 0]:
            _lagrange(unit[i, 0], across)
            on_line[:] = 0
            for anchor in range(_POINTS**2):
                target, weight = on_line[anchor % _POINTS], across[anchor // _POINTS]
                for j in range(len(target)):
                    target[j] += weight * anchored[anchor, j]
        _lagrange(unit[i, 1], down)
        row, remainder = out[i], out[i, _POINTS**2 :]
        for a in range(_POINTS):
            for b in range(_POINTS):
                row[a * _POINTS + b] = across[a] * down[b]
        for j in range(len(remainder)):
            smooth = 0.0
            for b in range(_POINTS):
                smooth += down[b] * on_line[b, j]
            remainder[j] = rough[i, j] - smooth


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

    @cached_property
    def _near_at_anchors(self) -> np.ndarray:
        return self._raw[1].take(self.near, axis=1)

    def local(self, points: np.ndarray) -> np.ndarray:
        """The Lagrange polynomials, then the near knots' remainders."""
        spline, unit = self.spline, np.ascontiguousarray((points - self.centre) / self.half)
        rough = spline.kernel.cross(spline.chart.embed(points), spline.embedded_knots[self.near])
        values = np.empty((len(points), _POINTS**2 + len(self.near)))
        _fill_local(unit, np.ascontiguousarray(rough), self._near_at_anchors, values)
        return values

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
    def _probes(self) -> np.ndarray:
        """On the box's rim and at its centre; interpolation errs most on the rim."""
        unit = _square(np.linspace(-1, 1, 5))
        return self.centre + self.half * unit[np.abs(unit).max(axis=1) != 0.5]

    @cached_property
    def _features(self) -> list[np.ndarray]:
        """At the anchors and at the probes, from one reading of the whitening."""
        features = self.spline.features(np.vstack([self.anchors, self._probes]), "s")
        return np.split(features, [_POINTS**2])

    @cached_property
    def smooth_part(self) -> np.ndarray:
        """M such that z(x) ≈ local(x)·M."""
        return np.vstack([self._features[0], self.spline.whitening[self.near]])

    def is_accurate(self) -> bool:
        error = self.local(self._probes) @ self.smooth_part - self._features[1]
        return bool((error**2).sum(axis=1).max() < _TOLERANCE**2 * self.spline.most_missed[-1])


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
