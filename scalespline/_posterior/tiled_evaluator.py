"""A tiled field and any dense terms at many points, without the field's columns."""

import numpy as np

from scalespline._basis.basis import Basis, batches
from scalespline._basis.blocks import Inputs
from scalespline._covariance.tiled_conditional import TiledPrecision
from scalespline._covariance.uncertainty import Uncertainty
from scalespline._posterior.evaluator import Evaluator, MeanAndVariance
from scalespline._posterior.missed_prior import MissedPrior


class TiledEvaluator(Evaluator):
    def mean_and_variance(
        self, inputs: Inputs, n: int, mean: np.ndarray, uncertainty: Uncertainty
    ) -> MeanAndVariance:
        variance = np.empty(n)
        for rows, part, count in batches(inputs, n, self.basis.row_width):
            variance[rows] = _quick_variances(self.basis, part, count, uncertainty)
        slow = np.flatnonzero(np.isnan(variance))
        rest = {label: values[slow] for label, values in inputs.items()}
        variance[slow] = super().mean_and_variance(rest, len(slow), mean, uncertainty)[1]
        return self.values(inputs, n, mean[:, None])[:, 0], variance


def _quick_variances(basis: Basis, inputs: Inputs, n: int, uncertainty: Uncertainty) -> np.ndarray:
    """They are NaN for rows that need their columns: those of a known group, or near an edge."""
    own, field = uncertainty.sparse, basis.sparse_blocks[-1].term
    assert own is not None
    assert isinstance(own.conditional, TiledPrecision)
    levels = [block for block in basis.sparse_blocks if block.term == field]
    first = own.conditional.nest.groups
    if sum(block.width for block in levels) < len(own.regression) - first:
        return np.full(n, np.nan)
    missed = MissedPrior(basis, inputs)
    moved = np.zeros((n, len(own.dense)))
    moved[:, own.dense_kept] = basis.columns_from(missed.features, n)
    for block in levels:
        moved += block.values(inputs, missed.features, own.regression[first : first + block.width])
        first += block.width
    variances = own.conditional.at(inputs[levels[0].marginals[0].label])
    variances += np.einsum("ij,ij->i", np.dot(moved, own.dense), moved)
    variances += missed.variances(uncertainty.prior)
    for block in basis.sparse_blocks[: -len(levels)]:
        variances[np.diff(block.effect_columns(inputs).indptr) > 0] = np.nan
    return variances
