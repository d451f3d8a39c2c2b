"""Damped steps by the average information, for models with many restrained parameters.

A field has a dozen, of which the data fix some sharply and others hardly at all. Newton's steps
would be cut short by the vague ones, and each costs a sparse factor.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

_ITERATIONS = 60
_FIRST, _WIDEST, _NARROWEST = 1.5, 3.0, 1e-3  # the box's radius
_SECANTS, _SHORT_STEP = 4, 0.7
_LEAST_CURVATURE = 1e-2


class Point(NamedTuple):
    """`state` is whatever gives the slopes there. It is None where the value is infinite."""

    x: np.ndarray
    value: float
    state: Any


def with_secants(
    hessian: np.ndarray, visited: list[tuple[np.ndarray, np.ndarray]], longest: float = _SHORT_STEP
) -> np.ndarray:
    """An approximate Hessian, corrected by BFGS with the last short steps and their gradients."""
    for (a, slope_a), (b, slope_b) in itertools.pairwise(visited[-_SECANTS - 1 :]):
        step, change = b - a, slope_b - slope_a
        expected = hessian @ step
        if np.abs(step).max() < longest and min(step @ change, step @ expected) > 0:
            hessian = hessian + np.outer(change, change) / (step @ change)
            hessian -= np.outer(expected, expected) / (step @ expected)
    return hessian


def step_in_box(
    gradient: np.ndarray, hessian: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The quadratic model's minimum within a box."""
    values, vectors = np.linalg.eigh(hessian)
    roots = np.sqrt(np.maximum(values, 0) + _LEAST_CURVATURE)
    target = -(gradient @ vectors) / roots
    return lsq_linear(roots[:, None] * vectors.T, target, (low, high + 1e-12), "bvls").x


def _promise(gradient: np.ndarray, hessian: np.ndarray, step: np.ndarray) -> float:
    return float(-step @ (gradient + hessian @ step / 2))


def first_promise(gradient: np.ndarray, information: np.ndarray) -> float:
    """What `descend` would expect to gain by its first step, if it had no bounds."""
    radii = np.full(len(gradient), _FIRST)
    return _promise(gradient, information, step_in_box(gradient, information, -radii, radii))


def descend(
    start: Point,
    evaluate: Callable[[np.ndarray], Point],
    slopes: Callable[[Point], tuple[np.ndarray, np.ndarray]],
    bounds: np.ndarray,
    tolerance: Callable[[Point], float],
    visit: Callable[[Point], None],
    release: Callable[[Point], None],
    one_step: bool = False,
) -> tuple[Point, bool]:
    """The lowest point found, and whether no step is expected to gain more than the tolerance."""
    point, visited, radii = start, [], np.full(len(start.x), _FIRST)
    last = np.zeros(len(start.x))
    del start
    for _ in range(_ITERATIONS if np.isfinite(point.value) else 0):
        gradient, information = slopes(point)
        visited.append((point.x, gradient))
        hessian = with_secants(information, visited)
        while True:
            low, high = np.clip(bounds - point.x, -radii, radii)
            step = step_in_box(gradient, hessian, low, high)
            promise = _promise(gradient, hessian, step)
            if promise < tolerance(point) or radii.max() < _NARROWEST:
                return point, bool(promise < 10 * tolerance(point))
            release(point)
            trial = evaluate(np.clip(point.x + step, *bounds))
            if trial.value < point.value:
                break
            radii = np.minimum(radii, np.abs(step).max() / 3)
            del trial
        # A parameter that turns back has overshot, and one that presses on may go further.
        good = point.value - trial.value > promise / 2
        pressing = good & (np.abs(step) > 0.9 * radii)
        radii = np.where(step * last < 0, np.maximum(radii / 2, np.minimum(radii, 0.3)), radii)
        radii = np.where(pressing & (step * last >= 0), np.minimum(2 * radii, _WIDEST), radii)
        point, last = trial, step
        visit(point)
        if one_step:
            break
    return point, False
