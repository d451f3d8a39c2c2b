"""What `descend` minimises, when it stops, and its slopes in the kernels' parameters."""

import itertools
import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from scalespline._estimate.smoothing.criteria import Slopes
from scalespline._passes.sums import Sums
from scalespline._solvers.solver import Solver

_WIDE, _AMPLE_ROWS = 700, 500  # columns, and rows for each
_DEAR = 2e9  # operations a system, beyond which only a statistical tolerance is worth having
AMPLE_EDF = 4000
ROUGH_TOLERANCE = 1e-3
_FINEST, _FINEST_BY_DIFFERENCES = 1e-6, 1e-4  # tolerances that inexact slopes can still meet
_STALE = 0.15  # a move in the kernels' parameters, after which their curvature is found again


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
    return 1e-9 if work < _DEAR else 1e-2


class Point(NamedTuple):
    """The `system` is None where the value is infinite. `state` is the objective's own."""

    x: np.ndarray
    value: float = math.inf
    system: Any = None
    state: Any = None


class Objective(ABC):
    """A criterion on the scale of −2·log-likelihood, as a function of a vector x.

    The `bounds` of x are two rows, and hold a coordinate where they are equal. The coordinates
    `at_kernel` change the columns, so their slopes come from differences of this `width`.
    """

    bounds: np.ndarray
    at_kernel = slice(0)
    width = 1e-2

    @abstractmethod
    def evaluate(self, x: np.ndarray) -> Point: ...

    @abstractmethod
    def slopes(self, point: Point) -> Slopes:
        """The gradient and the information, with zeros for the kernels' parameters."""

    def trial(self, x: np.ndarray, best: Point) -> Point:
        """As `evaluate`, at a point that may take the place of the `best`."""
        return self.evaluate(x)

    @property
    def differenced(self) -> np.ndarray:
        """The places of the kernels' parameters that are not held."""
        places = np.arange(self.bounds.shape[1])[self.at_kernel]
        return places[np.less(*self.bounds[:, places])]

    def worth_a_step(self, system: Solver) -> float:
        return tolerance_for(system)

    def tolerance(self, point: Point) -> float:
        """A step that needs new sums for each of the kernels' parameters must gain more."""
        own = self.worth_a_step(point.system)
        if not len(self.differenced):
            return max(own, _FINEST)
        return _FINEST_BY_DIFFERENCES if own < ROUGH_TOLERANCE else 5 * own + point.system.edf / 2e5


class KernelDifferences:
    """It completes an objective's slopes. While their curvature holds, each takes one new point."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.places = objective, objective.differenced
        self._found_at = np.full(len(self.places), math.inf)

    def slopes(self, point: Point) -> Slopes:
        gradient, information = own = self.objective.slopes(point)
        if not len(places := self.places):
            return own
        width, unit = self.objective.width, np.sqrt(np.maximum(np.diag(information), 1e-12))
        # Beyond its bounds a kernel may not be positive definite, so the differences stay inside.
        steps = np.where(point.x + width > self.objective.bounds[1], -width, width)
        if (np.abs(point.x[places] - self._found_at) > _STALE).any():
            rises, self._curvature = self._with_curvature(point, gradient, steps)
            self._found_at, self._unit = point.x[places], unit
        else:
            rises = np.array([self._rise(point, step) for step in np.diag(steps)[places]])
        gradient[places] = rises / steps[places] - (steps * np.diag(self._curvature))[places] / 2
        fading = np.minimum(unit / self._unit, 1)  # A fading term's pull fades too.
        whole = gradient, information + self._curvature * np.outer(fading, fading)
        # Beside a point that cannot be scored, a kernel's parameter is held.
        return Slopes(*(np.where(np.isfinite(each), each, 0) for each in whole))

    def _rise(self, point: Point, step: np.ndarray) -> float:
        value = self.objective.evaluate(point.x + step).value
        return value - point.value if math.isfinite(value) else math.nan

    def _with_curvature(
        self, point: Point, gradient: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rise along each of their steps, and the Hessian's rows and columns for them."""
        objective, moves = self.objective, np.diag(steps)
        rises, hessian = np.full(len(steps), math.nan), np.zeros_like(moves)
        for i in self.places:
            low, high = objective.bounds[:, i]
            times = -1 if low <= point.x[i] - steps[i] <= high else 2
            other = self._rise(point, times * moves[i])
            if math.isfinite((moved := objective.evaluate(point.x + moves[i])).value):
                rises[i] = moved.value - point.value
                hessian[i] = hessian[:, i] = (objective.slopes(moved)[0] - gradient) / steps[i]
            hessian[i, i] = 2 * (rises[i] - other / times) / (1 - times) / steps[i] ** 2
            del moved
        for i, j in itertools.combinations(self.places, 2):
            both = self._rise(point, moves[i] + moves[j]) - rises[i] - rises[j]
            hessian[i, j] = hessian[j, i] = both / (steps[i] * steps[j])
        return rises[self.places], hessian
