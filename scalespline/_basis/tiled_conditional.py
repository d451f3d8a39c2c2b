"""The covariance of a tiled field's coefficients, given the dense ones.

It is that of the finest level given the outline, which windows give, plus what the outline's own
errors add. The finest level cancels those errors wherever it has rows. For a sum over an area, a
solve in each window shows how far. For single points the level's shadow stands in for it: their
share is the variance of the outline and the shadow together, less the shadow's given the outline.
"""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import sparse

from scalespline._basis.conditional import Conditional, SparsePrecision
from scalespline._basis.sparse_loops import parts_of, quadratic_forms
from scalespline._cluster.blas import single_threaded_blas
from scalespline._tiled.bands import REACH, pattern_of
from scalespline._tiled.tile_grid import Tile
from scalespline._tiled.windows import FineSystem, Window, draw_level

_REMEMBERED = 16  # windows' inverses, of about 10 MB each
_SOLVED_ROWS = 64
_NONE = np.zeros(0, int)


def _by_tile(tiles: np.ndarray) -> dict[Tile, np.ndarray]:
    """Where each tile stands in a list of them."""
    order = np.argsort(keys := tiles @ [2**20, 1], kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    groups = zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)
    return {divmod(key, 2**20): places for key, places in groups}


class TiledPrecision(Conditional):
    """`spread` is the noise's standard deviation. The shadow's nodes are at `shadowed` among the
    outline's. A window's inverse is found on first use, and then kept beside the sums."""

    kind = "tiled"

    def __init__(
        self,
        fine: FineSystem,
        spread: float,
        together: SparsePrecision,
        shadow: SparsePrecision,
        shadowed: np.ndarray,
        name: str | None = None,
    ) -> None:
        self.fine, self.spread, self.grid = fine, spread, fine.bands.grid
        self.together, self.shadow, self.shadowed = together, shadow, shadowed
        self._name = name or uuid.uuid4().hex
        self._inverses: OrderedDict[Tile, np.ndarray] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.together, self.shadow, self.shadowed
        return type(self), (self.fine, self.spread, *parts, self._name)

    def _parted(self, rows: sparse.csr_array) -> tuple[Any, Any]:
        """The rows' columns in the outline, and in the finest level's v."""
        size = rows.shape[1] - self.grid.size
        return rows[:, :size], rows[:, size:] * self.fine.scale

    def _inverse(self, tile: Tile) -> np.ndarray:
        with self._lock:
            if tile in self._inverses:
                self._inverses.move_to_end(tile)
                return self._inverses[tile]
        box, name = self.grid.window(tile), f"{self._name}-{tile[0]}-{tile[1]}"
        scratch = next(iter(self.fine.bands.files.values()))[0][1].scratch
        if (inverse := scratch.recall(name, len(pattern_of(box.shape).rows))) is None:
            scratch.write(inverse := Window(self.fine, box).factor.selected_inverse(), name)
        with self._lock:
            self._inverses[tile] = inverse
            while len(self._inverses) > _REMEMBERED:
                self._inverses.popitem(last=False)
        return inverse

    @single_threaded_blas()
    def variances(self, rows: sparse.csr_array) -> np.ndarray:
        (outline, fine), total = self._parted(rows), np.zeros(rows.shape[0])
        nodes, filled = self.grid.nodes(fine.indices), np.flatnonzero(np.diff(fine.indptr))
        local, firsts = np.ones(len(total), bool), fine.indptr[filled]
        if len(filled):
            extents = np.maximum.reduceat(nodes, firsts) - np.minimum.reduceat(nodes, firsts)
            local[filled] = (extents <= REACH).all(axis=1)
        points = filled[local[filled]]
        for tile, members in _by_tile(self.grid.holding(nodes[fine.indptr[points]])).items():
            box, (starts, places, data) = self.grid.window(tile), parts_of(fine[points[members]])
            pattern, numbers = pattern_of(box.shape), box.numbers(self.grid.nodes(places))
            inverse = pattern.starts, pattern.rows, self._inverse(tile)
            forms = quadratic_forms(*inverse, starts, numbers.astype(np.int32), data)[0]
            total[points[members]] = self.spread**2 * forms
        outline = outline[np.flatnonzero(local)]
        shadow = outline[:, self.shadowed]
        together = self.together.variances(sparse.hstack([outline, shadow], "csr"))
        total[local] += together - self.shadow.variances(shadow)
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
        padding = sparse.csr_array((count, len(self.shadowed)))
        return self.spread**2 * given, sparse.hstack([outline - cancelled, padding], "csr")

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
