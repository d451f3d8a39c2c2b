"""The covariance of a tiled field's coefficients, given the dense ones.

It is that of the finest level given the outline, which windows give, plus what the outline's own
errors add. The finest level cancels those errors wherever it has rows, and a solve in each window
shows how far. A sum over an area gets a solve of its own. Points share those of a few probes.
"""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from scalespline._basis.conditional import Conditional, SparsePrecision
from scalespline._basis.sparse_loops import parts_of, quadratic_forms
from scalespline._cluster.blas import single_threaded_blas
from scalespline._tiled.bands import REACH, pattern_of
from scalespline._tiled.probes import cancelling, shares_left
from scalespline._tiled.tile_grid import Tile
from scalespline._tiled.windows import FineSystem, Window, draw_level

_REMEMBERED = 8  # tiles, of about 27 MB each
_SOLVED_ROWS = 64
_NONE = np.zeros(0, int)


def _by_tile(tiles: np.ndarray) -> dict[Tile, np.ndarray]:
    """Where each tile stands in a list of them."""
    order = np.argsort(keys := tiles @ [2**20, 1], kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    groups = zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)
    return {divmod(key, 2**20): places for key, places in groups}


class _Solved(NamedTuple):
    """A window's A⁻¹ on its pattern; and the v that cancel each probe, at the tile's own nodes."""

    inverse: np.ndarray
    cancelled: np.ndarray


class TiledPrecision(Conditional):
    """`spread` is the noise's standard deviation. `together` is of the outline and then the shadow.

    A window is solved on first use, and the result is then kept beside the sums.
    """

    kind = "tiled"

    def __init__(
        self,
        fine: FineSystem,
        spread: float,
        together: SparsePrecision,
        probes: np.ndarray,
        name: str | None = None,
    ) -> None:
        self.fine, self.spread, self.grid = fine, spread, fine.bands.grid
        self.together, self.probes = together, probes
        self._name = name or uuid.uuid4().hex
        self._recent: OrderedDict[Tile, _Solved] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.fine, self.spread, self.together, self.probes, self._name)

    def _parted(self, rows: sparse.csr_array) -> tuple[Any, Any]:
        """The rows' columns in the outline, and in the finest level's v."""
        size = rows.shape[1] - self.grid.size
        return rows[:, :size], rows[:, size:] * self.fine.scale

    def _padded(self, outline: Any) -> sparse.csr_array:
        """With empty columns for the shadow."""
        padding = sparse.csr_array((outline.shape[0], len(self.together.scale) - outline.shape[1]))
        return sparse.hstack([outline, padding], "csr")

    def _solved(self, tile: Tile) -> _Solved:
        with self._lock:
            if tile in self._recent:
                self._recent.move_to_end(tile)
                return self._recent[tile]
        box, own = self.grid.window(tile), self.grid.touched(tile)
        scratch = next(iter(self.fine.bands.files.values()))[0][1].scratch
        name, count = f"{self._name}-{tile[0]}-{tile[1]}", self.probes.shape[1]
        inverse = scratch.recall(f"{name}-inverse", len(pattern_of(box.shape).rows))
        cancelled = scratch.recall(f"{name}-cancelled", len(own.nodes) * count, "<f4")
        if inverse is None or cancelled is None:
            window = Window(self.fine, box)
            cancelled = cancelling(window, self.probes, box.numbers(own.nodes))
            scratch.write(cancelled, f"{name}-cancelled", "<f4")
            scratch.write(inverse := window.factor.selected_inverse(), f"{name}-inverse")
        solved = _Solved(inverse, cancelled.reshape(-1, count))
        with self._lock:
            self._recent[tile] = solved
            while len(self._recent) > _REMEMBERED:
                self._recent.popitem(last=False)
        return solved

    def _in_tile(self, tile: Tile, outline: Any, fine: Any) -> tuple[np.ndarray, np.ndarray]:
        """Some points' variances given the outline, and the shares of its own that are left."""
        (starts, places, data), (inverse, cancelled) = parts_of(fine), self._solved(tile)
        nodes, window = self.grid.nodes(places), self.grid.window(tile)
        pattern, numbers = pattern_of(window.shape), window.numbers(nodes).astype(np.int32)
        forms = quadratic_forms(pattern.starts, pattern.rows, inverse, starts, numbers, data)[0]
        rows = starts, self.grid.touched(tile).numbers(nodes), data
        return self.spread**2 * forms, shares_left(parts_of(outline), self.probes, rows, cancelled)

    @single_threaded_blas()
    def variances(self, rows: sparse.csr_array) -> np.ndarray:
        (outline, fine), total = self._parted(rows), np.zeros(rows.shape[0])
        nodes, filled = self.grid.nodes(fine.indices), np.flatnonzero(np.diff(fine.indptr))
        lowest, highest = (
            each.reduceat(nodes, fine.indptr[filled]) for each in (np.minimum, np.maximum)
        )
        local, shares = np.ones(len(total), bool), np.ones(len(total))
        local[filled] = narrow = (highest - lowest <= REACH).all(axis=1)
        for tile, members in _by_tile(self.grid.holding(lowest[narrow])).items():
            points = filled[narrow][members]
            total[points], shares[points] = self._in_tile(tile, outline[points], fine[points])
        alone = self.together.variances(self._padded(outline[np.flatnonzero(local)]))
        total[local] += shares[local] * alone
        if not local.all():
            total[~local] = self.summed_variances(rows[np.flatnonzero(~local)])
        return total

    def _eliminated(self, rows: sparse.csr_array) -> tuple[Any, Any]:
        """The rows' sparse covariance given the outline, and their loadings on its errors."""
        (outline, fine), count = self._parted(rows), rows.shape[0]
        entries, given = sparse.coo_array(fine), sparse.csr_array((count, count))
        nodes, cancelled = self.grid.nodes(entries.col), sparse.csr_array(outline.shape)
        members = _by_tile(self.grid.holding(nodes))
        for tile in self.grid.tiles:
            box = self.grid.window(tile)
            near = np.concatenate([members.get(k, _NONE) for k in self.grid.reaching(box)])
            if not len(near := near[box.holds(nodes[near])]):
                continue
            window, core = Window(self.fine, box), self.grid.core(tile).holds(box.nodes)[:, None]
            places = entries.row[near], box.numbers(nodes[near])
            local = sparse.csr_array((entries.data[near], places), (count, len(core)))
            used, prolongation = np.unique(places[0]), self.grid.prolongation(box)
            for chosen in np.split(used, range(_SOLVED_ROWS, len(used), _SOLVED_ROWS)):
                solved = window.solve(local[chosen].T.toarray(order="C"))
                pull = prolongation.T @ (window.gram_times(self.fine.scale * solved) * core)
                back = sparse.eye_array(count, format="csr")[chosen].T
                given += back @ sparse.csr_array((local @ (solved * core)).T)
                cancelled += back @ sparse.csr_array(pull.T) @ self.grid.lift
        return self.spread**2 * given, self._padded(outline - cancelled)

    @single_threaded_blas()
    def summed_variances(self, rows: sparse.csr_array) -> np.ndarray:
        given, loadings = self._eliminated(rows)
        return given.diagonal() + self.together.summed_variances(loadings)

    @single_threaded_blas()
    def whitened(self, rows: sparse.csr_array) -> np.ndarray:
        given, loadings = self._eliminated(rows)
        values, vectors = np.linalg.eigh((given + given.T).toarray() / 2)
        root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        return np.vstack([root, self.together.whitened(loadings)])

    @single_threaded_blas()
    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        outline = self.together.sample(count, generator)[: self.grid.lift.shape[1]]
        fine = draw_level(self.fine, self.grid.lift @ outline, self.spread, generator)
        return np.vstack([outline, self.fine.scale * fine])

    def stored(self) -> dict[str, Any]:
        """Nothing, since the model's sums give it again."""
        return {}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        raise ValueError("a tiled posterior needs its model's sums")
