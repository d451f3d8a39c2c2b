"""Newton's method in ρ = log(nλ / strength), with λ = ∞ as an ordinary answer."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scalespline._estimate.criteria import Criterion
from scalespline._passes.sums import Sums
from scalespline._solvers.dense import Layout, System

LOWEST, HIGHEST = -31.0, 18.0  # a subspace's edf is at most exp(−ρ)
NEGLIGIBLE_EDF = 1e-4
_LONGEST_STEP = 3.0
_ITERATIONS = 100


@dataclass(frozen=True)
class Problem:
    """`pinned` holds nλ for the subspaces that do not move, and NaN for those that do."""

    sums: Sums
    layout: Layout
    criterion: Criterion
    pinned: np.ndarray

    @property
    def free(self) -> np.ndarray:
        return np.isnan(self.pinned)

    @cached_property
    def strengths(self) -> np.ndarray:
        return self.layout.strengths(self.sums)

    def penalties(self, rho: np.ndarray) -> np.ndarray:
        return np.where(self.free, self.strengths * np.exp(rho), self.pinned)

    def evaluate(self, rho: np.ndarray) -> tuple[float, System | None]:
        try:
            system = System(self.sums, self.layout, self.penalties(rho))
        except np.linalg.LinAlgError:
            return math.inf, None
        return self.criterion.value(system), system


@dataclass(frozen=True)
class Minimum:
    """`steps` holds the nλ and the score of each iterate. `system` is the last one's, if kept."""

    rho: np.ndarray
    value: float
    edf_by_subspace: np.ndarray
    converged: bool
    steps: list[tuple[np.ndarray, float]]
    system: System | None = None

    def without_system(self) -> "Minimum":
        """Lighter by two p × p matrices."""
        return replace(self, system=None)


def _direction(problem: Problem, system: System, rho: np.ndarray) -> tuple[np.ndarray, float]:
    """A descent step, and the decrease that it promises."""
    gradient, hessian = problem.criterion.slopes(system)
    edf, curvature = np.maximum(system.edf_by_subspace, 1e-14), np.diag(hessian)
    active = problem.free & ~((rho >= HIGHEST) & (gradient < 1e-3 * edf))
    active &= ~((rho <= LOWEST) & (gradient >= 0))
    # A faint subspace enters the score as aθ + bθ², with aθ = −(2g + h). In log θ Newton would
    # crawl, so where a > 0 go to λ = ∞ at once, and where the score is concave come back at once.
    vanishing = active & (edf < 0.2) & (gradient <= 0) & (2 * gradient + curvature <= 0)
    returning = active & (edf < 0.02) & (gradient > 0) & (curvature < 0)
    step = np.where(vanishing, HIGHEST - rho, np.where(returning, np.log(edf / 0.05), 0.0))
    promise = -gradient[vanishing].sum() + (gradient * 0.05 / edf)[returning].sum()
    rest = active & ~vanishing & ~returning
    if rest.any():
        unit = 1 / np.sqrt(np.abs(curvature[rest]) + np.abs(gradient[rest]) + 1e-30)
        values, vectors = np.linalg.eigh(hessian[np.ix_(rest, rest)] * unit * unit[:, None])
        values = np.maximum(np.abs(values), 1e-8)  # the positive-definite repair
        newton = -unit * (vectors @ (vectors.T @ (unit * gradient[rest]) / values))
        newton *= _LONGEST_STEP / max(np.abs(newton).max(), _LONGEST_STEP)
        step[rest] = newton
        promise -= gradient[rest] @ newton / 2
    return step, float(promise)


def minimise(problem: Problem, rho: np.ndarray, tolerance: float = 1e-9) -> Minimum:
    rho = np.clip(rho, LOWEST, HIGHEST)
    value, system = problem.evaluate(rho)
    while not math.isfinite(value) and problem.free.any() and rho[problem.free].min() < HIGHEST:
        rho = np.minimum(rho + 2, HIGHEST)  # too rough to score: smooth until it can be
        value, system = problem.evaluate(rho)
    if system is None or not math.isfinite(value):
        return Minimum(rho, math.inf, np.zeros(len(rho)), False, [])
    steps, converged = [(system.penalties, value)], not problem.free.any()
    for _ in range(0 if converged else _ITERATIONS):
        step, promise = _direction(problem, system, rho)
        rss = max(system.penalised_rss - system.penalty, 1e-14 * problem.sums.square, 1e-200)
        rounding = 1e-15 * problem.sums.n * problem.sums.square / rss
        if promise < tolerance + rounding:
            converged = True
            break
        for halvings in range(12):
            trial = np.clip(rho + step / 2**halvings, LOWEST, HIGHEST)
            trial_value, trial_system = problem.evaluate(trial)
            if trial_system is not None and trial_value < value:
                rho, value, system = trial, trial_value, trial_system
                steps.append((system.penalties, value))
                break
            if promise < 1e-6 + 100 * rounding:
                return Minimum(rho, value, system.edf_by_subspace, True, steps, system)
        else:
            converged = promise < 1e-2 + 1e3 * rounding  # what is left is lost in rounding
            break
    return Minimum(rho, value, system.edf_by_subspace, converged, steps, system)
