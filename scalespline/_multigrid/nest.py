"""How a field's coarser levels, which are its outline, reach the tiles of its finest.

The lattices nest. So the outline is a surface on a lattice that lies between its own and the
finest, which is the one above, and that is a surface on the finest. Any other sparse terms are
groups, whose columns come before the field's.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import ndimage, sparse

from scalespline._multigrid.bands import SLOTS, as_sparse, scale_in_place
from scalespline._multigrid.boxes import Box, Patch
from scalespline._multigrid.tile_grid import TileGrid
from scalespline._multigrid.transfer import Transfer
from scalespline._terms.field.mesh import Mesh


class TileSums(NamedTuple):
    """Of some rows, where Z has every B-spline of a box, whether the level keeps it or not.

    The slots of `band` are those of Z'WZ, and then the columns of Z'W[X, y]. `groups` is G'WZ.
    """

    band: np.ndarray
    groups: sparse.csr_array

    def restricted(self, transfer: Transfer, taper: np.ndarray | None = None) -> "TileSums":
        """With Z·diag(taper)·P in place of Z."""
        band, groups = self
        if taper is not None:
            scale_in_place(band := band.copy(), taper)
            band[:, SLOTS:] *= taper[:, None]
            groups = groups @ sparse.diags_array(taper.ravel())
        right = [transfer.restricted(band[:, k])[:, None] for k in range(SLOTS, band.shape[1])]
        coarse = np.concatenate([transfer.coarsened(band), *right], axis=1)
        empty = sparse.csr_array((groups.shape[0], coarse[:, 0].size))
        return TileSums(coarse, groups @ transfer.as_sparse() if groups.nnz else empty)

    def beyond_taper(self, transfer: Transfer, taper: np.ndarray) -> sparse.csr_array:
        """P'·Z'WZ·diag(1 − taper)·P, which is not symmetric. Few rows have a part in it."""
        near = ndimage.maximum_filter((self.band[:, 0] != 0) & (taper < 1), 5)
        places = np.where(near, np.arange(taper.size).reshape(taper.shape), -1)
        prolongation = transfer.as_sparse()
        gram = as_sparse(self.band, places, taper.size) @ sparse.diags_array(1 - taper.ravel())
        return sparse.csr_array(prolongation.T @ (gram @ prolongation))


def added_up(mesh: Mesh, patches: Iterable[Patch]) -> np.ndarray:
    """The patches' sum at each node of a mesh."""
    total = np.zeros(mesh.size + 1)
    for box, values in patches:
        np.add.at(total, mesh.places(*box.indices).ravel(), values.ravel())
    return total[:-1]


def laid_on(mesh: Mesh, values: np.ndarray, box: Box) -> np.ndarray:
    """Values by node, with zeros where the mesh has none."""
    places = mesh.places(*box.indices)
    return np.where(places < 0, 0.0, values[places])


def _summed(parts: Iterable[Any], shape: tuple[int, int]) -> sparse.csr_array:
    entries = [sparse.coo_array(each) for each in (sparse.coo_array(shape), *parts)]
    data, rows, columns = map(
        np.concatenate, zip(*((k.data, *k.coords) for k in entries), strict=True)
    )
    return sparse.csr_array((data, (rows, columns)), shape=shape)


@dataclass(frozen=True, eq=False)
class Nest:
    """`lift` takes the coefficients of the `groups` and the outline to a surface on `above`."""

    grid: TileGrid
    above: Mesh
    lift: sparse.csr_array
    groups: int

    @classmethod
    def of(cls, levels: Sequence[Any], groups: int) -> Self:
        grid = TileGrid.of(levels[-1])
        above = grid.mesh_above()
        parts = [each.mesh.refined(above, above.indices) for each in levels[:-1]]
        lift = sparse.hstack([sparse.csr_array((above.size, groups)), *parts], "csr")
        lift.data[np.abs(lift.data) < 1e-12] = 0
        lift.eliminate_zeros()
        return cls(grid, above, lift, groups)

    @cached_property
    def _places(self) -> list[np.ndarray]:
        return [self.above.places(*self.grid.above(k).indices) for k in range(len(self.grid))]

    def by_tile(self, surface: np.ndarray) -> list[np.ndarray]:
        padded = np.append(surface, 0)
        return [padded[each] for each in self._places]

    def total(self, by_tile: Iterable[np.ndarray]) -> np.ndarray:
        """The transpose of `by_tile`."""
        places = np.concatenate(self._places, axis=None) + 1
        return np.bincount(places, np.concatenate([*by_tile], axis=None), self.above.size + 1)[1:]

    def matrix(self, bands: Iterable[np.ndarray]) -> sparse.csr_array:
        size, pairs = self.above.size, zip(bands, self._places, strict=True)
        return _summed((as_sparse(band, places, size) for band, places in pairs), (size, size))

    def _selection(self, tile: int) -> sparse.csr_array:
        own = np.flatnonzero((places := self._places[tile].ravel()) >= 0)
        entries = np.ones(len(own)), (own, places[own])
        return sparse.csr_array(entries, shape=(len(places), self.above.size))

    def general_matrix(self, matrices: Iterable[Any]) -> sparse.csr_array:
        """From sparse ones among each tile's nodes, or None."""
        given = ((self._selection(k), each) for k, each in enumerate(matrices) if each is not None)
        return _summed((at.T @ each @ at for at, each in given), (self.above.size,) * 2)

    def crosses(self, sums: Sequence[TileSums]) -> tuple[np.ndarray, sparse.csr_array]:
        """Z'W[X, y], and G'WZ with a row for each column of the `lift`."""
        slots = range(SLOTS, sums[0].band.shape[1])
        right = np.column_stack([self.total(each.band[:, k] for each in sums) for k in slots])
        parts = (own.groups @ self._selection(k) for k, own in enumerate(sums) if own.groups.nnz)
        return right, _summed(parts, self.lift.shape[::-1])
