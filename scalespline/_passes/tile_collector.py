"""The pass for a tiled field: a task sums each tile's rows."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, sparse

from scalespline._basis.basis import Basis
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._cluster.shelf import Shelf
from scalespline._multigrid.bands import SLOTS, add_rows
from scalespline._multigrid.nest import Nest, TileSums
from scalespline._multigrid.tile_grid import TileGrid
from scalespline._multigrid.transfer import Transfer
from scalespline._passes.sums import Sums, Weighted
from scalespline._passes.tile_rows import Sorter, rows_by_tile
from scalespline._passes.tiled_sums import TiledSums
from scalespline._survey.row_source import RowSource
from scalespline._survey.rows import Rows
from scalespline._terms.field.mesh import Mesh

_BATCH_VALUES = 2**20


def nest_of(basis: Basis) -> Nest:
    field = basis.sparse_blocks[-1].term
    levels: Any = [block.marginals[0] for block in basis.sparse_blocks if block.term == field]
    groups = basis.sparse_width - sum(each.size for each in levels)
    return levels[-1].once((groups, *(k.mesh for k in levels)), lambda: Nest.of(levels, groups))


class _Batch(NamedTuple):
    """Weighted rows. `columns` is [X, y], and `cells` holds their two positions in cells."""

    inputs: dict[str, np.ndarray]
    cells: tuple[np.ndarray, np.ndarray]
    weights: np.ndarray
    columns: np.ndarray

    def only(self, chosen: np.ndarray) -> "_Batch":
        inputs = {label: values[chosen] for label, values in self.inputs.items()}
        cells = self.cells[0][chosen], self.cells[1][chosen]
        return _Batch(inputs, cells, self.weights[chosen], self.columns[chosen])

    def sparse_columns(self, basis: Basis) -> sparse.csr_array:
        return basis.sparse_columns(self.inputs, len(self.weights))

    def sums(self, columns: sparse.csr_array) -> Sums:
        return Sums.of(
            ModelMatrix(self.columns[:, :-1], columns), self.weights, self.columns[:, -1]
        )


class _Parts(NamedTuple):
    """What one tile adds, apart from its own sums.

    `near` is of the dense columns and the groups, at the rows that touch the finest level. Other
    rows are `far`, and have the outline's columns too.
    """

    near: list[Sums]
    far: list[Sums]
    sample: list[Sums]
    totals: list[np.ndarray]


@dataclass(frozen=True)
class TileCollector:
    """`sample` is the finest mesh about the sampled squares.

    `chosen` picks the rows to be summed.
    """

    basis: Basis
    grid: TileGrid
    sample: Mesh
    weigh: Callable[[Rows], Weighted]
    prepare: Callable[[Rows], Rows] | None
    chosen: Callable[[Rows], np.ndarray] | None

    @classmethod
    def sums_of(
        cls,
        source: RowSource,
        basis: Basis,
        weigh: Callable[[Rows], Weighted],
        chosen: Callable[[Rows], np.ndarray] | None,
        shelf: Shelf,
    ) -> TiledSums:
        nest, level = nest_of(basis), basis.sparse_blocks[-1].marginals[0]
        rows = rows_by_tile(source, Sorter(nest.grid, level.axes), shelf)
        own = cls(basis, nest.grid, level.sample().mesh, weigh, source.prepare, chosen)  # type: ignore[attr-defined]
        held = shelf.hold(own)
        found, tiles = shelf.run(
            cls._summed, [(held, *each) for each in enumerate(rows)], "summing"
        )
        lists = zip(*(each[0] for each in found), strict=True)
        parts = _Parts(*([*itertools.chain(*each)] for each in lists))
        p, lift, restricted = basis.width, nest.lift, [each[1] for each in found[:-1]]
        near = Sums.zeros(p, nest.groups).plus(*parts.near).padded(lift.shape[1])
        right, crossed = nest.crosses(restricted)
        gram, crossed = lift.T @ nest.matrix(k.band for k in restricted) @ lift, crossed @ lift
        outline = replace(
            near,
            sparse_moment=near.sparse_moment + lift.T @ right[:, -1],
            sparse_cross=near.sparse_cross + lift.T @ right[:, :-1],
            sparse_gram=sparse.csr_array(near.sparse_gram + gram + crossed + crossed.T),
            totals=sum(parts.totals, np.zeros(1)),
        ).plus(*parts.far)
        sample = Sums.zeros(p, nest.groups + own.sample.size).plus(*parts.sample)
        trace = sum(each[2] for each in found)
        return TiledSums(
            **vars(outline), sample=sample, trace=trace, nest=nest, tiles=tiles[:-1], shelf=shelf
        )

    @property
    def _level(self) -> Any:
        return self.basis.sparse_blocks[-1].marginals[0]

    def _batches(self, batches: list[Rows], totals: list[np.ndarray]) -> Iterator[_Batch]:
        basis, length = self.basis, _BATCH_VALUES // (self.basis.width + 3)
        for rows in (k[at : at + length] for k in batches for at in range(0, len(k), length)):
            rows = self.prepare(rows) if self.prepare else rows
            if not len(rows := rows[self.chosen(rows)] if self.chosen else rows):
                continue
            weighted = self.weigh(rows.reweighted(basis.noise_weights(rows.variables)))
            inputs = basis.locate_fitted(rows.variables)
            totals.append(weighted.totals)
            yield _Batch(
                inputs,
                self.grid.mesh.in_cells(inputs[self._level.label]),
                np.ones(len(rows)) if weighted.weights is None else np.array(weighted.weights),
                np.column_stack([basis.columns(inputs, len(rows)), weighted.target]),
            )

    def _add_sampled(self, batch: _Batch, groups: Basis, parts: _Parts) -> None:
        if (sampled := self._level.tiling.sampled(*batch.cells)).any():
            batch = batch.only(sampled)
            batch = batch.only(self.sample.splines(*batch.cells).sum(axis=1) > 1 - 1e-9)
            columns = [batch.sparse_columns(groups), self.sample.splines(*batch.cells)]
            parts.sample.append(batch.sums(sparse.hstack(columns, "csr")))

    def _summed(self, tile: int, batches: list[Rows]) -> tuple[Any, TileSums | None]:
        basis, grid, parts = self.basis, self.grid, _Parts([], [], [], [])
        blocks, field = basis.sparse_blocks, basis.sparse_blocks[-1].term
        outline = basis.only((), blocks[:-1])
        groups = basis.only((), [k for k in blocks if k.term != field])
        if tile == len(grid):
            for batch in self._batches(batches, parts.totals):
                parts.far.append(batch.sums(batch.sparse_columns(outline)))
            return (parts, None, 0.0), None
        box = grid.box(tile)
        kept, (lines, columns) = grid.mesh.places(*box.indices) >= 0, box.shape
        reached = None if kept.all() else ndimage.maximum_filter(kept, 3, origin=-1)
        band = np.zeros((lines, SLOTS + basis.width + 1, columns))
        crossed = sparse.csr_array((groups.sparse_width, kept.size))
        plane = Mesh.of_nodes(box.shape)
        for batch in self._batches(batches, parts.totals):
            self._add_sampled(batch, groups, parts)
            batch = batch._replace(cells=box.in_cells(*batch.cells))
            if (
                reached is not None
                and not (near := reached[*(k.astype(int) for k in batch.cells)]).all()
            ):
                far, batch = batch.only(~near), batch.only(near)
                parts.far.append(far.sums(far.sparse_columns(outline)))
            add_rows(*batch.cells, batch.weights, batch.columns, band)
            parts.near.append(batch.sums(own := batch.sparse_columns(groups)))
            if own.nnz:
                crossed += (own.T * batch.weights).tocsr() @ plane.splines(*batch.cells)
        sums = TileSums(band, crossed)
        restricted = sums.restricted(Transfer.between(box, grid.above(tile), grid.ratio))
        return (parts, restricted, float(np.vdot(band[:, 0], kept))), sums
