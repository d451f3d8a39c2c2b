"""Symmetric matrices on a box of nodes, in which each node meets only those near it.

A band has the shape (lines, slots, columns). A node's slots are its entries with itself and with
its later neighbours, in the order of `OFFSETS`, so the offset (a, b) has the slot 5·a + b. Entries
with nodes beyond the box are ignored.
"""

import itertools

import numpy as np
from scipy import sparse

from scalespline._compiled import compiled
from scalespline._lanes import add_lanes, lanes
from scalespline._terms.field.mesh_loops import quadratics

REACH, SLOTS = 2, 13  # of the products of quadratic B-splines
OFFSETS = [each for each in itertools.product(range(-2, 3), repeat=2) if each >= (0, 0)]
_PAIRS = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # of a cell's B-splines along one axis
_RUN = 48  # cells, whose sums fit in the nearest cache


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
def _add_line(cells: np.ndarray, first: int, last: int, out: np.ndarray) -> None:
    """Spread the sums of some cells of one line over their nodes, and clear them."""
    for start in range(first, last + 1, _RUN):
        own = cells[start : min(start + _RUN, last + 1)]
        for node in range(9):
            a, b = divmod(node, 3)
            for other in range(node, 9 + out.shape[1] - SLOTS):
                c, d = divmod(other, 3)
                slot, entry = SLOTS + other - 9, 36 + 9 * (other - 9) + node
                if other < 9:
                    slot, entry = 5 * (c - a) + d - b, 6 * _PAIRS[a, c] + _PAIRS[b, d]
                target = out[a, slot, start + b :]
                for j in range(len(own)):
                    target[j] += own[j, np.uint64(entry)]
        own.fill(0)


@compiled
def add_rows(
    u: np.ndarray, v: np.ndarray, weights: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """Add Z'WZ to the first slots of `out`, and Z'W·columns to the rest.

    The positions (u, v) are in cells from the box's corner. Rows should come line by line, since
    each cell's sums are first gathered side by side: the products of a pair of B-splines along
    each axis, and then nine for each column.
    """
    width = 36 + 9 * columns.shape[1]
    cells, first, last = np.zeros((out.shape[2], width)), out.shape[2], 0
    for row in range(len(weights)):
        i, j, weight = int(u[row]), int(v[row]), weights[row]
        (a, b, c), (d, e, f) = quadratics(u[row] - i), quadratics(v[row] - j)
        head, tail = lanes(d * d, d * e, d * f, e * e), lanes(e * f, f * f, 0.0, 0.0)
        for k, pair in enumerate((a * a, a * b, a * c, b * b, b * c, c * c)):
            add_lanes(cells, j * width + 6 * k, head * (weight * pair), 4)
            add_lanes(cells, j * width + 6 * k + 4, tail * (weight * pair), 2)
        head, tail = lanes(a * d, a * e, a * f, b * d), lanes(b * e, b * f, c * d, c * e)
        for k in range(columns.shape[1]):
            value, at = weight * columns[row, k], 36 + 9 * k
            add_lanes(cells, j * width + at, head * value, 4)
            add_lanes(cells, j * width + at + 4, tail * value, 4)
            cells[np.uint64(j), np.uint64(at + 8)] += c * f * value
        first, last = min(first, j), max(last, j)
        if row + 1 == len(weights) or int(u[row + 1]) != i:
            _add_line(cells, first, last, out[i:])
            first, last = out.shape[2], 0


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
