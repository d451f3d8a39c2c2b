"""Newton's method in ρ = log(nλ / strength), with λ = ∞ as an ordinary answer.

The sparse terms' dependence parameters follow the ρ, in the same vector and the same steps.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scalespline._estimate.smoothing.criteria import Criterion, Slopes
from scalespline._estimate.smoothing.trust_region import Point, descend, step_in_box, with_secants
from scalespline._parameter import restraint
from scalespline._passes.sums import Sums
from scalespline._solvers.layout import Layout
from scalespline._solvers.solver import Resources, Solver
from scalespline._solvers.solver_kinds import UNLIMITED, solved

LOWEST, HIGHEST = -31.0, 18.0  # a subspace's edf is at most exp(−ρ)
MODERATE = -6.0  # a ρ at which a curve has a few edf
NEGLIGIBLE_EDF = 1e-4
_LONGEST_STEP = 3.0
_ITERATIONS = 100
_WIDE, _AMPLE_ROWS = 700, 500  # columns, and rows for each
_COSTLY = 2e9  # operations a system, beyond which only a statistical tolerance is worth having
ROUGH_TOLERANCE = 1e-3
_BALANCINGS, _BALANCED = 5, 0.6
# From this edf a system is dear, so Newton takes over sooner. And the first balancing step, which
# always falls short, is lengthened.
AMPLE_EDF, _BALANCED_IF_DEAR, _BOLDNESS = 4000, 2.0, 1.4


@dataclass(frozen=True)
class Problem:
    """`pinned` holds nλ for the subspaces that do not move, and NaN for those that do.

    A `brief` one is soon replaced, as in IRLS, so that restrained parameters take only one step.
    Where the minimum is only a start, a gain below `tolerance` is not worth a step.
    """

    sums: Sums
    layout: Layout
    criterion: Criterion
    pinned: np.ndarray
    resources: Resources = UNLIMITED
    brief: bool = False
    tolerance: float = 0.0

    @cached_property
    def free(self) -> np.ndarray:
        return np.isnan(self.pinned)

    @cached_property
    def strengths(self) -> np.ndarray:
        return self.layout.strengths(self.sums)

    @cached_property
    def bounds(self) -> np.ndarray:
        own = [(LOWEST, HIGHEST)] * self.layout.count
        return np.reshape([*own, *(each.bounds for each in self.layout.free)], (-1, 2)).T

    @property
    def searched(self) -> bool:
        return bool(self.free.any() or self.layout.free)

    def penalties(self, rho: np.ndarray) -> np.ndarray:
        return np.where(self.free, self.strengths * np.exp(rho[: self.layout.count]), self.pinned)

    def system(self, rho: np.ndarray, penalties: np.ndarray | None = None) -> Solver:
        penalties = self.penalties(rho) if penalties is None else penalties
        return solved(self.sums, self.layout.at(rho[len(penalties) :]), penalties, self.resources)

    def evaluate(self, rho: np.ndarray, bar: float = -math.inf) -> tuple[float, Solver | None]:
        """A score below `bar` is checked. Where rounding leaves M all but singular, its
        determinant flatters the score, and a negative edf gives that away."""
        try:
            system = self.system(rho)
        except np.linalg.LinAlgError:
            return math.inf, None
        value = self.criterion.value(system)
        if value < bar and (system.edf_by_subspace < -0.5).any():
            return math.inf, None
        if self.layout.free:
            value += restraint(self.layout.free, rho[self.layout.count :])[0]
        return value, system

    def slopes(self, system: Solver) -> Slopes:
        gradient, hessian = self.criterion.slopes(system)
        if self.layout.free:
            _, pull, curvature = restraint(self.layout.free, system.layout.dependence)
            own = np.arange(self.layout.count, len(gradient))
            gradient[own] += pull
            hessian[own, own] += curvature
        return Slopes(gradient, hessian)


def position_of(system: Solver, strengths: np.ndarray) -> np.ndarray:
    """Where a system of the same model lies, for a problem with these strengths."""
    return np.r_[np.log(system.penalties / strengths), system.layout.dependence]


def has_ample_rows(sums: Sums) -> bool:
    """Whether a wide model has so many rows that its λ matter little, and a rough start will do."""
    return len(sums.moment) > _WIDE and sums.n > _AMPLE_ROWS * len(sums.moment)


def tolerance_for(system: Solver) -> float:
    """The gain in −2·log-likelihood that is no longer worth a step."""
    if system.layout.has_parameter_priors:  # a small share of a standard error, in most predictions
        return 0.05 + system.edf / 2500 + min((system.edf / AMPLE_EDF) ** 2, system.edf / 500)
    if system.exact_curvature:
        return 1e-2 if has_ample_rows(system.sums) else 1e-9
    work = system.work(system.sums, system.layout, system.resources)
    return 1e-9 if work < _COSTLY else 1e-2


@dataclass(frozen=True)
class Minimum:
    """`steps` holds the nλ and the score of each iterate. `system` is the last one's, if kept."""

    rho: np.ndarray
    value: float
    edf_by_subspace: np.ndarray
    converged: bool
    steps: list[tuple[np.ndarray, float]]
    system: Solver | None = None

    def without_system(self) -> "Minimum":
        """Lighter by two p × p matrices."""
        return replace(self, system=None)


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
            reach = np.full(len(newton), _LONGEST_STEP / 2)
            newton = step_in_box(gradient[rest], repaired, -reach, reach)
        newton *= _LONGEST_STEP / max(np.abs(newton).max(), _LONGEST_STEP)
        step[rest] = newton
        promise -= gradient[rest] @ newton / 2
    return step, float(promise)


def _balancing_step(problem: Problem, system: Solver) -> np.ndarray:
    """Fellner and Schall's step in each ρ: at the minimum, a subspace's penalty is σ² an edf.

    It needs no derivatives, and covers in one step what Newton would in several.
    """
    edf, layout = np.maximum(system.edf_by_subspace, 1e-9), system.layout
    energy = layout.totals(system.v * layout.penalise(system.v))
    energy /= max(problem.criterion.noise_variance(system), 1e-300)
    step = np.log(edf / np.maximum(energy, 1e-12)).clip(-4, 4) * problem.free
    return np.pad(step * (np.abs(energy - edf) > 10), (0, len(layout.free)))


def _minimise_restrained(problem: Problem, rho: np.ndarray) -> Minimum:
    count = problem.layout.count
    steps: list[tuple[np.ndarray, float]] = []
    moving = np.r_[problem.free, np.ones(len(problem.layout.free), bool)]

    def evaluate(x: np.ndarray) -> Point:
        whole = rho.copy()
        whole[moving] = x
        return Point(x, *problem.evaluate(whole, steps[-1][1] if steps else math.inf))

    def visit(point: Point) -> None:
        steps.append((point.state.penalties, point.value))

    def slopes(point: Point) -> tuple[np.ndarray, np.ndarray]:
        own = problem.slopes(point.state)
        gradient, hessian = own if problem.criterion.name == "gcv" else own.with_information(count)
        return gradient[moving], hessian[np.ix_(moving, moving)]

    def balanced() -> Point:
        point = evaluate(rho[moving])
        for turn in range(_BALANCINGS):
            if not math.isfinite(point.value):
                break
            visit(point)
            step = _balancing_step(problem, point.state)[moving]
            dear = point.state.edf > AMPLE_EDF
            if np.abs(step).max() < (_BALANCED_IF_DEAR if dear else _BALANCED):
                break
            step *= _BOLDNESS if dear and not turn else 1
            point.state.release()
            if not (trial := evaluate(np.clip(point.x + step, *bounds))).value < point.value:
                break
            point = trial
        return point

    bounds = problem.bounds[:, moving]
    if math.isinf(problem.tolerance):
        best, converged = balanced(), False
    else:
        best, converged = descend(
            balanced(),
            evaluate,
            slopes,
            bounds,
            lambda at: tolerance_for(at.state),
            visit,
            lambda at: at.state.release(),
            problem.brief,
        )
    rho[moving] = best.x
    edf = best.state.edf_by_subspace if best.state else np.zeros(count)
    return Minimum(rho, best.value, edf, converged, steps, best.state)


def minimise(problem: Problem, rho: np.ndarray) -> Minimum:
    """From `rho`. If it lacks the dependence parameters, they start where the layout has them."""
    count = problem.layout.count
    rho = np.clip(np.r_[rho, problem.layout.dependence[len(rho) - count :]], *problem.bounds)
    if problem.layout.has_parameter_priors:
        return _minimise_restrained(problem, rho)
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
