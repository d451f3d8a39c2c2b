"""The grain and the steps of a patch of a fitted surface, from how it bends.

A patch holds the surface's values on a lattice, in its last two axes. NaN stands for a place at
which there is none. `aspect` is the ratio of a cell's two sides on the ground.
"""

import math

import numpy as np
from scipy import ndimage

_GRAIN_WINDOW, _STEP_WINDOW, _SLOPE_WINDOW = 2.0, 1.0, 3.0  # standard deviations, in cells
_TRUNCATE = 3
REACH = 1 + round(_TRUNCATE * _SLOPE_WINDOW)
"""Values that lie more nodes away have no effect on a node."""

_SLOPE_WEIGHT = 0.5  # An even slope has a grain too, which runs along its contours.
_POWER, _MOST_RATIO = 0.65, 16.0
_STEP_CURVATURE = 10.0  # times the ordinary squared curvature, at which a place is half a step
_TENSION, _FLAT = 8.0, 0.1


def _blurred(values: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(values, width, axes=(-2, -1), truncate=_TRUNCATE)


def _tensors(patch: np.ndarray, aspect: float) -> tuple[np.ndarray, np.ndarray]:
    """The entries xx, yy and xy of M·M for the Hessian M, and of g·g' for the gradient g."""
    x, y = np.gradient(patch, math.sqrt(aspect), 1 / math.sqrt(aspect), axis=(-2, -1))
    xx = ndimage.correlate1d(patch, [1, -2, 1], -2, mode="nearest") / aspect
    yy = ndimage.correlate1d(patch, [1, -2, 1], -1, mode="nearest") * aspect
    xy = np.gradient(x, 1 / math.sqrt(aspect), axis=-1)
    curvature = np.array([xx * xx + xy * xy, yy * yy + xy * xy, xy * (xx + yy)])
    known = np.isfinite(curvature[2])
    return np.where(known, curvature, 0), np.where(known, [x * x, y * y, x * y], 0)


def squared_curvature(patch: np.ndarray, aspect: float) -> np.ndarray:
    return _blurred(_tensors(patch, aspect)[0][:2].sum(axis=0), _STEP_WINDOW)


def grain_of_patch(patch: np.ndarray, aspect: float, ordinary: float) -> np.ndarray:
    """In a last axis: H's elongation and shear, how much of a step each node is, and its tension.

    H is longest in the direction in which the surface changes least. The tension is strong on the
    flats beside a step and weak on its face, as in a penalty on total variation, so that the step
    stays sharp. `ordinary` is the survey's typical `squared_curvature`.
    """
    curvature, slope = _tensors(patch, aspect)
    xx, yy, xy = _blurred(curvature + _SLOPE_WEIGHT * slope, _GRAIN_WINDOW)
    mean, half_gap = (xx + yy) / 2 + 1e-300, np.hypot((xx - yy) / 2, xy)
    log_ratio = 2 * np.arctanh(np.minimum(half_gap / mean, 1 - 1e-9))
    size = np.minimum(_POWER * log_ratio, math.log(_MOST_RATIO)) / 2 / (half_gap + 1e-300)
    bent = _blurred(curvature[0] + curvature[1], _STEP_WINDOW)
    steps = (bent / (np.hypot(bent, _STEP_CURVATURE * ordinary) + 1e-300)) ** 2
    steepness = slope[0] + slope[1]
    steepness /= _blurred(steepness, _SLOPE_WINDOW) + 1e-300
    tension = _TENSION * steps / (_FLAT + steepness)
    return np.stack([size * (yy - xx) / 2, -size * xy, steps, tension], axis=-1)
