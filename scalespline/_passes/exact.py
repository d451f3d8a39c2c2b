"""Sums of the kernel columns themselves, at O(p²) a row."""

from collections.abc import Iterator
from typing import Any

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Inputs
from scalespline._cluster.runner import stop_if_cancelled
from scalespline._passes.step_sums import empty_sums
from scalespline._passes.sums import Sums, Weighted
from scalespline._survey.rows import Rows

_BATCH_ROWS, _BATCH_VALUES = 4096, 2**22


class ExactCollector:
    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    def empty(self) -> Sums:
        return empty_sums(self.basis)

    def _batches(self, inputs: Inputs, n: int) -> Iterator[tuple[Any, Inputs, int]]:
        basis, size = self.basis, _BATCH_ROWS
        if basis.stepwise:
            yield from basis.site_batches(inputs, n)
            return
        if basis.sparse_blocks:  # each batch rebuilds the sparse sums, so they should be few
            size = max(size, min(_BATCH_VALUES // basis.row_width, 2**17))
        for start in range(0, n, size):
            rows = slice(start, min(start + size, n))
            yield rows, {label: values[rows] for label, values in inputs.items()}, rows.stop - start

    def add(self, total: Sums, batch: Rows, weighted: Weighted) -> Sums:
        basis, targets = self.basis, weighted.target
        for rows, part, n in self._batches(basis.locate_fitted(batch.variables), len(targets)):
            stop_if_cancelled()
            weights = None if weighted.weights is None else weighted.weights[rows]
            total.add_rows(basis.matrix(part, n), weights, targets[rows])
        total.totals = total.totals + weighted.totals
        return total
