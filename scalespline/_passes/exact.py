"""Sums of the kernel columns themselves, at O(p²) a row."""

from scalespline._basis.basis import Basis
from scalespline._cluster.runner import stop_if_cancelled
from scalespline._passes.rows import Rows
from scalespline._passes.sums import Sums, Weighted

_BATCH_ROWS, _BATCH_VALUES = 4096, 2**22


class ExactCollector:
    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    def empty(self) -> Sums:
        return Sums.zeros(self.basis.width, self.basis.sparse_width)

    def add(self, total: Sums, batch: Rows, weighted: Weighted) -> Sums:
        basis, targets = self.basis, weighted.target
        inputs, size = basis.locate_fitted(batch.variables), _BATCH_ROWS
        if basis.sparse_blocks:  # each batch rebuilds the sparse sums, so they should be few
            size = max(size, min(_BATCH_VALUES // basis.row_width, 2**17))
        for start in range(0, len(targets), size):
            stop_if_cancelled()
            rows = slice(start, start + size)
            part = {label: values[rows] for label, values in inputs.items()}
            weights = None if weighted.weights is None else weighted.weights[rows]
            total.add_rows(basis.matrix(part, len(targets[rows])), weights, targets[rows])
        total.totals = total.totals + weighted.totals
        return total
