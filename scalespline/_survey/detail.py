"""How fine a field's cells are worth making, from squares of doubling sizes about some points.

Quadratics in a square's quarters have as many coefficients as cells a fifth of its side. If they
fit the rows no better than one quadratic in the whole square, such cells would only follow noise.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from scalespline._compiled import compiled
from scalespline._survey.row_source import KEPT_FOR_ITERATION, RowSource, added
from scalespline._survey.rows import Rows
from scalespline._survey.scan import Scan
from scalespline._terms.field.field_mesh import places_among

_LEAST_SIDE = 8  # cells, so that a quarter has about 16 rows
_CELLS_A_SIDE = math.sqrt(24)
_FAINT = 0.15  # the variance of some detail over that of its estimate, at which it is worth nothing
_PRECISION = 1e-8  # of the response's variance, within which nothing is detail
_LEAST_DEGREES = 12
_SPAN = 2**30


@compiled
def _add_moments(
    u: np.ndarray,
    v: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    squares: np.ndarray,
    out: np.ndarray,
) -> None:
    """By square and quarter: the products of a quadratic's six terms and y, and then the count."""
    terms = np.ones(7)
    for row in range(len(y)):
        a, b = u[row] % 1 - 0.5, v[row] % 1 - 0.5
        terms[1], terms[2], terms[6] = a, b, y[row]
        terms[3], terms[4], terms[5] = a * a, a * b, b * b
        own = out[squares[row], 2 * (a >= 0) + (b >= 0)]
        for i in range(7):
            for j in range(7):
                own[7 * i + j] += weights[row] * terms[i] * terms[j]
        own[49] += 1


def _keys(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    i, j = (np.floor(each).clip(-_SPAN, _SPAN).astype(np.int64) for each in (u, v))
    return 4 * _SPAN * i + j


class _Ladder(NamedTuple):
    """The `squares` of each of the `sides`, from the largest. Each lies within one of the last."""

    axes: tuple[str, ...]
    origin: np.ndarray
    sides: np.ndarray
    squares: list[np.ndarray]
    level: float


def _moments(batches: Iterable[Rows], ladder: _Ladder) -> np.ndarray:
    out = np.zeros((len(ladder.sides), len(ladder.squares[-1]), 4, 50))
    for rows in batches:
        y = rows.response / (1 if rows.trials is None else rows.trials) - ladder.level
        weights = np.ones(len(y)) if rows.weights is None else rows.weights
        x = [rows.variables[key] - at for key, at in zip(ladder.axes, ladder.origin, strict=True)]
        for side, squares, own in zip(ladder.sides, ladder.squares, out, strict=True):
            places = places_among(squares, _keys(x[0] / side[0], x[1] / side[1]))
            *x, y, weights, places = (each[places >= 0] for each in (*x, y, weights, places))
            _add_moments(x[0] / side[0], x[1] / side[1], y, weights, places, own)
    return out


def _fits(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quadratics' residual sums of squares, and their degrees of freedom."""
    products = moments[..., :49].reshape(*moments.shape[:-1], 7, 7)
    values, vectors = np.linalg.eigh(products[..., :6, :6])
    used = values > 1e-9 * values[..., -1:]
    parts = np.einsum("...i,...ij->...j", products[..., 6, :6], vectors) ** 2 / np.where(
        used, values, np.inf
    )
    return products[..., 6, 6] - parts.sum(axis=-1), moments[..., 49] - used.sum(axis=-1)


def _strength(moments: np.ndarray) -> float:
    """The detail's variance over that of its estimate: the mean F ratio less 1, if that is sure."""
    rss, degrees = (k.sum(axis=1) for k in _fits(moments))
    whole, more = _fits(moments.sum(axis=1))
    floor = _PRECISION * moments[..., 48].sum() / max(moments[..., 49].sum(), 1)
    if (telling := (degrees >= _LEAST_DEGREES) & (more > degrees)).sum() < 10:
        return math.inf
    rss, degrees, whole, more = (each[telling] for each in (rss, degrees, whole, more))
    # A square whose rows are constant, such as a flattened lake, has no detail and no noise.
    ratios = (
        (whole - rss + (more - degrees) * floor)
        / (more - degrees)
        / (np.abs(rss) / (degrees - 2) + floor + 1e-300)
    )
    return (
        ratios.mean() - 1
        if ratios.mean() > 1 + 2.5 * np.minimum(ratios, 3).std() / len(ratios) ** 0.5
        else 0.0
    )


def supported_cell(
    source: RowSource,
    scan: Scan,
    axes: tuple[str, ...],
    points: np.ndarray,
    step: np.ndarray,
    widest: float,
) -> float:
    """In multiples of the `step` that holds one row, and `widest` at most. It takes one pass."""
    source.keep(scan.summary.n, KEPT_FOR_ITERATION)  # The fit will pass over them again.
    count = max(math.ceil(math.log2(2 * widest * _CELLS_A_SIDE / _LEAST_SIDE)), 1)
    sides, origin = _LEAST_SIDE * 2.0 ** np.arange(count)[::-1], points.min(axis=0)
    squares = [np.unique(_keys(*((points - origin) / (side * step)).T)) for side in sides]
    ladder = _Ladder(axes, origin, sides[:, None] * step, squares, scan.level)
    strengths = np.array([*map(_strength, source.fold(_moments, added, "gauging detail", ladder))])
    # Detail is taken to fade as the cube of the cell, but only until the next size, which was
    # tried.
    shares = (_FAINT / strengths[strengths > _FAINT]) ** (1 / 3)
    return float(
        (sides[strengths > _FAINT] / _CELLS_A_SIDE * np.maximum(shares, 0.5)).min(initial=widest)
    )
