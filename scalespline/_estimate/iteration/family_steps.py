"""Newton steps in a family's own parameters, from totals that any pass over the rows can add."""

import itertools
from typing import NamedTuple

import numpy as np

from scalespline._estimate.iteration.likelihood import information, log_likelihood, scores
from scalespline._families.family import Family
from scalespline._parameter import from_line, to_line
from scalespline._survey.rows import Rows

_NUDGE = 1e-2
_LONGEST_STEP = 2.0


def moved_by(family: Family, step: np.ndarray) -> Family:
    free = family.free.values()
    return family.at(from_line(free, to_line(free, family.values) + step))


def _pearson_totals(family: Family, rows: Rows, eta: np.ndarray) -> np.ndarray:
    score, weights = scores(family, rows, eta), np.maximum(information(family, rows, eta), 1e-300)
    return np.array([len(rows), score @ (score / weights), (score / weights).sum()])


def by_pearson(
    family: Family, totals: np.ndarray, edf: float, most: float = np.inf
) -> tuple[Family, float]:
    """With Fletcher's (2012) correction, which steadies the estimate where counts are small.

    The dispersion is multiplied by `most` at most.
    """
    n, pearson, skew = totals
    ratio = pearson / max(n - edf, 1) / max(1 + skew / n, 0.1)
    (parameter,), (value,) = family.free.values(), family.values
    new = float(np.clip(value * min(ratio, most), parameter.low, parameter.high))
    return family.at([new]), n * np.log(new / value) ** 2 / 2


def family_totals(family: Family, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """What `next_family` needs of these rows."""
    if not family.free:
        return np.zeros(0)
    return (_pearson_totals if family.quasi else _nudged_totals)(family, rows, eta)


def _nudged_totals(family: Family, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """Σ √w; Σ √w·∂log w; and the log-likelihood a nudge below, above, and above in each pair."""
    steps, here = _NUDGE * np.eye(len(family.free)), information(family, rows, eta)
    slopes = [
        np.sqrt(here) @ np.log(information(moved_by(family, h), rows, eta) / here) / _NUDGE
        for h in steps
    ]
    nudges = [*-steps, *steps, *(a + b for a, b in itertools.combinations(steps, 2))]
    heights = [log_likelihood(moved_by(family, h), rows, eta) for h in nudges]
    return np.r_[np.sqrt(here).sum(), slopes, heights]


class FamilySlopes(NamedTuple):
    """Along the parameters' lines, with the means held: the log-likelihood's gradient, minus its
    Hessian, and the gradient of the rows' typical log w."""

    gradient: np.ndarray
    curvature: np.ndarray
    of_weights: np.ndarray


def _differenced(count: int, middle: float, totals: np.ndarray) -> FamilySlopes:
    weighted, below, above, corners = np.split(totals[1:], count * np.arange(1, 4))
    curvature = np.diag(2 * middle - above - below)
    for (i, j), corner in zip(itertools.combinations(range(count), 2), corners, strict=True):
        curvature[i, j] = curvature[j, i] = above[i] + above[j] - middle - corner
    gradient = (above - below) / (2 * _NUDGE)
    return FamilySlopes(gradient, curvature / _NUDGE**2, weighted / max(totals[0], 1e-300))


def family_slopes(family: Family, rows: Rows, eta: np.ndarray) -> FamilySlopes:
    middle, totals = log_likelihood(family, rows, eta), _nudged_totals(family, rows, eta)
    return _differenced(len(family.free), middle, totals)


def next_family(
    family: Family, middle: float, totals: np.ndarray, edf: float
) -> tuple[Family, float]:
    """The family after a step at the current means, and that step's length in the criterion.

    `middle` is the log-likelihood. The Laplace approximation's determinant adds −½·Σ h·∂log w to
    its slope, where the leverages h sum to the edf and are taken to go as √w.
    """
    if not (count := len(family.free)):
        return family, 0.0
    if family.quasi:  # far from the mode, a few tiny means can swell the statistic without limit
        return by_pearson(family, totals, edf, np.exp(_LONGEST_STEP))
    gradient, curvature, of_weights = _differenced(count, middle, totals)
    slope, step = gradient - edf * of_weights / 2, np.zeros(count)
    free = family.free.values()
    here, (low, high) = to_line(free, family.values), np.transpose([each.bounds for each in free])
    moving = ~((here <= low + 1e-9) & (slope < 0) | (here >= high - 1e-9) & (slope > 0))
    while moving.any():  # a parameter that meets its limit stays there, and the rest step anew
        values, vectors = np.linalg.eigh(curvature[np.ix_(moving, moving)])
        along = (slope - curvature @ np.where(moving, 0, step))[moving] @ vectors
        along /= np.maximum(np.maximum(values, abs(along) / _LONGEST_STEP), 1e-6)
        step[moving] = vectors @ along
        beyond = moving & ((here + step < low) | (here + step > high))
        step = np.clip(here + step, low, high) - here
        moving &= ~beyond & beyond.any()
    return moved_by(family, step), float(abs(slope @ step))
