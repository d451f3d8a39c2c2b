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
def _extent(values: np.ndarray) -> tuple[float, float, float]:
    low, high, total = 2**63 - 1, -(2**63) + 1, 0.0
    for i in range(len(values)):  # an integer minimum vectorises, and a float's does not
        key = _ordered(np.float64(values[i]).view(np.int64))
        low, high, total = min(low, key), max(high, key), total + values[i]
    return (
        np.int64(_ordered(low)).view(np.float64),
        np.int64(_ordered(high)).view(np.float64),
        total,
    )


def extent_of(values: np.ndarray) -> Extent:
    return Extent(*_extent(read_only(values)))
