"""Mergeable samples drawn by a hash of the values, so chunking and row order cannot matter.

Points are columns of a (d, n) array here, which is how they arrive from a table.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scalespline._compiled import compiled

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ODD = np.uint64(0xD6E8FEB86659FD93)
_HALF = np.uint64(32)
_EVERY_POINT = -400  # the exponent at which each distinct point is a cell of its own
EVERY_HASH = np.uint64(2**64 - 1)


@compiled
def mix(state: np.uint64, value: float) -> np.uint64:
    state ^= np.float64(value + 0.0).view(np.uint64)  # adding 0 turns −0 into 0
    state = (state ^ (state >> _HALF)) * _GOLDEN
    state = (state ^ (state >> _HALF)) * _ODD
    return state ^ (state >> _HALF)


@compiled
def _mix_into(hashes: np.ndarray, points: np.ndarray) -> None:
    for axis in range(points.shape[0]):
        for i in range(points.shape[1]):
            hashes[i] = mix(hashes[i], points[axis, i])


def first_state(seed: int) -> np.uint64:
    return np.uint64((seed + 1) * int(_GOLDEN) % 2**64)


def hash_points(points: np.ndarray, seed: int) -> np.ndarray:
    hashes = np.full(points.shape[1], first_state(seed))
    _mix_into(hashes, points)
    return hashes


@compiled
def _lowest_in_each_cell(
    points: np.ndarray, hashes: np.ndarray, exponent: int, capacity: int
) -> tuple[np.ndarray, bool]:
    """The index of the lowest hash in each cell of side 2^exponent, and whether all cells fit.

    The indices lie scattered among entries of −1.
    """
    bits = int(np.log2(min(capacity, len(hashes)) + 1)) + 2
    shift, mask = np.uint64(64 - bits), (1 << bits) - 1
    table = np.zeros((mask + 1, 2), np.uint64)  # cell key (0 for a free slot), lowest hash
    chosen = np.full(mask + 1, -1)
    keys = np.empty(512, np.uint64)
    scale, cells = 2.0**-exponent, 0
    for start in range(0, len(hashes), len(keys)):
        count = min(len(keys), len(hashes) - start)
        keys[:] = _GOLDEN
        for axis in range(points.shape[0]):
            for j in range(count):
                keys[j] = mix(keys[j], np.floor(points[axis, start + j] * scale))
        for j in range(count):
            key, i = keys[j] | np.uint64(1), start + j
            slot = np.int64(key >> shift)
            while table[slot, 0] != key and table[slot, 0] != 0:
                slot = (slot + 1) & mask
            if table[slot, 0] == 0:
                cells += 1
                if cells > capacity:
                    return chosen, False
            elif hashes[i] >= table[slot, 1]:
                continue
            table[slot, 0], table[slot, 1], chosen[slot] = key, hashes[i], i
    return chosen, True


@dataclass(frozen=True)
class Strata:
    """One point from each occupied cell of the finest dyadic grid that has few enough of them.

    Sparse outlying regions stay represented, which a plain sample would not ensure.
    """

    points: np.ndarray
    hashes: np.ndarray
    exponent: int
    capacity: int

    @property
    def complete(self) -> bool:
        """Whether it holds every distinct point."""
        return self.exponent == _EVERY_POINT

    @classmethod
    def of(
        cls, points: np.ndarray, hashes: np.ndarray, capacity: int, exponent: int = _EVERY_POINT
    ) -> Self:
        """`exponent` is a known lower bound. Cells nest, so a subset's exponent is one too."""
        chosen, fits = _lowest_in_each_cell(points, hashes, exponent, capacity)
        if not fits and exponent == _EVERY_POINT:
            # Walk down from a grid so coarse that it surely fits.
            cells_per_axis = max(capacity ** (1 / len(points)) - 2, 0.25)
            exponent = int(np.ceil(np.log2(np.ptp(points, axis=1).max() / cells_per_axis)))
            while _lowest_in_each_cell(points, hashes, exponent - 1, capacity)[1]:
                exponent -= 1
            exponent -= 1
        while not fits and exponent < -_EVERY_POINT:
            exponent += 1
            chosen, fits = _lowest_in_each_cell(points, hashes, exponent, capacity)
        chosen = chosen[chosen >= 0]
        return cls(points.take(chosen, axis=1), hashes[chosen], exponent, capacity)

    def merge(self, other: Self) -> Self:
        return self.of(
            np.hstack([self.points, other.points]),
            np.concatenate([self.hashes, other.hashes]),
            self.capacity,
            max(self.exponent, other.exponent),
        )


@dataclass(frozen=True)
class Sample:
    """The distinct points with the lowest hashes, in hash order, and how often each occurred."""

    points: np.ndarray
    hashes: np.ndarray
    counts: np.ndarray
    capacity: int

    @property
    def complete(self) -> bool:
        return len(self.hashes) < self.capacity

    @property
    def bar(self) -> np.uint64:
        """The highest hash that a merge with this sample could keep."""
        return EVERY_HASH if self.complete else self.hashes[-1]

    @classmethod
    def of(
        cls, points: np.ndarray, hashes: np.ndarray, capacity: int, bar: np.uint64 = EVERY_HASH
    ) -> Self:
        """Hashes above `bar` may be left out."""
        allowed, count = hashes[hashes <= bar], capacity + capacity // 10
        while True:  # sort only the few lowest hashes, widening the cut if they were repeats
            cut = np.partition(allowed, count)[count] if count < len(allowed) else bar
            low = np.flatnonzero(hashes <= cut)
            sample = cls._lowest(points.take(low, axis=1), hashes[low], None, capacity)
            if cut == bar or not sample.complete:
                return sample
            count *= 8

    @classmethod
    def _lowest(
        cls, points: np.ndarray, hashes: np.ndarray, counts: np.ndarray | None, capacity: int
    ) -> Self:
        order = np.argsort(hashes, kind=None if counts is None else "stable")  # merges two runs
        ordered = hashes[order]
        starts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]][: len(order)])
        running = np.arange(len(order) + 1) if counts is None else np.r_[0, counts[order].cumsum()]
        totals = np.diff(running[np.r_[starts, len(order)]])
        first = order[starts[:capacity]]
        return cls(points.take(first, axis=1), hashes[first], totals[:capacity], capacity)

    def merge(self, other: Self) -> Self:
        return self._lowest(
            np.hstack([self.points, other.points]),
            np.concatenate([self.hashes, other.hashes]),
            np.concatenate([self.counts, other.counts]),
            self.capacity,
        )
