"""Whether survey lines disagree by constants, as seen where they meet.

Neighbouring rows share whatever the fit has missed, so the difference of their residuals leaves
only noise and the difference of their lines' offsets. The test takes just its sign, so that
unequal or heavy-tailed noise raises no alarm.
"""

import math

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr
from scipy.spatial import KDTree

from scalespline._estimate.checks.pairs import SIGNIFICANT
from scalespline._estimate.checks.sampled import Residuals

_NEIGHBOURS = 4
_FAINT = 0.05  # of the signs' variance, which offsets of 0.3 times the noise explain


def _meetings(points: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """(pairs, 2): near rows of different lines, the nearest first, with no row used twice."""
    distances, near = KDTree(points).query(points, min(_NEIGHBOURS + 1, len(points)))
    rows, ranks = np.nonzero((lines[near] != lines[:, None]) & (lines[near] >= 0))
    order = np.argsort(distances[rows, ranks], kind="stable")
    free, pairs = (lines >= 0).tolist(), []
    for i, j in zip(rows[order].tolist(), near[rows, ranks][order].tolist(), strict=True):
        if free[i] and free[j]:
            free[i] = free[j] = False
            pairs.append((i, j))
    return np.array(pairs, int).reshape(-1, 2)


def lines_disagree(residuals: Residuals) -> bool:
    """By a χ² test of the signs on the graph of lines that meet."""
    labels = residuals.excerpt.rows.line
    if labels is None or not residuals.informative or np.ptp(labels.codes) == 0:
        return False
    pairs = _meetings(residuals.predictors, labels.codes)
    if not (count := len(pairs)):
        return False
    signs = np.sign(residuals.values[pairs] @ [1, -1])
    lines = np.unique(labels.codes[pairs].ravel(), return_inverse=True)[1]
    contrasts = sparse.csr_array((np.tile([1.0, -1.0], count), lines, 2 * np.arange(count + 1)))
    degrees = contrasts.shape[1] - connected_components(contrasts.T @ contrasts, directed=False)[0]
    explained = float(signs @ (contrasts @ lsqr(contrasts, signs)[0]))
    beyond_chance = special.chdtrc(degrees, explained) < math.erfc(SIGNIFICANT / math.sqrt(2)) / 2
    return bool(beyond_chance and explained - degrees > _FAINT * (count - degrees))
