"""Iteratively reweighted least squares with step halving: the one loop of PQL and of Laplace."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._estimate.iteration.family_steps import family_totals
from scalespline._estimate.iteration.likelihood import (
    Curvature,
    linearise,
    log_likelihood,
    offset_of,
    size_of,
    starting_eta,
)
from scalespline._families.family import Family
from scalespline._passes.sums import Sums, Weighted
from scalespline._posterior.evaluate import combine
from scalespline._solvers.solver import Solver
from scalespline._survey.rows import Rows

_HALVINGS = 16


@dataclass(frozen=True)
class WorkingModel:
    """The quadratic approximation about some coefficients; without any, about the data themselves.

    Its totals are the log-likelihood, the rows that are not separated, and then, if it has
    coefficients, `family_totals`.
    """

    family: Family
    basis: Basis | None = None
    coefficients: np.ndarray | None = None
    curvature: Curvature = "observed"

    def eta(self, rows: Rows) -> np.ndarray:
        if self.basis is None or self.coefficients is None:
            return starting_eta(self.family, rows)
        inputs = self.basis.locate(rows.variables)
        eta = combine(self.basis, inputs, len(rows), self.coefficients[:, None])[:, 0]
        return eta + offset_of(self.family, rows)

    def __call__(self, rows: Rows) -> Weighted:
        return self._weighted(rows, self.eta(rows))

    def of_members(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """A support's mean is μ = Σ a·h(η), so its own η moves with β by Σ a·h′(η)·x / h′(link μ).

        The values to pool are h(η), and h′(η)·x'β. Without coefficients, β is 0.
        """
        offset = offset_of(self.family, rows) + np.zeros(len(rows))
        eta = offset if self.coefficients is None else self.eta(rows)
        slopes = np.maximum(self.family.mean_slope(eta), 1e-150)
        return slopes, np.column_stack([self.family.mean(eta), slopes * (eta - offset)])

    def linearised(self, observations: Rows, values: np.ndarray) -> tuple[Rows, np.ndarray]:
        """Supports as rows whose offsets make that linear model exact here, and their η."""
        family, (low, high) = self.family, self.family.mean_limits
        eta = family.link(np.clip(values[:, 0], low + 1e-150, high - 1e-15))
        offset = eta - values[:, 1] / family.mean_slope(eta) - family.level
        return replace(observations, offset=offset), eta

    def of_pooled(self, observations: Rows, values: np.ndarray) -> tuple[np.ndarray, Weighted]:
        rows, eta = self.linearised(observations, values)
        about = self.eta(rows) if self.coefficients is None else eta
        return 1 / self.family.mean_slope(eta), self._weighted(rows, about)

    def _weighted(self, rows: Rows, eta: np.ndarray) -> Weighted:
        family = self.family
        unseparated = family.unseparated(rows.response, eta, size_of(rows))
        own: Any = [] if self.coefficients is None else family_totals(family, rows, eta)
        totals = np.r_[log_likelihood(family, rows, eta), unseparated, own]
        return Weighted(*linearise(family, rows, eta, self.curvature)[:2], totals)


class Proposal(NamedTuple):
    """The solution of one working model, and whether the iteration may end there.

    A step towards it may raise −2·log-likelihood plus `penalty` by `slack` at most.
    """

    model: WorkingModel
    system: Solver
    settled: bool
    penalty: Callable[[np.ndarray], float]
    slack: float


def _step(
    old: WorkingModel, sums: Sums, proposal: Proposal, sums_at: Callable[[WorkingModel], Sums]
) -> tuple[WorkingModel, Sums]:
    new, start, end = proposal.model, old.coefficients, proposal.model.coefficients
    if old.basis is not new.basis or start is None or end is None:
        return new, sums_at(new)
    limit = -2 * sums.totals[0] + proposal.penalty(start) + proposal.slack
    for halvings in range(_HALVINGS):
        coefficients = start + (end - start) / 2**halvings if halvings else end
        sums = sums_at(trial := replace(new, coefficients=coefficients))
        if -2 * sums.totals[0] + proposal.penalty(coefficients) <= limit:
            break
    return trial, sums


def iterate(
    model: WorkingModel,
    sums: Sums,
    sums_at: Callable[[WorkingModel], Sums],
    propose: Callable[[WorkingModel, Sums, int], Proposal],
    limit: int,
) -> tuple[WorkingModel, Sums, Proposal]:
    """From a model and its sums to the last ones, with their solution."""
    for iteration in range(limit):
        proposal = propose(model, sums, iteration)
        if proposal.settled or iteration == limit - 1:
            break
        model, sums = _step(model, sums, proposal, sums_at)
    return model, sums, proposal


def can_separate(family: Family) -> bool:
    """Whether the mean has a limit that only an infinite η would reach."""
    return bool(np.isfinite(family.mean_limits).any())


def is_separated(family: Family, sums: Sums, null: int) -> bool:
    """Whether an unpenalised direction has lost all information: its estimate is infinite."""
    return can_separate(family) and bool((np.linalg.eigvalsh(sums.gram[:null, :null]) < 1e-5).any())


def laplace_value(system: Solver, fit: float, restricted: bool) -> float:
    """−2 × the Laplace approximation, given `fit` = −2·l + the penalty."""
    integrated = system.layout.null * math.log(2 * math.pi) if restricted else 0.0
    return fit + system.log_determinant(restricted) - integrated
