"""The pattern of a model's sparse block, which is analysed once and filled many times."""

import itertools
import threading
import zlib
from collections import OrderedDict
from typing import Any

import numpy as np
from scipy import sparse

from scalespline._basis.sparse_loops import (
    add_at_places,
    inner_at_places,
    parts_of,
    places_in_pattern,
)
from scalespline._cholesky import analyse
from scalespline._solvers.layout import Layout

_REMEMBERED = 3


def _positions(layout: Layout) -> np.ndarray | None:
    """Those of the widest subspace, and of any others with as many axes."""
    given = [each.positions() for each in layout.sparse]
    widest = given[int(np.argmax([each.width for each in layout.sparse]))]
    if widest is None:
        return None
    d = widest.shape[1]
    return np.vstack(
        [
            own if own is not None and own.shape[1] == d else np.full((penalty.width, d), np.nan)
            for own, penalty in zip(given, layout.sparse, strict=True)
        ]
    )


def _lower_triangle(blocks: list[tuple[Any, int, int]], size: int) -> sparse.csc_array:
    """The union of some blocks' patterns, each with its first row and column."""
    parts = []
    for block, top, left in blocks:
        entries = sparse.coo_array(block)
        rows, columns = entries.row.astype(np.int32) + top, entries.col.astype(np.int32) + left
        parts.append((rows[below := rows >= columns], columns[below]))
    rows, columns = map(np.concatenate, zip(*parts, strict=True))
    lower = sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))
    lower.sum_duplicates()
    return lower


class Assembly:
    """The lower triangle of the pattern of Z'WZ + E. Values lie as its entries do."""

    def __init__(self, gram: sparse.csr_array, layout: Layout) -> None:
        self._structures = [each.structure for each in layout.sparse]  # keeps their ids valid
        placed = list(zip(layout.sparse, layout.sparse_slices, strict=True))
        blocks = [(each.pattern(), at.start, at.start) for each, at in placed]
        for (a, rows), (b, columns) in itertools.combinations_with_replacement(placed[::-1], 2):
            if (pairs := a.pairs_with(b)) is not None:
                blocks.append((pairs, rows.start, columns.start))
        lower = _lower_triangle(blocks, gram.shape[0])
        self.starts, self.rows = parts_of(lower)[:2]
        if not self.holds(gram):  # A field's own pairs are all that its rows can link.
            lower = _lower_triangle([(lower, 0, 0), (gram, 0, 0)], gram.shape[0])
            self.starts, self.rows = parts_of(lower)[:2]
        self.analysis = analyse(lower, _positions(layout))

    def lower(self, values: np.ndarray) -> sparse.csc_array:
        size = len(self.starts) - 1
        starts = self.starts.astype(np.int32) if len(self.rows) < 2**31 else self.starts
        return sparse.csc_array((values, self.rows, starts), shape=(size, size))

    def holds(self, gram: sparse.csr_array) -> bool:
        """Whether it has room for other sums, as it has for those of some of its rows."""
        return not (places_in_pattern(self.starts, self.rows, *parts_of(gram)[:2], 0) == -2).any()

    def _places(self, matrix: Any, first: int) -> tuple[np.ndarray, np.ndarray]:
        starts, indices, data = parts_of(matrix)
        places = places_in_pattern(self.starts, self.rows, starts, indices, first)
        assert not data[places == -2].any(), "a penalty has entries outside its own pattern"
        return places, data

    def add(self, matrix: Any, first: int, values: np.ndarray) -> None:
        """Add a symmetric diagonal block, which begins at column `first`."""
        add_at_places(*self._places(matrix, first), values)

    def inner(self, matrix: Any, first: int, values: np.ndarray) -> float:
        """tr(S·matrix) for such a block, given S's values."""
        diagonal = values[self.starts[first : first + matrix.shape[0]]] @ matrix.diagonal()
        return 2 * inner_at_places(*self._places(matrix, first), values) - float(diagonal)

    def row_inners(self, matrix: Any, first: int, values: np.ndarray) -> np.ndarray:
        """The diagonal of S·matrix, given S's values."""
        places, data = self._places(matrix, first)
        products = sparse.csr_array(
            (np.where(places >= 0, values[places] * data, 0), matrix.indices, matrix.indptr),
            shape=matrix.shape,
        )
        return products.sum(axis=0) + products.sum(axis=1) - products.diagonal()


_lock = threading.Lock()
_recent: OrderedDict[Any, Assembly] = OrderedDict()


def assembly_of(gram: sparse.csr_array, layout: Layout) -> Assembly:
    """Iterations, folds and kernel parameters bring new sums, but mostly the same pattern."""
    digest = tuple(zlib.crc32(each.data) for each in (gram.indptr, gram.indices))
    parts = (part for each in layout.sparse for part in each.structure)
    key = gram.nnz, digest, tuple(each if isinstance(each, int) else (id(each),) for each in parts)
    with _lock:
        if key not in _recent:
            alike = (each for other, each in _recent.items() if other[-1] == key[-1])
            _recent[key] = next((k for k in alike if k.holds(gram)), None) or Assembly(gram, layout)
            while len(_recent) > _REMEMBERED:
                _recent.popitem(last=False)
        _recent.move_to_end(key)
        return _recent[key]
