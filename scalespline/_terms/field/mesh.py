"""B-splines on some of the nodes of a regular lattice in two columns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import ndimage, sparse

from scalespline._compiled import read_only
from scalespline._terms.field.elements import Elements, assembled
from scalespline._terms.field.field_mesh import (
    WINDOW_CELLS,
    OpenMesh,
    as_runs,
    from_runs,
    places_among,
)
from scalespline._terms.field.mesh_loops import (
    Lookup,
    node_places,
    nodes_in_boxes,
    spline_columns,
    spline_totals,
    spline_values,
)
from scalespline._terms.field.operators import Operators
from scalespline._terms.splines.knots import distinct_rows

_FADE = 0.5  # the distance over which a whole mesh fades beyond its edge, as a share of its side
MOST_WINDOWS = 1000  # along a side
DEEPEST, _STRIP_NODES = 16, 2**21  # No level feels an edge from more nodes of its rim away.


def _csr(data: np.ndarray, indices: np.ndarray, starts: np.ndarray, width: int) -> sparse.csr_array:
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    return sparse.csr_array((data, indices, starts), shape=(len(starts) - 1, width))


@dataclass(frozen=True, eq=False)
class Mesh(OpenMesh):
    """The cell (i, j) begins at `origin` + (i, j)·`step`, and has the nodes i to i + `degree`.

    A cell's sides on the ground are `ground`. A whole mesh has every node of its `shape`, free
    edges, and fades out beyond them. Any other has only the nodes whose keys i·height + j lie
    in its `runs`. It is zero at the rest, unless its edges are `loose`.
    """

    kind: ClassVar[str] = "plane"

    origin: np.ndarray
    step: np.ndarray
    ground: np.ndarray
    shape: tuple[int, int]
    degree: int
    runs: np.ndarray | None = None
    loose: bool = False

    @classmethod
    def of_nodes(cls, shape: tuple[int, int]) -> "Mesh":
        """A whole one of quadratics, in cells of unit size."""
        return Mesh(np.zeros(2), np.ones(2), np.ones(2), shape, 2)

    @property
    def fold(self) -> int:
        """Half the period of a lattice that closes on itself, or else 0."""
        return 0

    def with_nodes(self, keys: np.ndarray) -> Self:
        return replace(self, runs=as_runs(keys))

    def lattice(self, ratio: float) -> Self:
        """Every node of the lattice that has the same origin, and `ratio` times the step."""
        width, height = (math.ceil(round(each / ratio, 6)) + 3 * (ratio > 1) for each in self.shape)
        sizes = {"step": self.step * ratio, "ground": self.ground * ratio}
        return replace(self, **sizes, shape=(width, height), runs=None, loose=False)

    @cached_property
    def segments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The runs, cut at the lines' ends: each one's line, first column and column after."""
        height, whole = self.shape[1], [[0], [math.prod(self.shape)]]
        first, after = np.asarray(whole if self.runs is None else self.runs, np.int64)
        lines = from_runs(first // height, (after - 1) // height + 1)
        ends = np.repeat([first, after], (after - 1) // height + 1 - first // height, axis=1)
        first, after = (ends - lines * height).clip(0, height)
        return lines, first, after

    @cached_property
    def lookup(self) -> Lookup:
        lines, first, after = self.segments
        starts = np.searchsorted(lines, np.arange(self.shape[0] + 1))
        return first, after, np.r_[0, (after - first).cumsum()], starts

    @cached_property
    def keys(self) -> np.ndarray:
        lines, first, after = self.segments
        return from_runs(lines * self.shape[1] + first, lines * self.shape[1] + after)

    @property
    def size(self) -> int:
        return int(self.lookup[2][-1])

    @property
    def whole(self) -> bool:
        return self.runs is None

    @property
    def side(self) -> float:
        return max(self.shape)

    def folded(self, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices under which it keeps these nodes."""
        return i, j

    def places(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Of the nodes with these indices, which broadcast. It is −1 for any that is absent."""
        i, j = np.broadcast_arrays(*self.folded(i, j))
        return node_places(i.flatten(), j.flatten(), self.lookup).reshape(i.shape)

    def nodes(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reverse of `places`."""
        (lines, first, _), starts = self.segments, self.lookup[2]
        runs = np.searchsorted(starts, places, side="right") - 1
        return lines[runs], first[runs] + places - starts[runs]

    def side_by_side(self, places: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `nodes` of some rows' entries, with no fold between those of a row."""
        return self.nodes(places)

    def areas(self, i: np.ndarray, j: np.ndarray) -> np.ndarray | None:
        """On the ground, of the cells about a grid of nodes, if those differ."""
        return None

    @property
    def indices(self) -> np.ndarray:
        return np.column_stack(np.divmod(self.keys, self.shape[1]))

    def centres(self) -> np.ndarray:
        return self.origin + (self.indices - (self.degree - 1) / 2) * self.step

    def in_cells(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u, v = ((points[:, axis] - self.origin[axis]) / self.step[axis] for axis in (0, 1))
        return u, v

    def fade(self, points: np.ndarray) -> np.ndarray:
        cells = np.subtract(self.shape, self.degree)
        outside = sum(
            (u - u.clip(0, n)) ** 2 for u, n in zip(self.in_cells(points), cells, strict=True)
        )
        return np.exp(-outside / (_FADE * cells.max()) ** 2)

    @property
    def quadratic_cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.origin, self.step, np.subtract(self.shape, self.degree * self.whole)

    def splines(self, u: np.ndarray, v: np.ndarray, sharpening: float = 0.0) -> sparse.csr_array:
        """As `spline_columns`."""
        return _csr(*spline_columns(u, v, self.degree, self.lookup, sharpening), self.size)

    def _clipped(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Positions in cells, which a whole mesh brings to its edge; and then their fading."""
        cells = self.in_cells(points)
        ends = [n - self.degree - 1e-9 for n in self.shape]
        pairs = list(zip(cells, ends, strict=True))
        if self.runs is not None or all(
            k.min(initial=0) >= 0 and k.max(initial=0) <= n for k, n in pairs
        ):
            return cells[0], cells[1], None
        return cells[0].clip(0, ends[0]), cells[1].clip(0, ends[1]), self.fade(points)

    def columns(self, points: np.ndarray) -> sparse.csr_array:
        u, v, fading = self._clipped(points)
        matrix = self.splines(u, v)
        if fading is not None:
            matrix.data *= np.repeat(fading, np.diff(matrix.indptr))
        return matrix

    def values(self, points: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        if self.degree != 2 or coefficients.size > len(coefficients):
            return super().values(points, coefficients)
        u, v, fading = self._clipped(points)
        out = self.values_in_cells(u, v, coefficients.reshape(-1))
        return (out if fading is None else out * fading).reshape(-1, *coefficients.shape[1:])

    def totals(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        if self.degree != 2 or self.fold or not self.whole:
            return super().totals(points, values)
        u, v, fading = self._clipped(points)
        out = np.zeros((*self.shape, values.shape[1]))
        spline_totals(u, v, values if fading is None else values * fading[:, None], out)
        return out.reshape(self.size, -1)

    def values_in_cells(self, u: np.ndarray, v: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        spline_values(u, v, self.lookup, read_only(coefficients), out := np.zeros(len(u)))
        return out

    def refined(self, finer: "Mesh", nodes: np.ndarray) -> sparse.csr_array:
        """Its quadratic B-splines' coefficients at some nodes of a lattice that divides its own."""
        ratio = round(self.step[0] / finer.step[0])
        u, v = ((nodes[:, axis] - 0.5) / ratio for axis in (0, 1))
        return self.splines(u, v, 1 / (8 * ratio**2))

    def squares(self, points: np.ndarray) -> np.ndarray:
        a, b = ((t := u % 1) * (1 - t) for u in self.in_cells(points))
        if self.degree == 1:
            return (1 - 2 * a) * (1 - 2 * b)
        return (0.5 + 1.5 * a * a) * (0.5 + 1.5 * b * b)

    def near(self, low: np.ndarray, high: np.ndarray) -> sparse.csr_array:
        """Ones at the nodes within each box of indices."""
        indices, starts = nodes_in_boxes(low, high, self.lookup)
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
        """Up to `DEEPEST`, which lets a large lattice be taken a strip at a time."""
        keys, lines, (width, height) = self.keys, self.lookup[2][self.lookup[3]], self.shape
        depths, count = np.empty(self.size, np.float32), max(_STRIP_NODES // height, 4 * DEEPEST)
        for first in range(0, width, count):
            low, high = max(first - DEEPEST, 0), min(first + count + DEEPEST, width)
            own = slice(lines[first], lines[min(first + count, width)])
            kept = np.zeros((high - low, height), bool)
            kept.ravel()[keys[lines[low] : lines[high]] - low * height] = True
            distances = ndimage.distance_transform_edt(np.pad(kept, 1))[1:-1, 1:-1]
            depths[own] = distances.ravel()[keys[own] - low * height].clip(max=DEEPEST)
        return depths

    @cached_property
    def operators(self) -> Operators:
        """Second differences along x, along y, and mixed, for cells of unit area on the ground."""
        if self.loose or self.fold:
            parts = self.elements()
            return assembled(
                parts.corners, parts.energies, parts.areas, self.positions(), self.loose
            )
        indices, aspect = self.indices, self.ground[0] / self.ground[1]
        pattern = self.near(indices - 1, indices + 1)
        counts = np.diff(pattern.indptr)
        own = [np.repeat(indices[:, axis].astype(np.int32), counts) for axis in (0, 1)]
        moves = [indices[:, axis].astype(np.int32)[pattern.indices] - own[axis] for axis in (0, 1)]
        # Each square of four nodes has the energy of its mean differences. At a free edge a node
        # has squares on one side only; `sides` counts those that two nodes share.
        sides, signs = [], []
        for place, move, count in zip(own, moves, self.shape, strict=True):
            before, after = (place > 0) | (not self.whole), (place < count - 1) | (not self.whole)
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

    @property
    def square_energies(self) -> np.ndarray:
        """Of the three differences, among the four nodes of a square."""
        aspect = self.ground[0] / self.ground[1]
        along_x, along_y = np.kron([-1, 1], np.eye(2)), np.kron(np.eye(2), [-1, 1])
        mixed = np.outer(along_x.mean(axis=0), along_y.mean(axis=0))
        xx, yy = along_x.T @ along_x / (2 * aspect), along_y.T @ along_y * (aspect / 2)
        return np.array([xx, yy, mixed + mixed.T])

    def elements(self) -> Elements:
        """The squares whose sum `operators` takes by a quicker way."""
        height = self.shape[1] + 2
        keys, moves = (self.indices + 1) @ [height, 1], np.array([0, 1, height, height + 1])
        first = np.unique(keys[:, None] - moves)
        energies = np.broadcast_to(self.square_energies[:, None], (3, len(first), 4, 4))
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
        runs = np.array([[0], [width * height]])
        return replace(self, origin=origin, shape=(width, height), runs=runs)

    def pooled(self, values: np.ndarray, width: float) -> np.ndarray:
        return ndimage.gaussian_filter(values.reshape(self.shape), width, mode="constant").ravel()

    def blocks(self, points: np.ndarray, side: float) -> np.ndarray:
        return np.floor((points - self.origin) / (side * self.step))

    def footprint(self, points: np.ndarray) -> np.ndarray:
        return self.origin + (distinct_rows(self.blocks(points, 1)) + 0.5) * self.step

    @property
    def windows(self) -> "Mesh":
        factor = max(WINDOW_CELLS, math.ceil(self.side / MOST_WINDOWS))
        width, height = (count // factor + 3 for count in self.shape)
        return Mesh(self.origin, self.step * factor, self.ground * factor, (width, height), 2)

    def stored(self) -> dict[str, Any]:
        lattice = {"origin": self.origin, "step": self.step, "ground": self.ground}
        return lattice | {
            "kind": self.kind,
            "shape": self.shape,
            "degree": self.degree,
            "runs": self.runs,
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        names = ("origin", "step", "ground", "shape", "degree", "runs")
        return cls(**{name: stored[name] for name in names})

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__ if name != "kind"}
