"""The covariance of a tiled model's sparse coefficients, given the dense ones.

At a point it is that of the finest level given all else, which windows give, plus what the errors
of the rest add. That is the variance in the shadow's system, less that of the shadow alone.
A sum over an area, or a draw, takes a solve of the whole system.
"""

import threading
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from scalespline._cluster.blas import single_threaded_blas
from scalespline._cluster.shelf import Held
from scalespline._covariance.conditional import Conditional, SparsePrecision
from scalespline._multigrid import tile_steps, tile_variances
from scalespline._multigrid.bands import REACH, as_band
from scalespline._multigrid.system import Right, TiledSystem
from scalespline._multigrid.telescope import reach
from scalespline._multigrid.tile_variances import WINDOW_REACH, forms_at_points, forms_of_rows

_MOST_SOLVES = 32  # for the variances of sums, beyond which several share one
_TOLERANCE = 1e-4  # about the relative error in a variance


def _members(tiles: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each tile of a list, with where it stands. Those of no tile are left out."""
    order = np.argsort(
        (tiles + 1).astype(np.min_scalar_type(tiles.max(initial=0) + 1)), kind="stable"
    )
    ends = np.bincount(tiles + 1).cumsum()
    for tile in np.flatnonzero(np.diff(ends)).tolist():
        yield tile, order[ends[tile] : ends[tile + 1]]


class TiledPrecision(Conditional):
    """`together` and `alone` are the shadow's two systems, where the noise's `variance` is 1.

    `local` is what `windows_of` gives, if that is known already.
    """

    kind = "tiled"

    def __init__(
        self,
        system: TiledSystem,
        together: SparsePrecision,
        alone: SparsePrecision,
        variance: float,
        local: tuple[Any, ...] | None = None,
        bands: list[Held] | None = None,
    ) -> None:
        self.system, self.together, self.alone, self.variance = system, together, alone, variance
        self.nest, self._local, self._bands = system.nest, local, bands
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.system, self.together, self.alone, self.variance, None, self.bands)

    @staticmethod
    def windows_of(system: TiledSystem, draft: bool = False) -> tuple[Any, ...]:
        tiles = list(range(len(system.sums)))
        near = [system.nest.grid.near(each, WINDOW_REACH) for each in tiles]
        arguments = system.held_fine, tiles, near, [[system.sums[k] for k in each] for each in near]
        return system.run(tile_variances.measure, *arguments, draft, label="variances")

    @property
    def bands(self) -> list[Held]:
        """Each tile's covariance of neighbouring coefficients. All are found on first use."""
        with self._lock:
            if self._bands is None:
                self._bands = self._widened(*(self._local or self.windows_of(self.system)))
                self._local = None
            return self._bands

    def _widened(self, measured: list[Any], local: list[Held]) -> list[Held]:
        system, grid, fine = self.system, self.nest.grid, self.system.held_fine
        far = reach(grid.depth_of_gaps)
        near = {k: grid.near(k, far) for k, each in enumerate(measured) if each.weak}
        needed = sorted({k for each in near.values() for k in each})
        calls: list[Any] = [(fine, k, system.sums[k]) for k in needed]
        made = system.shelf.run(tile_variances.coarser_matrices, calls, "coarsening")[1]
        ladders = dict(zip(needed, made, strict=True))
        calls = [(fine, local[tile], [ladders[k] for k in each]) for tile, each in near.items()]
        made = system.shelf.run(tile_variances.widen, calls, "gaps")[1]
        whole = dict(zip(near, made, strict=True))
        return [whole.get(tile, each) for tile, each in enumerate(local)]

    def settle(self) -> None:
        if (shelf := self.system.shelf).runner.client is not None:
            shelf.fetch(self.bands)
            shelf.fetch(self.system.sums)
        shelf.leave()

    def _parted(self, rows: sparse.csr_array) -> tuple[Any, Any]:
        return rows[:, : (size := self.nest.lift.shape[1])], rows[:, size:]

    def _shadowed(self, fine: sparse.csr_array) -> sparse.csr_array:
        """From the finest level's columns to the shadow's."""
        mesh, (blocks, taper) = self.nest.grid.mesh, self.system.fine.level.taper
        places, columns = np.unique(fine.indices, return_inverse=True)
        nodes = np.column_stack(mesh.nodes(places))
        values = fine.data * (blocks.refined(mesh, nodes) @ taper)[columns]
        own = sparse.csr_array((values, columns, fine.indptr), shape=(fine.shape[0], len(places)))
        return own @ self.nest.above.refined(mesh, nodes)

    @single_threaded_blas()
    def variances(self, rows: sparse.csr_array) -> np.ndarray:
        (outline, fine), grid = self._parted(rows), self.nest.grid
        filled, total = np.flatnonzero(np.diff(fine.indptr)), np.zeros(rows.shape[0])
        i, j = grid.mesh.side_by_side(fine.indices, np.r_[fine.indptr[filled], fine.nnz])
        low, high = (
            np.array([end.reduceat(each, fine.indptr[filled]) for each in (i, j)])
            for end in (np.minimum, np.maximum)
        )
        local = np.ones(len(total), bool)
        local[filled] = narrow = (high - low <= REACH).all(axis=0)
        entries = sparse.csr_array((np.arange(fine.nnz), fine.indices, fine.indptr), fine.shape)
        for tile, members in _members(np.where(narrow, grid.holding(*low), -1)):
            own, (box, band) = entries[filled[members]], self.bands[tile].get().covariance
            nodes = i[own.data] - box.lines.start, j[own.data] - box.columns.start
            total[filled[members]] = forms_of_rows(band, own.indptr, *nodes, fine.data[own.data])
        shadow = self._shadowed(fine[near := np.flatnonzero(local)])
        total[near] += self.together.variances(sparse.hstack([outline[near], shadow], "csr"))
        total[near] -= self.alone.variances(shadow)
        total *= self.variance
        if not local.all():
            total[~local] = self.summed_variances(rows[np.flatnonzero(~local)])
        return total

    @cached_property
    def _added(self) -> list[np.ndarray]:
        """By tile, the band of what the outline's errors add to the field, on the lattice above."""
        above, grid = self.nest.above, self.nest.grid
        own = sparse.eye_array(above.size, format="csr")
        pairs = sparse.csr_array(above.overlaps(above))
        added = self.together.between(sparse.hstack([self.nest.lift, own], "csr"), pairs)
        added -= self.alone.between(own, pairs)
        return [as_band(added, above.places(*grid.above(k).indices)) for k in range(len(grid))]

    def at(self, points: np.ndarray) -> np.ndarray:
        """The whole field's `variances`, far more quickly. They are NaN near the level's edge."""
        grid, (blocks, taper) = self.nest.grid, self.system.fine.level.taper
        (u, v), out = grid.mesh.in_cells(points), np.full(len(points), np.nan)
        tiles = grid.holding(u, v)
        if taper.min() < 1:
            block = self.system.fine.level.tiling.block
            tiles[blocks.values_in_cells(u / block, v / block, taper) < 1 - 1e-9] = -1
        with self._lock:
            added = self._added
        for tile, members in _members(tiles):
            (box, band), cells = self.bands[tile].get().covariance, (u[members], v[members])
            fine = forms_at_points(band, *box.in_cells(*cells))
            wide = grid.above(tile).in_cells(*(each / grid.ratio for each in cells))
            out[members] = self.variance * (fine + forms_at_points(added[tile], *wide))
        return out

    def _solution(self, right: Right, coarse: Any, allowed: Any) -> np.ndarray:
        system, size = self.system, len(right.outline)
        found, out = system.solve(right, coarse, allowed), np.empty(size + self.nest.grid.mesh.size)
        out[:size] = found.outline
        system.write(
            system.run(tile_steps.mixed, [[k] for k in found.tiles], np.ones(1))[1], out[size:]
        )
        return out

    def _times(self, row: sparse.csr_array) -> np.ndarray:
        """C·z, for one row z."""
        (outline, fine), grid = self._parted(row), self.nest.grid
        i, j = grid.mesh.nodes(fine.indices)
        entries = [(i[:0], j[:0], fine.data[:0])] * len(grid)
        for tile, members in _members(grid.holding(i - 1, j - 1)):
            entries[tile] = i[members], j[members], fine.data[members]
        right = Right(outline.toarray()[0], tile_steps.begin_with_entries, entries)
        return self.variance * self._solution(right, self.together.times, lambda k: _TOLERANCE * k)

    @single_threaded_blas()
    def summed_variances(self, rows: sparse.csr_array) -> np.ndarray:
        """Of many rows, those that share a solve lie far apart and have random signs.

        The covariances among them are then taken as zero, given the shadow's system.
        """
        forms, used = np.zeros(rows.shape[0]), np.flatnonzero(np.diff(rows.indptr))
        # In Morton's order, every so many lie as on a lattice.
        last = np.maximum.reduceat(rows.indices, rows.indptr[used]) - self.nest.lift.shape[1]
        i, j = self.nest.grid.mesh.nodes(last.clip(0))
        order = sum(((i >> k & 1) << 2 * k + 1) + ((j >> k & 1) << 2 * k) for k in range(21))
        used = used[np.argsort(order, kind="stable")]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(forms))
        for chosen in (used[k::_MOST_SOLVES] for k in range(min(len(used), _MOST_SOLVES))):
            own, (outline, fine) = rows[chosen], self._parted(rows[chosen])
            wide = sparse.hstack([outline, self._shadowed(fine)], "csr")
            # Each row is scaled to about the same variance, so that none swamps another.
            if len(chosen) > 1:
                alone = self.variance * self.together.summed_variances(wide)
                weights = signs[chosen] / np.sqrt(alone + 1e-300)
                shared = self.variance * (wide @ self.together.times(weights @ wide)) / weights
                forms[chosen] = alone - shared
            else:
                weights = np.ones(1)
            forms[chosen] += own @ self._times(sparse.csr_array(weights[None]) @ own) / weights
        self.system.release()
        return np.maximum(forms, 0)

    @single_threaded_blas()
    def whitened(self, rows: sparse.csr_array) -> np.ndarray:
        covariance = np.array([rows @ self._times(rows[[k]]) for k in range(rows.shape[0])])
        self.system.release()
        values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
        return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T

    @single_threaded_blas()
    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """The outline comes from the shadow's system, and then the finest level given that."""
        nest, size = self.nest, self.nest.lift.shape[1]
        draws = np.empty((size + nest.grid.mesh.size, count))

        def coarse(residual: np.ndarray) -> np.ndarray:
            return np.r_[np.zeros(size), self.alone.times(residual[size:])]

        for k, outline in enumerate(self.together.sample(count, generator)[:size].T):
            surfaces, groups = nest.by_tile(nest.lift @ outline), outline[: nest.groups]
            given = [(each, groups, int(generator.integers(2**62))) for each in surfaces]
            right = Right(np.zeros(size), tile_steps.begin_with_noise, given)
            draws[:, k] = self._solution(right, coarse, lambda _: _TOLERANCE * len(draws))
            draws[:size, k] = outline
        self.system.release()
        draws *= np.sqrt(self.variance)
        return draws

    def stored(self) -> dict[str, Any]:
        """Nothing, since the model's sums give it again."""
        return {}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        raise ValueError("a tiled posterior needs its model's sums")
