"""B-splines on some of the nodes of a regular lattice in two columns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import ndimage, sparse

from scalespline._terms.field.elements import Elements
from scalespline._terms.field.field_mesh import (
    WINDOW_CELLS,
    OpenMesh,
    as_runs,
    from_runs,
    places_among,
)
from scalespline._terms.field.mesh_loops import nodes_in_boxes, spline_columns
from scalespline._terms.field.operators import Operators
from scalespline._terms.splines.knots import distinct_rows

_FADE = 0.5  # the distance over which a whole mesh fades beyond its edge, as a share of its side
_MOST_WINDOWS = 1000  # along a side
_DEEPEST, _STRIP_NODES = 16, 2**21  # No level's range lets it feel an edge from further away.


def _csr(data: np.ndarray, indices: np.ndarray, starts: np.ndarray, width: int) -> sparse.csr_array:
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    return sparse.csr_array((data, indices, starts), shape=(len(starts) - 1, width))


@dataclass(frozen=True, eq=False)
class Mesh(OpenMesh):
    """The cell (i, j) begins at `origin` + (i, j)·`step`, and has the nodes i to i + `degree`.

    A cell's sides on the ground are `ground`. A whole mesh has every node of its `shape`, free
    edges, and fades out beyond them. Any other has only the nodes `kept`, and is zero at the rest.
    """

    kind: ClassVar[str] = "plane"

    origin: np.ndarray
    step: np.ndarray
    ground: np.ndarray
    shape: tuple[int, int]
    degree: int
    kept: np.ndarray | None = None

    @cached_property
    def keys(self) -> np.ndarray:
        return np.arange(self.size) if self.kept is None else np.asarray(self.kept, np.int64)

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.kept is None else len(self.kept)

    @property
    def whole(self) -> bool:
        return self.kept is None

    @property
    def side(self) -> float:
        return max(self.shape)

    @cached_property
    def lookup(self) -> tuple[np.ndarray, np.ndarray, int]:
        width, height = self.shape
        return self.keys, np.searchsorted(self.keys, np.arange(width + 1) * height), height

    @property
    def indices(self) -> np.ndarray:
        return np.column_stack(np.divmod(self.keys, self.shape[1]))

    def centres(self) -> np.ndarray:
        return self.origin + (self.indices - (self.degree - 1) / 2) * self.step

    def _in_cells(self, points: np.ndarray) -> list[np.ndarray]:
        return [(points[:, axis] - self.origin[axis]) / self.step[axis] for axis in (0, 1)]

    def fade(self, points: np.ndarray) -> np.ndarray:
        cells = np.subtract(self.shape, self.degree)
        outside = sum(
            (u - u.clip(0, n)) ** 2 for u, n in zip(self._in_cells(points), cells, strict=True)
        )
        return np.exp(-outside / (_FADE * cells.max()) ** 2)

    @property
    def quadratic_cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.origin, self.step, np.subtract(self.shape, self.degree * self.whole)

    def columns(self, points: np.ndarray) -> sparse.csr_array:
        cells = self._in_cells(points)
        if self.kept is not None:
            return _csr(
                *spline_columns(cells[0], cells[1], self.degree, *self.lookup, 0.0), self.size
            )
        u, v = (
            each.clip(0, n - self.degree - 1e-9) for each, n in zip(cells, self.shape, strict=True)
        )
        matrix = _csr(*spline_columns(u, v, self.degree, *self.lookup, 0.0), self.size)
        if not (np.array_equal(u, cells[0]) and np.array_equal(v, cells[1])):
            matrix.data *= np.repeat(self.fade(points), np.diff(matrix.indptr))
        return matrix

    def refined(self, finer: "Mesh", nodes: np.ndarray) -> sparse.csr_array:
        """Its quadratic B-splines' coefficients at some nodes of a lattice that divides its own."""
        ratio = round(self.step[0] / finer.step[0])
        u, v = ((nodes[:, axis] - 0.5) / ratio for axis in (0, 1))
        return _csr(*spline_columns(u, v, 2, *self.lookup, 1 / (8 * ratio**2)), self.size)

    def squares(self, points: np.ndarray) -> np.ndarray:
        a, b = ((t := u % 1) * (1 - t) for u in self._in_cells(points))
        if self.degree == 1:
            return (1 - 2 * a) * (1 - 2 * b)
        return (0.5 + 1.5 * a * a) * (0.5 + 1.5 * b * b)

    def near(self, low: np.ndarray, high: np.ndarray) -> sparse.csr_array:
        """Ones at the nodes within each box of indices."""
        indices, starts = nodes_in_boxes(low, high, *self.lookup)
        return _csr(np.ones(len(indices)), indices, starts, self.size)

    def overlaps(self, other: Any) -> sparse.csr_array:
        if other.cell_size < self.cell_size:
            return sparse.csr_array(other.overlaps(self).T)
        ends = (self.indices - self.degree + 1e-6, self.indices + 1 - 1e-6)
        low, high = (
            np.floor((self.origin - other.origin + e * self.step) / other.step) for e in ends
        )
        return other.near(low.astype(np.int64), high.astype(np.int64) + other.degree)

    @cached_property
    def depths(self) -> np.ndarray:
        """Up to `_DEEPEST`, which lets a large lattice be taken a strip at a time."""
        (keys, lines, height), width = self.lookup, self.shape[0]
        depths, count = np.empty(self.size, np.float32), max(_STRIP_NODES // height, 4 * _DEEPEST)
        for first in range(0, width, count):
            low, high = max(first - _DEEPEST, 0), min(first + count + _DEEPEST, width)
            own = slice(lines[first], lines[min(first + count, width)])
            kept = np.zeros((high - low, height), bool)
            kept.ravel()[keys[lines[low] : lines[high]] - low * height] = True
            distances = ndimage.distance_transform_edt(np.pad(kept, 1))[1:-1, 1:-1]
            depths[own] = distances.ravel()[keys[own] - low * height].clip(max=_DEEPEST)
        return depths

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

    def supports(self) -> np.ndarray:
        ends = self.indices - self.degree, self.indices + 1
        return np.hstack([self.origin + each * self.step for each in ends])

    def elements(self) -> Elements:
        """The squares whose sum `operators` takes by a quicker way."""
        height, aspect = self.shape[1] + 2, self.ground[0] / self.ground[1]
        keys, moves = (self.indices + 1) @ [height, 1], np.array([0, 1, height, height + 1])
        first = np.unique(keys[:, None] - moves)
        along_x, along_y = np.kron([-1, 1], np.eye(2)), np.kron(np.eye(2), [-1, 1])
        mixed = np.outer(along_x.mean(axis=0), along_y.mean(axis=0))
        xx, yy = along_x.T @ along_x / (2 * aspect), along_y.T @ along_y * (aspect / 2)
        square = np.array([xx, yy, mixed + mixed.T])
        energies = np.broadcast_to(square[:, None], (3, len(first), 4, 4))
        last = np.column_stack(np.divmod(first, height))
        boxes = np.hstack([self.origin + each * self.step for each in (last - self.degree, last)])
        corners = places_among(keys, first[:, None] + moves)
        return Elements(corners, energies, boxes, np.ones(self.size))

    def towards(self, box: np.ndarray, most: int) -> Self:
        low, high = (np.reshape(box, (2, 2)) - self.origin) / self.step
        before, after = (
            np.ceil(each).clip(0, most).astype(int) for each in (-low, high + 2 - self.shape)
        )
        width, height = (before + self.shape + after).tolist()
        origin = self.origin - before * self.step
        return replace(self, origin=origin, shape=(width, height), kept=np.arange(width * height))

    def pooled(self, values: np.ndarray, width: float) -> np.ndarray:
        return ndimage.gaussian_filter(values.reshape(self.shape), width, mode="constant").ravel()

    def blocks(self, points: np.ndarray, side: float) -> np.ndarray:
        return np.floor((points - self.origin) / (side * self.step))

    def footprint(self, points: np.ndarray) -> np.ndarray:
        return self.origin + (distinct_rows(self.blocks(points, 1)) + 0.5) * self.step

    @property
    def windows(self) -> "Mesh":
        factor = max(WINDOW_CELLS, math.ceil(self.side / _MOST_WINDOWS))
        width, height = (count // factor + 3 for count in self.shape)
        return Mesh(self.origin, self.step * factor, self.ground * factor, (width, height), 2)

    def stored(self) -> dict[str, Any]:
        runs = None if self.kept is None else as_runs(self.keys)
        lattice = {"origin": self.origin, "step": self.step, "ground": self.ground}
        return lattice | {
            "kind": self.kind,
            "shape": self.shape,
            "degree": self.degree,
            "runs": runs,
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        kept = None if stored["runs"] is None else from_runs(*stored["runs"])
        names = ("origin", "step", "ground", "shape", "degree")
        return cls(**{name: stored[name] for name in names}, kept=kept)
