"""(S + μ·I)⁻¹ for many μ, from one reduction of the symmetric S to a tridiagonal T = Q'SQ.

Each μ then costs O(p). The reduction is about a quarter of the work of an eigendecomposition.
With T + μ·I = L·D·L', the `pivots` are D's diagonal, and the `ratios` lie below L's. Arrays have a
column for each μ, so that the recurrences run in vector instructions.
"""

import numpy as np

from scalespline._cholesky.fortran import LEFT, LOWER, TRANSPOSED, at, ormtr, sytrd
from scalespline._compiled import compiled

_BLOCK = 32  # columns of workspace, with which LAPACK works by matrix products
_ROUNDING = 1e-14  # in an eigenvalue, as a share of their mean


@compiled
def _reduce(matrix: np.ndarray, work: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """T's two diagonals, and the scales of Q's reflectors, which overwrite the matrix."""
    p = len(matrix)
    diagonal, beside, scales = np.zeros(p), np.zeros(p), np.zeros(p)
    results = at(diagonal, 0), at(beside, 0), at(scales, 0)
    sytrd(LOWER, p, at(matrix, 0), max(p, 1), *results, at(work, 0), len(work), 0)
    return diagonal, beside, scales


@compiled
def _rotate(reflectors: np.ndarray, scales: np.ndarray, rows: np.ndarray, work: np.ndarray) -> None:
    """In place, rows·Q."""
    count, p = rows.shape
    given = at(reflectors, 0), max(p, 1), at(scales, 0), at(rows, 0), max(p, 1)
    ormtr(LEFT, LOWER, TRANSPOSED, p, count, *given, at(work, 0), len(work), 0)


@compiled
def _factorise(
    diagonal: np.ndarray, beside: np.ndarray, shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pivots, the ratios, and the diagonal of the inverse."""
    p, count = len(diagonal), len(shifts)
    pivots, ratios, inverse = np.empty((p, count)), np.zeros((p, count)), np.empty((p, count))
    for i in range(p):
        for j in range(count):
            pivots[i, j] = diagonal[i] + shifts[j] - (beside[i - 1] * ratios[i - 1, j] if i else 0)
            ratios[i, j] = beside[i] / pivots[i, j]
    for i in range(p - 1, -1, -1):
        for j in range(count):
            later = ratios[i, j] ** 2 * inverse[i + 1, j] if i + 1 < p else 0.0
            inverse[i, j] = 1 / pivots[i, j] + later
    return pivots, ratios, inverse


@compiled
def _solve(pivots: np.ndarray, ratios: np.ndarray, right: np.ndarray) -> np.ndarray:
    p, count = pivots.shape
    out = np.empty((p, count))
    for i in range(p):
        for j in range(count):
            out[i, j] = right[i] - (ratios[i - 1, j] * out[i - 1, j] if i else 0.0)
    for i in range(p - 1, -1, -1):
        for j in range(count):
            later = ratios[i, j] * out[i + 1, j] if i + 1 < p else 0.0
            out[i, j] = out[i, j] / pivots[i, j] - later
    return out


class Shifted:
    """The matrices T + μ·I.

    A μ is `trusted` if it is ten times whatever negative eigenvalue rounding has left in S. The
    others are replaced by the least that is.
    """

    def __init__(self, matrix: np.ndarray, shifts: np.ndarray) -> None:
        self._reflectors, work = np.array(matrix, order="C"), np.empty(_BLOCK * len(matrix) + 1)
        diagonal, beside, self._scales = _reduce(self._reflectors, work)
        pivots = _factorise(diagonal, beside, shifts / 10)[0]
        self.trusted: np.ndarray = pivots.min(axis=0, initial=1) > 0
        size = np.abs(diagonal).sum()
        self._noise = _ROUNDING * size / max(len(diagonal), 1)
        if not self.trusted.all():
            shifts = np.where(self.trusted, shifts, shifts[self.trusted].min(initial=1 + size))
        self.shifts = shifts
        self._pivots, self._ratios, self._inverse = _factorise(diagonal, beside, shifts)

    def rotated(self, columns: np.ndarray) -> np.ndarray:
        """Q'·columns."""
        rows = np.array(columns.T, order="C")
        room = _BLOCK * (len(rows) + 8 * _BLOCK) if len(rows) > 1 else 1
        _rotate(self._reflectors, self._scales, rows, np.empty(room))
        return rows.T

    def solve(self, right: np.ndarray) -> np.ndarray:
        """(T + μ·I)⁻¹·right, with a column for each μ."""
        return _solve(self._pivots, self._ratios, np.array(right))

    @property
    def log_determinant(self) -> np.ndarray:
        """Of I + T/μ."""
        return np.log(self._pivots / self.shifts).sum(axis=0)

    @property
    def edf(self) -> np.ndarray:
        """The trace of (T + μ·I)⁻¹·T. It errs upwards, since too few edf would flatter GCV."""
        return len(self._inverse) - (self.shifts - self._noise) * self._inverse.sum(axis=0)

    def trace(self, symmetric: np.ndarray) -> np.ndarray:
        """Of (T + μ·I)⁻¹·symmetric. Each row of the inverse, from beyond its diagonal on, is a
        multiple of the next."""
        total, row = np.diag(symmetric) @ self._inverse, self._inverse.copy()
        for i in range(len(row) - 2, -1, -1):
            row[i + 1 :] *= -self._ratios[i]
            total += 2 * symmetric[i, i + 1 :] @ row[i + 1 :]
        return total
