"""The one driver of every search but Newton's: damped steps within a box that adapts.

The data fix some parameters sharply and others hardly at all. Newton's steps would be cut short by
the vague ones, and each step may cost a sparse factor or a pass over the rows.
"""

import itertools

import numpy as np
from scipy.optimize import lsq_linear

from scalespline._estimate.smoothing.objective import KernelDifferences, Objective, Point

_ITERATIONS, _MORE_A_PARAMETER = 60, 3
_FIRST, _WIDEST, _NARROWEST = 1.5, 3.0, 1e-3  # the box's radius
_SECANTS, _SHORT_STEP = 4, 0.7
_DAMPING = 1e-2  # a curvature that is added in every direction
_NEGLIGIBLE = 1e-2  # a gain in −2·log-likelihood that nobody misses if rounding hides it


Steps = list[tuple[np.ndarray, float]]
"""The nλ and the score of each iterate."""


def with_secants(hessian: np.ndarray, visited: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """An approximate Hessian, corrected by BFGS with the last short steps and their gradients."""
    for (a, slope_a), (b, slope_b) in itertools.pairwise(visited[-_SECANTS - 1 :]):
        step, change = b - a, slope_b - slope_a
        expected = hessian @ step
        if np.abs(step).max() < _SHORT_STEP and min(step @ change, step @ expected) > 0:
            hessian = hessian + np.outer(change, change) / (step @ change)
            hessian -= np.outer(expected, expected) / (step @ expected)
    return hessian


def step_in_box(
    gradient: np.ndarray, hessian: np.ndarray, box: np.ndarray, damping: float = _DAMPING
) -> tuple[np.ndarray, float]:
    """The quadratic model's minimum between the box's two rows, and the gain that it promises."""
    step, free = np.zeros(len(gradient)), box[0] < box[1]
    if free.any():
        values, vectors = np.linalg.eigh(hessian[free][:, free])
        roots = np.sqrt(np.maximum(values, 0) + damping)
        target = -(gradient[free] @ vectors) / roots
        step[free] = lsq_linear(roots[:, None] * vectors.T, target, box[:, free], "bvls").x
    return step, float(-step @ (gradient + hessian @ step / 2))


def first_promise(gradient: np.ndarray, information: np.ndarray) -> float:
    """What `descend` would expect to gain by its first step, if it had no bounds."""
    return step_in_box(gradient, information, np.outer([-_FIRST, _FIRST], np.ones(len(gradient))))[
        1
    ]


def descend(
    objective: Objective, point: Point, limit: int | None = None
) -> tuple[Point, bool, Steps]:
    """The lowest point within a `limit` of steps, whether it is a minimum, and the way there.

    It stops once no step promises to gain more than the objective's tolerance.
    """
    if not np.isfinite(point.value):
        return point, False, []
    bounds, differences = objective.bounds, KernelDifferences(objective)
    radii, last = np.full(len(point.x), _FIRST), np.zeros(len(point.x))
    steps, visited = [(point.system.penalties, point.value)], []
    for _ in range(_ITERATIONS + _MORE_A_PARAMETER * len(point.x) if limit is None else limit):
        gradient, information = differences.slopes(point)
        visited.append((point.x, gradient))
        hessian, tolerance = with_secants(information, visited), objective.tolerance(point)
        while True:
            box = np.clip(bounds - point.x, -radii, radii)
            step, promise = step_in_box(gradient, hessian, box, min(_DAMPING, tolerance))
            if promise < tolerance or radii.max() < _NARROWEST:
                return point, promise < _NEGLIGIBLE + 10 * tolerance, steps
            point.system.release()
            trial = objective.trial(np.clip(point.x + step, *bounds), point)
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
        steps.append((point.system.penalties, point.value))
    return point, False, steps
