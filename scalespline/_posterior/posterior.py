"""A normal posterior for the coefficients of one basis."""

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
from scalespline._posterior.evaluate import evaluator_for
from scalespline._posterior.evaluator import MeanAndVariance, Pixels
from scalespline._solvers.solver import Solver


def _is_lone_grouping(block: SparseBlock) -> bool:
    """Whether a new level of it adds nothing but a constant variance."""
    first, *others = block.marginals
    return not (block.carrier.all_pieces or others or first.axes)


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
        blocks = self.basis.all_blocks
        chosen = [_is_among(labels, block) for block in blocks]
        return np.flatnonzero(np.repeat(chosen, [block.width for block in blocks] or 0))

    def only(self, labels: Collection[str]) -> "Posterior":
        """The marginal posterior of the blocks whose term or subspace is among the labels."""
        basis, others, chosen = self.basis, self.basis.sparse_blocks, partial(_is_among, labels)
        if all(map(chosen, basis.all_blocks)):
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
        factor = math.prod(each.noise_factor for each in self.basis.fields.values())
        return np.maximum(factor**2 * noise - self.roughness, 0)

    def require_columns(self, what: str) -> None:
        """Refuse something that needs all of the model to be columns and coefficients."""

    def at(self, inputs: Inputs, n: int, spread: bool) -> MeanAndVariance:
        """The linear predictor's mean and, with `spread`, its variance (else zeros)."""
        # Where every row has new levels, the dense columns keep their fast paths.
        new_levels = all(
            _is_lone_grouping(block) and not block.effect_columns(inputs).nnz
            for block in self.basis.sparse_blocks
        )
        own = self.dense_part if new_levels else self
        evaluator = evaluator_for(own.basis)
        if not spread:
            return evaluator.values(inputs, n, own.mean[:, None])[:, 0], np.zeros(n)
        mean, variance = evaluator.mean_and_variance(inputs, n, own.mean, own.uncertainty)
        variance, factors = self._completed(variance, new_levels), self.basis.error_factors(inputs)
        return mean, variance if factors is None else variance * factors**2

    def on_grid(self, pixels: Pixels, spread: bool) -> MeanAndVariance | None:
        """`at` for a new level of every grouping, or None where no quick way applies."""
        own = self._without_groupings
        evaluator = evaluator_for(own.basis)
        found = evaluator.on_grid(pixels, own.mean, own.uncertainty, spread)
        if found is None or not spread:
            return found
        mean, variance = found[0], self._completed(found[1], new_levels=True)
        if (squared_factors := evaluator.squared_error_factors(pixels)) is not None:
            variance *= squared_factors
        return mean, variance

    @cached_property
    def _without_groupings(self) -> "Posterior":
        if not (others := [b.label for b in self.basis.sparse_blocks if not _is_lone_grouping(b)]):
            return self.dense_part
        return self.only([*(block.label for block in self.basis.blocks), *others])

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
