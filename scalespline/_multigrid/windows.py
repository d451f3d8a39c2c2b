"""The band of the inverse in many small windows, with every node outside each held at zero.

A window's matrix is factorised as L·diag(d)·L', and Takahashi's recursion then gives its inverse
within the bandwidth. Windows go side by side in the processor's vector lanes, so each value in the
work arrays is `WIDE` floats.
"""

import numpy as np

from scalespline._compiled import compiled
from scalespline._lanes import WIDE, less_product, load, product, store, zeros
from scalespline._multigrid.bands import SLOTS

_DEPENDENT = 1e-11  # a pivot's share of its diagonal entry, at which the node is left out
_PAD = 3  # Rows go four at a time, so the last three read so many zeros before their first entry.

Pair = tuple[int, int]


@compiled
def _aligned(count: int) -> np.ndarray:
    """So many wide zeros, none of which straddles two lines of the cache."""
    values = np.zeros((count + 1) * WIDE)
    first = -(np.int64(values.ctypes.data) // 8) % WIDE
    return values[first : first + count * WIDE]


@compiled
def _four_products(matrix: np.ndarray, starts: tuple, vector: np.ndarray, at: int, count: int):  # type: ignore[no-untyped-def]
    """Minus the inner products of four rows with a vector."""
    a = b = c = d = zeros()
    for k in range(count):
        value = load(vector, (at + k) * WIDE)
        a = less_product(a, load(matrix, (starts[0] + k) * WIDE), value)
        b = less_product(b, load(matrix, (starts[1] + k) * WIDE), value)
        c = less_product(c, load(matrix, (starts[2] + k) * WIDE), value)
        d = less_product(d, load(matrix, (starts[3] + k) * WIDE), value)
    return a, b, c, d


@compiled
def _factorise(
    entries: np.ndarray, side: int, width: int, lower: np.ndarray, pivots: np.ndarray
) -> None:
    """Row k of `lower` holds `_PAD` zeros, then L's entries from column k − `width`.

    `pivots` holds d after `width` zeros. The node's first entry is replaced by 1/d.
    """
    stride, scaled, column = width + 1 + _PAD, _aligned(width + 1), _aligned(width + 1)
    for k in range(len(entries)):
        own = k * stride + _PAD
        for t in range(width):
            store(
                scaled,
                t * WIDE,
                product(load(lower, (own + t) * WIDE), load(pivots, (k + t) * WIDE)),
            )
        for i in range(0, width + 1, 4):
            skipped = max(width - k - i, 0)
            at, step = own + i * stride + skipped, stride - 1
            starts = at, at + step, at + 2 * step, at + 3 * step
            sums = _four_products(lower, starts, scaled, i + skipped, width - i - skipped)
            for r in range(4):
                store(column, (i + r) * WIDE, sums[r])
        for slot in range(SLOTS):
            a = (slot + 2) // 5
            for lane in range(WIDE):
                column[np.uint64((a * side + slot - 5 * a) * WIDE + lane)] += entries[k, slot, lane]
        for lane in range(WIDE):
            usable = column[lane] > _DEPENDENT * entries[k, 0, lane] > 0
            pivots[(k + width) * WIDE + lane] = column[lane] if usable else 0.0
            entries[k, 0, lane] = 1 / column[lane] if usable else 0.0
        inverse = load(entries, k * SLOTS * WIDE)
        for i in range(1, width + 1):
            place = (own + i * stride + width - i) * WIDE
            store(lower, place, product(load(column, i * WIDE), inverse))


@compiled
def _invert(
    entries: np.ndarray, side: int, width: int, lower: np.ndarray, first: int, recent: np.ndarray
) -> None:
    """Replace the entries of the nodes from `first` by the inverse's.

    `recent` holds whole rows of the inverse's band, for the last `width` + 2 nodes in a ring.
    """
    stride, length, ring = width + 1 + _PAD, 2 * width + 3, width + 2
    column, rows = _aligned(width + 2), np.empty(ring, np.int64)
    recent[:] = 0
    for k in range(len(entries) - 1, first - 1, -1):
        count, place = min(width, len(entries) - 1 - k), k % ring
        for i in range(ring):
            rows[i] = place * length + width + 1
            place = place + 1 if place + 1 < ring else 0
        for i in range(1, width + 1):
            store(column, i * WIDE, load(lower, ((k + i) * stride + _PAD + width - i) * WIDE))
        diagonal = load(entries, k * SLOTS * WIDE)
        for i in range(1, count + 1, 4):
            starts = rows[i] + 1 - i, rows[i + 1] - i, rows[i + 2] - 1 - i, rows[i + 3] - 2 - i
            sums = _four_products(recent, starts, column, 1, count)
            for r in range(4):
                store(recent, (rows[0] + i + r) * WIDE, sums[r])
                store(recent, (rows[i + r] - i - r) * WIDE, sums[r])
                diagonal = less_product(diagonal, sums[r], load(column, (i + r) * WIDE))
        store(recent, rows[0] * WIDE, diagonal)
        for slot in range(SLOTS):
            a = (slot + 2) // 5
            value = load(recent, (rows[0] + a * side + slot - 5 * a) * WIDE)
            store(entries, (k * SLOTS + slot) * WIDE, value)


@compiled
def _in_lanes(
    band: np.ndarray, windows: np.ndarray, pitch: Pair, shape: Pair, margin: int, out: np.ndarray
) -> None:
    length, side = shape
    width, size, lines, core = (
        (2 * side + 6) // 4 * 4 - 1,
        length * side,
        length - 2 * margin,
        side - 2 * margin,
    )
    lower, pivots = _aligned((size + width + 1) * (width + 1 + _PAD)), _aligned(size + width)
    recent = _aligned((width + 2) * (2 * width + 3))
    entries = _aligned(size * SLOTS).reshape(size, SLOTS, WIDE)
    for start in range(0, len(windows), WIDE):
        entries[:] = 0
        for i in range(length):
            for lane in range(min(WIDE, len(windows) - start)):
                top, left = windows[start + lane, 0] * pitch[0], windows[start + lane, 1] * pitch[1]
                for slot in range(min(SLOTS, 5 * (length - i) - 2)):
                    b = slot - (slot + 2) // 5 * 5
                    for j in range(np.uint64(max(-b, 0)), np.uint64(side - max(b, 0))):
                        value = band[np.uint64(top + i), slot, np.uint64(left) + j]
                        entries[np.uint64(i * side) + j, slot, lane] = value
        _factorise(entries, side, width, lower, pivots)
        _invert(entries, side, width, lower, margin * side + margin, recent)
        for i in range(lines):
            node = (margin + i) * side + margin
            for lane in range(min(WIDE, len(windows) - start)):
                line = np.uint64(windows[start + lane, 0] * lines + i)
                left = windows[start + lane, 1] * core
                for slot in range(SLOTS):
                    for j in range(core):
                        out[line, slot, np.uint64(left + j)] = entries[
                            np.uint64(node + j), slot, lane
                        ]
                for j in range(core):
                    out[line, SLOTS, left + j] = pivots[(node + j + width) * WIDE + lane]


def window_inverses(
    band: np.ndarray, chosen: np.ndarray, pitch: Pair, shape: Pair, margin: int
) -> np.ndarray:
    """Of the `chosen` windows, which have one `shape`. Window (a, b) begins at node `pitch`·(a, b).

    The windows' cores, which lack a `margin`, lie side by side in the result. It has one further
    slot, for the pivots d.
    """
    lines, columns = np.multiply(chosen.shape, np.subtract(shape, 2 * margin))
    out = np.zeros((lines, SLOTS + 1, columns))
    _in_lanes(band, np.ascontiguousarray(np.argwhere(chosen)), pitch, shape, margin, out)
    return out
