"""The dense part of a system, and its whole λ path at one θ from one eigendecomposition."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from scalespline._passes.sums import Sums
from scalespline._solvers.layout import Layout
from scalespline._solvers.solver import Path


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
        scale = np.r_[np.diag(sums.gram)[: layout.null] ** -0.5, np.sqrt(1 / own)]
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
    on = np.r_[moving, False][owners]
    off, mu = ~on, multipliers[:, None]
    fixed_penalty = 1.0 * (off & (owners >= 0))
    # Eliminate the columns whose penalty stays; then M(μ)⁻¹ = F + P·diag(1/(e + μ))·P'.
    fixed = matrix[np.ix_(off, off)] + np.diag(fixed_penalty[off])
    fixed_inverse, cross = np.linalg.inv(fixed), matrix[np.ix_(off, on)]
    carried = fixed_inverse @ cross
    e, vectors = np.linalg.eigh(matrix[np.ix_(on, on)] - cross.T @ carried)
    noise, e = -e.min(initial=0.0), np.maximum(e, 0)
    directions = np.empty((len(on), len(e)))
    directions[on], directions[off] = vectors, -carried @ vectors
    c, inverse = right @ directions, 1 / (e + mu)
    v = (c * inverse) @ directions.T
    v[:, off] += fixed_inverse @ right[off]

    penalty = multipliers * (v[:, on] ** 2).sum(axis=1) + v**2 @ fixed_penalty
    lost = fixed_penalty[off] @ np.diag(fixed_inverse) + inverse @ (fixed_penalty @ directions**2)
    edf = off.sum() + (e * inverse).sum(axis=1) - lost
    if eliminated:
        gram, extended = eliminated.form[:-1, :-1], np.column_stack([v, -np.ones(len(v))])
        penalty += (extended @ eliminated.form * extended).sum(axis=1)
        edf += eliminated.edf - np.vdot(fixed_inverse, gram[np.ix_(off, off)])
        edf -= inverse @ (directions * (gram @ directions)).sum(axis=0)
    determinant = (
        condensed.log_determinant + np.linalg.slogdet(fixed)[1] + np.log1p(e / mu).sum(axis=1)
    )
    null = slice(layout.null)
    if restricted:
        determinant -= 2 * np.log(condensed.scale[null]).sum()
    else:
        head = directions[null]
        held = [fixed_inverse[null, null] + (head * each) @ head.T for each in inverse]
        determinant += np.linalg.slogdet(np.array(held))[1]
    return Path(condensed.square - v @ right, penalty, edf, determinant, multipliers > 10 * noise)
