"""From the lattice's moments to the model's sums: C'(B'WB)C and the rest, patch by patch."""

import functools
from dataclasses import replace

import numpy as np

from scalespline._basis.lattice.cells import banded_product
from scalespline._basis.lattice.lattice import piece_products, pieces
from scalespline._basis.lattice.nodes import Factored, node_features
from scalespline._basis.lattice.split import Split
from scalespline._compiled import compiled
from scalespline._passes.moments import Moments
from scalespline._passes.sums import Sums

_PANEL = 128


def dense_sums(split: Split, moments: Moments) -> Sums:
    """The part of the model's sums that does not involve the lattice."""
    dense, columns = moments.dense, split.dense_columns
    sums = Sums.zeros(split.basis.width, split.basis.sparse_width)
    sums.moment[columns], sums.sparse_cross[:, columns] = dense.moment, dense.sparse_cross
    sums.gram[np.ix_(columns, columns)] = dense.gram
    return replace(dense, moment=sums.moment, gram=sums.gram, sparse_cross=sums.sparse_cross)


def lattice_sums(split: Split, moments: Moments, patches: list[np.ndarray]) -> Sums:
    """The part that does, over some patches of cells."""
    lattice, size = split.lattice, split.basis.sparse_width
    sums = Sums.zeros(split.basis.width, size)
    half = sums.gram  # until its transpose is added, at the end
    owner = _node_owners(moments) if len(moments.nodes) else None
    products, which = _distinct_products(lattice.d)
    for members in patches:
        nodes, places = lattice.nodes_of(moments.cells[members])
        features = node_features(split, nodes)
        own = [features.columns(each) for each in split.features]
        neighbours, positions = lattice.bands(places, len(nodes))
        for pair, (a, b) in enumerate(zip(*split.pairs, strict=True)):
            bands = np.zeros(neighbours.size)
            _add_bands(moments.squares[members, pair] @ products.T, which, positions, bands)
            spread = banded_product(bands.reshape(neighbours.shape), neighbours, own[b].left)
            if a == b:
                block = _half_of_square(own[a], spread)
            else:
                block = own[a].finish(own[b].finish(own[a].left.T @ spread).T).T
            _add_block(half, split.columns[a], split.columns[b], block)
        for m, columns in enumerate(split.columns):
            local = moments.targets[members, m] @ pieces(lattice.d).T
            by_node = np.bincount(places.ravel(), local.ravel(), len(nodes))
            sums.moment[columns] += own[m].finish(by_node @ own[m].left)
        if owner is not None:
            # Patches share their edge nodes; each node counts in the patch of one of its cells.
            stored = np.searchsorted(moments.nodes, nodes).clip(max=len(moments.nodes) - 1)
            mine = (moments.nodes[stored] == nodes) & np.isin(owner[stored], members)
            by_column = moments.sparse_cross[stored[mine]].tocsc()
            for m, columns in enumerate(split.columns):
                left, finish = own[m].left[mine], own[m].finish
                block = finish(moments.dense_cross[stored[mine], m].T @ left)
                _add_block(half, split.dense_columns, columns, block)
                crossed = by_column[:, m * size : (m + 1) * size].T.tocsr()
                present = np.flatnonzero(np.diff(crossed.indptr))
                sums.sparse_cross[np.ix_(present, columns)] += finish(crossed[present] @ left)
    return replace(sums, gram=half + half.T)


@functools.cache
def _distinct_products(d: int) -> tuple[np.ndarray, np.ndarray]:
    """`piece_products` without its symmetric repeats, and each pair's place among the rest."""
    every = piece_products(d)
    whole = np.round(every * 36**d).astype(np.int64)
    first, which = np.unique(whole, axis=0, return_index=True, return_inverse=True)[1:]
    return every[first], which.ravel()


@compiled
def _add_bands(local: np.ndarray, which: np.ndarray, places: np.ndarray, bands: np.ndarray) -> None:
    """`local` holds each cell's distinct products of B-splines, and `which` is each pair's."""
    for cell in range(len(local)):
        for pair in range(len(which)):
            bands[np.uint64(places[cell, pair])] += local[cell, np.uint64(which[pair])]


def _half_of_square(features: Factored, spread: np.ndarray) -> np.ndarray:
    """H such that H + H' = C'·S·C, where S is symmetric and `spread` is S·`features.left`."""
    half = _half_product(features.left, spread)
    if features.right is None:
        return half
    return _half_product(features.right, (half + half.T) @ features.right)


def _half_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """H such that H + H' = left'·right, which is symmetric: its upper panels alone."""
    half = np.zeros((left.shape[1], left.shape[1]))
    for start in range(0, len(half), _PANEL):
        rows = slice(start, start + _PANEL)
        np.matmul(left[:, rows].T, right[:, start:], out=half[rows, start:])
        half[rows, rows] /= 2
    return half


def _node_owners(moments: Moments) -> np.ndarray:
    """For each stored node, the place of one cell that touches it, or −1."""
    nodes, places = moments.lattice.nodes_of(moments.cells)
    owners = np.empty(len(nodes), np.int64)
    owners[places] = np.arange(len(places))[:, None]
    found = np.searchsorted(nodes, moments.nodes).clip(max=len(nodes) - 1)
    return np.where(nodes[found] == moments.nodes, owners[found], -1)


def _add_block(total: np.ndarray, rows: np.ndarray, columns: np.ndarray, block: np.ndarray) -> None:
    if len(rows) == len(columns) == len(total) and (np.diff(rows) == 1).all():
        total += block
    else:
        total[np.ix_(rows, columns)] += block
