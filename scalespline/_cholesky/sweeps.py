"""Passes over the fronts of one part: factorisation, selected inversion and triangular solves."""

import math

import numpy as np

from scalespline._cholesky.fortran import (
    LOWER,
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    at,
    from_address,
    gemm,
    trsm,
)
from scalespline._cholesky.panels import Pointer, eliminate, invert
from scalespline._cholesky.parts import Indices, Outline
from scalespline._compiled import compiled

# Up to this many right-hand sides, BLAS would spend longer on packing a panel than on using it.
_FEW = 4


def factorise_part(
    outline: Outline, indices: Indices, values: np.ndarray, updates: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, float]:
    """A part's panels, its Schur complement, and its share of log|L|, which is NaN on failure."""
    panels, update = np.empty(outline.panel_size), np.empty(outline.border**2)
    links, workspace = _addresses([update, *updates]), np.empty(outline.update_size)
    return panels, update, _factorise(outline.fronts, *indices, values, panels, links, workspace)


def invert_part(
    outline: Outline, indices: Indices, panels: np.ndarray, corner: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The inverse at a part's entries and on its children's borders, given it on its own border."""
    values = np.empty(len(indices.entry_places))
    corners = [np.empty(border**2) for border in outline.child_borders]
    workspace, scratch = np.empty(outline.inverse_size), np.empty(outline.largest_rectangle)
    links = _addresses([corner, *corners])
    _invert(outline.fronts, *indices, values, panels, links, workspace, scratch)
    return values, corners


def _addresses(arrays: list[np.ndarray]) -> np.ndarray:
    return np.array([each.ctypes.data if len(each) else 0 for each in arrays], np.int64)


@compiled
def _clear(panel: Pointer, update: Pointer, k: int, m: int) -> None:
    for i in range(k * (k + m)):
        panel[i] = 0.0
    for j in range(m):
        for i in range(j * m + j, j * m + m):
            update[i] = 0.0


@compiled
def _factorise(
    fronts: np.ndarray,
    places: np.ndarray,
    entry_starts: np.ndarray,
    entry_places: np.ndarray,
    values: np.ndarray,
    panels: np.ndarray,
    links: np.ndarray,
    workspace: np.ndarray,
) -> float:
    """Each front adds its update to its parent at once, so that siblings never pile up."""
    total = 0.0
    for node in range(len(fronts)):
        front = fronts[node]
        k, m, panel = front.pivots, front.border, at(panels, front.panel)
        update = at(workspace, front.update) if front.link < 0 else from_address(links[front.link])
        if k > 0:
            if front.first_child < 0:
                _clear(panel, update, k, m)
            for j in range(k):
                column, starts = at(panel, j * (k + m)), at(entry_starts, front.column + j)
                rows, added = at(entry_places, starts[0]), at(values, starts[0])
                for i in range(starts[1] - starts[0]):
                    column[rows[i]] += added[i]
            total += eliminate(panel, update, k, m)
            if not math.isfinite(total):
                return math.nan
        if front.parent < 0:
            continue
        above = fronts[front.parent]
        pivots, border, panel = above.pivots, above.border, at(panels, above.panel)
        corner = at(workspace, above.update) if above.link < 0 else from_address(links[above.link])
        if above.first_child == node:
            _clear(panel, corner, pivots, border)
        rows = at(places, front.rows)
        for j in range(m):
            if rows[j] < pivots:
                column = at(panel, rows[j] * (pivots + border))
            else:
                column = at(corner, (rows[j] - pivots) * border - pivots)
            added = at(update, j * m)
            for i in range(j, m):
                column[rows[i]] += added[i]
    return total


@compiled
def _invert(
    fronts: np.ndarray,
    places: np.ndarray,
    entry_starts: np.ndarray,
    entry_places: np.ndarray,
    values: np.ndarray,
    panels: np.ndarray,
    links: np.ndarray,
    workspace: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Each front takes the inverse on its border from its parent, from the top down."""
    for node in range(len(fronts) - 1, -1, -1):
        front = fronts[node]
        k, m, inverse = front.pivots, front.border, at(workspace, front.inverse)
        corner = at(inverse, k * (k + m)) if front.link < 0 else from_address(links[front.link])
        if front.parent >= 0:
            above = fronts[front.parent]
            pivots, border, panel = above.pivots, above.border, at(workspace, above.inverse)
            outer = at(panel, pivots * (pivots + border))
            if above.link >= 0:
                outer = from_address(links[above.link])
            rows = at(places, front.rows)
            for j in range(m):
                if rows[j] < pivots:
                    column = at(panel, rows[j] * (pivots + border))
                else:
                    column = at(outer, (rows[j] - pivots) * border - pivots)
                taken = at(corner, j * m)
                for i in range(j, m):
                    taken[i] = column[rows[i]]
        if k > 0:
            invert(at(panels, front.panel), inverse, corner, at(scratch, 0), k, m)
        for j in range(k):
            column, starts = at(inverse, j * (k + m)), at(entry_starts, front.column + j)
            rows, taken = at(entry_places, starts[0]), at(values, starts[0])
            for i in range(starts[1] - starts[0]):
                taken[i] = column[rows[i]]


@compiled
def forward(
    fronts: np.ndarray,
    border_rows: np.ndarray,
    first: int,
    panels: np.ndarray,
    x: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """A part's steps of x ← L⁻¹x. BLAS sees the C-ordered x transposed."""
    width, product = x.shape[1], at(scratch, 0)
    for node in range(len(fronts)):
        front = fronts[node]
        k, m, panel = front.pivots, front.border, at(panels, front.panel)
        if k == 0:
            continue
        own, rows = at(x, (first + front.column) * width), at(border_rows, front.rows)
        if width <= _FEW:
            for side in range(width):
                for i in range(k + m):
                    product[i] = 0.0
                for j in range(k):
                    column = at(panel, j * (k + m))
                    value = (own[j * width + side] - product[j]) / column[j]
                    own[j * width + side] = value
                    for i in range(j + 1, k + m):
                        product[i] += value * column[i]
                for i in range(m):
                    at(x, side)[rows[i] * width] -= product[k + i]
            continue
        trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, width, k, 1.0, panel, k + m, own, width)
        below = at(panel, k)
        gemm(PLAIN, TRANSPOSED, width, m, k, 1.0, own, width, below, k + m, 0.0, product, width)
        for i in range(m):
            row = at(x, rows[i] * width)
            for j in range(width):
                row[j] -= product[i * width + j]


@compiled
def backward(
    fronts: np.ndarray,
    border_rows: np.ndarray,
    first: int,
    panels: np.ndarray,
    x: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """A part's steps of x ← L⁻ᵀx."""
    width, known = x.shape[1], at(scratch, 0)
    for node in range(len(fronts) - 1, -1, -1):
        front = fronts[node]
        k, m, panel = front.pivots, front.border, at(panels, front.panel)
        if k == 0:
            continue
        own, rows = at(x, (first + front.column) * width), at(border_rows, front.rows)
        if width <= _FEW:
            for side in range(width):
                for i in range(m):
                    known[k + i] = at(x, side)[rows[i] * width]
                for j in range(k - 1, -1, -1):
                    column, total = at(panel, j * (k + m)), 0.0
                    for i in range(j + 1, k + m):
                        total += column[i] * known[i]
                    own[j * width + side] = known[j] = (own[j * width + side] - total) / column[j]
            continue
        for i in range(m):
            row = at(x, rows[i] * width)
            for j in range(width):
                known[i * width + j] = row[j]
        gemm(PLAIN, PLAIN, width, k, m, -1.0, known, width, at(panel, k), k + m, 1.0, own, width)
        trsm(RIGHT, LOWER, PLAIN, NON_UNIT, width, k, 1.0, panel, k + m, own, width)
