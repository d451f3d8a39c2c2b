"""Whether residuals that share a cell are alike: a test of lack of fit, at a ladder of scales.

The statistic sums the products of all pairs within each cell. Its variance comes from those
products too, so unequal or heavy-tailed noise raises no alarm.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from scalespline._compiled import compiled

SIGNIFICANT = 3.7  # standard errors: one test in 10,000
_MOST_SCALES = 7
_FULLEST = 0.8  # cells for each point, beyond which too few pairs are left


class Likeness(NamedTuple):
    """`share` is the pairs' covariance over the residuals' variance, and has this `error`.

    It has been raised by `absorbed`, which is what the fit takes from pairs of pure noise.
    """

    z: float = 0.0
    share: float = 0.0
    error: float = math.inf
    absorbed: float = 0.0

    @property
    def is_large(self) -> bool:
        """Beside the fit's own variance. If not, it does no harm."""
        return self.share > self.absorbed / 2

    @property
    def significant(self) -> bool:
        return self.z > SIGNIFICANT and self.is_large


def codes_of(*columns: np.ndarray) -> np.ndarray:
    """Numbers from 0 for the distinct rows."""
    codes = pd.factorize(columns[0])[0]
    for column in columns[1:]:
        own, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


@compiled
def _add_by_code(codes: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(values)):
        for i in range(len(codes)):
            out[j, codes[i]] += values[j, i]


def totals(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of each row of `values`, by code."""
    out = np.zeros((len(values), codes.max(initial=-1) + 1))
    _add_by_code(codes, np.ascontiguousarray(values, np.float64), out)
    return out


def ladder(points: np.ndarray, groups: np.ndarray, side: float) -> Iterator[np.ndarray]:
    """The points' cells within their groups, as the side halves."""
    for halvings in range(_MOST_SCALES):
        keys = groups.astype(np.int64)
        for axis in np.floor(points.T * (2**halvings / side)).clip(-1e15, 1e15).astype(np.int64):
            keys = keys * 1_000_003 + axis
        cells = pd.factorize(keys)[0]
        if cells.max() >= _FULLEST * len(cells):
            return
        yield cells


def visits(cells: np.ndarray, index: np.ndarray, pause: float) -> np.ndarray:
    """Codes for the rows of one passage through a cell. `index` must be rising."""
    order = np.argsort(cells, kind="stable")
    fresh = (np.diff(cells[order]) != 0) | (np.diff(index[order]) > pause)
    codes = np.empty(len(cells), np.int64)
    codes[order] = np.r_[0, np.cumsum(fresh)]
    return codes


def likeness(cells: np.ndarray, units: np.ndarray, variance: float, leverage: float) -> Likeness:
    """Among the units of each cell. A unit is a row, or rows whose own pairs are not to count.

    The rows of `units` hold their totals of √w·r, of w, and of w·g for each probe g, with w the
    information and r the residual. `variance` is the mean of r² over that of w.
    """
    probes = units[2:]
    squares = [own := units[0] ** 2, units[1] ** 2, own**2, (probes**2).sum(axis=0)]
    sums = totals(cells, units)
    square, size_square, fourth, probe_square = totals(cells, np.array(squares))
    size = np.maximum(sums[1], 1e-300)
    pairs = np.maximum(size - size_square / size, 0)
    if pairs.sum() <= 1e-9 * size.sum():
        return Likeness()
    local = square / size / (1 - leverage)
    absorbed = local @ (((sums[2:] ** 2).sum(axis=0) - probe_square) / size) / max(len(probes), 1)
    excess = ((sums[0] ** 2 - square) / size).sum() + absorbed
    # Rare events seldom meet, so their products alone would understate the variance.
    observed = 2 * np.maximum(square**2 - fourth, 0) / size**2
    expected = 2 * pairs / size * (square.sum() / size.sum()) ** 2
    spreads = np.sqrt(max(observed, expected, key=np.sum))
    spread, unit = float(np.linalg.norm(spreads)), float(pairs.sum()) * variance
    if not spread > 0:
        return Likeness()
    # Each cell adds a centred χ²₁. Wilson and Hilferty's cube root makes their sum normal.
    skew = 2 * ((spreads / spread) ** 3).sum() ** 2 / 9
    z = (np.cbrt(1 + 3 * math.sqrt(skew) * excess / spread) - 1 + skew) / math.sqrt(skew)
    return Likeness(
        float(max(z, excess / spread) if excess < 0 else z),
        excess / unit,
        spread / unit,
        absorbed / unit,
    )
