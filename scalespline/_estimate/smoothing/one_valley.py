"""The search for a model with one valley and dear systems, such as a field: no grid, and few steps.

It balances each penalty against its edf, and then moves every parameter at once.
"""

import math

import numpy as np

from scalespline._estimate.smoothing.criteria import Slopes
from scalespline._estimate.smoothing.objective import AMPLE_EDF, Objective, Point
from scalespline._estimate.smoothing.problem import Minimum, Problem
from scalespline._estimate.smoothing.trust_region import Steps, descend

_BALANCINGS, _BALANCED = 5, 0.6
# From ample edf a system is dear, so the descent takes over sooner. And the first balancing step,
# which always falls short, is lengthened.
_BALANCED_IF_DEAR, _BOLDNESS = 2.0, 1.4


class Smoothing(Objective):
    """Its x begins with a problem's whole ρ, which is held where λ is pinned."""

    def __init__(self, problem: Problem, rho: np.ndarray) -> None:
        self.problem, self.start = problem, problem.completed(rho)
        self.at_rho = slice(len(self.start))
        moving = np.r_[problem.free, np.ones(len(problem.layout.free), bool)]
        self.bounds = np.where(moving, problem.bounds, self.start)

    def evaluate(self, x: np.ndarray, bar: float = -math.inf) -> Point:
        return Point(x, *self.problem.evaluate(x, bar))

    def problem_at(self, point: Point) -> Problem:
        return self.problem

    def trial(self, x: np.ndarray, best: Point) -> Point:
        return self.evaluate(x, best.value)

    def slopes(self, point: Point) -> Slopes:
        problem = self.problem_at(point)
        own = problem.slopes(point.system)
        own = own if problem.criterion.name == "gcv" else own.with_information(problem.layout.count)
        return own.padded(len(point.x))


def _balancing_step(problem: Problem, point: Point) -> np.ndarray:
    """Fellner and Schall's step in each ρ: at the minimum, a subspace's penalty is σ² an edf.

    It needs no derivatives, and covers in one step what Newton would in several.
    """
    system = point.system
    edf, layout = np.maximum(system.edf_by_subspace, 1e-9), system.layout
    energy = layout.totals(system.v * layout.penalise(system.v))
    energy /= max(problem.criterion.noise_variance(system), 1e-300)
    step = np.log(edf / np.maximum(energy, 1e-12)).clip(-4, 4) * problem.free
    return np.pad(step * (np.abs(energy - edf) > 10), (0, len(point.x) - len(step)))


def _balanced(objective: Smoothing, point: Point, steps: Steps) -> Point:
    """It adds the points that it leaves behind to the `steps`."""
    for turn in range(_BALANCINGS if math.isfinite(point.value) else 0):
        step, dear = _balancing_step(objective.problem, point), point.system.edf > AMPLE_EDF
        if np.abs(step).max() < (_BALANCED_IF_DEAR if dear else _BALANCED):
            break
        step *= _BOLDNESS if dear and not turn else 1
        point.system.release()
        trial = objective.trial(np.clip(point.x + step, *objective.bounds), point)
        if not trial.value < point.value:
            break
        steps.append((point.system.penalties, point.value))
        point = trial
    return point


def minimise_in_one_valley(objective: Smoothing) -> tuple[Minimum, Point]:
    """With an infinite tolerance, it only balances."""
    problem, steps = objective.problem, Steps()
    limit = 0 if math.isinf(problem.tolerance) else 1 if problem.brief else None
    # The start has no name here, so that its system is freed once a better one is found.
    best, converged, later = descend(
        objective, _balanced(objective, objective.evaluate(objective.start, math.inf), steps), limit
    )
    edf = best.system.edf_by_subspace if best.system else np.zeros(problem.layout.count)
    rho = best.x[objective.at_rho]
    return Minimum(rho, best.value, edf, converged, steps + later, best.system), best
