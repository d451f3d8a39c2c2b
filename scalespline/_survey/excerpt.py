"""Whole rows that the scan keeps, so that a fit can check its residuals with no further pass."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from scalespline._survey.rows import Rows, concatenate
from scalespline._survey.sampling import EVERY_HASH, hash_points

SCATTERED_ROWS, FEW_ROWS = 20_000, 4096
RUN_ROWS, RUN_LENGTH = 1024, 32
_BIG = 300_000  # rows, of which no excerpt could show a faint blur, so that a few will do
_MOST_PIECES = 32


@dataclass(frozen=True)
class Excerpt:
    """Rows in the source's order, with the `index` of each among all the usable ones.

    The `scattered` rows have the lowest `hashes` of their numeric variables, so the copies of a row
    are drawn with it. Those `in_runs` follow one another. A small table is here whole.
    """

    rows: Rows
    index: np.ndarray
    hashes: np.ndarray
    scattered: np.ndarray
    in_runs: np.ndarray

    def thinned(self, count: int) -> "Excerpt":
        """With only so many scattered rows."""
        scattered, own = np.zeros(len(self.index), bool), np.flatnonzero(self.scattered)
        scattered[own[_lowest(self.hashes[own], count)]] = True
        kept = scattered | self.in_runs
        parts = self.index, self.hashes, scattered, self.in_runs
        return Excerpt(self.rows[kept], *(each[kept] for each in parts))


@dataclass(frozen=True)
class _Piece:
    rows: Rows
    index: np.ndarray
    hashes: np.ndarray


def _taken(rows: Rows, index: np.ndarray) -> Rows:
    """Without the levels that they lack, which could be millions."""
    taken = rows[index]
    for key, values in taken.variables.items():
        if isinstance(values, pd.Categorical) and len(values.categories) > len(values):
            codes, used = pd.factorize(values.codes)
            taken.variables[key] = pd.Categorical.from_codes(codes, values.categories[used])
    return taken


def _lowest(hashes: np.ndarray, capacity: int) -> np.ndarray:
    """In their order. Among equal hashes the first are kept."""
    if len(hashes) <= capacity:
        return np.arange(len(hashes))
    cut = np.partition(hashes, capacity - 1)[capacity - 1]
    kept = hashes < cut
    kept[np.flatnonzero(hashes == cut)[: capacity - np.count_nonzero(kept)]] = True
    return np.flatnonzero(kept)


@dataclass(frozen=True)
class Drawn:
    """Pieces that hold the `capacity` rows with the lowest hashes, none of which exceeds `bar`.

    They are joined only now and then, since most parts of a long scan add just a few rows.
    """

    capacity: int
    pieces: tuple[_Piece, ...] = ()
    bar: np.uint64 = EVERY_HASH

    def rivals(self, rows: Rows, hashes: np.ndarray, index: np.ndarray) -> "Drawn":
        """Those that a merge with this could keep, of the rows at `index`."""
        low = np.flatnonzero(hashes < self.bar)
        low = low[_lowest(hashes[low], self.capacity)]
        chosen = index[low]
        pieces = (_Piece(_taken(rows, chosen), chosen, hashes[low]),) if len(low) else ()
        bar = hashes[low].max() if len(low) == self.capacity else EVERY_HASH
        return Drawn(self.capacity, pieces, bar)

    def rival_runs(self, rows: Rows, seed: int, before: int) -> "Drawn":
        """Runs are drawn by their places and one response, so the other rows are not read."""
        starts = np.arange(0, len(rows), RUN_LENGTH)
        hashes = hash_points(np.array([starts + (before + np.tanh(rows.response[0]))]), seed)
        low = np.flatnonzero(hashes < self.bar)
        if not len(low := low[_lowest(hashes[low], self.capacity // RUN_LENGTH + 1)]):
            return Drawn(self.capacity)
        index = (starts[low, None] + np.arange(RUN_LENGTH)).ravel()
        inside = index < len(rows)
        return self.rivals(rows, np.repeat(hashes[low], RUN_LENGTH)[inside], index[inside])

    def followed_by(self, other: Self, rows_here: int) -> Self:
        later = (replace(each, index=each.index + rows_here) for each in other.pieces)
        capacity, bar = min(self.capacity, other.capacity), min(self.bar, other.bar)
        both = replace(self, capacity=capacity, pieces=(*self.pieces, *later), bar=bar)
        held = sum(len(each.index) for each in both.pieces)
        full = held > 4 * capacity or len(both.pieces) > _MOST_PIECES
        return both._joined() if full else both

    def for_table_of(self, n: int) -> Self:
        if n <= _BIG or self.capacity <= FEW_ROWS:
            return self
        return replace(self, capacity=FEW_ROWS)

    def _joined(self) -> Self:
        if len(self.pieces) == 1 and len(self.pieces[0].index) <= self.capacity:
            return self
        parts, indices, hashes = zip(
            *((p.rows, p.index, p.hashes) for p in self.pieces), strict=True
        )
        low = _lowest(every := np.concatenate(hashes), self.capacity)
        piece = _Piece(_taken(concatenate([*parts]), low), np.concatenate(indices)[low], every[low])
        bar = piece.hashes.max() if len(low) == self.capacity else self.bar
        return replace(self, pieces=(piece,), bar=bar)


def excerpt_of(scattered: Drawn, runs: Drawn, n: int) -> Excerpt:
    (first,), (second,) = scattered.for_table_of(n)._joined().pieces, runs._joined().pieces
    if len(first.index) == n:
        masks = np.ones(n, bool), np.isin(first.index, second.index)
        return Excerpt(first.rows, first.index, first.hashes, *masks)
    index, places = np.unique(np.r_[first.index, second.index], return_index=True)
    rows, hashes = concatenate([first.rows, second.rows]), np.r_[first.hashes, second.hashes]
    masks = places < len(first.index), np.isin(index, second.index)
    return Excerpt(rows[places], index, hashes[places], *masks)
