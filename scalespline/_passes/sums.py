"""All that a penalised least-squares fit needs of the rows."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from scalespline._basis.cells import add_sparse_product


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
    """With X the dense columns, G the group's indicators and y the target."""

    n: int
    totals: np.ndarray
    square: float  # y'Wy
    moment: np.ndarray  # X'Wy
    gram: np.ndarray  # X'WX
    group_weight: np.ndarray  # the diagonal of G'WG
    group_moment: np.ndarray  # G'Wy
    group_cross: np.ndarray  # G'WX

    @classmethod
    def zeros(cls, width: int, levels: int) -> Self:
        dense = np.zeros(width), np.zeros((width, width))
        grouped = np.zeros(levels), np.zeros(levels), np.zeros((levels, width))
        return cls(0, np.zeros(1), 0.0, *dense, *grouped)

    def plus(self, *others: Self) -> Self:
        return type(self)(
            *(
                sum((getattr(each, f.name) for each in others), getattr(self, f.name))
                for f in fields(self)
            )
        )

    def minus(self, other: Self) -> Self:
        return type(self)(*(getattr(self, f.name) - getattr(other, f.name) for f in fields(self)))

    def mapped(self, matrix: np.ndarray | None) -> "Sums":
        """The sums of the columns X·matrix."""
        if matrix is None:
            return self
        gram = matrix.T @ self.gram @ matrix
        return Sums(
            self.n,
            self.totals,
            self.square,
            self.moment @ matrix,
            (gram + gram.T) / 2,
            self.group_weight,
            self.group_moment,
            self.group_cross @ matrix,
        )

    def of_columns(self, columns: np.ndarray) -> "Sums":
        gram, cross = self.gram[np.ix_(columns, columns)], self.group_cross[:, columns]
        return replace(self, moment=self.moment[columns], gram=gram, group_cross=cross)

    def add_rows(
        self,
        columns: np.ndarray,
        codes: np.ndarray | None,
        weights: np.ndarray | None,
        target: np.ndarray,
    ) -> None:
        """Add rows in place. `codes` are their levels of the group."""
        if codes is not None:
            levels = len(self.group_weight)
            each = np.ones(len(target)) if weights is None else weights
            self.group_weight += np.bincount(codes, each, levels)
            self.group_moment += np.bincount(codes, each * target, levels)
            by_row = each[:, None].copy(), codes[:, None].copy(), np.ascontiguousarray(columns)
            add_sparse_product(*by_row, self.group_cross)
        if weights is not None:
            root = np.sqrt(weights)
            columns, target = columns * root[:, None], target * root
        self.n += len(target)
        self.square += float(target @ target)
        self.moment += target @ columns
        self.gram += columns.T @ columns
