"""Sums of the kernel columns themselves, at O(p²) a row."""

import numpy as np

from scalespline._basis.basis import Basis, Block, Inputs
from scalespline._basis.spline import Spline
from scalespline._sums.statistics import Sums, Weighted

_BATCH_ROWS = 4096
_KERNEL_ROWS = 64  # kernel values are made a cache-full at a time
_WORTH_DEFERRING = 1e10  # n·k²
_DEFERRAL_ERROR = 1e-3


def _deferrable(basis: Basis, n: int) -> Block | None:
    """The widest main effect, if whitening it after the sum pays and is accurate enough.

    That saves two thirds of the arithmetic but squares the kernel's condition number.
    """
    block = max(basis.blocks, key=lambda each: each.width)
    if len(block.all_pieces) != 1 or not block.penalised or n * block.width**2 < _WORTH_DEFERRING:
        return None
    spline = basis.marginals[block.pieces[0].marginal]
    if not isinstance(spline, Spline):
        return None
    largest = np.abs(spline.raw(spline.knots[:: 1 + len(spline.knots) // 50])[1]).max()
    condition = largest * (spline.whitening**2).sum(axis=0).max()
    error = np.finfo(float).eps * len(spline.knots) * condition**2
    return block if error < _DEFERRAL_ERROR else None


class ExactCollector:
    def __init__(self, basis: Basis, n: int) -> None:
        self.basis = basis
        self._deferred = _deferrable(basis, n)
        self._rest = basis.only([b for b in basis.blocks if b is not self._deferred], group=False)
        self._spline = basis.spline(self._deferred.term) if self._deferred else None
        raw = len(self._spline.centring) + len(self._spline.knots) if self._spline else 0
        self._width = self._rest.width + raw

    def empty(self) -> Sums:
        return Sums.zeros(self._width, self.basis.levels)

    def add(self, total: Sums, inputs: Inputs, weighted: Weighted) -> Sums:
        group = self.basis.group
        for start in range(0, len(weighted.target), _BATCH_ROWS):
            rows = slice(start, start + _BATCH_ROWS)
            part = {label: values[rows] for label, values in inputs.items()}
            target = weighted.target[rows]
            weights = None if weighted.weights is None else weighted.weights[rows]
            codes = part[group.label] if group else None
            total.add_rows(self._columns(part, len(target)), codes, weights, target)
        total.totals = total.totals + weighted.totals
        return total

    def _columns(self, inputs: Inputs, n: int) -> np.ndarray:
        rest, spline = self._rest.columns(inputs, n), self._spline
        if spline is None:
            return rest
        matrix, cut = np.empty((n, self._width)), self._width - len(spline.knots)
        matrix[:, : rest.shape[1]] = rest
        for start in range(0, n, _KERNEL_ROWS):
            rows = slice(start, start + _KERNEL_ROWS)
            matrix[rows, rest.shape[1] : cut], matrix[rows, cut:] = spline.raw(
                inputs[spline.label][rows]
            )
        return matrix

    def finish(self, total: Sums) -> Sums:
        if self._spline is None:
            return total
        matrix, rest = np.zeros((self._width, self.basis.width)), self._rest.width
        matrix[np.arange(rest), self.basis.indices(lambda each: each is not self._deferred)] = 1
        matrix[rest:, self.basis.indices(lambda each: each is self._deferred)] = np.vstack(
            [self._spline.centring, self._spline.whitening]
        )
        return total.mapped(matrix)
