"""Symmetric matrices on a box of nodes, in which each node meets only those near it.

A band has the shape (lines, slots, columns). A node's slots are its entries with itself and with
its later neighbours, in the order of `OFFSETS`, so the offset (a, b) has the slot 5·a + b. Entries
with nodes beyond the box are ignored.
"""

import itertools

import numpy as np
from scipy import sparse

from scalespline._compiled import compiled
from scalespline._terms.field.mesh_loops import cell_splines

REACH, SLOTS = 2, 13  # of the products of quadratic B-splines
OFFSETS = [each for each in itertools.product(range(-2, 3), repeat=2) if each >= (0, 0)]


@compiled
def add_shifted(out: np.ndarray, entries: np.ndarray, values: np.ndarray, shift: int) -> None:
    """out[j] += entries[j]·values[j + shift], along one line."""
    low, count = max(-shift, 0), len(out) - abs(shift)
    out, entries, values = out[low:], entries[low:], values[low + shift :]
    for j in range(count):
        out[j] += entries[j] * values[j]


@compiled
def add_transposed(out: np.ndarray, entries: np.ndarray, values: np.ndarray, shift: int) -> None:
    """out[j + shift] += entries[j]·values[j]."""
    low, count = max(-shift, 0), len(out) - abs(shift)
    out, entries, values = out[low + shift :], entries[low:], values[low:]
    for j in range(count):
        out[j] += entries[j] * values[j]


@compiled
def times(band: np.ndarray, values: np.ndarray) -> np.ndarray:
    out = np.zeros(values.shape)
    for i in range(len(values)):
        add_shifted(out[i], band[i, 0], values[i], 0)
        for slot in range(1, min(SLOTS, 5 * (len(values) - i) - 2)):
            a = (slot + 2) // 5
            add_shifted(out[i], band[i, slot], values[i + a], slot - 5 * a)
            add_transposed(out[i + a], band[i, slot], values[i], slot - 5 * a)
    return out


@compiled
def product_diagonal(first: np.ndarray, second: np.ndarray, top: int, left: int) -> np.ndarray:
    """Of the product of two bands. The second's box begins at this node of the first's."""
    lines, columns = second.shape[0], second.shape[2]
    out, products = np.zeros((lines, columns)), np.empty(columns)
    ones = np.ones(columns)
    for i in range(lines):
        for slot in range(min(SLOTS, 5 * (lines - i) - 2)):
            entries = first[top + i, slot, left:]
            for j in range(columns):
                products[j] = entries[j] * second[i, slot, j]
            a = (slot + 2) // 5
            add_shifted(out[i], products, ones, slot - 5 * a)
            if slot:
                add_transposed(out[i + a], products, ones, slot - 5 * a)
    return out


@compiled
def scale_in_place(band: np.ndarray, factors: np.ndarray) -> None:
    """To diag(factors)·band·diag(factors). Entries with nodes beyond the box become zero."""
    lines, columns = factors.shape
    both = np.empty(columns)
    for i in range(lines):
        for slot in range(SLOTS):
            a, entries = (slot + 2) // 5, band[i, slot]
            for j in range(columns):
                both[j] = 0
            if i + a < lines:
                add_shifted(both, factors[i], factors[i + a], slot - 5 * a)
            for j in range(columns):
                entries[j] *= both[j]


@compiled
def add_rows(
    u: np.ndarray, v: np.ndarray, weights: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """Add Z'WZ to the first slots of `out`, and Z'W·columns to the rest.

    The positions (u, v) are in cells from the box's corner. Rows should come cell by cell.
    """
    along, across, z = np.empty(3), np.empty(3), np.empty(9)
    for row in range(len(weights)):
        i, j = np.uint64(u[row]), np.uint64(v[row])
        cell_splines(u[row] - i, 2, 0.0, along)
        cell_splines(v[row] - j, 2, 0.0, across)
        for a in range(9):
            z[a] = along[a // 3] * across[a % 3]
        for a in range(9):
            line, column, weighted = (
                i + np.uint64(a // 3),
                j + np.uint64(a % 3),
                weights[row] * z[a],
            )
            for b in range(9):
                if b >= a:
                    slot = np.uint64(5 * (b // 3 - a // 3) + b % 3 - a % 3)
                    out[line, slot, column] += weighted * z[b]
            for k in range(columns.shape[1]):
                out[line, np.uint64(SLOTS + k), column] += weighted * columns[row, k]


def _pairs(places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which of a band's entries have both nodes numbered, and the two numbers of each."""
    (lines, columns), padded = places.shape, np.pad(places, REACH, constant_values=-1)
    others = np.stack([padded[2 + a :, 2 + b :][:lines, :columns] for a, b in OFFSETS], axis=1)
    own = np.broadcast_to(places[:, None], others.shape)
    used = (own >= 0) & (others >= 0)
    return used, own[used], others[used]


def as_sparse(band: np.ndarray, places: np.ndarray, size: int) -> sparse.csr_array:
    """Among the nodes that `places` numbers. It is −1 at any that are to be left out."""
    used, rows, columns = _pairs(places)
    halved = band[:, :SLOTS].astype(float)
    halved[:, 0] /= 2
    half = sparse.csr_array((halved[used], (rows, columns)), shape=(size, size))
    return sparse.csr_array(half + half.T)


def as_band(matrix: sparse.csr_array, places: np.ndarray) -> np.ndarray:
    """The reverse of `as_sparse`."""
    used, rows, columns = _pairs(places)
    band = np.zeros(used.shape)
    band[used] = matrix[rows, columns] if len(rows) else 0
    return band
