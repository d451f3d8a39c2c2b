"""The Matérn variogram between Gaussian blurs of the field, from a table.

A Matérn correlation is a mixture of Gaussians: ρ(d) = E exp(−d² / 2ℓ²), with ℓ² = 2·range²·s
and s ~ Gamma(ν). Between two blurs whose variances add up to t, each Gaussian stays one, so

    γ(d², t) = E [1 − ℓ² / (ℓ² + t) · exp(−d² / 2(ℓ² + t))].

The table holds bicubic pieces in q = d² + 4t and v = 4t / q. A cubic in q holds the smooth terms
of γ exactly, so the error is relative to the rough part, on which kriging depends.
Distances are in units of the survey's extent.
"""

import functools
import math

import numpy as np

from scalespline._compiled import compiled

_OCTAVES = np.arange(-90, 50)  # of q
_HALF_OCTAVES = np.arange(-200, 121)  # of ℓ²
_PIECES = 8  # an octave of q, and the whole of v
_PIECE_BITS = 49  # the mantissa's bits below the three that name the piece
_FIRST_PIECE = (1023 + int(_OCTAVES[0])) * _PIECES
_LEAST, _MOST = 2.0 ** int(_OCTAVES[0]), 0.999 * 2.0 ** int(_OCTAVES[-1] + 1)
_OFFSETS = 2 * _OCTAVES[:, None] - _HALF_OCTAVES


@functools.cache
def _gaussian_pieces() -> np.ndarray:
    """Coefficients of one Gaussian's γ on the octave 1 ≤ q < 2, a row for each ℓ²."""
    knots = np.array([0.0, 0.25, 0.75, 1.0])
    within = (np.arange(_PIECES)[:, None] + knots) / _PIECES
    q, v = 1 + within[:, None, None, :], within[None, :, :, None]
    offsets = np.arange(_OFFSETS.min(), _OFFSETS.max() + 1)
    square = 2.0 ** (-offsets / 2).reshape(-1, 1, 1, 1, 1)
    blur = q * v / 4
    values = -np.expm1(-np.log1p(blur / square) - q * (1 - v) / (2 * (square + blur)))
    fit = np.linalg.inv(np.vander(knots, increasing=True))
    return (fit @ values @ fit.T).reshape(len(offsets), -1)


@functools.lru_cache(maxsize=8)
def variogram_table(nu: float, range_: float) -> np.ndarray:
    """The table for unit variance. Every octave sums the same pieces, shifted."""
    s = 2.0 ** (_HALF_OCTAVES / 2) / (2 * range_**2)
    log_weights = nu * np.log(s) - s - math.lgamma(nu)
    weights = np.exp(np.maximum(log_weights, -300)) * math.log(2) / 2
    # The mixture's lower tail is a geometric series, which the shortest length stands for.
    weights[0] /= 1 - 2 ** (-nu / 2)
    pieces = _gaussian_pieces()
    mixing = np.zeros((len(_OCTAVES), len(pieces)))
    np.put_along_axis(mixing, _OFFSETS - _OFFSETS.min(), weights / weights.sum(), axis=1)
    table = (mixing @ pieces).ravel()
    table[0] = 0  # the least q stands for no distance at all
    return table


@compiled
def _cubic(table: np.ndarray, at: np.uint64, u: float) -> float:
    one = np.uint64(1)
    upper = table[at + one + one] + u * table[at + one + one + one]
    return table[at] + u * (table[at + one] + u * upper)


@compiled
def _locate(square: float, blur: float) -> tuple[np.int64, float, float]:
    """Where a piece's coefficients start, and the two coordinates within it."""
    q = max(min(square + 4 * blur, _MOST), _LEAST)
    bits = np.float64(q).view(np.int64)  # its exponent and mantissa stand in for a logarithm
    u = (bits & ((1 << _PIECE_BITS) - 1)) * 0.5**_PIECE_BITS
    v = 4 * _PIECES * blur / q
    column = min(int(v), _PIECES - 1)
    return 16 * (((bits >> _PIECE_BITS) - _FIRST_PIECE) * _PIECES + column), u, v - column


@compiled
def _evaluate(table: np.ndarray, at: np.int64, u: float, v: float) -> float:
    value = _cubic(table, np.uint64(at), u)
    if v != 0:
        upper = _cubic(table, np.uint64(at + 8), u) + v * _cubic(table, np.uint64(at + 12), u)
        value += v * (_cubic(table, np.uint64(at + 4), u) + v * upper)
    return value


@compiled
def variogram(table: np.ndarray, square: float, blur: float) -> float:
    """γ at a squared distance, between blurs whose variances add up to `blur`."""
    at, u, v = _locate(square, blur)
    return _evaluate(table, at, u, v)


@compiled
def add_variograms(
    table: np.ndarray,
    variance: float,
    rows: np.ndarray,
    columns: np.ndarray,
    lower: bool,
    out: np.ndarray,
) -> None:
    """Add γ between two sets of (x, y, blur); if `lower`, only up to the diagonal."""
    xs, ys, blurs = columns[:, 0].copy(), columns[:, 1].copy(), columns[:, 2].copy()
    us, vs, ats = np.empty(len(xs)), np.empty(len(xs)), np.empty(len(xs), dtype=np.int64)
    for i in range(len(rows)):
        x, y, blur = rows[i, 0], rows[i, 1], rows[i, 2]
        count = i + 1 if lower else len(xs)
        for j in range(count):  # a loop of its own, which the compiler can vectorise
            dx, dy = xs[j] - x, ys[j] - y
            ats[j], us[j], vs[j] = _locate(dx * dx + dy * dy, blur + blurs[j])
        for j in range(count):
            out[i, j] += variance * _evaluate(table, ats[j], us[j], vs[j])
