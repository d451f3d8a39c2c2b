"""One search over the λ, the dependence parameters and the kernels' own, for dear systems.

In a model through time or with a field, a whole Newton search at every trial range would be slow.
The slopes in a kernel's parameters come from differences, each of which needs new sums.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scalespline._estimate.smoothing.newton import Minimum, Problem, tolerance_for
from scalespline._estimate.smoothing.trust_region import Point, descend
from scalespline._solvers.solver import Solver

_WIDE, _NARROW = 1e-2, 1e-3  # differences for the curvature, and for the slope alone
_STALE = 0.15  # a move in the kernel's parameters, after which their curvature is found again


class _State(NamedTuple):
    problem: Problem
    system: Solver


class _Joint:
    """A point is the coordinates of ρ that move, followed by the kernels' parameters x."""

    def __init__(
        self, problem_at: Callable[[np.ndarray], Problem], first: Problem, rho: np.ndarray
    ) -> None:
        self.problem_at, self.rho = problem_at, rho
        self.moving = np.r_[first.free, np.ones(len(first.layout.free), bool)]
        self.count = int(self.moving.sum())
        self._curvature: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None = None

    def whole(self, point: np.ndarray) -> np.ndarray:
        rho = self.rho.copy()
        rho[self.moving] = point[: self.count]
        return rho

    def evaluate(self, point: np.ndarray) -> Point:
        problem = self.problem_at(point[self.count :])
        value, system = problem.evaluate(self.whole(point))
        return Point(point, value, system and _State(problem, system))

    def _own_slopes(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The gradient in ρ, and the average information."""
        problem, system = point.state
        gradient, hessian = problem.slopes(system).with_information(problem.layout.count)
        return gradient[self.moving], hessian[np.ix_(self.moving, self.moving)]

    def _differences(self, point: Point, gradient: np.ndarray) -> tuple[np.ndarray, ...]:
        """In x: the gradient, the Hessian, and the mixed derivatives with ρ."""
        steps = _WIDE * np.eye(len(point.x))[self.count :]
        up, down = np.zeros((2, len(steps)))
        mixed = np.zeros((len(steps), self.count))
        for i, step in enumerate(steps):
            down[i] = self.evaluate(point.x - step).value - point.value
            moved = self.evaluate(point.x + step)
            up[i] = moved.value - point.value
            mixed[i] = self._own_slopes(moved)[0] - gradient if moved.state else 0
        hessian = np.diag(up + down)
        for i, j in itertools.combinations(range(len(steps)), 2):
            both = self.evaluate(point.x + steps[i] + steps[j]).value - point.value
            hessian[i, j] = hessian[j, i] = both - up[i] - up[j]
        return (up - down) / (2 * _WIDE), hessian / _WIDE**2, mixed / _WIDE

    def slopes(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        gradient, information = self._own_slopes(point)
        x, unit = point.x[self.count :], np.sqrt(np.maximum(np.diag(information), 1e-12))
        if self._curvature is None or (np.abs(x - self._curvature[0]) > _STALE).any():
            slope, hessian, mixed = self._differences(point, gradient)
            self._curvature = x, unit, hessian, mixed
        else:
            _, old_unit, hessian, mixed = self._curvature
            mixed = mixed * np.minimum(unit / old_unit, 1)  # a fading term's pull fades too
            steps = _NARROW * np.eye(len(point.x))[self.count :]
            up = np.array([self.evaluate(point.x + step).value for step in steps]) - point.value
            slope = up / _NARROW - _NARROW * np.diag(hessian) / 2
        whole = np.r_[gradient, slope], np.block([[information, mixed.T], [mixed, hessian]])
        # Beside a point that cannot be scored, a kernel's parameter is held.
        gradient, hessian = (np.where(np.isfinite(each), each, 0) for each in whole)
        return gradient, hessian


def _tolerance(system: Solver) -> float:
    own = tolerance_for(system)
    return 1e-4 if own < 1e-3 else 5 * own + system.edf / 2e5


def minimise_jointly(
    problem_at: Callable[[np.ndarray], Problem], rho: np.ndarray, x: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, Problem, Minimum]:
    """From ρ and the kernels' x, whose `bounds` are two rows, to the best x and its minimum."""
    problem = problem_at(x)
    rho = np.r_[rho, problem.layout.dependence[len(rho) - problem.layout.count :]]
    joint, steps = _Joint(problem_at, problem, np.clip(rho, *problem.bounds)), []
    best, converged = descend(
        joint.evaluate(np.r_[joint.rho[joint.moving], x]),
        joint.evaluate,
        joint.slopes,
        np.hstack([problem.bounds[:, joint.moving], bounds]),
        lambda point: _tolerance(point.state.system),
        lambda point: steps.append((point.state.system.penalties, point.value)),
        lambda point: point.state.system.release(),
    )
    problem, system = best.state or (problem, None)
    edf = system.edf_by_subspace if system else np.zeros(problem.layout.count)
    steps = steps or [(problem.penalties(joint.rho), best.value)]
    found = Minimum(joint.whole(best.x), best.value, edf, converged, steps, system)
    return best.x[joint.count :], problem, found
