"""Sums on the lattice: polynomial moments by cell, at a cost per row that does not depend on k.

The moments do not involve the kernel. They serve any range or stretch, and any lattice that is
coarser by a power of two, without another pass.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from scalespline._basis.basis import Inputs, batches
from scalespline._basis.cells import (
    add_crosses,
    add_moments,
    add_sparse_product,
    add_surface_moments,
    banded_product,
)
from scalespline._basis.lattice import (
    CUBIC,
    SEXTIC,
    Lattice,
    Placed,
    piece_products,
    pieces,
    ranks_of,
    stencil,
)
from scalespline._basis.split import Split, select
from scalespline._sums.statistics import Sums, Weighted

_PANEL = 192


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
    group_cross: sparse.csr_array  # (node, carrier × level): Σ w·b·g_m

    def plus(self, *others: Self) -> Self:
        parts = (self, *others)

        def gathered(keys: str, *names: str) -> list[Any]:
            return _gather(*([getattr(each, name) for each in parts] for name in (keys, *names)))

        by_cell = gathered("cells", "squares", "targets")
        by_node = gathered("nodes", "dense_cross", "group_cross")
        dense = self.dense.plus(*(each.dense for each in others))
        return type(self)(self.lattice, dense, *by_cell, *by_node)

    def coarsened(self) -> Self:
        """The same sums on the lattice with twice the step."""
        parents, squares = self.lattice.parent_cells(self.cells, self.squares)
        targets = self.lattice.parent_cells(self.cells, self.targets)[1]
        nodes, subdivision = self.lattice.parent_nodes(self.nodes)
        shape = self.dense_cross.shape[1:]
        dense_cross = subdivision @ self.dense_cross.reshape(len(self.nodes), math.prod(shape))
        crosses = dense_cross.reshape(len(nodes), *shape), subdivision @ self.group_cross
        cells, squares, targets = _gather([parents], [squares], [targets])
        return type(self)(
            self.lattice.scaled(2), self.dense, cells, squares, targets, nodes, *crosses
        )


class MomentCollector:
    def __init__(self, split: Split) -> None:
        self.split = split

    def empty(self) -> Moments:
        return self._zeros(np.zeros(0, np.int64), np.zeros(0, np.int64))

    def _zeros(self, cells: np.ndarray, nodes: np.ndarray) -> Moments:
        split, d = self.split, self.split.lattice.d
        return Moments(
            split.lattice,
            Sums.zeros(split.dense.width, split.basis.levels),
            cells,
            np.zeros((len(cells), len(split.pairs[0]), 7**d)),
            np.zeros((len(cells), split.carriers, 4**d)),
            nodes,
            np.zeros((len(nodes), split.carriers, split.dense.width)),
            sparse.csr_array((len(nodes), split.carriers * split.basis.levels)),
        )

    def add(self, total: Moments, inputs: Inputs, weighted: Weighted) -> Moments:
        split, (weights, target, totals) = self.split, weighted
        placed = split.lattice.place(inputs[split.lattice.marginal])
        alone = split.products == ((),) and not split.dense.width and not split.basis.group
        if alone and split.lattice.d == 2:
            slots = np.searchsorted(total.cells, placed.keys).clip(max=len(total.cells) - 1)
            known = len(total.cells) and np.array_equal(total.cells[slots], placed.keys)
            part = total if known else self._zeros(placed.keys, total.nodes)
            if len(part.cells) > len(placed.keys):
                placed = Placed(part.cells, slots.take(placed.cells), placed.within)
            self._add_surface(part, placed, weights, target)
        else:
            part = self._add_general(placed, inputs, weights, target)
        part.dense.totals = part.dense.totals + totals
        return total.plus(part) if len(total.cells) and part is not total else part

    @staticmethod
    def _add_surface(
        out: Moments, placed: Placed, weights: np.ndarray | None, target: np.ndarray
    ) -> None:
        """A lone smooth of two axes, as in most big fits: no carriers, and nothing to cross."""
        each = np.zeros(0) if weights is None else np.array(weights)
        room = np.empty((len(target), 4))
        add_surface_moments(
            placed.cells, placed.within, each, target, out.squares, out.targets, room
        )
        scaled = target if weights is None else weights * target
        out.dense.n += len(target)
        out.dense.square += float(scaled @ target)

    def _add_general(
        self, placed: Placed, inputs: Inputs, weights: np.ndarray | None, target: np.ndarray
    ) -> Moments:
        split, group = self.split, self.split.basis.group
        nodes, places = split.lattice.nodes_of(placed.keys)
        out = self._zeros(placed.keys, nodes)
        order = np.argsort(placed.cells.astype(np.min_scalar_type(len(placed.keys))), kind="stable")
        placed, target = placed[order], target[order]  # a cell's moments then stay in the cache
        weights = np.ones(len(target)) if weights is None else weights[order]
        inputs = {label: values[order] for label, values in inputs.items()}
        first, second = split.pairs
        width = 4 * (len(first) + split.carriers * split.dense.width)
        crosses = []
        for rows, part, n in batches(inputs, len(target), width):
            here, features = placed[rows], split.basis.features(part)
            dense, carriers = (
                split.dense.columns_from(features, n),
                split.carrier_values(features, n),
            )
            scaled = carriers * weights[rows, None]
            products = scaled.take(first, axis=1) * carriers.take(second, axis=1)
            add_moments(here.cells, here.within, SEXTIC, products, out.squares)
            add_moments(here.cells, here.within, CUBIC, scaled * target[rows, None], out.targets)
            codes = part[group.label] if group else None
            out.dense.add_rows(dense, codes, weights[rows], target[rows])
            splines = here.splines()
            add_crosses(here.cells, splines, places, scaled, dense, out.dense_cross)
            if codes is not None:
                columns = np.arange(split.carriers) * split.basis.levels + codes[:, None]
                by_level = stencil(scaled, columns, out.group_cross.shape[1])
                crosses.append(stencil(splines, places[here.cells], len(nodes)).T @ by_level)
        out.group_cross = sum(crosses, out.group_cross).tocsr()
        return out


def dense_sums(split: Split, moments: Moments) -> Sums:
    """The part of the model's sums that does not involve the lattice."""
    dense, columns = moments.dense, split.dense_columns
    sums = Sums.zeros(split.basis.width, split.basis.levels)
    sums.moment[columns], sums.group_cross[:, columns] = dense.moment, dense.group_cross
    sums.gram[np.ix_(columns, columns)] = dense.gram
    return replace(dense, moment=sums.moment, gram=sums.gram, group_cross=sums.group_cross)


def lattice_sums(split: Split, moments: Moments, patches: list[np.ndarray]) -> Sums:
    """C'(B'WB)C and the rest, over some patches of cells."""
    lattice, levels = split.lattice, split.basis.levels
    sums = Sums.zeros(split.basis.width, levels)
    owner = _node_owners(moments) if len(moments.nodes) else None
    for members in patches:
        nodes, places = lattice.nodes_of(moments.cells[members])
        features = lattice.coefficients(split.node_features, nodes)
        own = [select(features, each) for each in split.features]
        neighbours, positions = lattice.bands(places, len(nodes))
        for pair, (a, b) in enumerate(zip(*split.pairs, strict=True)):
            local = moments.squares[members, pair] @ piece_products(lattice.d).T
            bands = np.bincount(positions.ravel(), local.ravel(), neighbours.size)
            spread = banded_product(bands.reshape(neighbours.shape), neighbours, own[b])
            block = _symmetric_product(own[a], spread) if a == b else own[a].T @ spread
            _add_symmetric(sums.gram, split.columns[a], split.columns[b], block / (1 + (a == b)))
        for m, columns in enumerate(split.columns):
            local = moments.targets[members, m] @ pieces(lattice.d).T
            sums.moment[columns] += np.bincount(places.ravel(), local.ravel(), len(nodes)) @ own[m]
        if owner is not None:
            # Patches share their edge nodes; each node counts in the patch of one of its cells.
            stored = np.searchsorted(moments.nodes, nodes).clip(max=len(moments.nodes) - 1)
            mine = (moments.nodes[stored] == nodes) & np.isin(owner[stored], members)
            by_level = moments.group_cross[stored[mine]].tocsc()
            for m, columns in enumerate(split.columns):
                block = own[m][mine].T @ moments.dense_cross[stored[mine], m]
                _add_symmetric(sums.gram, columns, split.dense_columns, block)
                crossed = by_level[:, m * levels : (m + 1) * levels].T.tocsr()
                present = np.flatnonzero(np.diff(crossed.indptr))
                sums.group_cross[np.ix_(present, columns)] += crossed[present] @ own[m][mine]
    return sums


def _symmetric_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left'·right where that is known to be symmetric, from its upper panels alone."""
    product = np.empty((left.shape[1], left.shape[1]))
    for start in range(0, len(product), _PANEL):
        panel = left[:, start : start + _PANEL].T @ right[:, start:]
        product[start:, start : start + _PANEL] = panel.T
        product[start : start + _PANEL, start:] = panel
    return product


def _node_owners(moments: Moments) -> np.ndarray:
    """For each stored node, the place of one cell that touches it, or −1."""
    nodes, places = moments.lattice.nodes_of(moments.cells)
    owners = np.empty(len(nodes), np.int64)
    owners[places] = np.arange(len(places))[:, None]
    found = np.searchsorted(nodes, moments.nodes).clip(max=len(nodes) - 1)
    return np.where(nodes[found] == moments.nodes, owners[found], -1)


def _add_symmetric(
    gram: np.ndarray, rows: np.ndarray, columns: np.ndarray, block: np.ndarray
) -> None:
    if len(rows) == len(columns) == len(gram) and (np.diff(rows) == 1).all():
        gram += block
        gram += block.T
    else:
        gram[np.ix_(rows, columns)] += block
        gram[np.ix_(columns, rows)] += block.T
