"""The pass for a tiled field: it sorts the rows into tiles on disk, and a task then sums each."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import ndimage, sparse

from scalespline._basis.basis import Basis, batches
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._cluster.runner import Runner, share, stop_if_cancelled, task
from scalespline._data.storage.scratch import FiledArray, Scratch
from scalespline._passes.rows import Rows
from scalespline._passes.sums import Sums, Weighted
from scalespline._passes.tiled_sums import TiledSums
from scalespline._terms.field.mesh import Mesh
from scalespline._terms.field.tiled_level import Tiling
from scalespline._tiled.bands import SLOTS, add_rows, pattern_of
from scalespline._tiled.filed_bands import FiledBands
from scalespline._tiled.tile_grid import Tile, TileGrid

_RUN_VALUES = 2**22  # of the rows that are sorted, or summed, at once


class _Run(NamedTuple):
    """A file of rows, sorted by tile. A row is its position, its weight, and its [X, y]."""

    name: str
    starts: np.ndarray


class Spill(NamedTuple):
    runs: tuple[_Run, ...] = ()
    totals: np.ndarray = np.zeros(1)

    def plus(self, *others: "Spill") -> "Spill":
        runs = tuple(run for each in (self, *others) for run in each.runs)
        return Spill(runs, sum((each.totals for each in others), self.totals))


@dataclass(frozen=True)
class TileCollector:
    """`basis` has only the dense columns. `sample` is the finest mesh around the sampled rows."""

    basis: Basis
    axes: tuple[str, ...]
    grid: TileGrid
    tiling: Tiling
    sample: Mesh
    scratch: Scratch

    @classmethod
    def of(cls, basis: Basis, scratch: Scratch) -> Self:
        levels: Any = [block.marginals[0] for block in basis.sparse_blocks]
        fine, grid = levels[-1], TileGrid.of(levels)
        return cls(basis.dense_part, fine.axes, grid, fine.tiling, fine.sample().mesh, scratch)

    def __call__(self) -> Self:
        return self

    def empty(self) -> Spill:
        return Spill()

    @property
    def _width(self) -> int:
        return self.basis.width + 4

    def _in_cells(self, points: np.ndarray) -> np.ndarray:
        return (points - self.grid.lattice.origin) / self.grid.lattice.step

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        """By a tile's indices, its number. A rim of one more number takes the rows beyond them."""
        tiles = np.array(self.grid.tiles)
        owners = np.full(tiles.max(axis=0) + 3, len(tiles), np.min_scalar_type(len(tiles)))
        owners[tuple(tiles.T + 1)] = np.arange(len(tiles))
        return owners

    def add(self, total: Spill, batch: Rows, weighted: Weighted) -> Spill:
        runs, target, length = [], weighted.target, max(_RUN_VALUES // self._width, 1)
        for start in range(0, len(batch), length):
            stop_if_cancelled()
            rows = batch[chosen := slice(start, start + length)]
            table = np.empty((len(rows), self._width))
            table[:, 0], table[:, 1] = (rows.variables[key] for key in self.axes)
            table[:, 2] = 1 if weighted.weights is None else weighted.weights[chosen]
            inputs = self.basis.locate_fitted(rows.variables)
            for where, part, count in batches(inputs, len(rows), self.basis.width):
                table[where, 3:-1] = self.basis.columns(part, count)
            table[:, -1] = target[chosen]
            tiles = self.grid.holding(np.floor(self._in_cells(table[:, :2]))) + 1
            tiles = tiles.clip(0, np.subtract(self._owners.shape, 1)).astype(int)
            owners = self._owners[tiles[:, 0], tiles[:, 1]]
            counts = np.bincount(owners, minlength=len(self.grid.tiles) + 1)
            name = self.scratch.write(table.take(np.argsort(owners, kind="stable"), axis=0))
            runs.append(_Run(name, np.r_[0, counts.cumsum()]))
        return total.plus(Spill(tuple(runs), weighted.totals))

    def _rows_of(self, runs: tuple[_Run, ...], number: int) -> Iterator[np.ndarray]:
        held: list[np.ndarray] = []
        for run in runs:
            start, stop = run.starts[number : number + 2]
            if start < stop:
                held.append(self.scratch.read(run.name, start, stop, self._width))
            if held and (run is runs[-1] or sum(each.size for each in held) > _RUN_VALUES):
                yield np.concatenate(held)
                held = []

    def _add_whole(self, sums: Sums, table: np.ndarray, meshes: list[Mesh]) -> None:
        if len(table):
            columns = sparse.hstack([each.columns(table[:, :2]) for each in meshes], "csr")
            sums.add_rows(ModelMatrix(table[:, 3:-1], columns), table[:, 2], table[:, -1])

    def sums_of_tile(self, runs: tuple[_Run, ...], number: int) -> TiledSums:
        """Rows that touch no kept node inform only the outline."""
        grid, p, meshes = self.grid, self.basis.width, [self.grid.coarse, self.grid.middle]
        outline = Sums.zeros(p, sum(each.size for each in meshes))
        sample = Sums.zeros(p, len(outline.sparse_moment) + self.sample.size)
        if number == len(grid.tiles):
            for table in self._rows_of(runs, number):
                self._add_whole(outline, table, meshes)
            bands = FiledBands(grid, p + 1, {})
            return TiledSums(**vars(outline), sample=sample, bands=bands, trace=0.0)
        box = grid.touched(tile := grid.tiles[number])
        kept = (grid.places(box.nodes) >= 0).reshape(box.shape)
        reached = ndimage.maximum_filter(kept, 3, origin=-1)
        sampled = self.tiling.sampled(box.nodes).reshape(box.shape)
        band, dense = np.zeros((*box.shape, SLOTS + p + 1)), Sums.zeros(p, 0)
        for table in self._rows_of(runs, number):
            places = self._in_cells(table[:, :2]) - box.corner
            cells = tuple(places.astype(int).T)
            self._add_whole(sample, table[sampled[cells]], [*meshes, self.sample])
            if not (near := reached[cells]).all():
                self._add_whole(outline, table[~near], meshes)
                table, places = table[near], places[near]
            weights, columns = np.ascontiguousarray(table[:, 2]), np.ascontiguousarray(table[:, 3:])
            add_rows(places, weights, columns, band)
            matrix = ModelMatrix(columns[:, :-1], sparse.csr_array((len(table), 0)))
            dense.add_rows(matrix, weights, columns[:, -1])
        files = {tile: ((1, FiledArray.of(band, self.scratch)),)} if dense.n else {}
        return TiledSums(
            **vars(outline.plus(self._on_outline(tile, band, dense))),
            sample=sample,
            bands=FiledBands(grid, p + 1, files),
            trace=float(band[:, :, 0][kept].sum()),
        )

    def _on_outline(self, tile: Tile, band: np.ndarray, dense: Sums) -> Sums:
        """The lattices nest, so the outline's columns are combinations of the finest."""
        box, lift = self.grid.touched(tile), self.grid.lift
        pattern, prolongation = pattern_of(box.shape), self.grid.prolongation(box)
        values = pattern.values(band[:, :, :SLOTS])
        values[pattern.starts[:-1]] /= 2
        half = prolongation.T.tocsr() @ (pattern.lower(values).T @ prolongation)
        half = lift.T.tocsr() @ (half @ lift)
        right = lift.T @ (prolongation.T @ band[:, :, SLOTS:].reshape(len(box.nodes), -1))
        gram = sparse.csr_array(half + half.T)
        return replace(
            dense, sparse_moment=right[:, -1], sparse_gram=gram, sparse_cross=right[:, :-1]
        )

    def summed(self, spill: Spill, runner: Runner) -> TiledSums:
        """The rows leave the disk once they are summed."""
        shared = share(self), share(spill.runs)
        leaves = [task(_sums_of_tile, *shared, each) for each in range(len(self.grid.tiles) + 1)]
        total = runner.reduce(leaves, TiledSums.plus, "summing tiles")
        self.scratch.discard([run.name for run in spill.runs])
        # A copy that comes back from a worker would not keep the folder alive.
        files = {
            tile: tuple((sign, replace(file, scratch=self.scratch)) for sign, file in each)
            for tile, each in total.bands.files.items()
        }
        bands = replace(total.bands, grid=self.grid, files=files)
        return replace(total, totals=spill.totals, bands=bands)


def _sums_of_tile(collector: TileCollector, runs: tuple[_Run, ...], number: int) -> TiledSums:
    return collector.sums_of_tile(runs, number)
