"""Where the tiles lie on the finest lattice, and how the coarser levels reach it."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from scalespline._terms.field.field_mesh import as_runs
from scalespline._terms.field.mesh import Mesh
from scalespline._tiled.bands import REACH

Tile = tuple[int, int]


class Box(NamedTuple):
    """A rectangle of nodes, from the one at `corner`."""

    corner: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray) -> "Box":
        width, height = (high - low).tolist()
        return cls(low, (width, height))

    @property
    def end(self) -> np.ndarray:
        return self.corner + self.shape

    @property
    def nodes(self) -> np.ndarray:
        return np.indices(self.shape).reshape(2, -1).T + self.corner

    def holds(self, nodes: np.ndarray) -> np.ndarray:
        return np.all((nodes >= self.corner) & (nodes < self.end), axis=1)

    def numbers(self, nodes: np.ndarray) -> np.ndarray:
        return (nodes - self.corner) @ [self.shape[1], 1]

    def shared(self, other: "Box") -> "Box":
        return Box.between(np.maximum(self.corner, other.corner), np.minimum(self.end, other.end))

    def slices(self, inner: "Box") -> tuple[slice, ...]:
        return tuple(map(slice, inner.corner - self.corner, inner.end - self.corner))


@dataclass(frozen=True, eq=False)
class TileGrid:
    """The kept nodes of the finest `lattice` are given as `runs` of keys, which travel lightly.

    Each belongs to the core of one tile. A tile's window adds `overlap` nodes on every side.
    The `coarse` and `middle` meshes make up the outline.
    """

    coarse: Mesh
    middle: Mesh
    lattice: Mesh
    runs: np.ndarray
    corner: np.ndarray
    side: np.ndarray
    overlap: int

    @classmethod
    def of(cls, levels: Sequence[Any]) -> Self:
        coarse, middle, fine = (each.mesh for each in levels)
        runs, longest = as_runs(fine.keys), levels[-1].longest
        ends = np.column_stack(np.divmod(np.r_[runs[0], runs[1] - 1], fine.shape[1]))
        # A row's cell lies up to two nodes before a node that it touches.
        corner, extent = ends.min(axis=0) - REACH, np.ptp(ends, axis=0) + 1 + REACH
        side = np.ceil(extent / np.ceil(extent / levels[-1].tiling.side)).astype(int)
        lattice = Mesh(fine.origin, fine.step, fine.ground, fine.shape, fine.degree)
        return cls(coarse, middle, lattice, runs, corner, side, round(2 * longest))

    @cached_property
    def _starts(self) -> np.ndarray:
        """The place of each run's first node among the kept ones, and then their number."""
        return np.r_[0, (self.runs[1] - self.runs[0]).cumsum()]

    @property
    def size(self) -> int:
        return int(self._starts[-1])

    def places(self, nodes: np.ndarray) -> np.ndarray:
        """Of nodes among the kept ones, or −1."""
        keys, height = nodes @ [self.lattice.shape[1], 1], self.lattice.shape[1]
        run = np.searchsorted(self.runs[0], keys, side="right") - 1
        kept = (run >= 0) & (keys < self.runs[1, run]) & (nodes[:, 1] >= 0) & (nodes[:, 1] < height)
        return np.where(kept, self._starts[run] + keys - self.runs[0, run], -1)

    def nodes(self, places: np.ndarray) -> np.ndarray:
        run = np.searchsorted(self._starts, places, side="right") - 1
        keys = self.runs[0, run] + places - self._starts[run]
        return np.column_stack(np.divmod(keys, self.lattice.shape[1]))

    def holding(self, nodes: np.ndarray) -> np.ndarray:
        """The tile of each node."""
        return (nodes - self.corner) // self.side

    @cached_property
    def tiles(self) -> list[Tile]:
        """Those whose core has a kept node."""
        first, last = (
            self.holding(self.nodes(k)) for k in (self._starts[:-1], self._starts[1:] - 1)
        )
        spans = np.unique(np.column_stack([first, last[:, 1]]), axis=0).tolist()
        return sorted({(a, b) for a, low, high in spans for b in range(low, high + 1)})

    def core(self, tile: Tile) -> Box:
        return Box.between(low := self.corner + self.side * tile, low + self.side)

    def touched(self, tile: Tile) -> Box:
        """The nodes of the rows whose cells lie in the core."""
        return Box.between((core := self.core(tile)).corner, core.end + REACH)

    def window(self, tile: Tile) -> Box:
        core = self.core(tile)
        return Box.between(core.corner - self.overlap, core.end + self.overlap)

    def reaching(self, box: Box) -> Iterator[Tile]:
        """The tiles whose rows can touch the box."""
        low, high = self.holding(np.array([box.corner - REACH, box.end - 1])).tolist()
        return itertools.product(range(low[0], high[0] + 1), range(low[1], high[1] + 1))

    def overlaps(self, tile: Tile) -> Iterator[tuple[Box, int]]:
        """What its window shares with later ones, with signs that leave each node counted once."""
        (a, b), present = tile, set(self.tiles)
        beside, below, across = (a + 1, b), (a, b + 1), (a + 1, b + 1)
        for other in (each for each in (beside, below) if each in present):
            yield self.window(tile).shared(self.window(other)), -1
        if {beside, below, across} <= present:
            yield self.window(tile).shared(self.window(across)), 1
        for diagonal in (b - 1, b + 1):  # Two islands may meet only at a corner.
            if (a + 1, diagonal) in present and not {beside, (a, diagonal)} & present:
                yield self.window(tile).shared(self.window((a + 1, diagonal))), -1

    def prolongation(self, box: Box) -> sparse.csr_array:
        """From coefficients on the middle mesh to those of the same surface at the box's nodes."""
        return self.middle.refined(self.lattice, box.nodes)

    @cached_property
    def lift(self) -> sparse.csr_array:
        """From the outline's coefficients to those of their sum, on the middle mesh."""
        own = sparse.eye_array(self.middle.size)
        return sparse.hstack([self.coarse.refined(self.middle, self.middle.indices), own], "csr")
