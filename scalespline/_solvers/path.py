"""The dense part of a system, and its whole λ path at one θ from one reduction."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from scalespline._passes.sums import Sums
from scalespline._solvers.layout import Layout
from scalespline._solvers.solver import Path
from scalespline._solvers.tridiagonal import Shifted


@dataclass
class Condensed:
    """The dense block of M with no penalty yet, its right-hand side, and y'Wy.

    Eliminating other coefficients subtracts from all three, and leaves a `log_determinant`.
    """

    scale: np.ndarray
    matrix: np.ndarray
    right: np.ndarray
    square: float
    log_determinant: float = 0.0

    @classmethod
    def of(cls, sums: Sums, layout: Layout, penalties: np.ndarray) -> Self:
        own = np.repeat(penalties[: len(layout.widths)], layout.widths)
        scale = np.append(sums.gram.diagonal()[: layout.null], own) ** -0.5
        matrix = sums.gram * scale
        matrix *= scale[:, None]
        return cls(scale, matrix, scale * sums.moment, sums.square)


class Eliminated(NamedTuple):
    """Of the eliminated coefficients: their edf while the dense ones v are held, and their
    penalty, which is (v, −1)'·`form`·(v, −1)."""

    edf: float
    form: np.ndarray


def along_path(
    condensed: Condensed,
    layout: Layout,
    moving: np.ndarray,
    multipliers: np.ndarray,
    restricted: bool,
    eliminated: Eliminated | None = None,
) -> Path:
    matrix, right, owners = condensed.matrix, condensed.right, layout.owners[: layout.dense_width]
    moves = np.append(moving, False)[owners]
    on, off, null = np.flatnonzero(moves), np.flatnonzero(~moves), slice(layout.null)
    fixed_penalty = 1.0 * (owners[off] >= 0)
    # Eliminate the columns whose penalty stays. That leaves (T + μ·I)·u = c, with v[on] = Q·u.
    fixed, cross = matrix[off][:, off] + np.diag(fixed_penalty), matrix[off][:, on]
    fixed_inverse = np.linalg.inv(fixed)
    carried, resting = fixed_inverse @ cross, fixed_inverse @ right[off]
    shifted = Shifted(matrix[on].take(on, axis=1) - cross.T @ carried, multipliers)
    c = shifted.rotated((right[on] - resting @ cross)[:, None])[:, 0]
    u = shifted.solve(c)
    rss = condensed.square - resting @ right[off] - c @ u
    penalty, edf = shifted.shifts * (u * u).sum(axis=0), len(off) + shifted.edf

    if eliminated or fixed_penalty.any():
        # The penalties that stay are a form in (v, −1) = (Q·u, resting − carried·Q·u, −1).
        form = eliminated.form.copy() if eliminated else np.zeros((len(right) + 1,) * 2)
        form[off, off] += fixed_penalty
        rest = np.append(off, len(right))

        def in_u(columns: np.ndarray) -> np.ndarray:
            moved = shifted.rotated(columns[on] - carried.T @ columns[off])
            return np.vstack([moved, np.append(resting, -1) @ columns[rest]])

        own, extended = in_u(in_u(form).T), np.vstack([u, np.ones(len(multipliers))])
        penalty += (own @ extended * extended).sum(axis=0)
        edf -= np.vdot(fixed_inverse, form[np.ix_(off, off)]) + shifted.trace(own[:-1, :-1])
        edf += eliminated.edf if eliminated else 0

    determinant = condensed.log_determinant + np.linalg.slogdet(fixed)[1] + shifted.log_determinant
    if restricted:
        determinant -= 2 * np.log(condensed.scale[null]).sum()
    elif layout.null:
        head = shifted.rotated(carried[null].T).T
        held = np.array([head @ shifted.solve(each) for each in head]).T + fixed_inverse[null, null]
        determinant += np.linalg.slogdet(held)[1]
    return Path(rss, penalty, edf, determinant, shifted.trusted)
