"""Cubic B-splines on an unbounded regular lattice, which stand in for kernel columns: Z ≈ B·C.

A node's coefficient is a short filter of the function's values around it. The interpolant is
therefore defined everywhere, is the same however points are batched, and costs only the nodes
that are touched. Cells and nodes are named by integer keys that pack their indices.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from scalespline._basis.lattice import cells as loops
from scalespline._compiled import read_only
from scalespline._errors import ScalesplineError

MAX_DIMENSION = 3
CUBIC, SEXTIC = (0,) * 4, (0,) * 7

# Row j: the B-spline of node j − 1 within a cell, by rising power of the position.
_PIECES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
# (1 + δ²/6)⁻¹, which turns values into B-spline coefficients, to the fourth difference.
_FILTER = np.array([1, -10, 54, -10, 1]) / 36
HALO = len(_FILTER) // 2
_SUBDIVISION = np.array([1, 4, 6, 4, 1]) / 8
PATCH_SIDE = {1: 4096, 2: 48, 3: 16}
_DENSE_BOX = 2**22

Function = Callable[[np.ndarray], np.ndarray]


def _kron_power(matrix: np.ndarray, d: int) -> np.ndarray:
    return functools.reduce(np.kron, [matrix] * d)


@functools.cache
def pieces(d: int) -> np.ndarray:
    """(4^d, 4^d): each of a cell's B-splines in monomials."""
    return _kron_power(_PIECES, d)


@functools.cache
def piece_products(d: int) -> np.ndarray:
    """(16^d, 7^d): each product of two of a cell's B-splines in monomials."""
    one_axis = np.array([[np.convolve(a, b) for b in _PIECES] for a in _PIECES])
    return _kron_power(one_axis, d).reshape(16**d, 7**d)


def ranks_of(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct keys, and each entry's place among them."""
    distinct, places = np.unique(keys, return_inverse=True)
    return distinct, places.reshape(keys.shape)


def stencil(weights: np.ndarray, places: np.ndarray, width: int) -> sparse.csr_array:
    """The sparse matrix whose row i has `weights`[i] in the columns `places`[i]."""
    data = np.broadcast_to(weights, places.shape).ravel()
    starts = np.arange(0, places.size + 1, places.shape[1])
    return sparse.csr_array((data, places.ravel(), starts), shape=(len(places), width))


class Placement(Protocol):
    """Rows in some cells of the lattice."""

    def evaluate(self, coefficients: np.ndarray, powers: tuple[int, ...]) -> np.ndarray:
        """(n, f), from polynomial coefficients by (cell, f, monomial)."""


@dataclass(frozen=True)
class Binned:
    """Each row's bin, and each bin's count. The bins that hold rows are the cells `keys`."""

    keys: np.ndarray
    bins: np.ndarray
    counts: np.ndarray


@dataclass(frozen=True)
class Placed:
    """Rows on the lattice: the occupied cells' keys, each row's cell, and its position in it."""

    keys: np.ndarray
    cells: np.ndarray
    within: tuple[np.ndarray, ...]

    def __getitem__(self, rows: slice | np.ndarray) -> "Placed":
        return Placed(self.keys, self.cells[rows], tuple(each[rows] for each in self.within))

    def splines(self) -> np.ndarray:
        """(n, 4^d): the values of each row's B-splines."""
        values = np.ones((len(self.cells), 1))
        for t in self.within:
            one_axis = np.vander(t, 4, increasing=True) @ _PIECES.T
            values = (values[:, :, None] * one_axis[:, None, :]).reshape(len(t), -1)
        return values

    def evaluate(self, coefficients: np.ndarray, powers: tuple[int, ...]) -> np.ndarray:
        coefficients = np.ascontiguousarray(coefficients)
        return loops.evaluate_polynomials(self.cells, self.within, powers, coefficients)


@dataclass(frozen=True)
class Lattice:
    """For the spline labelled `marginal`, in its own columns' units."""

    marginal: str
    origin: np.ndarray
    step: np.ndarray

    @property
    def d(self) -> int:
        return len(self.step)

    @property
    def reach(self) -> int:
        """Indices lie within ±reach."""
        return 2 ** (min(63 // self.d, 40) - 1)

    @cached_property
    def _strides(self) -> np.ndarray:
        return (2 * self.reach) ** np.arange(self.d - 1, -1, -1, dtype=np.int64)

    def pack(self, indices: np.ndarray) -> np.ndarray:
        return (indices + self.reach) @ self._strides

    def unpack(self, keys: np.ndarray) -> np.ndarray:
        return keys[:, None] // self._strides % (2 * self.reach) - self.reach

    def scaled(self, factor: float) -> "Lattice":
        return replace(self, step=self.step * factor)

    def bin(self, axes: Sequence[np.ndarray], ends: np.ndarray, bins: np.ndarray) -> Binned:
        """`ends` is (2, d): each axis's least and greatest value. Fills the uint32 `bins`."""
        inverse = 1 / self.step
        first, last = np.floor((ends - self.origin) * inverse)
        if max(-first.min(), last.max()) >= self.reach - 8:
            raise ScalesplineError(
                f"A point is more than {self.reach:,} lattice cells from the knots of "
                f'{self.marginal}. Check its units, or fit with engine="exact".'
            )
        sizes = last - first + 1
        if sizes.prod() > _DENSE_BOX:
            cells = np.floor((np.array(axes).T - self.origin) * inverse).astype(np.int64)
            keys, bins[:] = ranks_of(self.pack(cells))
            return Binned(keys, bins, np.bincount(bins).astype(np.uint32))
        columns = tuple(map(read_only, axes))
        counts = loops.count_in_box(columns, read_only(self.origin), inverse, first, sizes, bins)
        along = [
            (np.arange(int(low), int(high) + 1) + self.reach) * stride
            for low, high, stride in zip(first, last, self._strides, strict=True)
        ]
        return Binned(functools.reduce(np.add.outer, along).ravel()[counts > 0], bins, counts)

    def place(self, points: np.ndarray) -> Placed:
        axes = [read_only(axis) for axis in points.T]
        ends = np.array([[axis.min(), axis.max()] for axis in axes]).T
        binned = self.bin(axes, ends, np.empty(len(points), np.uint32))
        ranks = np.empty(len(binned.counts), np.int64)
        ranks[binned.counts > 0] = np.arange(len(binned.keys))
        within = tuple(np.empty(points.shape[::-1]))
        for j, axis in enumerate(axes):
            loops.place_on_axis(axis, self.origin[j], 1 / self.step[j], within[j])
        return Placed(binned.keys, ranks[binned.bins], within)

    def _offsets(self, steps: range) -> np.ndarray:
        return np.array(list(itertools.product(steps, repeat=self.d)))

    def nodes_of(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that the cells touch, and each cell's 4^d places among them."""
        return ranks_of(cells[:, None] + self._offsets(range(-1, 3)) @ self._strides)

    def bands(self, places: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """A layout for matrices that couple nodes sharing a cell, as (nodes, 7^d) bands.

        Returns each node's neighbours, and each cell's 16^d flat positions in the bands.
        """
        local = self._offsets(range(4))
        band = (local[None, :] - local[:, None] + 3) @ 7 ** np.arange(self.d)
        neighbours = np.zeros((nodes, 7**self.d), np.int64)
        positions = np.empty((len(places), band.size), np.int64)
        loops.lay_out_bands(places, band, neighbours, positions)
        return neighbours, positions

    def patches(self, keys: np.ndarray) -> Iterator[np.ndarray]:
        """Places in `keys`, in compact groups that are small enough to hold dense features."""
        indices = self.unpack(keys)
        extent = np.ptp(indices, axis=0) + 1
        side = np.ceil(extent / np.ceil(extent / PATCH_SIDE[self.d])).astype(np.int64)
        patch = self.pack((indices - indices.min(axis=0)) // side)
        order = np.argsort(patch, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(patch[order])) + 1)

    def coefficients(self, function: Function, nodes: np.ndarray) -> np.ndarray:
        """C: the B-spline coefficients of a function with (m, f) values, at the nodes."""
        stencils = []
        for stride in self._strides:
            nodes, places = ranks_of(nodes[:, None] + stride * np.arange(-HALO, HALO + 1))
            stencils.append(places)
        points = self.origin + self.unpack(nodes) * self.step
        values = np.concatenate([function(points[i : i + 512]) for i in range(0, len(points), 512)])
        for places in reversed(stencils):
            values = loops.filtered(np.ascontiguousarray(values, np.float64), places, _FILTER)
        return values

    def as_values(self, weights: Any, nodes: np.ndarray) -> tuple[np.ndarray, sparse.csc_array]:
        """Points, and the weights on values there that equal these on their `coefficients`."""
        for stride in self._strides:
            nodes, places = ranks_of(nodes[:, None] + stride * np.arange(-HALO, HALO + 1))
            weights = weights @ stencil(_FILTER, places, len(nodes))
        return self.origin + self.unpack(nodes) * self.step, sparse.csc_array(weights)

    def interpolate(self, function: Function, points: np.ndarray) -> np.ndarray:
        """B·C at the points."""
        placed = self.place(points)
        nodes, places = self.nodes_of(placed.keys)
        matrix = stencil(placed.splines(), places[placed.cells], len(nodes))
        return matrix @ self.coefficients(function, nodes)

    def parent_cells(self, cells: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's key at twice the step, and its moments (cell, f, monomial) there."""
        indices = self.unpack(cells)
        span = round(moments.shape[2] ** (1 / self.d))
        moved = np.empty_like(moments)
        for corner in self._offsets(range(2)):
            # ((t + o)/2)^a = Σ_b C(a, b)·o^(a−b)·t^b / 2^a
            shifts = [
                [
                    [math.comb(a, b) * o ** max(a - b, 0) / 2**a for a in range(span)]
                    for b in range(span)
                ]
                for o in corner.tolist()
            ]
            here = (indices % 2 == corner).all(axis=1)
            flat = moments[here].reshape(-1, moments.shape[2]) @ functools.reduce(
                np.kron, [*np.array(shifts)]
            )
            moved[here] = flat.reshape(-1, *moments.shape[1:])
        return self.pack(indices // 2), moved

    def parent_nodes(self, nodes: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """Nodes at twice the step, and their B-splines as combinations of these nodes'."""
        doubled = self.unpack(nodes)[:, None, :] - self._offsets(range(-2, 3))
        child, offset = np.nonzero((doubled % 2 == 0).all(axis=2))
        parents, places = ranks_of(self.pack(doubled[child, offset] // 2))
        weights = _kron_power(_SUBDIVISION, self.d)[offset]
        return parents, sparse.csr_array((weights, (places, child)), (len(parents), len(nodes)))
