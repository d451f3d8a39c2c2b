"""Posterior draws that keep their shapes: each is the constrained fit to perturbed data.

A draw of the free posterior moves to the nearest coefficients, in that posterior's own metric,
whose curves have their shapes on a fine grid.
"""

import numpy as np

from scalespline._estimate.constraints.conditions import FINER, Condition
from scalespline._estimate.constraints.multipliers import least_multipliers
from scalespline._posterior.posterior import Posterior

_MARGIN = 0.02  # standard errors, which keeps the shapes between the nodes too
_MOST_ROUNDS, _MOST_ADDED = 60, 100
_FLAT = 1e-12  # a row that varies this little beside its curve holds only rounding errors


def _nearest(
    rows: np.ndarray, shortfall: np.ndarray, likely: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shortest u with rows·u ≥ shortfall, and which rows bind; some are `likely` to.

    The rows have unit length, and neighbouring ones belong to neighbouring sites.
    """
    held, start = likely, np.ones(len(likely))
    left, margin = np.full(len(rows) + 2, -np.inf), _MARGIN * max(1, shortfall.max() / 100)
    shortfall = shortfall + margin
    for _ in range(_MOST_ROUNDS):
        own = rows[held]
        multipliers = least_multipliers(own @ own.T, shortfall[held], start, margin / 4)
        move, binding = multipliers @ own, held[multipliers > 0]
        left[1:-1] = middle = shortfall - rows @ move
        peaks = np.flatnonzero((middle > margin / 2) & (middle >= left[:-2]) & (middle > left[2:]))
        if not len(peaks := np.setdiff1d(peaks, held, assume_unique=True)):
            break
        new, near = peaks[np.argsort(-middle[peaks])[:_MOST_ADDED]], middle[held] > -5 * margin
        held = np.concatenate([held[near], new])
        start = np.concatenate([multipliers[near], np.zeros(len(new))])
    return move, binding


def shaped_sample(
    posterior: Posterior,
    shape_shift: np.ndarray,
    conditions: list[Condition],
    count: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """Joint draws of the coefficients, one a column. Only shapes with dense columns exist."""
    basis, uncertainty = posterior.basis, posterior.uncertainty
    draws = posterior.sample(count, generator) - shape_shift[:, None]
    columns = np.unique(np.concatenate([each.columns for each in conditions]))
    columns = columns[np.diag(uncertainty.covariance)[columns] > 0]
    grids = ((c, sites) for c in conditions for sites in c.grid(FINER if len(c.axes) == 1 else 1))
    rows = np.vstack([c.rows(at, np.ones(len(at)), basis).dense[:, columns] for c, at in grids])
    # The columns' covariance is root·root', and `follow` moves every coefficient with them.
    covariance = uncertainty.covariance[:, columns]
    unit = np.sqrt(np.diag(covariance[columns]))
    values, vectors = np.linalg.eigh(covariance[columns] / unit / unit[:, None])
    kept = values > 1e-13 * values.max(initial=0)
    follow = covariance @ (vectors[:, kept] / np.sqrt(values[kept]) / unit[:, None])
    whitened = rows @ follow[columns]
    if uncertainty.sparse:
        follow = np.vstack([follow, uncertainty.sparse.regression @ follow])
    errors = np.linalg.norm(whitened, axis=1)
    if not (varying := errors > _FLAT * unit[:1].sum()).any():
        return draws
    rows, whitened = (each[varying] / errors[varying, None] for each in (rows, whitened))
    moves, binding = np.empty((follow.shape[1], count)), np.zeros(0, np.intp)
    for i, drawn in enumerate(draws[columns].T):
        moves[:, i], binding = _nearest(whitened, -(rows @ drawn), binding)
    return draws + follow @ moves
