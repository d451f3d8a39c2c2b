"""Order locations along a Z curve, merge those that coincide, and cut the curve into tiles."""

import numpy as np

from scalespline._detail.tree import REPEATS, SCATTER, STORED, VALUE, WEIGHT, X, Y

_SAMPLE_BITS = 7  # one location in 2⁷ helps to place the tiles
_SAMPLES_A_TILE = 64  # so a tile holds up to about 8,000 locations
_AXIS_BITS = 31
_SPREADS = [
    (16, 0x0000FFFF0000FFFF),
    (8, 0x00FF00FF00FF00FF),
    (4, 0x0F0F0F0F0F0F0F0F),
    (2, 0x3333333333333333),
    (1, 0x5555555555555555),
]


def curve_keys(rows: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Each row's place on the curve through the square on `bounds`, [low corner, high corner]."""
    side = (bounds[1] - bounds[0]).max() or 1.0
    keys = np.zeros(len(rows), dtype=np.int64)
    for axis in (X, Y):
        cells = (rows[:, axis] - bounds[0, axis]) / side * 2**_AXIS_BITS
        bits = np.clip(cells, 0, 2**_AXIS_BITS - 1).astype(np.int64)
        for shift, mask in _SPREADS:
            bits = (bits | bits << shift) & mask
        keys |= bits << axis
    return keys


def sort_and_merge(rows: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct locations in the curve's order, and their keys."""
    keys = curve_keys(rows, bounds)
    order = np.argsort(keys)
    keys = keys[order]
    tied = keys[1:] == keys[:-1]
    if not tied.any():
        return rows.take(order, axis=0), keys
    # Ties are settled by the rows' contents, never by the order in which they came.
    ties = np.flatnonzero(np.append(tied, False) | np.insert(tied, 0, False))
    among = rows[order[ties]]
    by_content = np.lexsort([*(among[:, i] for i in (WEIGHT, VALUE, Y, X)), keys[ties]])
    order[ties] = order[ties][by_content]
    rows = rows.take(order, axis=0)
    is_new = np.insert((rows[1:, :2] != rows[:-1, :2]).any(axis=1), 0, True)
    return _merge(rows, is_new), keys[is_new]


def _merge(rows: np.ndarray, is_new: np.ndarray) -> np.ndarray:
    starts, group = np.flatnonzero(is_new), np.cumsum(is_new) - 1
    merged = np.empty((len(starts), STORED))
    merged[:, :2] = rows[starts, :2]
    weights = rows[:, WEIGHT]
    excess = rows[:, VALUE] - rows[starts, VALUE][group]
    merged[:, WEIGHT] = np.add.reduceat(weights, starts)
    shift = np.add.reduceat(weights * excess, starts) / merged[:, WEIGHT]
    merged[:, VALUE] = rows[starts, VALUE] + shift
    squares = rows[:, SCATTER] + weights * (excess - shift[group]) ** 2
    merged[:, SCATTER] = np.add.reduceat(squares, starts)
    merged[:, REPEATS] = np.add.reduceat(rows[:, REPEATS] + 1, starts) - 1
    return merged


def sample_keys(keys: np.ndarray) -> np.ndarray:
    """A fixed share of the keys, chosen by a hash, so that any batching gives the same union."""
    mixed = keys.astype(np.uint64) + np.uint64(1)
    for _ in range(2):
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return keys[mixed >> np.uint64(64 - _SAMPLE_BITS) == 0]


def tile_edges(sample: np.ndarray) -> np.ndarray:
    """The keys at which tiles start, then the end. Cells are halved until they are sparse."""
    edges, pending = [], [(0, 4**_AXIS_BITS)]
    while pending:
        start, stop = pending.pop()
        first, last = np.searchsorted(sample, [start, stop])
        if last - first > _SAMPLES_A_TILE:
            middle = (start + stop) // 2
            pending += [(middle, stop), (start, middle)]
        else:
            edges.append(start)
    return np.array([*edges, 4**_AXIS_BITS])
