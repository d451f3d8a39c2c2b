"""A working model in which every row has the same weight, for tests that trust only its variance.

With Fisher's weights, a grouping of few rows a level also responds to which rows have the larger
squared residuals. Those vary far more than a normal's do wherever means are small.
"""

from dataclasses import dataclass

import numpy as np

from scalespline._estimate.estimate import Estimate
from scalespline._estimate.iteration.irls import WorkingModel
from scalespline._estimate.iteration.likelihood import information, offset_of, row_weights, scores
from scalespline._families.family import Family
from scalespline._passes.accumulator import Accumulator
from scalespline._passes.sums import Sums, Weighted
from scalespline._survey.rows import Rows


@dataclass(frozen=True)
class _EvenlyWeighted(WorkingModel):
    """Its response is η plus Pearson's residual, scaled to the variance 1/`weight`."""

    weight: float = 1.0

    def _weighted(self, rows: Rows, eta: np.ndarray) -> Weighted:
        precision = np.maximum(information(self.family, rows, eta) * self.weight, 1e-300)
        residuals = scores(self.family, rows, eta) / np.sqrt(precision)
        target = eta - offset_of(self.family, rows) + residuals
        return Weighted(np.full(len(rows), self.weight), target, np.zeros(1))


def needs_even_weights(family: Family, sample: Rows) -> bool:
    """Whether the fit's own likelihood ratio is biased, as with a dispersion or a binary response.

    Pearson's residuals cannot stand in for rows whose weights are frequencies.
    """
    binary = family.takes_trials and sample.trials is None
    return (bool(family.free) or binary) and row_weights(family, sample)[1] is None


def even_sums(
    accumulator: Accumulator, estimate: Estimate, sample: Rows, coefficients: np.ndarray
) -> Sums:
    """About these coefficients. The weight is the sample's mean, so that the fit's λ still suit."""
    family, basis = estimate.family, estimate.basis
    eta = WorkingModel(family, basis, coefficients).eta(sample)
    weight = float(information(family, sample, eta).mean())
    return accumulator.sums(basis, _EvenlyWeighted(family, basis, coefficients, weight=weight))
