"""The covariance of a tiled field's coefficients, given the dense ones.

It is that of the finest level given the outline, which windows give, plus what the outline's own
errors add. That is found with the finest level's shadow in its place: it is the covariance of the
outline and the shadow together, less that of the shadow given the outline.
"""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from scipy import sparse

from scalespline._basis.conditional import Conditional, SparsePrecision
from scalespline._basis.sparse_loops import parts_of, quadratic_forms
from scalespline._cluster.blas import single_threaded_blas
from scalespline._tiled.bands import pattern_of
from scalespline._tiled.tile_grid import Tile
from scalespline._tiled.windows import FineSystem, Window, draw_level

_REMEMBERED = 16  # windows' inverses, of about 10 MB each
_SOLVED_ROWS = 64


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

    def _parted(self, rows: sparse.csr_array) -> tuple[Any, Any, Any]:
        """The rows' columns in the outline with the shadow, in the shadow, and in the tiles."""
        size = rows.shape[1] - self.grid.size
        outline, fine = rows[:, :size], rows[:, size:] * (self.spread * self.fine.scale)
        shadow = outline[:, self.shadowed]
        return sparse.hstack([outline, shadow], "csr"), shadow, fine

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
        together, shadow, fine = self._parted(rows)
        total = self.together.variances(together) - self.shadow.variances(shadow)
        nodes, filled = self.grid.nodes(fine.indices), np.flatnonzero(np.diff(fine.indptr))
        if not len(filled):
            return total
        low, high = (f.reduceat(nodes, fine.indptr[filled]) for f in (np.minimum, np.maximum))
        local, tiles = (high - low <= 2).all(axis=1), self.grid.holding(nodes[fine.indptr[filled]])
        keys = tiles @ [2**20, 1]
        for key in np.unique(keys[local]).tolist():
            box, chosen = (
                self.grid.window(tile := divmod(key, 2**20)),
                filled[local & (keys == key)],
            )
            pattern, (starts, places, data) = pattern_of(box.shape), parts_of(fine[chosen])
            numbers = box.numbers(self.grid.nodes(places)).astype(np.int32)
            inverse = pattern.starts, pattern.rows, self._inverse(tile)
            total[chosen] += quadratic_forms(*inverse, starts, numbers, data)[0]
        if not local.all():
            total[filled[~local]] += self._by_solves(fine[filled[~local]])
        return total

    def _solved(self, fine: Any) -> Iterator[tuple[np.ndarray, Any, np.ndarray]]:
        """For some of the rows z at a time: every row's entries in one core, and A⁻¹z there."""
        entries = sparse.coo_array(fine)
        nodes = self.grid.nodes(entries.col)
        cores = self.grid.holding(nodes) @ [2**20, 1]
        order = np.argsort(cores, kind="stable")
        keys, starts = np.unique(cores[order], return_index=True)
        members = dict(zip(keys.tolist(), np.split(order, starts[1:]), strict=False))
        for key in members:
            box = self.grid.window(tile := divmod(key, 2**20))
            around = (a * 2**20 + b for a, b in self.grid.reaching(box))
            near = np.concatenate([members[each] for each in around if each in members])
            near, window = near[box.holds(nodes[near])], Window(self.fine, box)
            places = entries.row[near], box.numbers(nodes[near])
            local = sparse.csr_array((entries.data[near], places), (fine.shape[0], len(box.nodes)))
            core = local @ sparse.diags_array(1.0 * self.grid.core(tile).holds(box.nodes))
            used = np.unique(places[0])
            for chosen in np.split(used, range(_SOLVED_ROWS, len(used), _SOLVED_ROWS)):
                yield chosen, core, window.solve(local[chosen].T.toarray(order="C"))

    def _by_solves(self, fine: Any) -> np.ndarray:
        total = np.zeros(fine.shape[0])
        for chosen, core, solved in self._solved(fine):
            total[chosen] += core[chosen].multiply(solved.T).sum(axis=1)
        return total

    @single_threaded_blas()
    def summed_variances(self, rows: sparse.csr_array) -> np.ndarray:
        together, shadow, fine = self._parted(rows)
        added = self.together.summed_variances(together) - self.shadow.summed_variances(shadow)
        return added + self._by_solves(fine)

    @single_threaded_blas()
    def whitened(self, rows: sparse.csr_array) -> np.ndarray:
        together, shadow, fine = self._parted(rows)
        together, shadow = self.together.whitened(together), self.shadow.whitened(shadow)
        covariance = together.T @ together - shadow.T @ shadow
        for chosen, core, solved in self._solved(fine):
            covariance[:, chosen] += core @ solved
        values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
        return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T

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
