"""The band of the inverse in many small windows, with every node outside each held at zero.

A window's matrix is factorised as L·diag(d)·L', and Takahashi's recursion then gives its inverse
within the bandwidth. Windows go side by side in the processor's vector lanes, which are the last
axis of the work arrays. Single precision has twice the lanes, and serves wherever no pivot is lost
in cancellation.
"""

from typing import NamedTuple

import numpy as np

from scalespline._compiled import compiled
from scalespline._lanes import WIDE_BYTES, almost_zeros, less_product, load, product, store, total
from scalespline._multigrid.bands import SLOTS

# A pivot's share of its diagonal entry, at which the window needs double precision; and at which
# the node is then left out.
_DEPENDENT = {np.float32: 1e-3, np.float64: 1e-11}
_PAD = 3  # Rows go four at a time, so the last three read so many zeros before their first entry.

Pair = tuple[int, int]


class _Workspace(NamedTuple):
    """For windows whose lines have `side` nodes, and whose factors have the bandwidth `width`.

    `entries` holds each node's slots. Row k of `lower` holds `_PAD` zeros, then L's entries from
    column k − `width`. `pivots` holds d after `width` zeros. `recent` holds whole rows of the
    inverse's band, for the last `width` + 2 nodes in a ring.
    """

    side: int
    width: int
    entries: np.ndarray
    lower: np.ndarray
    pivots: np.ndarray
    recent: np.ndarray
    scaled: np.ndarray
    column: np.ndarray

    @classmethod
    def of(cls, shape: Pair, dtype: type) -> "_Workspace":
        def aligned(count: int) -> np.ndarray:
            """So many wide zeros, none of which straddles two lines of the cache."""
            raw = np.zeros((count + 1) * WIDE_BYTES, np.uint8)
            first = -raw.ctypes.data % WIDE_BYTES
            return raw[first:][: count * WIDE_BYTES].view(dtype).reshape(count, -1)

        size, width = shape[0] * shape[1], (2 * shape[1] + 6) // 4 * 4 - 1
        lower, recent = (size + width + 1) * (width + 1 + _PAD), (width + 2) * (2 * width + 3)
        counts = size * SLOTS, lower, size + width, recent, width + 1, width + 2
        return cls(shape[1], width, *map(aligned, counts))


@compiled
def _four_products(matrix: np.ndarray, starts: tuple, vector: np.ndarray, at: int, count: int):  # type: ignore[no-untyped-def]
    """Minus the inner products of four rows with a vector."""
    a = b = c = d = almost_zeros(vector)
    for k in range(count):
        value = load(vector, at + k)
        a = less_product(a, load(matrix, starts[0] + k), value)
        b = less_product(b, load(matrix, starts[1] + k), value)
        c = less_product(c, load(matrix, starts[2] + k), value)
        d = less_product(d, load(matrix, starts[3] + k), value)
    return a, b, c, d


@compiled
def _factorise(work: _Workspace, dependent: float, left_out: np.ndarray) -> None:
    """Each node's first entry is replaced by 1/d. It counts the nodes that each lane leaves out."""
    side, width, entries, lower, pivots, _, scaled, column = work
    stride = width + 1 + _PAD
    for k in range(len(entries) // SLOTS):
        own = k * stride + _PAD
        for t in range(width):
            store(scaled, t, product(load(lower, own + t), load(pivots, k + t)))
        for i in range(0, width + 1, 4):
            skipped = max(width - k - i, 0)
            at, step = own + i * stride + skipped, stride - 1
            starts = at, at + step, at + 2 * step, at + 3 * step
            sums = _four_products(lower, starts, scaled, i + skipped, width - i - skipped)
            for r in range(4):
                store(column, i + r, sums[r])
        for slot in range(SLOTS):
            at = (slot + 2) // 5 * (side - 5) + slot
            store(column, at, total(load(column, at), load(entries, k * SLOTS + slot)))
        node, place = np.uint64(k * SLOTS), np.uint64(k + width)
        for lane in range(len(left_out)):
            usable = column[0, lane] > dependent * entries[node, lane] > 0
            left_out[lane] += entries[node, lane] > 0 and not usable
            pivots[place, lane] = column[0, lane] if usable else 0
            entries[node, lane] = 1 / column[0, lane] if usable else 0
        inverse = load(entries, k * SLOTS)
        for i in range(1, width + 1):
            store(lower, own + i * stride + width - i, product(load(column, i), inverse))


@compiled
def _invert(work: _Workspace, first: int) -> None:
    """Replace the entries of the nodes from `first` by the inverse's."""
    side, width, entries, lower, _, recent, _, column = work
    stride, length, ring, size = width + 1 + _PAD, 2 * width + 3, width + 2, len(entries) // SLOTS
    rows = np.empty(ring, np.int64)
    for k in range(size - 1, first - 1, -1):
        count, place = min(width, size - 1 - k), k % ring
        for i in range(ring):
            rows[i] = place * length + width + 1
            place = place + 1 if place + 1 < ring else 0
        for i in range(1, width + 1):
            store(column, i, load(lower, (k + i) * stride + _PAD + width - i))
        diagonal = load(entries, k * SLOTS)
        for i in range(1, count + 1, 4):
            starts = rows[i] + 1 - i, rows[i + 1] - i, rows[i + 2] - 1 - i, rows[i + 3] - 2 - i
            sums = _four_products(recent, starts, column, 1, count)
            for r in range(4):
                store(recent, rows[0] + i + r, sums[r])
                store(recent, rows[i + r] - i - r, sums[r])
                diagonal = less_product(diagonal, sums[r], load(column, i + r))
        store(recent, rows[0], diagonal)
        for slot in range(SLOTS):
            at = rows[0] + (slot + 2) // 5 * (side - 5) + slot
            store(entries, k * SLOTS + slot, load(recent, at))


@compiled
def _gather(band: np.ndarray, corners: np.ndarray, unit: float, work: _Workspace) -> None:
    side, entries = work.side, work.entries
    length = len(entries) // SLOTS // side
    for i in range(length):
        for slot in range(min(SLOTS, 5 * (length - i) - 2)):
            b = slot - (slot + 2) // 5 * 5
            for lane in range(len(corners)):
                line, left = np.uint64(corners[lane, 0] + i), corners[lane, 1]
                for j in range(max(-b, 0), side - max(b, 0)):
                    value = band[line, slot, np.uint64(left + j)]
                    entries[np.uint64((i * side + j) * SLOTS + slot), lane] = unit * value


@compiled
def _scatter(
    work: _Workspace, corners: np.ndarray, margin: int, unit: float, out: np.ndarray
) -> None:
    side, width, entries, _, pivots, _, _, _ = work
    for i in range(len(entries) // SLOTS // side - 2 * margin):
        node = (margin + i) * side + margin
        for lane in range(len(corners)):
            line, left = np.uint64(corners[lane, 0] + i), corners[lane, 1]
            for j in range(side - 2 * margin):
                column = np.uint64(left + j)
                for slot in range(SLOTS):
                    value = entries[np.uint64((node + j) * SLOTS + slot), lane]
                    out[line, slot, column] = unit * value
                out[line, SLOTS, column] = pivots[np.uint64(node + j + width), lane] / unit


def window_inverses(
    band: np.ndarray, chosen: np.ndarray, pitch: Pair, shape: Pair, margin: int
) -> np.ndarray:
    """Of the `chosen` windows, which have one `shape`. Window (a, b) begins at node `pitch`·(a, b).

    The windows' cores, which lack a `margin`, lie side by side in the result. It has one further
    slot, for the pivots d.
    """
    core, windows = np.subtract(shape, 2 * margin), np.ascontiguousarray(np.argwhere(chosen))
    out = np.zeros((len(chosen) * core[0], SLOTS + 1, chosen.shape[1] * core[1]))
    unit = 1 / (band[:, 0].mean() or 1.0)
    for dtype, dependent in _DEPENDENT.items():
        if not len(windows):
            break
        work, left_out = _Workspace.of(shape, dtype), np.zeros(len(windows) + WIDE_BYTES, np.int32)
        for start in range(0, len(windows), lanes := work.column.shape[1]):
            own, failed = windows[start : start + lanes], left_out[start : start + lanes]
            work.entries.fill(0)
            work.recent.fill(0)
            _gather(band, own * pitch, unit, work)
            _factorise(work, dependent, failed)
            _invert(work, margin * (shape[1] + 1))
            _scatter(work, own * core, margin, unit, out)
        windows = windows[left_out[: len(windows)] > 0]
    return out
