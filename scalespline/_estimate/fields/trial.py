"""A Gaussian fit solved again without some of its rows, and scored on those."""

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import SparseBlock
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
from scalespline._terms.field.field_term import Field

_FEWEST_ROWS, _SCORED_ROWS = 40, 40_000
UNSOLVABLE = (np.linalg.LinAlgError, FloatingPointError)


@dataclass(frozen=True)
class Choice:
    """The rows to hold out: those that `small` picks, and those in wide blocks of some `side`."""

    field: Field
    small: Callable[[Rows], np.ndarray] | None
    side: float = 0.0

    def in_wide_blocks(self, rows: Rows) -> np.ndarray:
        """They are a seventh of the blocks of that side, and a tenth of some smaller ones."""
        if not self.side:
            return np.zeros(len(rows), bool)
        where, mesh = self.field.locate(rows.variables), self.field.fine
        smaller = math.sqrt(self.side * self.field.held_side)
        wide = mesh.blocks(where, self.side) @ [1, 3] % 7 == 0
        return wide | (mesh.blocks(where, smaller) @ [3, 1] % 10 == 5)

    def __call__(self, rows: Rows) -> np.ndarray:
        return self.in_wide_blocks(rows) | (self.small(rows) if self.small else False)


def _chosen(batches: Iterable[Rows], choice: Choice) -> list[Rows]:
    return [rows[choice(rows)] for rows in batches]


def _spared(choice: Choice, rows: Rows) -> np.ndarray:
    return ~choice(rows)


class _Unnormalised(SparseBlock):
    """A trial's likelihood is never read, so its priors need no factors of their own."""

    log_determinant = 0.0


def solved_as(estimate: Estimate, basis: Basis, sums: Sums) -> Solver:
    """With the estimate's smoothing parameters, for a basis that differs only by its priors."""
    whole = estimate.system
    whole.release()
    with np.errstate(divide="raise", invalid="raise"):
        return solved(sums, layout_of(basis), whole.penalties, whole.resources)


class Attempt(NamedTuple):
    """A trial under one basis's priors. Its system, as large as the fit's, is not kept.

    At each held-out row it has the error, and perhaps the `variances` of the fit and of the noise.
    """

    basis: Basis
    coefficients: np.ndarray
    errors: np.ndarray
    variances: tuple[np.ndarray, ...] = ()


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
            weighted = rows.reweighted(basis.noise_weights(rows.variables))
            held = ExactCollector(basis)
            rest = sums.minus(held.add(held.empty(), weighted, weigh(weighted)))
        return cls(estimate, weigh, choice, rows[:: 1 + len(rows) // _SCORED_ROWS], rest)

    def under(self, basis: Basis, spread: bool = False) -> Attempt:
        """With `spread`, the attempt has variances, which more than double its cost."""
        blocks = (_Unnormalised(k.marginals, k.carrier, k.dependence) for k in basis.sparse_blocks)
        system = solved_as(self.estimate, replace(basis, sparse_blocks=tuple(blocks)), self.rest)
        rows, family = self.rows, self.estimate.family
        inputs, coefficients = basis.locate(rows.variables), system.coefficients
        fitted = combine(basis, inputs, len(rows), coefficients[:, None])[:, 0]
        attempt = Attempt(basis, coefficients, self.weigh(rows).target - fitted)
        if not spread:
            return attempt
        posterior = posterior_of(basis, system, family)
        del system
        weights = rows.reweighted(basis.noise_weights(rows.variables)).weights
        noise = family.scale / (np.ones(len(rows)) if weights is None else weights)
        own = posterior.at(inputs, len(rows), spread=True)[1]
        return attempt._replace(variances=(own, posterior.beyond_roughness(noise)))


def first_attempt(
    choices: Iterable[Choice], estimate: Estimate, source: RowSource, weigh: Centred
) -> tuple[Trial, Attempt] | None:
    """Under the estimate's own priors, without the first choice of rows that can be spared."""
    basis = estimate.basis.with_dependence(k.dependence for k in estimate.system.layout.sparse)
    for choice in choices:
        if trial := Trial.of(estimate, source, weigh, choice):
            with contextlib.suppress(*UNSOLVABLE):  # They may be all the rows of a factor's level.
                return trial, trial.under(basis, spread=True)
    return None
