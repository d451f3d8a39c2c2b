"""Randomised quantile residuals (Dunn and Smyth 1996): standard normal if the model is right."""

import numpy as np
from scipy.special import ndtr

from scalespline._estimate.iteration.likelihood import row_weights, size_of
from scalespline._families.family import Family, bounded_probit
from scalespline._survey.rows import Rows
from scalespline._survey.sampling import hash_points

_FARTHEST = 40.0  # a normal score that stands for infinity


def score_limits(family: Family, rows: Rows, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weight = row_weights(family, rows)[0]
    low, high = family.score_limits(rows.response, family.mean(eta), size_of(rows), weight)
    if rows.censored is None:
        return low, high
    below = np.minimum(high - 1, -_FARTHEST)
    above = np.maximum(low + 1, _FARTHEST)
    return np.where(rows.censored < 0, below, low), np.where(rows.censored > 0, above, high)


def randomised(low: np.ndarray, high: np.ndarray, places: np.ndarray, seed: int) -> np.ndarray:
    """A normal score between each row's limits, decided by the seed and the row's place alone."""
    uniform = (hash_points(places[None].astype(float), seed) + 0.5) / 2.0**64
    side = np.where(low + high > 0, -1, 1)  # the lower tail keeps its precision
    start, end = ndtr(side * low), ndtr(side * high)
    return np.where(low < high, side * bounded_probit(start + uniform * (end - start)), high)


def sample_order(rows: Rows, eta: np.ndarray) -> np.ndarray:
    """An order that does not depend on how the rows of a sample were gathered."""
    numbers = [each for each in rows.variables.values() if isinstance(each, np.ndarray)]
    return np.lexsort([eta, hash_points(np.array([*numbers, rows.response]), 1)])


def quantile_residuals(family: Family, sample: Rows, eta: np.ndarray, seed: int = 0) -> np.ndarray:
    places = np.argsort(sample_order(sample, eta))
    return randomised(*score_limits(family, sample, eta), places, seed)
