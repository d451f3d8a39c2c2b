"""Sums on the lattice: polynomial moments by cell, at a cost per row that does not depend on k.

The moments do not involve the kernel. They serve any range or stretch, and any lattice that is
coarser by a power of two, without another pass.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from scalespline._basis.basis import batches
from scalespline._basis.blocks import Inputs, as_sparse, sparse_row_products
from scalespline._basis.lattice.cells import add_sparse_product
from scalespline._basis.lattice.lattice import Lattice, pieces, ranks_of, stencil
from scalespline._basis.lattice.split import Split
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._passes.carried_moments import add_carried
from scalespline._passes.sums import Sums, Weighted
from scalespline._passes.surface_moments import add_runs, sort_by_cell
from scalespline._survey.rows import Rows


def _gather(keys: list[np.ndarray], *tables: list[Any]) -> list[Any]:
    """The distinct keys, then for each list of tables their rows added up by key."""
    distinct, places = ranks_of(np.concatenate(keys))
    by_part = np.split(places, np.cumsum([len(each) for each in keys[:-1]], dtype=int))
    return [distinct, *(_added(parts, by_part, len(distinct)) for parts in tables)]


def _added(parts: list[Any], places: list[np.ndarray], count: int) -> Any:
    if sparse.issparse(parts[0]):
        moved = [
            stencil(np.ones(1), p[:, None], count).T @ t for p, t in zip(places, parts, strict=True)
        ]
        return sum(moved[1:], moved[0]).tocsr()
    total = np.zeros((count, *parts[0].shape[1:]))
    width = math.prod(total.shape[1:])
    for rows, part in zip(places, parts, strict=True):
        flat = np.ascontiguousarray(part).reshape(len(part), width)
        add_sparse_product(
            np.ones((len(rows), 1)), rows[:, None].copy(), flat, total.reshape(count, width)
        )
    return total


def _places_among(known: np.ndarray, keys: np.ndarray) -> np.ndarray | None:
    """Both are sorted. None unless every key is known."""
    if np.array_equal(known, keys):
        return np.arange(len(keys))
    places = np.searchsorted(known, keys)
    return places if places[-1] < len(known) and np.array_equal(known[places], keys) else None


@dataclass
class Moments:
    """With t a row's position in its cell, g its carriers, b its B-splines, D its dense columns."""

    lattice: Lattice
    dense: Sums
    cells: np.ndarray
    squares: np.ndarray  # (cell, pair, monomial): Σ w·g_m·g_m'·t^q
    targets: np.ndarray  # (cell, carrier, monomial): Σ w·y·g_m·t^q
    nodes: np.ndarray
    dense_cross: np.ndarray  # (node, carrier, column): Σ w·b·g_m·D
    sparse_cross: sparse.csr_array  # (node, carrier × sparse column): Σ w·b·g_m·Z

    def plus(self, *others: Self) -> Self:
        parts = (self, *others)

        def gathered(keys: str, *names: str) -> list[Any]:
            return _gather(*([getattr(each, name) for each in parts] for name in (keys, *names)))

        by_cell = gathered("cells", "squares", "targets")
        by_node = gathered("nodes", "dense_cross", "sparse_cross")
        dense = self.dense.plus(*(each.dense for each in others))
        return type(self)(self.lattice, dense, *by_cell, *by_node)

    def coarsened(self) -> Self:
        """The same sums on the lattice with twice the step."""
        parents, squares = self.lattice.parent_cells(self.cells, self.squares)
        targets = self.lattice.parent_cells(self.cells, self.targets)[1]
        nodes, subdivision = self.lattice.parent_nodes(self.nodes)
        shape = self.dense_cross.shape[1:]
        dense_cross = subdivision @ self.dense_cross.reshape(len(self.nodes), math.prod(shape))
        crosses = dense_cross.reshape(len(nodes), *shape), subdivision @ self.sparse_cross
        cells, squares, targets = _gather([parents], [squares], [targets])
        return type(self)(
            self.lattice.scaled(2), self.dense, cells, squares, targets, nodes, *crosses
        )


class MomentCollector:
    """One task's own: it keeps its room for sorting, to spare each batch the page faults."""

    def __init__(self, split: Split) -> None:
        self.split, self.basis = split, split.basis
        self._bins, self._sorted = np.empty(0, np.uint32), np.empty(0)

    def empty(self) -> Moments:
        return self._zeros(np.zeros(0, np.int64), np.zeros(0, np.int64))

    def _zeros(self, cells: np.ndarray, nodes: np.ndarray) -> Moments:
        split, d = self.split, self.split.lattice.d
        return Moments(
            split.lattice,
            Sums.zeros(split.dense.width, split.basis.sparse_width),
            cells,
            np.zeros((len(cells), len(split.pairs[0]), 7**d)),
            np.zeros((len(cells), split.carriers, 4**d)),
            nodes,
            np.zeros((len(nodes), split.carriers, split.dense.width)),
            sparse.csr_array((len(nodes), split.carriers * split.basis.sparse_width)),
        )

    def add(self, total: Moments, rows: Rows, weighted: Weighted) -> Moments:
        split = self.split
        alone = split.products == ((),) and not split.dense.width and not split.basis.sparse_blocks
        if alone and split.lattice.d == 2:
            part = self._add_surface(total, rows, weighted)
        else:
            inputs = split.basis.locate_fitted(rows.variables)
            part = self._add_general(inputs, weighted.weights, weighted.target)
        part.dense.totals = part.dense.totals + weighted.totals
        return total.plus(part) if len(total.cells) and part is not total else part

    def _add_surface(self, total: Moments, rows: Rows, weighted: Weighted) -> Moments:
        """No carriers, and nothing to cross. Adds to `total` itself if that has all the cells."""
        lattice, keys, n = self.split.lattice, self.split.spline.axes, len(rows)
        if len(self._bins) < n:
            self._bins, self._sorted = np.empty(n, np.uint32), np.empty(4 * n)
        axes = [rows.variables[key] for key in keys]
        ends = np.array([(rows.extents[key].low, rows.extents[key].high) for key in keys]).T
        binned = lattice.bin(axes, ends, self._bins[:n])
        out, slots = total, _places_among(total.cells, binned.keys)
        if slots is None:
            out, slots = self._zeros(binned.keys, total.nodes), np.arange(len(binned.keys))
        runs = sort_by_cell(lattice, binned, axes, weighted, self._sorted)
        out.dense.square += add_runs(*runs, slots, out.squares, out.targets)
        out.dense.n += n
        return out

    def _add_general(
        self, inputs: Inputs, weights: np.ndarray | None, target: np.ndarray
    ) -> Moments:
        split = self.split
        placed = split.lattice.place(inputs[split.lattice.marginal])
        nodes, places = split.lattice.nodes_of(placed.keys)
        out = self._zeros(placed.keys, nodes)
        order = np.argsort(placed.cells.astype(np.min_scalar_type(len(placed.keys))), kind="stable")
        placed, target = placed[order], target[order]  # a cell's moments then stay in the cache
        even = weights is None
        weights = np.ones(len(target)) if weights is None else weights[order]
        inputs = {label: values.take(order, axis=0) for label, values in inputs.items()}
        tables, shapes = (out.squares, out.targets, out.dense_cross), pieces(split.lattice.d)
        sparse_entries = split.basis.row_width - split.basis.width
        width = 12 * (split.dense.width + split.carriers * (1 + sparse_entries))
        crosses = []
        for rows, part, n in batches(inputs, len(target), width):
            here, features = placed[rows], split.basis.features(part)
            dense = split.dense.columns_from(features, n)
            carriers = np.ascontiguousarray(split.carrier_values(features, n))
            positions, own = (here.cells, np.array(here.within)), (weights[rows], target[rows])
            add_carried(*positions, places, shapes, carriers, *own, dense, *tables)
            others = split.basis.sparse_columns(part, n)
            out.dense.add_rows(ModelMatrix(dense, others), None if even else own[0], own[1])
            if others.nnz:
                carried = sparse_row_products(as_sparse(carriers * weights[rows, None]), others)
                crosses.append(stencil(here.splines(), places[here.cells], len(nodes)).T @ carried)
        out.sparse_cross = sum(crosses, out.sparse_cross).tocsr()
        return out
