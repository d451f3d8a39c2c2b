"""The criterion along a whole λ path at one θ, from one eigendecomposition."""

import numpy as np

from scalespline._estimate.criteria import Criterion
from scalespline._passes.sums import Sums
from scalespline._solvers.dense import Layout, Scaled


def score_path(
    sums: Sums,
    layout: Layout,
    criterion: Criterion,
    penalties: np.ndarray,
    moving: np.ndarray,
    multipliers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Scores and edf where the `moving` dense subspaces' penalties take each multiplier μ."""
    scaled = Scaled(sums, layout, penalties)
    on = layout.members @ moving > 0
    off, mu = ~on, multipliers[:, None]
    fixed_penalty = scaled.penalised * off
    # Eliminate the columns whose penalty stays; then M(μ)⁻¹ = F + P·diag(1/(e + μ))·P'.
    fixed = scaled.matrix[np.ix_(off, off)] + np.diag(fixed_penalty[off])
    fixed_inverse, cross = np.linalg.inv(fixed), scaled.matrix[np.ix_(off, on)]
    carried = fixed_inverse @ cross
    e, vectors = np.linalg.eigh(scaled.matrix[np.ix_(on, on)] - cross.T @ carried)
    noise, e = -e.min(initial=0.0), np.maximum(e, 0)
    directions = np.empty((len(on), len(e)))
    directions[on], directions[off] = vectors, -carried @ vectors
    c, inverse = scaled.right @ directions, 1 / (e + mu)
    v = (c * inverse) @ directions.T
    v[:, off] += fixed_inverse @ scaled.right[off]

    penalty = multipliers * (v[:, on] ** 2).sum(axis=1) + v**2 @ fixed_penalty
    lost = fixed_penalty[off] @ np.diag(fixed_inverse) + inverse @ (fixed_penalty @ directions**2)
    edf = off.sum() + (e * inverse).sum(axis=1) - lost
    if layout.levels:
        gram = scaled.coupling.T @ scaled.coupling
        penalty += ((scaled.group_alone - v @ scaled.coupling.T) ** 2).sum(axis=1)
        edf += (1 - scaled.delta).sum() - np.vdot(fixed_inverse, gram[np.ix_(off, off)])
        edf -= inverse @ (directions * (gram @ directions)).sum(axis=0)
    determinant = (
        scaled.log_determinant + np.linalg.slogdet(fixed)[1] + np.log1p(e / mu).sum(axis=1)
    )
    if criterion.restricted:
        determinant -= 2 * scaled.null_log_scale
    else:
        head, null = directions[: layout.null], slice(layout.null)
        held = [fixed_inverse[null, null] + (head * each) @ head.T for each in inverse]
        determinant += np.linalg.slogdet(np.array(held))[1]
    penalised_rss = scaled.square - v @ scaled.right
    scores = criterion.from_parts(sums, layout, penalised_rss, penalty, edf, determinant)
    return np.where(multipliers > 10 * noise, scores, np.inf), edf
