"""A normal posterior for the coefficients of one basis."""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Block, Inputs, SparseBlock
from scalespline._basis.coding import parametric_coding
from scalespline._covariance.uncertainty import Uncertainty
from scalespline._families.family import Family
from scalespline._posterior.evaluate import combine, mean_and_variance
from scalespline._posterior.field_map import FieldMap
from scalespline._posterior.lattice_map import LatticeMap
from scalespline._solvers.solver import Solver


def _is_lone_grouping(block: SparseBlock) -> bool:
    """Whether a new level of it adds nothing but a constant variance."""
    return (
        not block.carrier.all_pieces and len(block.marginals) == 1 and not block.marginals[0].axes
    )


def _is_among(labels: Collection[str], block: Block | SparseBlock) -> bool:
    return block.term in labels or block.label in labels


@dataclass(frozen=True)
class Posterior:
    """A model has one, or a mixture by `weight` that carries its parameters' uncertainty."""

    weight: float
    basis: Basis
    mean: np.ndarray
    uncertainty: Uncertainty
    family: Family

    def columns_of(self, labels: Collection[str]) -> np.ndarray:
        blocks: list[Block | SparseBlock] = [*self.basis.blocks, *self.basis.sparse_blocks]
        chosen = [_is_among(labels, block) for block in blocks]
        return np.flatnonzero(np.repeat(chosen, [block.width for block in blocks] or 0))

    def only(self, labels: Collection[str]) -> "Posterior":
        """The marginal posterior of the blocks whose term or subspace is among the labels."""
        basis, others, chosen = self.basis, self.basis.sparse_blocks, partial(_is_among, labels)
        if all(map(chosen, basis.blocks)) and all(map(chosen, others)):
            return self  # A large field's coefficients are not copied.
        columns = self.columns_of(labels)
        dense, kept = columns[columns < basis.width], columns[columns >= basis.width] - basis.width
        return replace(
            self,
            basis=basis.only([*filter(chosen, basis.blocks)], [*filter(chosen, others)]),
            mean=self.mean[columns],
            uncertainty=self.uncertainty.only(dense, kept),
        )

    @cached_property
    def dense_part(self) -> "Posterior":
        if not self.basis.sparse_blocks:
            return self
        basis, uncertainty = self.basis.dense_part, replace(self.uncertainty, sparse=None)
        return replace(self, basis=basis, mean=self.mean[: basis.width], uncertainty=uncertainty)

    @property
    def roughness(self) -> float:
        """The variance of the fields between their knots, which the noise estimate holds too."""
        basis, prior = self.basis, self.uncertainty.prior
        return sum(prior[b.label] * basis.roughness(b) for b in basis.penalised_blocks)

    def beyond_roughness(self, noise: np.ndarray | float) -> np.ndarray:
        """What a new response adds to the variance from `at`."""
        factor = math.prod(each.noise_factor for each in self.basis.marginals.values())
        return np.maximum(factor**2 * noise - self.roughness, 0)

    def at(self, inputs: Inputs, n: int, spread: bool) -> tuple[np.ndarray, np.ndarray]:
        """The linear predictor's mean and, with `spread`, its variance (else zeros)."""
        mean, variance = self._uncalibrated(inputs, n, spread)
        factors = self.basis.error_factors(inputs) if spread else None
        return mean, variance if factors is None else variance * factors**2

    def _uncalibrated(self, inputs: Inputs, n: int, spread: bool) -> tuple[np.ndarray, np.ndarray]:
        # Where every row has new levels, the dense columns keep their fast paths.
        new_levels = all(
            _is_lone_grouping(block) and not block.effect_columns(inputs).nnz
            for block in self.basis.sparse_blocks
        )
        own = self.dense_part if new_levels else self
        if not spread:
            return combine(own.basis, inputs, n, own.mean[:, None])[:, 0], np.zeros(n)
        mean, variance = mean_and_variance(own.basis, inputs, n, own.mean, own.uncertainty)
        return mean, self._completed(variance, new_levels)

    def on_grid(
        self, down: np.ndarray, across: np.ndarray, swapped: bool, spread: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """`at` for a new level of every grouping, or None where no quick way applies."""
        if not all(map(_is_lone_grouping, self.basis.sparse_blocks)):
            return self._field_on_grid(down, across, swapped, spread)
        own = self.dense_part
        if (grid := LatticeMap.of(own.basis, down, across, swapped)) is None:
            return None
        mean, variance = grid.mean_and_variance(own.mean, own.uncertainty if spread else None)
        return mean, self._completed(variance, new_levels=True) if spread else variance

    @cached_property
    def _without_groupings(self) -> "Posterior":
        blocks: list[Block | SparseBlock] = [
            *self.basis.blocks,
            *itertools.filterfalse(_is_lone_grouping, self.basis.sparse_blocks),
        ]
        return self.only([block.label for block in blocks])

    def _field_on_grid(
        self, down: np.ndarray, across: np.ndarray, swapped: bool, spread: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        own = self._without_groupings
        if (grid := FieldMap.of(own.basis, own.uncertainty, swapped)) is None:
            return None
        rows, columns = grid.inside(down, 0), grid.inside(across, 1)
        i, j = np.nonzero(~np.outer(rows, columns))
        points = np.column_stack([across[j], down[i]] if swapped else [down[i], across[j]])
        outside, within = dict.fromkeys(own.basis.marginals, points), np.ix_(rows, columns)
        if not len(i):
            mean, variance = grid.mean_and_variance(down, across, own.mean, own.uncertainty, spread)
        else:
            mean, variance = np.empty((2, len(down), len(across)))
            if rows.any() and columns.any():
                mean[within], variance[within] = grid.mean_and_variance(
                    down[rows], across[columns], own.mean, own.uncertainty, spread
                )
            mean[i, j], variance[i, j] = own._uncalibrated(outside, len(i), spread)
        if spread:
            variance = self._completed(variance, new_levels=True)
            if (factors := own.basis.error_factors(outside)) is not None:
                variance[i, j] *= factors**2
                if rows.any() and columns.any():
                    inner = within if len(i) else slice(None)
                    variance[inner] *= grid.squared_error_factors(down[rows], across[columns])
        return mean.ravel(), variance.ravel()

    def _completed(self, variance: np.ndarray, new_levels: bool) -> np.ndarray:
        left_out = filter(_is_lone_grouping, self.basis.sparse_blocks) if new_levels else ()
        variance += self.roughness + sum(self.uncertainty.prior[each.label] for each in left_out)
        return np.maximum(variance, 0, out=variance)

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Joint draws of the coefficients, one a column."""
        return self.mean[:, None] + self.uncertainty.sample(count, generator)


def posterior_of(
    basis: Basis,
    system: Solver,
    family: Family,
    level: float = 0.0,
    shift: np.ndarray | None = None,
) -> Posterior:
    """`level` was subtracted from the response, and returns to the constant.

    Constraints move the mean by `shift`, and leave the covariance as it is.
    """
    mean = system.coefficients if shift is None else system.coefficients + shift
    mean[basis.constant] += level + family.level
    prior = dict(zip(basis.subspaces, (family.scale / system.penalties).tolist(), strict=True))
    uncertainty = replace(system.uncertainty(family.scale), prior=prior)
    basis = basis.with_dependence(each.dependence for each in system.layout.sparse)
    return Posterior(1.0, basis, mean, uncertainty, family)


def coefficient_table(posteriors: Sequence[Posterior]) -> pd.DataFrame:
    coding = parametric_coding(posteriors[0].basis)
    matrix, at = coding.matrix, coding.columns
    weights = np.array([each.weight for each in posteriors])
    means = np.array([matrix @ each.mean[at] for each in posteriors])
    variances = np.array(
        [
            (matrix @ each.uncertainty.covariance[np.ix_(at, at)] * matrix).sum(axis=1)
            for each in posteriors
        ]
    )
    mean = weights @ means
    spread = np.sqrt(np.maximum(weights @ (variances + (means - mean) ** 2), 0))
    return pd.DataFrame({"estimate": mean, "se": spread}, index=coding.names)
