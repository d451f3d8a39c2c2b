"""Drop the points that cannot enter the samples so far. Late in a scan that is nearly all."""

from collections.abc import Sequence

import numpy as np

from scalespline._compiled import compiled, read_only
from scalespline._survey.sampling import EVERY_HASH, Strata, first_state, mix

_MOST_AXES = 4  # each count is compiled apart


@compiled
def _sift(
    axes: tuple,
    state: np.uint64,
    bar: np.uint64,
    scale: float,
    first: np.ndarray,
    sizes: np.ndarray,
    to_beat: np.ndarray,
) -> np.ndarray:
    """The points with a hash up to their cell's `to_beat`, which they lower as far as `bar`.

    The last entry of `to_beat` is for all that lies outside the box of cells, and stays.
    """
    n, outside = len(axes[0]), float(len(to_beat) - 1)
    kept, count = np.empty(n, np.int64), 0
    hashes, places, cells = np.empty(512, np.uint64), np.empty(512), np.empty(512, np.uint32)
    for start in range(0, n, len(places)):
        length = min(len(places), n - start)
        for j in range(length):
            hashes[j], places[j] = state, 0.0
        for axis in range(len(axes)):
            values, low, width = axes[axis][start : start + length], first[axis], sizes[axis]
            for j in range(length):
                hashes[j] = mix(hashes[j], values[j])
            for j in range(length):
                cell = np.floor(values[j] * scale) - low
                places[j] = places[j] * width + (cell if (cell >= 0) & (cell < width) else np.inf)
        for j in range(length):
            cells[j] = np.int32(places[j] if places[j] < outside else outside)
        for j in range(length):
            if hashes[j] <= to_beat[cells[j]]:
                kept[np.uint64(count)], count = start + j, count + 1
                to_beat[cells[j]] = max(hashes[j], bar)
                to_beat[-1] = EVERY_HASH
    return kept[:count]


def contenders(
    columns: Sequence[np.ndarray], n: int, seed: int, strata: Strata | None, bar: np.uint64
) -> tuple[np.ndarray, np.ndarray | None]:
    """(d, m): points that include all that could enter `strata` or have a hash up to `bar`.

    With them come their rows, or None if they are all of them.
    """
    if 0 < len(columns) <= _MOST_AXES and bar < EVERY_HASH:
        scale = 0.0 if strata is None else 2.0**-strata.exponent
        cells = np.floor(np.array([each[:: 1 + n // 1024] for each in columns]) * scale)
        first, sizes = cells.min(axis=1), np.ptp(cells, axis=1) + 1
        if np.log(sizes).sum() < np.log(n):
            to_beat = np.full(int(sizes.prod()) + 1, EVERY_HASH)
            box = first_state(seed), bar, scale, first, sizes, to_beat
            if strata is not None:
                _sift(tuple(map(read_only, strata.points)), *box)
            kept = _sift(tuple(map(read_only, columns)), *box)
            return np.array([each.take(kept) for each in columns]), kept
    return np.array(columns).reshape(len(columns), n), None
