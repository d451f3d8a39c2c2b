"""The sums of observations over supports. Each is one functional: a weighted sum of its rows.

A support's partial sum is held only until its last row has been seen, in whichever partition.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from scalespline._basis.basis import Basis
from scalespline._basis.functionals import functionals, group_weights
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._cluster.memory import available_memory
from scalespline._cluster.runner import stop_if_cancelled
from scalespline._passes.sums import Sums, Weighted
from scalespline._survey.row_source import RowSource, added
from scalespline._survey.rows import Rows
from scalespline._survey.supports import Supports

_AT_ONCE = 2048  # supports
_BYTES_A_PAIR = 150  # of sparse coefficients that one observation links, at the peak of a fit


@runtime_checkable
class Pooling(Protocol):
    """What turns supports into a weighted least-squares problem."""

    def of_members(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """For the rows of supports: what multiplies each one's columns, and values to pool."""

    def of_pooled(self, observations: Rows, values: np.ndarray) -> tuple[np.ndarray, Weighted]:
        """From those values, pooled: what multiplies each support's columns, and the problem."""


@dataclass(frozen=True)
class _Partial:
    """Sums over the rows `seen` so far of the supports `codes`."""

    codes: np.ndarray
    seen: np.ndarray
    values: np.ndarray
    dense: np.ndarray
    others: sparse.csr_array

    def __getitem__(self, index: np.ndarray) -> "_Partial":
        parts = self.codes, self.seen, self.values, self.dense, self.others
        return _Partial(*(each[index] for each in parts))


def _joined(parts: list[_Partial]) -> _Partial:
    if len(parts) == 1:
        return parts[0]
    codes, owners = np.unique(np.concatenate([p.codes for p in parts]), return_inverse=True)
    adding = group_weights(owners, np.ones(len(owners)), len(codes)).tocsr()
    return _Partial(
        codes,
        adding @ np.concatenate([each.seen for each in parts]),
        adding @ np.vstack([each.values for each in parts]),
        adding @ np.vstack([each.dense for each in parts]),
        adding @ sparse.vstack([each.others for each in parts], format="csr"),
    )


def _members(batches: Iterable[Rows], supports: Supports) -> Iterator[tuple[Rows, np.ndarray]]:
    """The rows that belong to supports, with their codes, in runs of few enough supports."""
    for batch in batches:
        codes = supports.codes(batch)
        order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
        starts = np.flatnonzero(np.diff(codes[order], prepend=-1))[::_AT_ONCE]
        for run in np.split(order, starts)[1:]:
            stop_if_cancelled()
            yield batch[run], codes[run]


def _check_links(others: sparse.csr_array, earlier: int) -> None:
    lengths = np.diff(others.indptr).astype(float)
    pairs = min(earlier + lengths @ lengths, float(others.shape[1]) ** 2)
    available_memory().require(
        f"A support links up to {lengths.max():,.0f} sparse coefficients, each with every other, "
        "so the fit would",
        "Give field() a coarser resolution=, or use a smooth on knots.",
        process=_BYTES_A_PAIR * pairs,
    )


@dataclass(frozen=True)
class _Pooler:
    supports: Supports
    basis: Basis
    weigh: Pooling

    def partial(self, rows: Rows, codes: np.ndarray) -> _Partial:
        distinct, owners, seen = np.unique(codes, return_inverse=True, return_counts=True)
        shares, (slopes, values) = self.supports.shares(codes), self.weigh.of_members(rows)
        weights = group_weights(owners, shares * slopes, len(distinct))
        matrix = functionals(self.basis, self.basis.locate_fitted(rows.variables), weights)
        values = group_weights(owners, shares, len(distinct)) @ values
        return _Partial(distinct, seen, values, matrix.dense, matrix.sparse)

    def settle(self, sums: Sums, parts: list[_Partial]) -> tuple[Sums, list[_Partial]]:
        """Add the supports that are now whole to `sums`, in place, and return the rest."""
        if not parts:
            return sums, parts
        joined = _joined(parts)
        whole = joined.seen == self.supports.sizes[joined.codes]
        if whole.any():
            own = joined[np.flatnonzero(whole)]
            if own.others.nnz:
                _check_links(own.others, sums.sparse_gram.nnz)
            observations = self.supports.observations[own.codes]
            factors, weighted = self.weigh.of_pooled(observations, own.values)
            others = sparse.csr_array(sparse.diags_array(factors) @ own.others).sorted_indices()
            matrix = ModelMatrix(factors[:, None] * own.dense, others)
            sums.add_rows(matrix, weighted.weights, weighted.target)
            sums.totals = sums.totals + weighted.totals
        return sums, [] if whole.all() else [joined[np.flatnonzero(~whole)]]


def _pool(batches: Iterable[Rows], pooler: _Pooler) -> tuple[Sums, list[_Partial]]:
    sums = Sums.zeros(pooler.basis.width, pooler.basis.sparse_width)
    unfinished: list[_Partial] = []
    for rows, codes in _members(batches, pooler.supports):
        sums, unfinished = pooler.settle(sums, [*unfinished, pooler.partial(rows, codes)])
    return sums, unfinished


def _merge(*parts: tuple[Sums, list[_Partial]]) -> tuple[Sums, list[_Partial]]:
    unfinished = [each for _, own in parts for each in own]
    return parts[0][0].plus(*(each for each, _ in parts[1:])), unfinished and [_joined(unfinished)]


def pooled_sums(source: RowSource, basis: Basis, weigh: Pooling) -> Sums:
    supports = source.supports
    assert supports is not None
    held = 24.0 * supports.spread * basis.row_width
    source.runner.memory.require(
        f"The rows of {supports.spread:,} supports lie far apart in the table. Their sums would",
        f"Sort the rows by {source.encoder.support!r}, or lower k.",
        process=held,
        each_task=held,
    )
    pooler = _Pooler(supports, basis, weigh)
    sums, unfinished = source.runner.reduce(source.every_row(_pool, pooler), _merge, "pooling")
    return pooler.settle(sums, unfinished)[0]


def _values(batches: Iterable[Rows], supports: Supports, weigh: Pooling) -> Any:
    total: Any = 0.0
    for rows, codes in _members(batches, supports):
        adding = group_weights(codes, supports.shares(codes), len(supports.sizes))
        total += adding @ weigh.of_members(rows)[1]
    return total


def pooled_values(source: RowSource, weigh: Pooling) -> np.ndarray:
    """For every support, what `of_pooled` takes."""
    leaves = source.every_row(_values, source.supports, weigh)
    return source.runner.reduce(leaves, added, "pooling")
