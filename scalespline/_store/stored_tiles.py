"""The sums of a field's tiles from a stored model, of this format or of format 2."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from scalespline._basis.basis import Basis
from scalespline._cluster.shelf import local_shelf
from scalespline._multigrid.bands import SLOTS
from scalespline._multigrid.nest import Nest, TileSums
from scalespline._passes.sums import Sums
from scalespline._passes.tile_collector import nest_of
from scalespline._passes.tiled_sums import TiledSums


def _tiles(stored: Any, nest: Nest) -> Iterator[TileSums]:
    for each in stored:
        band = each["band"].get()
        groups = sparse.csr_array(each["groups"], shape=(nest.groups, band[:, 0].size))
        groups.check_format(full_check=True)
        yield TileSums(band, groups)


def _tiles_of_format_2(files: Any, nest: Nest, columns: int) -> Iterator[TileSums]:
    """A tile had any number of signed arrays, with their slots last."""
    for tile, indices in enumerate(nest.grid.tiles.tolist()):
        lines, across = nest.grid.box(tile).shape
        band = np.zeros((lines, SLOTS + columns, across))
        for *own, sign, file in files:
            if own == indices:
                band += sign * file.get().transpose(0, 2, 1)
        yield TileSums(band, sparse.csr_array((0, lines * across)))


def _sample_of_format_2(sample: Sums, level: Any) -> Sums:
    """It had the outline's columns, and then a wider margin of nodes about the squares."""
    side, margin = level.tiling.square_side, round(0.625 * level.longest) + 1
    low = side * level.tiling.squares - margin
    former = np.unique(level.mesh.near(low, low + side + 2 * margin + 1).indices)
    size, wanted = len(sample.sparse_moment), level.mesh.places(*level.sample().mesh.indices.T)
    columns = size - len(former) + np.searchsorted(former, wanted)
    return sample.sparse_mapped(sparse.eye_array(size, format="csc")[:, columns])


def rebuild_tiles(
    stored: Mapping[str, Any], basis: Basis, outline: Sums, sample: Sums
) -> TiledSums:
    """They go on a shelf, so that the model does not need its store."""
    nest, shelf = nest_of(basis), local_shelf()
    if "files" in stored:
        tiles = _tiles_of_format_2(stored["files"], nest, basis.width + 1)
        sample = _sample_of_format_2(sample, basis.sparse_blocks[-1].marginals[0])
    else:
        tiles = _tiles(stored["tiles"], nest)
    held = [shelf.hold(each, len(nest.grid)) for each in tiles]
    return TiledSums(
        **vars(outline), sample=sample, trace=stored["trace"], nest=nest, tiles=held, shelf=shelf
    )
