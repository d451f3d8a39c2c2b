"""A criterion of one set of sums, as a function of ρ = log(nλ / strength).

The sparse terms' dependence parameters follow the ρ, in the same vector.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scalespline._estimate.smoothing.criteria import Criterion, Slopes
from scalespline._parameter import bounds_of, restraint
from scalespline._passes.sums import Sums
from scalespline._solvers.layout import Layout
from scalespline._solvers.solver import Resources, Solver
from scalespline._solvers.solver_kinds import UNLIMITED, solved

LOWEST, HIGHEST = -31.0, 18.0  # a subspace's edf is at most exp(−ρ)
MODERATE = -6.0  # a ρ at which a curve has a few edf
NEGLIGIBLE_EDF = 1e-4


@dataclass(frozen=True)
class Problem:
    """`pinned` holds nλ for the subspaces that do not move, and NaN for those that do.

    A `brief` one is soon replaced, as in IRLS, so that a search in one valley takes one step.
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
        return np.hstack(
            [np.outer([LOWEST, HIGHEST], np.ones(self.layout.count)), bounds_of(self.layout.free)]
        )

    @property
    def searched(self) -> bool:
        return bool(self.free.any() or self.layout.free)

    def completed(self, rho: np.ndarray) -> np.ndarray:
        """Within the bounds. Any dependence parameters that it lacks are the layout's own."""
        return np.clip(
            np.r_[rho, self.layout.dependence[len(rho) - self.layout.count :]], *self.bounds
        )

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
