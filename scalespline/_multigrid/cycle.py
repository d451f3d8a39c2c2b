"""A multigrid V-cycle on one tile's window, which gives a rough but symmetric solve.

Each lattice has twice the step of the last, and the Galerkin matrix P'·A·P. The smoother is
Gauss–Seidel by whole lines: forwards on the way down, and backwards on the way up. Single precision
is enough, since conjugate gradients correct what it leaves.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from scalespline._compiled import compiled
from scalespline._multigrid.bands import SLOTS, add_shifted, add_transposed
from scalespline._multigrid.boxes import Box, Patch
from scalespline._multigrid.transfer import Transfer

_RIDGE = 1e-5  # Coarse B-splines that an edge cuts short can be linearly dependent.
_FLOOR = np.float32(1e-25)  # It keeps a decaying solution from the slow, subnormal numbers.


@compiled
def _factorised(band: np.ndarray, unit: float) -> np.ndarray:
    """Minus the band in this unit, but with each line's own block as 1/d and L of L·diag(d)·L'."""
    out = np.empty(band.shape, np.float32)
    for i in range(len(band)):
        for slot in range(3, SLOTS):
            for j in range(band.shape[2]):
                out[i, slot, j] = band[i, slot, j] * -unit
        pivot = next_pivot = next_entry = 0.0  # what earlier nodes take from each
        for j in range(band.shape[2]):
            own = band[i, 0, j] * unit * (1 + _RIDGE) - pivot
            first, second = band[i, 1, j] * unit - next_entry, band[i, 2, j] * unit
            inverse = 1 / own if band[i, 0, j] > 0 and own > 1e-30 else 0.0
            out[i, 0, j], out[i, 1, j], out[i, 2, j] = inverse, first * inverse, second * inverse
            pivot, next_pivot = next_pivot + first * first * inverse, second * second * inverse
            next_entry = first * second * inverse
    return out


@compiled
def _solve_line(factor: np.ndarray, values: np.ndarray) -> None:
    inverses, firsts, seconds = factor[0], factor[1], factor[2]
    last = coming = later = first = np.float32(0)
    for j in range(len(values)):
        values[j] += _FLOOR
    for j in range(len(values)):
        last, coming = (values[j] - coming) - first * last, later
        first, later = firsts[j], seconds[j] * last
        values[j] = last * inverses[j]
    last = before = np.float32(0)
    for k in range(len(values)):
        at = np.uint64(len(values) - 1 - k)
        last, before = (values[at] - seconds[at] * before) - firsts[at] * last, last
        values[at] = last


@compiled
def _add_earlier(factor: np.ndarray, values: np.ndarray, i: int, out: np.ndarray) -> None:
    for slot in range(3, min(SLOTS, 5 * i + 3)):
        a = (slot + 2) // 5
        add_transposed(out, factor[i - a, slot], values[i - a], slot - 5 * a)


@compiled
def _add_later(factor: np.ndarray, values: np.ndarray, i: int, out: np.ndarray) -> None:
    for slot in range(3, min(SLOTS, 5 * (len(values) - i) - 2)):
        a = (slot + 2) // 5
        add_shifted(out, factor[i, slot], values[i + a], slot - 5 * a)


@compiled
def _forwards(factor: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One sweep from zero, and its residual."""
    values, residual = right.copy(), np.zeros_like(right)
    for i in range(len(right) + 2):
        if i < len(right):
            _add_earlier(factor, values, i, values[i])
            _solve_line(factor[i], values[i])
        if i >= 2:
            _add_later(factor, values, i - 2, residual[i - 2])
    return values, residual


@compiled
def _backwards(factor: np.ndarray, right: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(right) - 1, -1, -1):
        for j in range(right.shape[1]):
            values[i, j] = right[i, j]
        _add_earlier(factor, values, i, values[i])
        _add_later(factor, values, i, values[i])
        _solve_line(factor[i], values[i])


@compiled
def _single(values: np.ndarray, shares: np.ndarray, factor: float) -> np.ndarray:
    out = np.empty(values.shape, np.float32)
    for i in range(len(out)):
        for j in range(values.shape[1]):
            out[i, j] = values[i, j] * factor * shares[i, j]
    return out


@compiled
def _weighted(
    values: np.ndarray, shares: np.ndarray, factor: float, right: np.ndarray
) -> tuple[float, np.ndarray]:
    out, product = np.empty(values.shape), 0.0
    for i in range(len(out)):
        for j in range(values.shape[1]):
            out[i, j] = values[i, j] * factor * shares[i, j]
            product += out[i, j] * right[i, j]
    return product, out


class Cycle(NamedTuple):
    """From the finest lattice down.

    The matrix is multiplied by `unit`, to suit single precision.
    """

    boxes: list[Box]
    factors: list[np.ndarray]
    unit: float

    @classmethod
    def of(cls, bands: list[Patch], unit: float) -> "Cycle":
        """Each box is `within` the one before."""
        return cls([k.box for k in bands], [_factorised(k.values, unit) for k in bands], unit)

    def solve(self, right: np.ndarray, shares: np.ndarray) -> tuple[float, np.ndarray]:
        """z = shares·cycle(shares·right), after right'·z."""
        transfers = [Transfer.between(*pair, 2) for pair in itertools.pairwise(self.boxes)]

        def descend(depth: int, right: np.ndarray) -> np.ndarray:
            values, residual = _forwards(self.factors[depth], right)
            if depth < len(transfers):
                correction = descend(depth + 1, transfers[depth].restricted(residual))
                transfers[depth].add_prolonged(correction, values)
            _backwards(self.factors[depth], right, values)
            return values

        size = math.sqrt(np.vdot(right, right) / right.size) or 1.0
        return _weighted(
            descend(0, _single(right, shares, 1 / size)), shares, size * self.unit, right
        )
