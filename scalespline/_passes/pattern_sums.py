"""The sums of a joint model: one set for each pattern of responses that its rows have.

The responses are summed as further columns, so either engine gives X'WX, X'WY and Y'WY in one
pass. Of R responses, coefficient i of response r has the place i·R + r.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Block, Piece
from scalespline._passes.accumulator import Accumulator
from scalespline._passes.sums import Sums, Weighted
from scalespline._survey.census import Census, members
from scalespline._survey.row_source import RowSource
from scalespline._survey.rows import Rows, key_of
from scalespline._terms.parametric import Linear


@dataclass(frozen=True)
class PatternSums:
    """The first dense columns of each of the `parts` are the responses, less their levels.

    `measured` says, by pattern, which responses those rows have.
    """

    measured: np.ndarray
    parts: list[Sums]

    @property
    def count(self) -> int:
        return self.measured.shape[1]

    def of_response(self, r: int) -> Sums:
        """What a model of that response alone would have summed."""
        first, *others = (
            part for part, has in zip(self.parts, self.measured, strict=True) if has[r]
        )
        total, own = first.plus(*others), slice(self.count, None)
        gram, cross = total.gram, total.sparse_cross
        dense = total.n, total.totals, gram[r, r], gram[r, own].copy(), gram[own, own].copy()
        return Sums(*dense, cross[:, r].copy(), total.sparse_gram, cross[:, own].copy())

    @cached_property
    def _aligned(self) -> tuple[sparse.csr_array, sparse.csc_array]:
        """The union of the patterns' Z'WZ; and a column of each one's values at its entries."""
        size, grams = len(self.parts[0].sparse_moment), [k.sparse_gram.tocoo() for k in self.parts]
        keys = np.concatenate([each.row.astype(np.int64) * size + each.col for each in grams])
        distinct, places = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(distinct, np.arange(size + 1) * size)
        union = sparse.csr_array((np.ones(len(distinct)), distinct % size, starts), (size, size))
        values, ends = np.concatenate([k.data for k in grams]), np.cumsum([k.nnz for k in grams])
        return union, sparse.csc_array((values, places, np.r_[0, ends]), (union.nnz, len(grams)))

    def weighted(self, precisions: np.ndarray) -> Sums:
        """Of all the copies, where each pattern's noise has one of these (R, R) precisions."""
        count = self.count
        grams = np.array([each.gram for each in self.parts])
        crosses = np.array([each.sparse_cross for each in self.parts])

        def copied(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Σ X'WY·K and Σ X'WX ⊗ K."""
            moment = np.tensordot(products[:, :, :count], precisions, ([0, 2], [0, 1]))
            gram = np.tensordot(products[:, :, count:], precisions, (0, 0)).transpose(0, 2, 1, 3)
            return moment.ravel(), gram.reshape(moment.size, gram.shape[2] * count)

        (sparse_moment, cross), gram = copied(crosses), sparse.csr_array((0, 0))
        if size := len(sparse_moment):
            union, values = self._aligned
            blocks = (values @ precisions.reshape(-1, count**2)).reshape(-1, count, count)
            gram = sparse.bsr_array((blocks, union.indices, union.indptr), (size, size)).tocsr()
        sizes = self.measured.sum(axis=1)
        return Sums(
            int(sizes @ [each.n for each in self.parts]),
            sizes @ np.array([each.totals for each in self.parts]),
            float(np.vdot(grams[:, :count, :count], precisions)),
            *copied(grams[:, count:]),
            sparse_moment,
            gram,
            cross,
        )


@dataclass(frozen=True)
class _PatternOf:
    patterns: list[int]

    def __call__(self, rows: Rows) -> np.ndarray:
        return np.searchsorted(self.patterns, rows.response)


def _without_target(rows: Rows) -> Weighted:
    """Totals: Σ log w."""
    totals = np.array([0.0 if rows.weights is None else np.log(rows.weights).sum()])
    return Weighted(rows.weights, np.zeros(len(rows)), totals)


class PatternAccumulator:
    """It keeps the patterns apart as an `Accumulator` does folds.

    Subtracting each response's level first keeps the RSS from cancelling. A model with no constant
    cannot take the level back, and is not `centred`.
    """

    def __init__(self, source: RowSource, census: Census, centred: bool) -> None:
        patterns, n = census.patterns, sum(each.n for each in census.by_pattern.values())
        own = [census.having(r) for r in range(census.count)]
        self.accumulator = Accumulator(source, n, _PatternOf(patterns), len(patterns))
        self.measured, self.densest = members(patterns, len(own)), np.argmax([k.n for k in own])
        self.levels = np.array([each.mean[0] * centred for each in own])
        self._responses = {key_of(r): Linear(key_of(r), k, 1.0) for r, k in enumerate(self.levels)}

    def sums(self, basis: Basis, response: int | None = None) -> PatternSums:
        """Of every pattern, or of those that have one `response`."""
        blocks = tuple(Block(key, key, (Piece(key, "p", 1),)) for key in self._responses)
        marginals, own = basis.marginals | self._responses, self.accumulator
        wider = replace(basis, marginals=marginals, blocks=blocks + basis.blocks)
        if own.folds == 1:
            return PatternSums(self.measured, [own.sums(wider, _without_target)])
        folds = [k for k, has in enumerate(self.measured) if response is None or has[response]]
        parts = [own.sums_of_fold(wider, _without_target, fold) for fold in folds]
        return PatternSums(self.measured[folds], parts)
