"""The moments of a smooth beside other terms, by matrix products over the rows of each cell.

Work arrays have a row for each function and a column for each of the data's rows, so that they are
filled with vector instructions. BLAS reads every array here as its transpose.
"""

import numpy as np

from scalespline._cholesky.fortran import PLAIN, TRANSPOSED, at, gemm
from scalespline._compiled import compiled

_RUN = 136  # rows at a time; a power of two would crowd the cache's sets


@compiled
def _multiply(a: np.ndarray, b: np.ndarray, out: np.ndarray, count: int) -> None:
    for i in range(count):
        out[i] = a[i] * b[i]


@compiled
def _add_inner_products(left: np.ndarray, right: np.ndarray, count: int, out: np.ndarray) -> None:
    """out += left·right', over the first `count` columns."""
    m, n = len(right), len(left)
    gemm(
        TRANSPOSED,
        PLAIN,
        m,
        n,
        count,
        1.0,
        at(right, 0),
        _RUN,
        at(left, 0),
        _RUN,
        1.0,
        at(out, 0),
        m,
    )


@compiled
def _product(left: np.ndarray, right: np.ndarray, inner: int, width: int, out: np.ndarray) -> None:
    """The first `width` columns of out = left·right, over the first `inner` columns of left."""
    a, b, c = at(right, 0), at(left, 0), at(out, 0)
    m, n = right.shape[1], left.shape[1]
    gemm(PLAIN, PLAIN, width, len(left), inner, 1.0, a, m, b, n, 0.0, c, out.shape[1])


@compiled
def _fill_monomials(within: np.ndarray, start: int, count: int, span: int, out: np.ndarray) -> None:
    """Every product of the powers below `span`, the first axis slowest."""
    out[0], filled = 1.0, 1
    for axis in range(len(within) - 1, -1, -1):
        t = within[axis, start:]
        for j in range(filled * (span - 1)):
            _multiply(out[j], t, out[filled + j], count)
        filled *= span


@compiled
def add_carried(
    cells: np.ndarray,
    within: np.ndarray,
    places: np.ndarray,
    pieces: np.ndarray,
    carriers: np.ndarray,
    weights: np.ndarray,
    target: np.ndarray,
    dense: np.ndarray,
    squares: np.ndarray,
    targets: np.ndarray,
    crosses: np.ndarray,
) -> None:
    """Add rows that are sorted by cell to the three tables of `Moments`. `within` is (d, n)."""
    size, width, nodes = carriers.shape[1], dense.shape[1], len(pieces)
    sextic, products = np.empty((squares.shape[2], _RUN)), np.empty((squares.shape[1], _RUN))
    cubic, splines = np.empty((nodes, _RUN)), np.empty((nodes, _RUN))
    own, scaled = np.empty((size, _RUN)), np.empty((size, _RUN))
    left, crossed = np.empty((nodes * size, _RUN)), np.empty((nodes * size, width))
    start = 0
    while start < len(cells):
        cell, count = cells[start], 1
        while count < min(_RUN, len(cells) - start) and cells[start + count] == cell:
            count += 1
        _fill_monomials(within, start, count, 7, sextic)
        _fill_monomials(within, start, count, 4, cubic)
        pair = 0
        for m in range(size):
            for i in range(count):
                own[m, i] = carriers[start + i, m]
            _multiply(own[m], weights[start:], scaled[m], count)
        for m in range(size):
            for other in range(m, size):
                _multiply(scaled[m], own[other], products[pair], count)
                pair += 1
            _multiply(scaled[m], target[start:], own[m], count)
        _add_inner_products(products, sextic, count, squares[cell])
        _add_inner_products(own, cubic, count, targets[cell])
        if width:
            _product(pieces, cubic, nodes, count, splines)
            for o in range(nodes):
                for m in range(size):
                    _multiply(splines[o], scaled[m], left[o * size + m], count)
            _product(left, dense[start:], count, width, crossed)
            for o in range(nodes):
                total = crosses[places[cell, o]].reshape(-1)
                part = crossed[o * size : (o + 1) * size].reshape(-1)
                for j in range(len(total)):
                    total[j] += part[j]
        start += count
