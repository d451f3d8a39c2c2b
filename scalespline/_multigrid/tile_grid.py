"""Where the tiles lie on the finest lattice."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from scalespline._multigrid.bands import REACH
from scalespline._multigrid.boxes import Box, Patch, assembled, meets
from scalespline._terms.field.field_mesh import from_runs
from scalespline._terms.field.mesh import Mesh
from scalespline._terms.field.tiled_level import SHADOWS_A_CELL, TiledLevel

_LEAST_OVERLAP, _MOST_OVERLAP = 12, 32


@dataclass(frozen=True, eq=False)
class TileGrid:
    """Each cell that touches a node of the `mesh` belongs to one tile, whose rows it holds.

    The tiles lie between `edges` along each axis. `numbers` is −1 where there is none, and `tiles`
    lists the others' indices. A cell of the lattice above is `ratio` cells across.
    """

    mesh: Mesh
    ratio: int
    edges: tuple[np.ndarray, ...]
    numbers: np.ndarray
    tiles: np.ndarray

    @classmethod
    def of(cls, level: TiledLevel) -> Self:
        mesh, (lines, first, after) = level.mesh, level.mesh.segments
        # A row's cell lies up to two nodes before a node that it touches.
        low = np.array([lines[0], first.min()]) - REACH
        high = np.array([lines[-1] + 1, after.max()])
        period = np.array([2, 1]) * mesh.fold
        if closed := mesh.fold and ((low < 0).any() or (high >= period).any()):
            low, high = np.zeros(2, int), period
        counts = -((low - high) // level.tiling.side)
        sides = -((low - high) // counts)
        edges = tuple(
            a + side * np.arange(n + 1) for a, side, n in zip(low, sides, counts, strict=True)
        )
        present = np.full(counts, bool(closed))
        if closed:
            edges = tuple(np.minimum(each, end) for each, end in zip(edges, high, strict=True))
        for line in () if closed else (lines - REACH, lines):
            a, b = (first - REACH - low[1]) // sides[1], (after - 1 - low[1]) // sides[1] + 1
            present[np.repeat((line - low[0]) // sides[0], b - a), from_runs(a, b)] = True
        numbers = np.where(present, present.cumsum().reshape(counts) - 1, -1)
        return cls(
            mesh,
            level.tiling.ratio // math.gcd(level.tiling.ratio, SHADOWS_A_CELL),
            edges,
            numbers,
            np.argwhere(present),
        )

    def __len__(self) -> int:
        return len(self.tiles)

    @property
    def fold(self) -> int:
        return self.mesh.fold

    @property
    def depth(self) -> int:
        """How many coarser lattices, each of twice the step, lie below the lattice above."""
        return max((self.ratio - 1).bit_length() - 1, 1)

    @property
    def depth_of_gaps(self) -> int:
        """How many lie below the outline, which gaps within the level are hardly wider than."""
        return self.depth + SHADOWS_A_CELL.bit_length() - 1

    def mesh_above(self) -> Mesh:
        """The nodes of that lattice which reach any tile's rows."""
        lines, first, after = self.mesh.segments
        ratio = self.ratio
        lattice = self.mesh.lattice(self.ratio)
        cells = [np.r_[lines - REACH, lines], np.tile(first - REACH, 2), np.tile(after - 1, 2)]
        i, low, high = np.unique(np.array(cells) // ratio, axis=1)
        i, j = np.repeat(i, high + 3 - low), from_runs(low, high + 3)
        places = lattice.places(i[:, None] + np.arange(3), j[:, None])
        i, j = lattice.nodes(np.unique(places[places >= 0]))
        return lattice.with_nodes(i * lattice.shape[1] + j)

    def holding(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The tile of each position in cells, or −1."""
        a, b = (
            ((each - edges[0]) / (edges[1] - edges[0]) + 1).clip(0, len(edges)).astype(np.intp)
            for each, edges in zip((u, v), self.edges, strict=True)
        )
        return np.pad(self.numbers, 1, constant_values=-1)[a, b]

    def cells(self, tile: int) -> Box:
        pairs = zip(self.edges, self.tiles[tile], strict=True)
        return Box(*(range(int(edges[k]), int(edges[k + 1])) for edges, k in pairs))

    def box(self, tile: int) -> Box:
        """The nodes that its cells touch. It shares two lines on each side with its neighbours."""
        return self.cells(tile).grown(0, REACH)

    def core(self, tile: int) -> Box:
        """The nodes at its cells' centres, which are its own."""
        return self.cells(tile).moved(1, 1)

    def above(self, tile: int) -> Box:
        """The nodes of the lattice above that reach its box."""
        return self.box(tile).reaching(self.ratio)

    @property
    def overlap(self) -> int:
        return int(np.clip(self.ratio, _LEAST_OVERLAP, _MOST_OVERLAP))

    def window(self, tile: int) -> Box:
        return self.core(tile).grown(self.overlap, self.overlap)

    def near(self, tile: int, reach: int) -> list[int]:
        """The tiles whose cells come within `reach` of its own, itself among them."""
        grown = self.cells(tile).grown(reach, reach)
        return [
            each
            for each in self._about(grown)
            if meets(self.cells(each).moved(1, 1), grown.moved(1, 1), self.fold)
        ]

    def _about(self, box: Box) -> Iterator[int]:
        if self.fold:
            return iter(range(len(self)))
        slices = tuple(
            slice(
                max(int(np.searchsorted(edges, k.start, "right")) - 1, 0),
                np.searchsorted(edges, k.stop),
            )
            for edges, k in zip(self.edges, box, strict=True)
        )
        return itertools.filterfalse((-1).__eq__, self.numbers[slices].ravel().tolist())

    def neighbours(self, tile: int) -> list[int]:
        """The tiles whose boxes meet its window, and whose windows meet its box."""
        return self.near(tile, self.overlap + REACH)

    def shares(self, tile: int) -> np.ndarray:
        """Smooth weights on its window. Their squares sum to 1 over the tiles."""

        def squared(each: int) -> Patch:
            window, ramp = self.window(each), 2 * self.overlap
            steps = (np.arange(count) + 0.5 for count in window.shape)
            down, across = (
                np.sin(np.minimum(np.minimum(k, k[::-1]) / ramp, 1) * np.pi / 2) for k in steps
            )
            return Patch(
                window, np.outer((down**2).astype(np.float32), (across**2).astype(np.float32))
            )

        others = map(squared, self.near(tile, 2 * self.overlap))
        return np.sqrt(squared(tile).values / assembled(self.window(tile), others, self.fold))
