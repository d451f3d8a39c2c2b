"""Sums of the kernel columns themselves, at O(p²) a row."""

from scalespline._basis.basis import Basis
from scalespline._cluster.runner import stop_if_cancelled
from scalespline._passes.rows import Rows
from scalespline._passes.sums import Sums, Weighted

_BATCH_ROWS = 4096


class ExactCollector:
    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    def empty(self) -> Sums:
        return Sums.zeros(self.basis.width, self.basis.levels)

    def add(self, total: Sums, batch: Rows, weighted: Weighted) -> Sums:
        group, inputs = self.basis.group, self.basis.locate_seen(batch.variables)
        targets = weighted.target
        for start in range(0, len(targets), _BATCH_ROWS):
            stop_if_cancelled()
            rows = slice(start, start + _BATCH_ROWS)
            part = {label: values[rows] for label, values in inputs.items()}
            target = targets[rows]
            weights = None if weighted.weights is None else weighted.weights[rows]
            codes = part[group.label] if group else None
            total.add_rows(self.basis.columns(part, len(target)), codes, weights, target)
        total.totals = total.totals + weighted.totals
        return total
