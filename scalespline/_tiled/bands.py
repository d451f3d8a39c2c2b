"""Symmetric matrices on a rectangle of nodes, in which each node meets only those near it.

A band has shape (width, height, slots). A node's slots are its entries with itself and with its
later neighbours, in the order of `offsets`. Nodes are numbered along the height first.
"""

import functools
import itertools
import threading

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from scalespline._cholesky import Analysis, Factor, analyse, factorise
from scalespline._compiled import compiled
from scalespline._terms.field.mesh_loops import cell_splines

REACH, SLOTS = 2, 13  # of the products of quadratic B-splines
_ANALYSING = threading.Lock()


def offsets(reach: int) -> np.ndarray:
    steps = itertools.product(range(-reach, reach + 1), repeat=2)
    return np.array([each for each in steps if each >= (0, 0)])


class Pattern:
    """The lower triangle of every band of one shape. `values` are laid out as its entries."""

    def __init__(self, shape: tuple[int, int], reach: int) -> None:
        self.nodes = np.indices(shape).reshape(2, -1).T
        others = self.nodes[:, None] + offsets(reach)
        self._inside = ((others >= 0) & (others < shape)).all(axis=2)
        self.rows = (others @ [shape[1], 1])[self._inside].astype(np.int32)
        self.starts = np.r_[0, self._inside.sum(axis=1).cumsum()]
        self._analysis: Analysis | None = None

    def values(self, band: np.ndarray) -> np.ndarray:
        return band[self._inside.reshape(band.shape)]

    def lower(self, values: np.ndarray) -> sparse.csc_array:
        entries = values, self.rows, self.starts.astype(np.int32)
        return sparse.csc_array(entries, shape=(len(self.nodes),) * 2)

    def times(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        lower = self.lower(values)
        return lower @ columns + lower.T @ columns - values[self.starts[:-1], None] * columns

    def factor(self, values: np.ndarray, free: np.ndarray) -> Factor:
        """The nodes that are not `free` get rows of the identity, so one analysis serves all."""
        with _ANALYSING:
            self._analysis = self._analysis or analyse(self.lower(values), self.nodes)
        if not free.all():
            values = values * (free[self.rows] & np.repeat(free, np.diff(self.starts)))
            values[self.starts[:-1][~free]] = 1
        return factorise(self._analysis, values)


@functools.lru_cache(maxsize=8)
def pattern_of(shape: tuple[int, int], reach: int = REACH) -> Pattern:
    return Pattern(shape, reach)


def stencil_band(stencil: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Of an operator that has the same 3 × 3 stencil at every node."""
    return np.broadcast_to(stencil.ravel()[4:], (*shape, 5))


def product_band(first: np.ndarray, second: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Of the product of two such operators, each of which acts on the `kept` nodes alone."""
    between = np.indices((3, 3)).reshape(2, -1).T - 1
    i, j = np.moveaxis(offsets(REACH) - between[:, None], 2, 0)
    weights = first.reshape(9, 1) * np.pad(second, 2)[i + 3, j + 3]
    around = sliding_window_view(np.pad(1.0 * kept, 1), (3, 3)).reshape(-1, 9)
    return (around @ weights).reshape(*kept.shape, SLOTS)


@compiled
def add_rows(places: np.ndarray, weights: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """Add Z'WZ to the first slots of `out`, and Z'W·columns to the rest. `places` are in cells."""
    along, across, z = np.empty(3), np.empty(3), np.empty(9)
    for row in range(len(weights)):
        i, j = int(places[row, 0]), int(places[row, 1])
        cell_splines(places[row, 0] - i, 2, 0.0, along)
        cell_splines(places[row, 1] - j, 2, 0.0, across)
        for a in range(9):
            z[a] = along[a // 3] * across[a % 3]
        for a in range(9):
            node, weighted = out[i + a // 3, j + a % 3], weights[row] * z[a]
            for b in range(a, 9):
                node[5 * (b // 3 - a // 3) + b % 3 - a % 3] += weighted * z[b]
            for k in range(columns.shape[1]):
                node[SLOTS + k] += weighted * columns[row, k]
