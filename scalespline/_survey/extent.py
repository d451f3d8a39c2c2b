"""A column's range and total, from one reading of it."""

import math
from typing import Any, NamedTuple

import numpy as np

from scalespline._compiled import compiled, read_only


class Extent(NamedTuple):
    """A NaN in the column shows as `low` or as `high`."""

    low: float
    high: float
    total: float

    @property
    def finite(self) -> bool:
        return math.isfinite(self.low) and math.isfinite(self.high)


@compiled
def _ordered(bits: Any) -> Any:
    """A float's bits as an integer that sorts as the float does, NaN outermost; and back."""
    return bits ^ (2**63 - 1) if bits < 0 else bits


@compiled
def _including(extent: Any, value: float) -> Any:
    key = _ordered(np.float64(value).view(np.int64))  # an integer minimum vectorises
    return min(extent[0], key), max(extent[1], key), extent[2] + value


@compiled
def _extent(values: np.ndarray) -> tuple[float, float, float]:
    extent, n = (2**63 - 1, 1 - 2**63, 0.0), len(values) // 4
    a, b, c, d = values[:n], values[n:], values[2 * n :], values[3 * n :]
    for i in range(n):  # memory delivers four streams faster than one
        extent = _including(_including(extent, a[i]), b[i])
        extent = _including(_including(extent, c[i]), d[i])
    for value in values[4 * n :]:
        extent = _including(extent, value)
    low, high = np.int64(_ordered(extent[0])), np.int64(_ordered(extent[1]))
    return low.view(np.float64), high.view(np.float64), extent[2]


def extent_of(values: np.ndarray) -> Extent:
    return Extent(*_extent(read_only(values)))
