"""Minimise a criterion of penalised least squares: in the λ, and in the kernels' parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.design import KernelParameters
from scalespline._cluster.runner import Runner
from scalespline._errors import ScalesplineError
from scalespline._estimate.narrowing import search_narrowly
from scalespline._estimate.smoothing.criteria import Slopes
from scalespline._estimate.smoothing.newton import minimise
from scalespline._estimate.smoothing.objective import (
    ROUGH_TOLERANCE,
    Objective,
    Point,
    tolerance_for,
)
from scalespline._estimate.smoothing.one_valley import Smoothing, minimise_in_one_valley
from scalespline._estimate.smoothing.problem import NEGLIGIBLE_EDF, Minimum, Problem
from scalespline._estimate.smoothing.rule import SmoothingSpec
from scalespline._estimate.smoothing.search import Grid, first_guess, search
from scalespline._estimate.smoothing.tile_sample import minimise_on_sample
from scalespline._estimate.smoothing.trust_region import descend
from scalespline._parameter import Parameter, bounds_of, point_of, values_at
from scalespline._passes.sums import Sums
from scalespline._solvers.solver import Solver

SumsAt = Callable[[KernelParameters], tuple[Basis, Sums]]

SCALE = ("", "scale")
"""The noise variance as a free parameter: a fixed prior variance stops it being profiled out."""

_SCANNED = 6  # values of a parameter that may have several valleys
_DIFFERENCES, _MOST_STEPS = (0.01, 0.2), 60


class UnscorableError(ScalesplineError):
    """The search found no smoothing at which the system can be solved and scored."""


@dataclass(frozen=True)
class Tuned:
    kernel: KernelParameters
    basis: Basis
    problem: Problem
    minima: list[Minimum]
    grid: Grid | None = None
    kernel_converged: bool = True

    @property
    def best(self) -> Minimum:
        return self.minima[0]

    def system(self) -> Solver:
        """At the minimum, with the subspaces that contribute nothing set to λ = ∞."""
        problem = self.problem
        penalties = problem.penalties(self.best.rho)
        if math.isfinite(self.best.value):
            penalties[problem.free & (self.best.edf_by_subspace < NEGLIGIBLE_EDF)] = np.inf
        elif problem.free.any():
            raise UnscorableError(
                f"{problem.sums.n} rows are too few to choose the smoothing by this criterion, "
                f'beside {problem.layout.null} unpenalised columns. Try criterion="reml".'
            )
        if self.best.system and np.array_equal(self.best.system.penalties, penalties):
            return self.best.system
        try:
            return problem.system(self.best.rho, penalties)
        except np.linalg.LinAlgError:
            raise UnscorableError(
                "The smoothing is too small for the system to be solved in double precision. "
                "Raise it, or lower k."
            ) from None


@dataclass(frozen=True)
class Tuner:
    """`sums_at` gives the basis and its sums for a kernel. `scale` is None unless it is known."""

    sums_at: SumsAt
    free: dict[tuple[str, str], Parameter]
    rule: SmoothingSpec
    runner: Runner
    scale: float | None = None
    brief: bool = False
    tolerance: float = 0.0

    def problem_at(self, kernel: KernelParameters) -> tuple[Basis, Problem]:
        basis, sums = self.sums_at({key: value for key, value in kernel.items() if key != SCALE})
        return basis, self.rule.problem(basis, sums, kernel.get(SCALE, self.scale), self.runner)

    def _is_through_time(self, basis: Basis) -> bool:
        """Such a model's systems are too dear for a grid, and its likelihood needs none."""
        return basis.stepwise and self.rule.criterion != "gcv"

    def _has_dear_profile(self, basis: Basis, problem: Problem) -> bool:
        """Whether each trial kernel would need a search over a field's dozen parameters."""
        return (
            problem.layout.has_parameter_priors and not basis.tiled and self.rule.criterion != "gcv"
        )

    def smooth(self, kernel: KernelParameters, rho: np.ndarray | None = None) -> Tuned:
        """Choose the λ alone: by Newton from `rho` or the user's start, else by the grid."""
        basis, problem = self.problem_at(kernel)
        problem = replace(problem, brief=self.brief and not self.free, tolerance=self.tolerance)
        rho, grid = self.rule.first_rho(basis, problem) if rho is None else rho, None
        if basis.tiled:
            minima = [minimise_on_sample(problem, rho)]
        elif rho is None and not self._is_through_time(basis):
            minima, grid = search_narrowly(problem, self.runner) or search(problem, self.runner)
        else:
            minima = [minimise(problem, first_guess(problem) if rho is None else rho)]
        return Tuned(kernel, basis, problem, minima, grid)

    def tune(self, kernel: KernelParameters, rho: np.ndarray | None, nearby: bool) -> Tuned:
        """Choose the kernel too. With `nearby`, the start is trusted to be in the right valley."""
        basis, problem = self.problem_at(kernel)
        if not (self._is_through_time(basis) or self._has_dear_profile(basis, problem)):
            return _Profile(self, self.smooth(kernel, rho)).minimum(nearby)
        rho = self.rule.first_rho(basis, problem) if rho is None else rho
        objective = _Together(self, kernel, problem, first_guess(problem) if rho is None else rho)
        found, best = minimise_in_one_valley(objective)
        if found.system and tolerance_for(found.system) >= ROUGH_TOLERANCE:
            return replace(best.state, minima=[found])
        polished = minimise(best.state.problem, found.rho)  # Newton's steps are cheap here.
        polished = replace(polished, steps=found.steps + polished.steps[1:])
        return replace(best.state, minima=[polished], kernel_converged=found.converged)


class _Together(Smoothing):
    """The kernels' parameters follow ρ in x, so that one search moves them all."""

    def __init__(
        self, tuner: Tuner, kernel: KernelParameters, problem: Problem, rho: np.ndarray
    ) -> None:
        super().__init__(problem, rho)
        self.tuner, self.kernel, self.at_kernel = tuner, kernel, slice(len(self.start), None)
        self.start = np.r_[self.start, point_of(tuner.free, kernel)]
        self.bounds = np.hstack([self.bounds, bounds_of(tuner.free.values())])

    def evaluate(self, x: np.ndarray, bar: float = -math.inf) -> Point:
        kernel = self.kernel
        if not np.array_equal(x[self.at_kernel], self.start[self.at_kernel]):  # else, the same sums
            kernel = kernel | values_at(self.tuner.free, x[self.at_kernel])
        tuned = Tuned(kernel, *self.tuner.problem_at(kernel), minima=[])
        return Point(x, *tuned.problem.evaluate(x[self.at_rho], bar), tuned)

    def problem_at(self, point: Point) -> Problem:
        return point.state.problem


class _Profile(Objective):
    """The criterion's minimum over ρ, as a function of the kernels' parameters alone."""

    at_kernel = slice(None)

    def __init__(self, tuner: Tuner, start: Tuned) -> None:
        self.tuner, self.bounds = tuner, bounds_of(tuner.free.values())
        self.lowest = self._point(point_of(tuner.free, start.kernel), start)

    @staticmethod
    def _point(x: np.ndarray, tuned: Tuned) -> Point:
        return Point(x, tuned.best.value, tuned.best.system, tuned)

    def evaluate(self, x: np.ndarray) -> Point:
        near = self.lowest.state
        kernel = near.kernel | values_at(self.tuner.free, x)
        self.lowest.system.release()
        return self._point(x, self.tuner.smooth(kernel, near.best.rho))

    def trial(self, x: np.ndarray, best: Point) -> Point:
        point = self.evaluate(x)
        self.lowest = min(best, point, key=lambda each: each.value)
        return point

    def slopes(self, point: Point) -> Slopes:
        return Slopes(np.zeros(len(point.x)), np.zeros((len(point.x),) * 2))

    def _scan(self) -> None:
        for axis, (_, name) in enumerate(free := self.tuner.free):
            if name in ("range", "stretch", "scale") or len(free) == 1:
                low, high = self.bounds[:, axis]
                for value in np.linspace(low, high, _SCANNED + 2)[1:-1]:
                    x = np.where(np.arange(len(free)) == axis, value, self.lowest.x)
                    self.trial(x, self.lowest)

    def minimum(self, nearby: bool) -> Tuned:
        if not math.isfinite(self.lowest.value):
            return self.lowest.state
        had_grid = self.lowest.state.grid is not None
        if not nearby:
            self._scan()
        # Rounding, or a search for ρ that stops early, leaves the profile rough at small scales.
        rough = tolerance_for(self.lowest.system) >= ROUGH_TOLERANCE
        for width in _DIFFERENCES[rough:]:
            self.width = width
            converged, steps = descend(self, self.lowest, _MOST_STEPS)[1:]
            if converged:
                break
        # A search that ends in rounding noise is no failure; running out of steps is.
        best = replace(self.lowest.state, kernel_converged=len(steps) <= _MOST_STEPS)
        if nearby or not had_grid:
            return best
        again = self.tuner.smooth(best.kernel)
        minima = again.minima if again.best.value < best.best.value + 1e-3 else best.minima
        return replace(best, minima=minima, grid=again.grid)
