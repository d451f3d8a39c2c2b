"""Sort a survey's rows into the tiles of its field, once for all later passes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from scalespline._cluster.shelf import Held, Shelf
from scalespline._multigrid.tile_grid import TileGrid
from scalespline._survey.row_source import RowSource
from scalespline._survey.rows import Rows, concatenate


class Sorter(NamedTuple):
    grid: TileGrid
    axes: tuple[str, ...]

    def in_cells(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return self.grid.mesh.in_cells(np.array([rows.variables[key] for key in self.axes]).T)


def _by_tile(batches: Iterable[Rows], sorter: Sorter) -> tuple[np.ndarray, Rows | None]:
    """With where each tile's rows begin. Those of no tile come last."""
    count = len(sorter.grid) + 1
    if not (batches := list(batches)):
        return np.zeros(count + 1, int), None
    rows = concatenate(batches) if len(batches) > 1 else batches[0]
    owners = (sorter.grid.holding(*sorter.in_cells(rows)) % count).astype(np.min_scalar_type(count))
    starts = np.r_[0, np.bincount(owners, minlength=count).cumsum()]
    return starts, rows[np.argsort(owners, kind="stable")]


def _by_line(sorter: Sorter, parts: list[Rows]) -> tuple[None, list[Rows]]:
    """Rows of one line of cells add to sums that lie together in memory."""
    if not parts:
        return None, []
    lines = sorter.in_cells(rows := concatenate(parts))[0].clip(0, 2**40).astype(np.int64)
    return None, [rows[np.argsort((lines - lines.min()).astype(np.uint16), kind="stable")]]


def rows_by_tile(source: RowSource, sorter: Sorter, shelf: Shelf) -> list[Held]:
    """Each tile's batches, and then those of no tile. The source reads these from now on."""
    if source.arrangement is None or source.arrangement[0] is not sorter.grid.mesh:
        starts, sorted_parts = shelf.keep(source.unprepared.every_row(_by_tile, sorter), "sorting")
        held, calls = shelf.hold(sorter), []
        for tile in range(len(sorter.grid) + 1):
            spans = (slice(*each[tile : tile + 2]) for each in starts)
            pairs = zip(sorted_parts, spans, strict=True)
            calls.append((held, shelf.slices([(k, at) for k, at in pairs if at.start < at.stop])))
        source.arrange(sorter.grid.mesh, shelf.run(_by_line, calls, "gathering tiles")[1])
    assert source.arrangement is not None
    return source.arrangement[1]
