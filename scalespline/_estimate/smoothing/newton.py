"""Newton's method in a problem's ρ, with λ = ∞ as an ordinary answer."""

import math

import numpy as np

from scalespline._estimate.smoothing.objective import has_ample_rows, tolerance_for
from scalespline._estimate.smoothing.one_valley import Smoothing, minimise_in_one_valley
from scalespline._estimate.smoothing.problem import HIGHEST, NEGLIGIBLE_EDF, Minimum, Problem
from scalespline._estimate.smoothing.trust_region import step_in_box, with_secants
from scalespline._solvers.solver import Solver

_LONGEST_STEP = 3.0
_ITERATIONS = 100


def _direction(
    problem: Problem, system: Solver, rho: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
) -> tuple[np.ndarray, float]:
    """A descent step, and the decrease that it promises."""
    layout, (low, high), curvature = problem.layout, problem.bounds, np.diag(hessian)
    owners = np.append(np.arange(layout.count), layout.free_owners)
    edf, is_rho = np.maximum(system.edf_by_subspace, 1e-14)[owners], owners == np.arange(len(rho))
    active = np.where(is_rho, problem.free[owners], edf > NEGLIGIBLE_EDF)
    active &= ~((rho >= high) & (gradient < 1e-3 * edf * is_rho))
    active &= ~((rho <= low) & (gradient >= 0))
    # A faint subspace enters the score as aθ + bθ², with aθ = −(2g + h). In log θ Newton would
    # crawl, so where a > 0 go to λ = ∞ at once, and where the score is concave come back at once.
    vanishing = active & is_rho & (edf < 0.2) & (gradient <= 0) & (2 * gradient + curvature <= 0)
    returning = active & is_rho & (edf < 0.02) & (gradient > 0) & (curvature < 0)
    step = np.where(vanishing, HIGHEST - rho, np.where(returning, np.log(edf / 0.05), 0.0))
    promise = -gradient[vanishing].sum() + (gradient * 0.05 / edf)[returning].sum()
    rest = active & ~vanishing[owners] & ~returning[owners]
    if rest.any():
        unit = 1 / np.sqrt(np.abs(curvature[rest]) + np.abs(gradient[rest]) + 1e-30)
        values, vectors = np.linalg.eigh(hessian[rest][:, rest] * unit * unit[:, None])
        values = np.maximum(np.abs(values), 1e-8)  # the positive-definite repair
        newton = -unit * (vectors @ (vectors.T @ (unit * gradient[rest]) / values))
        if np.abs(newton).max() > _LONGEST_STEP and (layout.free or has_ample_rows(problem.sums)):
            # A vague correlation, or a subspace that the rows saturate, would cut every other step
            # short. So each is limited alone.
            repaired = (vectors * values) @ vectors.T / unit / unit[:, None]
            box = np.outer([-1, 1], np.full(len(newton), _LONGEST_STEP / 2))
            newton = step_in_box(gradient[rest], repaired, box)[0]
        newton *= _LONGEST_STEP / max(np.abs(newton).max(), _LONGEST_STEP)
        step[rest] = newton
        promise -= gradient[rest] @ newton / 2
    return step, float(promise)


def minimise(problem: Problem, rho: np.ndarray) -> Minimum:
    """The local minimum that is reached from `rho`."""
    if problem.layout.has_parameter_priors:
        return minimise_in_one_valley(Smoothing(problem, rho))[0]
    count, rho = problem.layout.count, problem.completed(rho)
    value, system = problem.evaluate(rho, math.inf)
    while not math.isfinite(value) and (rho[:count][problem.free] < HIGHEST).any():
        # It is too rough to score, so smooth it until it can be.
        rho[:count] = np.minimum(rho[:count] + 2, HIGHEST)
        value, system = problem.evaluate(rho, math.inf)
    if system is None or not math.isfinite(value):
        return Minimum(rho, math.inf, np.zeros(count), False, [])
    steps, converged = [(system.penalties, value)], not problem.searched
    tolerance, visited = max(tolerance_for(system), problem.tolerance), []
    for _ in range(0 if converged else _ITERATIONS):
        gradient, hessian = problem.slopes(system)
        if not system.exact_curvature:
            visited.append((rho, gradient))
            hessian = with_secants(hessian, visited)
        step, promise = _direction(problem, system, rho, gradient, hessian)
        rss = max(system.penalised_rss - system.penalty, 1e-14 * problem.sums.square, 1e-200)
        rounding = 1e-15 * problem.sums.n * problem.sums.square / rss
        if promise < tolerance + rounding:
            converged = True
            break
        for halvings in range(12):
            trial = np.clip(rho + step / 2**halvings, *problem.bounds)
            trial_value, trial_system = problem.evaluate(trial, value)
            if trial_system is not None and trial_value < value:
                rho, value, system = trial, trial_value, trial_system
                steps.append((system.penalties, value))
                break
            if promise < 1e-6 + 100 * rounding:
                return Minimum(rho, value, system.edf_by_subspace, True, steps, system)
        else:
            # What is left may be lost in rounding.
            converged = promise < 1e-2 + 100 * tolerance + 1e3 * rounding
            break
    return Minimum(rho, value, system.edf_by_subspace, converged, steps, system)
