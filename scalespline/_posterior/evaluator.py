"""What every way of evaluating a model provides, with defaults that are right for any basis."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scalespline._basis.basis import Basis, batches
from scalespline._basis.blocks import Inputs, Piece
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._covariance.uncertainty import Uncertainty
from scalespline._posterior.missed_prior import MissedPrior, Shares

MeanAndVariance = tuple[np.ndarray, np.ndarray]


class Pixels(NamedTuple):
    """Every pair of two axes' values. They are `swapped` if the term's first axis runs across."""

    down: np.ndarray
    across: np.ndarray
    swapped: bool


@dataclass(frozen=True)
class Evaluator:
    """It forms the rows x of the model matrix X. A subclass overrides what it can do faster."""

    basis: Basis

    def values(self, inputs: Inputs, n: int, coefficients: np.ndarray) -> np.ndarray:
        """X·coefficients, for coefficients with q columns."""
        basis = self.basis
        out = self._dense_values(inputs, n, coefficients[: basis.width])
        if basis.sparse_blocks:
            out += self._sparse_values(inputs, n, coefficients[basis.width :])
        return out

    def mean_and_variance(
        self, inputs: Inputs, n: int, mean: np.ndarray, uncertainty: Uncertainty
    ) -> MeanAndVariance:
        """x'·mean; and the posterior variance, x'Vx plus the prior variance that x misses."""
        estimate, variance = np.empty(n), np.empty(n)
        for rows, part, count in batches(inputs, n, self.basis.row_width):
            matrix, variance[rows] = matrix_and_variances(self.basis, part, count, uncertainty)
            estimate[rows] = matrix.times(mean)
        return estimate, variance

    def on_grid(
        self, pixels: Pixels, mean: np.ndarray, uncertainty: Uncertainty, spread: bool
    ) -> MeanAndVariance | None:
        """The same, row after row of pixels, or None if that is no quicker than pixel by pixel.

        Without `spread`, the variances are zero.
        """
        return None

    def squared_error_factors(self, pixels: Pixels) -> np.ndarray | None:
        """Those of `Basis.error_factors`, for pixels that `on_grid` has served."""
        return None

    def _dense_values(self, inputs: Inputs, n: int, coefficients: np.ndarray) -> np.ndarray:
        # Main effects need no features, and interactions use only the leading ones.
        basis, marginals = self.basis, dict(self.basis.marginals)
        pieces = [p for b in basis.blocks if not basis.main_smooth(b) for p in b.all_pieces]
        for piece in sorted(pieces, key=lambda each: each.width):
            if piece.part == "s" and (spline := basis.splines.get(piece.marginal)):
                marginals[piece.marginal] = spline.leading(piece.width)
        narrow, out = replace(basis, marginals=marginals), np.zeros((n, coefficients.shape[1]))
        for rows, part, count in batches(inputs, n, basis.width):
            features = narrow.features(part)
            for block, where in zip(basis.blocks, basis.slices, strict=True):
                if lone := basis.main_smooth(block):
                    out[rows] += lone.combination(coefficients[where])(part[lone.label])
                else:
                    out[rows] += block.columns(features, count) @ coefficients[where]
        return out

    def _sparse_values(self, inputs: Inputs, n: int, coefficients: np.ndarray) -> np.ndarray:
        basis, out = replace(self.basis, lattice=None), np.zeros((n, coefficients.shape[1]))
        for rows, part, _ in batches(inputs, n, basis.row_width - basis.width):
            features = basis.features(part)
            for block, where in zip(basis.sparse_blocks, basis.sparse_slices, strict=True):
                out[rows] += block.values(part, features, coefficients[where])
        return out


def matrix_and_variances(
    basis: Basis,
    inputs: Inputs,
    n: int,
    uncertainty: Uncertainty,
    shares: Mapping[Piece, Shares] | None = None,
    smooth: Mapping[str, np.ndarray] | None = None,
) -> tuple[ModelMatrix, np.ndarray]:
    """Of one batch. The caller may have some splines' `shares` and `smooth` parts already."""
    missed = MissedPrior(basis, inputs, shares)
    matrix = basis.matrix(inputs, n, {**missed.smooth, **(smooth or {})})
    return matrix, uncertainty.variances(matrix) + missed.variances(uncertainty.prior)
