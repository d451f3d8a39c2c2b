"""A Gaussian fit solved again without some of its rows, and scored on those."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.least_squares import Centred
from scalespline._passes.exact import ExactCollector
from scalespline._passes.sums import Sums
from scalespline._passes.tile_collector import TileCollector
from scalespline._passes.tiled_sums import TiledSums
from scalespline._posterior.evaluate import combine
from scalespline._posterior.posterior import posterior_of
from scalespline._solvers.layout import layout_of
from scalespline._solvers.solver import Solver
from scalespline._solvers.solver_kinds import solved
from scalespline._survey.row_source import RowSource, joined
from scalespline._survey.rows import Rows, concatenate

_FEWEST_ROWS, _SCORED_ROWS = 40, 20_000
UNSOLVABLE = (np.linalg.LinAlgError, FloatingPointError)

Choice = Callable[[Rows], np.ndarray]


def _chosen(batches: Iterable[Rows], choice: Choice) -> list[Rows]:
    return [rows[choice(rows)] for rows in batches]


def _spared(choice: Choice, rows: Rows) -> np.ndarray:
    return ~choice(rows)


def fitted_basis(estimate: Estimate) -> Basis:
    return estimate.basis.with_dependence(k.dependence for k in estimate.system.layout.sparse)


def solved_as(estimate: Estimate, basis: Basis, sums: Sums) -> Solver:
    """With the estimate's smoothing parameters, for a basis that differs only by its priors."""
    whole = estimate.system
    whole.release()
    with np.errstate(divide="raise", invalid="raise"):
        return solved(sums, layout_of(basis), whole.penalties, whole.resources)


@dataclass(frozen=True)
class Trial:
    """`rest` is the sums without the rows that the `choice` holds out, and `rows` samples those."""

    estimate: Estimate
    weigh: Centred
    choice: Choice
    rows: Rows
    rest: Sums

    @classmethod
    def of(
        cls, estimate: Estimate, source: RowSource, weigh: Centred, choice: Choice
    ) -> Self | None:
        """None if the rows that are held out, or the others, are too few."""
        basis, sums = estimate.basis, estimate.system.sums
        rows = concatenate(source.fold(_chosen, joined, "holding out", choice))
        if not _FEWEST_ROWS <= len(rows) <= sums.n / 2:
            return None
        rest: Sums
        if isinstance(sums, TiledSums):
            rest = TileCollector.sums_of(source, basis, weigh, partial(_spared, choice), sums.shelf)
        else:
            weighted, held = (
                rows.reweighted(basis.noise_weights(rows.variables)),
                ExactCollector(basis),
            )
            rest = sums.minus(held.add(held.empty(), weighted, weigh(weighted)))
        return cls(estimate, weigh, choice, rows[:: 1 + len(rows) // _SCORED_ROWS], rest)

    def under(self, basis: Basis) -> "Attempt":
        return Attempt(self, basis, solved_as(self.estimate, basis, self.rest))


@dataclass(frozen=True)
class Attempt:
    """A trial under one basis's priors."""

    trial: Trial
    basis: Basis
    system: Solver

    @cached_property
    def errors(self) -> np.ndarray:
        rows, basis = self.trial.rows, self.basis
        self.system.release()
        coefficients = self.system.coefficients[:, None]
        fitted = combine(basis, basis.locate(rows.variables), len(rows), coefficients)[:, 0]
        return self.trial.weigh(rows).target - fitted

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the fit at each row, and of that row's noise."""
        basis, family = self.basis, self.trial.estimate.family
        rows = self.trial.rows.reweighted(basis.noise_weights(self.trial.rows.variables))
        posterior = posterior_of(basis, self.system, family)
        self.system.release()
        variances = posterior.at(basis.locate(rows.variables), len(rows), spread=True)[1]
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights
        return variances, posterior.beyond_roughness(family.scale / weights)


def attempt_without(
    choice: Choice,
    estimate: Estimate,
    source: RowSource,
    weigh: Centred,
    basis: Basis | None = None,
) -> Attempt | None:
    """Under the estimate's own priors, or a `basis`'s. None if those rows cannot be spared."""
    trial = Trial.of(estimate, source, weigh, choice)
    try:
        return trial.under(basis or fitted_basis(estimate)) if trial else None
    except UNSOLVABLE:  # They may be all the rows of a factor's level.
        return None
