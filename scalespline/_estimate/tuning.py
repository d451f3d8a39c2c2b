"""Minimise a criterion of penalised least squares: Newton in λ, inside a search over the kernel."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from scalespline._basis.basis import Basis
from scalespline._basis.design import KernelParameters
from scalespline._cluster.runner import Runner
from scalespline._errors import ScalesplineError
from scalespline._estimate.narrowing import search_narrowly
from scalespline._estimate.smoothing.joint import minimise_jointly
from scalespline._estimate.smoothing.newton import (
    NEGLIGIBLE_EDF,
    Minimum,
    Problem,
    minimise,
    tolerance_for,
)
from scalespline._estimate.smoothing.rule import SmoothingSpec
from scalespline._estimate.smoothing.search import Grid, first_guess
from scalespline._estimate.smoothing.tile_sample import minimise_on_sample
from scalespline._parameter import Parameter
from scalespline._passes.sums import Sums
from scalespline._solvers.solver import Solver

SCALE = ("", "scale")
"""The noise variance as a free parameter: a fixed prior variance stops it being profiled out."""

_DIFFERENCE = 1e-3
_UNSCORABLE = 1e100


class UnscorableError(ScalesplineError):
    """The search found no smoothing at which the system can be solved and scored."""


@dataclass(frozen=True)
class Tuned:
    shape: KernelParameters
    basis: Basis
    problem: Problem
    minima: list[Minimum]
    grid: Grid | None = None
    shape_converged: bool = True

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
    """`sums_at` gives the basis and its sums for a shape. `scale` is None unless it is known."""

    sums_at: Callable[[KernelParameters], tuple[Basis, Sums]]
    free: dict[tuple[str, str], Parameter]
    rule: SmoothingSpec
    runner: Runner
    scale: float | None = None
    brief: bool = False
    tolerance: float = 0.0

    def _problem(self, shape: KernelParameters) -> tuple[Basis, Problem]:
        basis, sums = self.sums_at({key: value for key, value in shape.items() if key != SCALE})
        return basis, self.rule.problem(basis, sums, shape.get(SCALE, self.scale), self.runner)

    def _is_joint(self, basis: Basis) -> bool:
        return basis.stepwise and self.rule.criterion != "gcv"

    def _has_dear_profile(self, start: Tuned) -> bool:
        """Whether each trial shape would need a search over a field's dozen parameters."""
        restrained = start.problem.layout.has_parameter_priors and not start.basis.tiled
        return restrained and self.rule.criterion != "gcv"

    def _jointly(
        self, shape: KernelParameters, rho: np.ndarray | None, keys: list[tuple[str, str]]
    ) -> Tuned:
        """Choose the λ and some of the shape in one search."""

        def shape_of(x: np.ndarray) -> KernelParameters:
            return shape | dict(zip(keys, np.exp(x).tolist(), strict=True))

        start = np.log([shape[key] for key in keys])
        basis, first = self._problem(shape)

        def problem_at(x: np.ndarray) -> Problem:
            return first if np.array_equal(x, start) else self._problem(shape_of(x))[1]

        rho = self.rule.first_rho(basis, first) if rho is None else rho
        rho = first_guess(first) if rho is None else rho
        bounds = np.log([(self.free[key].low, self.free[key].high) for key in keys]).reshape(-1, 2)
        x, problem, found = minimise_jointly(problem_at, rho, start, bounds.T)
        if problem is not first:
            shape = shape_of(x)
            basis = self._problem(shape)[0]
        if not found.system or tolerance_for(found.system) < 1e-3:  # cheap enough to polish
            polished = minimise(problem, found.rho)
            steps = found.steps + polished.steps[1:]
            return Tuned(
                shape, basis, problem, [replace(polished, steps=steps)], None, found.converged
            )
        return Tuned(shape, basis, problem, [found])

    def best_from(self, shape: KernelParameters, rho: np.ndarray | None, nearby: bool) -> Tuned:
        """`tune`, from a shape whose λ have yet to be chosen."""
        if self.free and self._is_joint(self._problem(shape)[0]):
            return self._jointly(shape, rho, list(self.free))
        return self.tune(self.smooth(shape, rho), nearby)

    def smooth(self, shape: KernelParameters, rho: np.ndarray | None = None) -> Tuned:
        """Choose the λ at one shape: by Newton from `rho` or the user's start, else by the grid."""
        basis, problem = self._problem(shape)
        problem = replace(problem, brief=self.brief and not self.free, tolerance=self.tolerance)
        if self._is_joint(basis) and problem.searched:
            return self._jointly(shape, rho, [])
        rho = self.rule.first_rho(basis, problem) if rho is None else rho
        if basis.tiled:
            return Tuned(shape, basis, problem, [minimise_on_sample(problem, rho)])
        minima, grid = (
            search_narrowly(problem, self.runner)
            if rho is None
            else ([minimise(problem, rho)], None)
        )
        if self.free:  # a search over shapes holds several at once
            minima = [each.without_system() for each in minima]
        return Tuned(shape, basis, problem, minima, grid)

    def tune(self, start: Tuned, nearby: bool = False) -> Tuned:
        """Choose the shape too. With `nearby`, the start is trusted to be in the right valley."""
        if not self.free:
            return start
        if self._is_joint(start.basis) or self._has_dear_profile(start):
            return self._jointly(start.shape, start.best.rho, list(self.free))
        keys, best = list(self.free), start
        bounds = np.log([(each.low, each.high) for each in self.free.values()])

        def shape_of(x: np.ndarray) -> KernelParameters:
            return start.shape | dict(zip(keys, np.exp(x).tolist(), strict=True))

        def position() -> np.ndarray:
            return np.log([best.shape[key] for key in keys])

        def profile(x: np.ndarray) -> Tuned:
            nonlocal best
            tuned = self.smooth(shape_of(x), best.best.rho)
            best = min(best, tuned, key=lambda each: each.best.value)
            return tuned

        def height(value: float) -> float:
            return min(value - start.best.value, _UNSCORABLE)

        def with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            # At the inner minimum, λ's own change adds nothing to the gradient.
            inner, steps = profile(x).best, _DIFFERENCE * np.eye(len(x))
            ends = [
                [
                    height(self._problem(shape_of(x + sign * h))[1].evaluate(inner.rho)[0])
                    for h in steps
                ]
                for sign in (1, -1)
            ]
            return height(inner.value), np.subtract(ends[0], ends[1]) / (2 * _DIFFERENCE)

        if not math.isfinite(start.best.value):
            return start
        reach = 1.5 if nearby else max(np.ptp(bounds) / 7, 0.5)
        for axis in range(0 if nearby else len(keys)):
            if keys[axis][1] in ("range", "stretch", "scale") or len(keys) == 1:
                origin = position()
                for value in np.linspace(bounds[axis, 0], bounds[axis, 1], 8)[1:-1]:
                    profile(np.where(np.arange(len(keys)) == axis, value, origin))
        if len(keys) == 1:
            window = np.clip(position()[0] + np.array([-reach, reach]), *bounds[0])
            result = optimize.minimize_scalar(
                lambda x: height(profile(np.array([x])).best.value),
                bounds=window,
                options={"xatol": 0.02 if nearby else 0.004},
            )
        else:
            options = {"ftol": 1e-6, "gtol": 1e-3, "maxiter": 60, "maxls": 8}
            result = optimize.minimize(
                with_gradient,
                position(),
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                options=options,
            )
        # A line search that ends in rounding noise is no failure; running out of steps is.
        best = replace(best, shape_converged=result.status != 1)
        if nearby or start.grid is None:
            return best
        again = self.smooth(best.shape)
        minima = again.minima if again.best.value < best.best.value + 1e-3 else best.minima
        return replace(best, minima=minima, grid=again.grid)
