"""B-splines on some of the nodes of a regular lattice in two columns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from scalespline._terms.field.mesh_loops import nodes_in_boxes, spline_columns
from scalespline._terms.field.operators import Operators

_FADE = 0.5  # the distance over which a whole mesh fades beyond its edge, as a share of its side


def _csr(data: np.ndarray, indices: np.ndarray, starts: np.ndarray, width: int) -> sparse.csr_array:
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    return sparse.csr_array((data, indices, starts), shape=(len(starts) - 1, width))


@dataclass(frozen=True, eq=False)
class Mesh:
    """The cell (i, j) begins at `origin` + (i, j)·`step`, and has the nodes i to i + `degree`.

    A cell's sides on the ground are `ground`. A whole mesh has every node of its `shape`, free
    edges, and fades out beyond them. Any other has only the nodes `kept`, and is zero at the rest.
    """

    origin: np.ndarray
    step: np.ndarray
    ground: np.ndarray
    shape: tuple[int, int]
    degree: int
    kept: np.ndarray | None = None

    @cached_property
    def keys(self) -> np.ndarray:
        return np.arange(math.prod(self.shape)) if self.kept is None else self.kept.astype(np.int64)

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.kept is None else len(self.kept)

    @property
    def cell_size(self) -> float:
        return float(np.sqrt(self.ground.prod()))

    @cached_property
    def _lookup(self) -> tuple[np.ndarray, np.ndarray, int]:
        width, height = self.shape
        return self.keys, np.searchsorted(self.keys, np.arange(width + 1) * height), height

    @property
    def indices(self) -> np.ndarray:
        return np.column_stack(np.divmod(self.keys, self.shape[1]))

    def positions(self) -> np.ndarray:
        """The centre of each node's B-spline."""
        return self.origin + (self.indices - (self.degree - 1) / 2) * self.step

    def _in_cells(self, points: np.ndarray) -> list[np.ndarray]:
        return [(points[:, axis] - self.origin[axis]) / self.step[axis] for axis in (0, 1)]

    def fade(self, points: np.ndarray) -> np.ndarray:
        """Of a whole mesh: 1 within it, and falling to 0 far outside."""
        cells = np.subtract(self.shape, self.degree)
        outside = sum(
            (u - u.clip(0, n)) ** 2 for u, n in zip(self._in_cells(points), cells, strict=True)
        )
        return np.exp(-outside / (_FADE * cells.max()) ** 2)

    def columns(self, points: np.ndarray) -> sparse.csr_array:
        cells = self._in_cells(points)
        if self.kept is not None:
            return _csr(*spline_columns(cells[0], cells[1], self.degree, *self._lookup), self.size)
        u, v = (
            each.clip(0, n - self.degree - 1e-9) for each, n in zip(cells, self.shape, strict=True)
        )
        matrix = _csr(*spline_columns(u, v, self.degree, *self._lookup), self.size)
        if not (np.array_equal(u, cells[0]) and np.array_equal(v, cells[1])):
            matrix.data *= np.repeat(self.fade(points), np.diff(matrix.indptr))
        return matrix

    def squares(self, points: np.ndarray) -> np.ndarray:
        """The sum of the squared B-splines, had the mesh every node."""
        a, b = ((t := u % 1) * (1 - t) for u in self._in_cells(points))
        if self.degree == 1:
            return (1 - 2 * a) * (1 - 2 * b)
        return (0.5 + 1.5 * a * a) * (0.5 + 1.5 * b * b)

    def near(self, low: np.ndarray, high: np.ndarray) -> sparse.csr_array:
        """Ones at the nodes within each box of indices."""
        indices, starts = nodes_in_boxes(low, high, *self._lookup)
        return _csr(np.ones(len(indices)), indices, starts, self.size)

    def overlaps(self, other: "Mesh") -> sparse.csr_array:
        """Ones where a node's B-spline meets one of the other mesh's."""
        if other.cell_size < self.cell_size:
            return sparse.csr_array(other.overlaps(self).T)
        ends = (self.indices - self.degree + 1e-6, self.indices + 1 - 1e-6)
        low, high = (
            np.floor((self.origin - other.origin + e * self.step) / other.step) for e in ends
        )
        return other.near(low.astype(np.int64), high.astype(np.int64) + other.degree)

    @cached_property
    def depths(self) -> np.ndarray:
        """Each node's distance, in cells, from the nearest that is not kept."""
        indices, height = self.indices, self.shape[1]
        around = (self.keys[:, None] + [-height, -1, 1, height]).ravel()
        rim = np.unique(around[~np.isin(around, self.keys)])
        return KDTree(np.column_stack(np.divmod(rim, height))).query(indices)[0]

    @cached_property
    def operators(self) -> Operators:
        """Second differences along x, along y, and mixed, for cells of unit area on the ground."""
        indices, aspect = self.indices, self.ground[0] / self.ground[1]
        pattern = self.near(indices - 1, indices + 1)
        counts = np.diff(pattern.indptr)
        own = [np.repeat(indices[:, axis].astype(np.int32), counts) for axis in (0, 1)]
        moves = [indices[:, axis].astype(np.int32)[pattern.indices] - own[axis] for axis in (0, 1)]
        # Each square of four nodes has the energy of its mean differences. At a free edge a node
        # has squares on one side only; `sides` counts those that two nodes share.
        sides, signs = [], []
        for place, move, count in zip(own, moves, self.shape, strict=True):
            before, after = (
                (place > 0) | (self.kept is not None),
                (place < count - 1) | (self.kept is not None),
            )
            sides.append(np.where(move == 0, 1.0 * before + after, 1.0))
            signs.append(np.where(move == 0, 1.0 * before - after, -move))
        shared = sides[0] * sides[1] / 2
        along = [shared * (1 - 2 * np.abs(a)) * (b == 0) for a, b in (moves, moves[::-1])]
        # The sum, over shared squares, of ∂x at one node times ∂y at the other, and the reverse.
        flips = [1 - 2 * np.abs(move) for move in moves]
        mixed = signs[0] * signs[1] * (flips[0] + flips[1]) / 4
        terms = np.array([along[0] / aspect, along[1] * aspect, mixed])
        return Operators(pattern, terms, self.positions(), self._wider)

    def _wider(self, reach: int) -> sparse.csr_array:
        return self.near(self.indices - reach, self.indices + reach)

    def stored(self) -> dict[str, Any]:
        runs = None
        if self.kept is not None:
            breaks = np.flatnonzero(np.diff(self.keys) > 1)
            runs = np.array([self.keys[np.r_[0, breaks + 1]], self.keys[np.r_[breaks, -1]] + 1])
        lattice = {"origin": self.origin, "step": self.step, "ground": self.ground}
        return lattice | {"shape": self.shape, "degree": self.degree, "runs": runs}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        kept = None
        if stored["runs"] is not None:
            first, lengths = stored["runs"][0], np.diff(stored["runs"], axis=0)[0]
            kept = np.arange(lengths.sum()) + np.repeat(first - lengths.cumsum() + lengths, lengths)
        names = ("origin", "step", "ground", "shape", "degree")
        return cls(**{name: stored[name] for name in names}, kept=kept)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "operators"}
