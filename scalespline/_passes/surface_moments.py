"""The moments of a lone smooth of two axes: the loops in which most big fits spend their time.

Rows are first sorted by cell, so that a cell's 49 + 16 sums stay in registers for all its rows.
Offsets are unsigned, which spares numba's test for a negative index.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scalespline._basis.lattice.cells import within_cell
from scalespline._basis.lattice.lattice import Binned, Lattice
from scalespline._compiled import compiled, read_only
from scalespline._lanes import add_lanes, lanes, prefetch
from scalespline._passes.sums import Weighted

_AHEAD = 64  # rows: about the time that memory takes to answer


@compiled
def _sort_by_bin(
    columns: tuple,
    origin: np.ndarray,
    inverse: np.ndarray,
    level: float,
    bins: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
) -> None:
    width = np.uint64(len(columns))
    free, total = np.empty(len(counts), np.uint32), 0
    for b in range(len(counts)):
        free[b], total = total, total + counts[b]
    across, down = (origin[0], inverse[0]), (origin[1], inverse[1])
    for i in range(len(bins)):
        later = width * free[bins[np.uint64(min(i + _AHEAD, len(bins) - 1))]]
        prefetch(rows, later)
        prefetch(rows, later + width - np.uint64(1))  # a row can straddle two cache lines
        at = width * free[bins[i]]
        free[bins[i]] += 1
        rows[at] = within_cell(columns[0][i], *across)
        rows[at + np.uint64(1)] = within_cell(columns[1][i], *down)
        rows[at + np.uint64(2)] = columns[2][i] - level
        if len(columns) == 4:
            rows[at + np.uint64(3)] = columns[-1][i]


def sort_by_cell(
    lattice: Lattice,
    binned: Binned,
    axes: Sequence[np.ndarray],
    weighted: Weighted,
    room: np.ndarray,
) -> tuple[np.ndarray, tuple[int, ...], np.ndarray]:
    """Write each row's s, t, y and any w into the flat `room`.

    Returns the room, a tuple as long as a row, and each occupied cell's count of rows.
    """
    weights = [] if weighted.weights is None else [weighted.weights]
    columns = tuple(map(read_only, [*axes, weighted.values, *weights]))
    placing = read_only(lattice.origin), 1 / lattice.step, float(weighted.level)
    _sort_by_bin(columns, *placing, binned.bins, binned.counts, room)
    return room, (0,) * len(columns), binned.counts[binned.counts > 0]


@compiled
def _with_row(sums: Any, terms: Any, t4: float, y: float) -> Any:
    """For one power a: `terms` is w·s^a·t^(0…3), and the sums are of it times 1, t⁴ and y."""
    return sums[0] + terms, sums[1] + terms * t4, sums[2] + terms * y


@compiled
def _store(sums: Any, a: int, slot: int, squares: np.ndarray, targets: np.ndarray) -> None:
    add_lanes(squares, 49 * slot + 7 * a, sums[0], 4)
    add_lanes(squares, 49 * slot + 7 * a + 4, sums[1], 3)
    if a < 4:
        add_lanes(targets, 16 * slot + 4 * a, sums[2], 4)


@compiled
def add_runs(
    rows: np.ndarray,
    columns: tuple,
    counts: np.ndarray,
    slots: np.ndarray,
    squares: np.ndarray,
    targets: np.ndarray,
) -> float:
    """Add Σ w·s^a·t^b and Σ w·y·s^a·t^b to each cell's slot, and return Σ w·y².

    Only the length of `columns` matters: it fixes a row's width when the loop is compiled.
    """
    width = np.uint64(len(columns))
    start, square, zero = np.uint64(0), 0.0, lanes(0.0, 0.0, 0.0, 0.0)
    for cell, slot in enumerate(slots):
        p0 = p1 = p2 = p3 = p4 = p5 = p6 = (zero, zero, zero)
        own, stop = 0.0, start + counts[cell]
        for row in range(start, stop):
            at = width * row
            s, t, y = rows[at], rows[at + np.uint64(1)], rows[at + np.uint64(2)]
            w = rows[at + np.uint64(3)] if len(columns) == 4 else 1.0
            t2 = t * t
            terms, t4 = lanes(1.0, t, t2, t2 * t) * w, t2 * t2
            p0, terms = _with_row(p0, terms, t4, y), terms * s
            p1, terms = _with_row(p1, terms, t4, y), terms * s
            p2, terms = _with_row(p2, terms, t4, y), terms * s
            p3, terms = _with_row(p3, terms, t4, y), terms * s
            p4, terms = _with_row(p4, terms, t4, y), terms * s
            p5, terms = _with_row(p5, terms, t4, y), terms * s
            p6 = _with_row(p6, terms, t4, y)
            own += w * y * y
        for a, sums in enumerate((p0, p1, p2, p3, p4, p5, p6)):
            _store(sums, a, slot, squares, targets)
        start, square = stop, square + own
    return square
