"""The finest level's sums, in a file for each tile."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from scalespline._data.storage.scratch import FiledArray
from scalespline._tiled.bands import SLOTS, pattern_of
from scalespline._tiled.tile_grid import Box, Tile, TileGrid


@dataclass(frozen=True, eq=False)
class FiledBands:
    """A file holds the sums of one tile's rows: the band of Z'WZ, then Z'WX and Z'Wy.

    Here Z has every B-spline of the lattice, kept or not. `files` lists each tile's with their
    signs, so that adding and subtracting sums writes nothing.
    """

    grid: TileGrid
    columns: int
    files: Mapping[Tile, tuple[tuple[int, FiledArray], ...]]

    def plus(self, other: Self, sign: int = 1) -> Self:
        files = dict(self.files)
        for tile, theirs in other.files.items():
            files[tile] = (*files.get(tile, ()), *((sign * own, file) for own, file in theirs))
        return type(self)(self.grid, self.columns, files)

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Among the box's nodes: the values of Z'WZ on their pattern, and Z'W[X, y]."""
        total = np.zeros((*box.shape, SLOTS + self.columns))
        for tile in self.grid.reaching(box):
            common = box.shared(own := self.grid.touched(tile))
            lines, across = own.slices(common)
            for sign, file in self.files.get(tile, ()):
                total[box.slices(common)] += sign * file[lines][:, across]
        right = total[:, :, SLOTS:].reshape(-1, self.columns)
        return pattern_of(box.shape).values(total[:, :, :SLOTS]), right

    def stored(self) -> list[Any]:
        return [
            [*tile, sign, file] for tile in sorted(self.files) for sign, file in self.files[tile]
        ]

    @classmethod
    def restored(cls, grid: TileGrid, columns: int, stored: Any) -> Self:
        files: dict[Tile, tuple[tuple[int, FiledArray], ...]] = {}
        for a, b, sign, file in stored:
            files[a, b] = (*files.get((a, b), ()), (sign, file))
        return cls(grid, columns, files)
