"""The covariance of a model's coefficients: the variance of linear functionals, and draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from scalespline._basis.model_matrix import ModelMatrix
from scalespline._basis.step_matrix import StepMatrix
from scalespline._covariance.conditional import ChainPrecision, Conditional

_CACHED_ROWS = 1024


def _draw(covariance: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    spread = np.sqrt(np.diag(covariance))
    unit = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    keep = values > 1e-14 * values.max(initial=0)
    vectors, root = vectors[:, keep], np.sqrt(values[keep])
    # The symmetric root does not depend on the signs or order of the eigenvectors.
    normal = vectors.T @ generator.standard_normal((len(unit), count))
    return (unit[:, None] * vectors * root) @ normal


def _forms(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    parts = np.split(rows, range(_CACHED_ROWS, len(rows), _CACHED_ROWS))
    return np.concatenate([np.einsum("ij,ij->i", each @ matrix, each) for each in parts])


@dataclass(frozen=True)
class SparseUncertainty:
    """The errors of the sparse coefficients are `regression`·β + e.

    Here β is the errors of all the model's dense coefficients, with the covariance `dense`, and e
    is independent of β, with the covariance `conditional`. A component of the model has only the
    `dense_kept` and `sparse_kept` among them.
    """

    regression: np.ndarray
    conditional: Conditional
    dense: np.ndarray
    dense_kept: np.ndarray
    sparse_kept: np.ndarray

    @classmethod
    def of(cls, regression: np.ndarray, conditional: Conditional, dense: np.ndarray) -> Self:
        kept = np.arange(len(regression), dtype=np.int32 if len(regression) < 2**31 else np.int64)
        return cls(regression, conditional, dense, np.arange(len(dense)), kept)

    def added_variances(self, matrix: ModelMatrix, summed: bool = False) -> np.ndarray:
        """What the sparse columns add to the variance of the dense ones."""
        rows, size = matrix.sparse, len(self.regression)
        if rows.shape[1] < size:
            entries = rows.data, self.sparse_kept[rows.indices], rows.indptr
            rows = sparse.csr_array(entries, shape=(rows.shape[0], size))
        moved = rows @ self.regression
        spread = moved @ self.dense
        moved[:, self.dense_kept] += 2 * matrix.dense
        given = self.conditional.summed_variances if summed else self.conditional.variances
        return np.einsum("ij,ij->i", spread, moved) + given(rows)

    def variances_by_step(self, matrix: StepMatrix, chain: ChainPrecision) -> np.ndarray:
        """The whole variances. At a time, the local columns' errors are `moved`·β + `spread`·e."""
        used = np.flatnonzero(matrix.local.any(axis=0))  # a new station has no column of its own
        width, out = matrix.local.shape[1], np.empty(len(matrix.sites))
        shared = np.zeros((width, len(self.dense)))
        shared[matrix.dense_at, self.dense_kept] = 1
        for time, rows, part in matrix.by_time(matrix.local.take(used, axis=1)):
            places, columns, multiples = matrix.entries(time)
            places, entries = self.sparse_kept[places], (multiples, columns, range(len(places) + 1))
            spread = sparse.csc_array(entries, shape=(width, len(places)))
            moved = (shared + spread @ self.regression[places])[used]
            own = (spread @ (spread @ chain.among(places))[used].T)[used]
            if len(rows) < len(used):
                out[rows] = _forms(part @ moved, self.dense) + _forms(part, own)
            else:
                out[rows] = _forms(part, own + moved @ self.dense @ moved.T)
        return out


@dataclass(frozen=True)
class Uncertainty:
    """The dense coefficients' `covariance`, and each subspace's `prior` variance by label."""

    covariance: np.ndarray
    prior: Mapping[str, float]
    sparse: SparseUncertainty | None = None

    @cached_property
    def coupled(self) -> np.ndarray:
        """Which coefficients lie outside a diagonal block of the covariance."""
        counts = np.count_nonzero(self.covariance, axis=1)
        loose = np.flatnonzero(counts < len(counts) / 2)
        block = self.covariance[np.ix_(loose, loose)]
        coupled = np.ones(len(counts), bool)
        coupled[loose] = np.count_nonzero(block, axis=1) > (np.diag(block) != 0)
        return coupled

    def times(self, matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """matrix·covariance[rows, columns], which is cheap where most of that is diagonal."""
        full = np.flatnonzero(self.coupled[rows])
        if len(full) > len(rows) / 2 or not np.array_equal(rows, columns):
            whole = len(rows) == len(columns) == len(self.coupled) and (np.diff(rows) == 1).all()
            return matrix @ (self.covariance if whole else self.covariance[np.ix_(rows, columns)])
        edge = self.covariance[np.ix_(rows[full], columns)]
        product = matrix * np.diag(self.covariance)[rows] + matrix[:, full] @ edge
        product[:, full] = matrix @ edge.T
        return product

    def settle(self) -> None:
        """As `Conditional.settle`."""
        if self.sparse:
            self.sparse.conditional.settle()

    @property
    def chain(self) -> ChainPrecision | None:
        """The sparse coefficients' covariance, if that can be had step by step."""
        conditional = self.sparse and self.sparse.conditional
        return conditional if isinstance(conditional, ChainPrecision) else None

    def variances(self, matrix: ModelMatrix, summed: bool = False) -> np.ndarray:
        """x'Vx for each row x. Rows that are `summed` over many points take a solve each."""
        if self.sparse and self.chain and isinstance(matrix, StepMatrix):
            return self.sparse.variances_by_step(matrix, self.chain)
        every = np.arange(len(self.covariance))
        total = np.einsum("ij,ij->i", self.times(matrix.dense, every, every), matrix.dense)
        if self.sparse and matrix.sparse.nnz:
            total += self.sparse.added_variances(matrix, summed)
        return total

    def covariances(self, matrix: ModelMatrix) -> np.ndarray:
        """XVX', of the whole model's coefficients."""
        dense, own = matrix.dense, self.sparse
        if own is None:
            every = np.arange(len(self.covariance))
            return self.times(dense, every, every) @ dense.T
        rows = matrix.sparse
        moved, white = dense + rows @ own.regression, own.conditional.whitened(rows)
        return moved @ own.dense @ moved.T + white.T @ white

    def only(self, dense: np.ndarray, sparse_columns: np.ndarray) -> "Uncertainty":
        """The marginal one of some dense and some sparse coefficients."""
        own = self.sparse if len(sparse_columns) else None
        if own:
            kept = own.dense_kept[dense], own.sparse_kept[sparse_columns]
            own = replace(own, dense_kept=kept[0], sparse_kept=kept[1])
        whole = len(dense) == len(self.covariance)
        covariance = self.covariance if whole else self.covariance[np.ix_(dense, dense)]
        return Uncertainty(covariance, self.prior, own)

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Joint draws of the errors, one a column."""
        if (own := self.sparse) is None:
            return _draw(self.covariance, count, generator)
        dense = _draw(own.dense, count, generator)
        others = own.regression @ dense + own.conditional.sample(count, generator)
        return np.vstack([dense[own.dense_kept], others[own.sparse_kept]])
