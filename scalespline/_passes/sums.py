"""All that a penalised least-squares fit needs of the rows."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from scalespline._basis.model_matrix import ModelMatrix
from scalespline._basis.sparse_loops import add_transposed_product, parts_of

STORED_SUMS = ("n", "totals", "square", "moment", "gram", "sparse_moment")


class Weighted(NamedTuple):
    """Rows' weights (None for 1) and targets, and any further totals that the caller wants.

    The target comes as `values` less `level`, so that a loop over the rows needs no copy.
    """

    weights: np.ndarray | None
    values: np.ndarray
    totals: np.ndarray
    level: float = 0.0

    @property
    def target(self) -> np.ndarray:
        return self.values - self.level if self.level else self.values


@dataclass
class Sums:
    """With X the dense columns, Z the sparse ones and y the target."""

    n: int
    totals: np.ndarray
    square: float  # y'Wy
    moment: np.ndarray  # X'Wy
    gram: np.ndarray  # X'WX
    sparse_moment: np.ndarray  # Z'Wy
    sparse_gram: sparse.csr_array  # Z'WZ
    sparse_cross: np.ndarray  # Z'WX

    @classmethod
    def zeros(cls, width: int, sparse_width: int) -> Self:
        m = sparse_width
        others = np.zeros(m), sparse.csr_array((m, m)), np.zeros((m, width))
        return cls(0, np.zeros(1), 0.0, np.zeros(width), np.zeros((width, width)), *others)

    @classmethod
    def of(cls, matrix: ModelMatrix, weights: np.ndarray | None, target: np.ndarray) -> Self:
        sums = cls.zeros(matrix.dense.shape[1], matrix.sparse.shape[1])
        sums.add_rows(matrix, weights, target)
        return sums

    def plus(self, *others: Self) -> Self:
        return type(self)(
            *(
                sum((getattr(each, f.name) for each in others), getattr(self, f.name))
                for f in fields(self)
            )
        )

    def minus(self, other: Self) -> Self:
        return type(self)(*(getattr(self, f.name) - getattr(other, f.name) for f in fields(self)))

    def packed(self) -> Callable[[], "Sums"]:
        """What gives these sums back, and meanwhile holds only one triangle of Z'WZ."""
        upper = sparse.triu(self.sparse_gram, format="csr")
        half = replace(self, sparse_gram=upper)
        return lambda: replace(half, sparse_gram=upper + sparse.triu(upper, 1).T)

    def mapped(self, matrix: np.ndarray | None) -> "Sums":
        """The sums of the columns X·matrix."""
        if matrix is None:
            return self
        gram = matrix.T @ self.gram @ matrix
        cross = self.sparse_cross @ matrix
        return replace(
            self, moment=self.moment @ matrix, gram=(gram + gram.T) / 2, sparse_cross=cross
        )

    def sparse_mapped(self, matrix: Any) -> "Sums":
        """The sums of the columns Z·matrix."""
        return replace(
            self,
            sparse_moment=self.sparse_moment @ matrix,
            sparse_gram=sparse.csr_array(matrix.T @ self.sparse_gram @ matrix),
            sparse_cross=matrix.T @ self.sparse_cross,
        )

    def padded(self, sparse_width: int) -> "Sums":
        """With further sparse columns, which are zero."""
        return self.sparse_mapped(
            sparse.eye_array(len(self.sparse_moment), sparse_width, format="csr")
        )

    def of_columns(self, columns: np.ndarray) -> "Sums":
        """With only some of the dense columns."""
        gram, cross = self.gram[np.ix_(columns, columns)], self.sparse_cross[:, columns]
        return replace(self, moment=self.moment[columns], gram=gram, sparse_cross=cross)

    @property
    def whole_moment(self) -> np.ndarray:
        return np.r_[self.moment, self.sparse_moment]

    @property
    def sparse_diagonal(self) -> np.ndarray:
        return self.sparse_gram.diagonal()

    def sparse_traces(self, slices: list[slice]) -> list[float]:
        """Of some diagonal blocks of Z'WZ."""
        diagonal = self.sparse_diagonal
        return [diagonal[each].sum() for each in slices]

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """[X, Z]'W[X, Z]·coefficients."""
        dense, others = np.split(coefficients, [len(self.moment)])
        return np.concatenate(
            [
                self.gram @ dense + self.sparse_cross.T @ others,
                self.sparse_cross @ dense + self.sparse_gram @ others,
            ]
        )

    def residual_square(self, coefficients: np.ndarray) -> float:
        fitted = coefficients @ (self.times(coefficients) - 2 * self.whole_moment)
        return max(float(self.square + fitted), 0.0)

    def stored(self) -> dict[str, Any]:
        """Their part of the model format."""
        gram, own = self.sparse_gram, {name: getattr(self, name) for name in STORED_SUMS}
        entries = {"starts": gram.indptr, "columns": gram.indices, "values": gram.data}
        return own | {"sparse_cross": self.sparse_cross, "sparse_gram": entries}

    def add_rows(self, matrix: ModelMatrix, weights: np.ndarray | None, target: np.ndarray) -> None:
        """Add rows in place."""
        columns, others = matrix.dense, matrix.sparse
        if others.nnz:
            starts, indices, data = parts_of(others)
            data = data if weights is None else data * np.repeat(weights, np.diff(starts))
            weighted = sparse.csr_array((data, others.indices, others.indptr), shape=others.shape)
            self.sparse_moment += target @ weighted
            product = weighted.T.tocsr() @ others
            self.sparse_gram = self.sparse_gram + product if self.sparse_gram.nnz else product
            dense = np.require(columns, np.float64, ["C", "W"])
            add_transposed_product(starts, indices, data, dense, self.sparse_cross)
        if weights is not None:
            root = np.sqrt(weights)
            columns, target = columns * root[:, None], target * root
        self.n += len(target)
        self.square += float(target @ target)
        self.moment += target @ columns
        self.gram += columns.T @ columns
