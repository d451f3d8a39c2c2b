"""Faults of single rows: copies, spikes, and more variance than the family allows."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special
from scipy.spatial import KDTree

from scalespline._estimate.checks.pairs import codes_of
from scalespline._estimate.checks.sampled import Residuals
from scalespline._estimate.likelihood import row_weights, size_of
from scalespline._passes.sampling import hash_points

_FEWEST_COPIES = 0.05  # of the rows
_SPIKE, _ABOVE_NEIGHBOURS = 5.0, 4.0  # standard deviations
_NEIGHBOURS = 8
_HARMLESS = 3e-3  # of the fitted values' spread
_SHARE_IN_SPIKES = 0.2  # of the residual sum of squares
_SEEN_SHARE = 0.4  # of the residual variance, below which the rest must lie in a few other rows
_OVERDISPERSED = 1.3


def _observations(residuals: Residuals) -> np.ndarray:
    """How many each row stands for."""
    counts = row_weights(residuals.estimate.family, residuals.excerpt.rows)[1]
    return np.ones(len(residuals.values)) if counts is None else counts


def copied_share(residuals: Residuals) -> float:
    """The share of rows that repeat another in every column, if chance cannot explain them."""
    rows, kept = residuals.excerpt.rows, residuals.excerpt.scattered
    extras = [each for each in (rows.weights, rows.trials, rows.offset) if each is not None]
    points = codes_of(hash_points(np.vstack([residuals.predictors.T, *extras]), 0)[kept])
    m = len(points)
    if points.max() >= (1 - _FEWEST_COPIES) * m:
        return 0.0
    values, value, counts = np.unique(rows.response[kept], return_inverse=True, return_counts=True)
    copy = np.ones(m, bool)
    copy[np.unique(codes_of(points, value), return_index=True)[1]] = False
    if copy.mean() < _FEWEST_COPIES or len(values) < 2:
        return 0.0

    # Either true replicates hardly ever differ, although rows drawn at random would...
    sizes = np.bincount(points)
    repeated, differing = np.sum(sizes > 1), np.sum(np.bincount(points, ~copy) > 1)
    would_differ = repeated * (1 - np.sum((counts / m) ** 2))
    if would_differ >= 10 and differing <= min(0.02 * repeated, 0.1 * would_differ):
        return float(copy.mean())

    # ...or they tie far more often than the response's resolution and its noise allow. The
    # commonest value is left out, since it may be zero or a limit of detection.
    slope = residuals.estimate.family.mean_slope(residuals.eta) * size_of(rows)
    spread = slope * np.sqrt(_observations(residuals) / residuals.information)
    spread = spread[kept] * min(residuals.robust_spread, 1.0)
    # Rounded values lie evenly, and others come much closer here and there.
    closest = ndimage.minimum_filter1d(np.r_[np.diff(values), np.inf], 17)
    step = np.minimum(np.gradient(values), 3 * closest)[value]
    chance = step / np.maximum(math.sqrt(2 * math.pi) * spread, step)
    earlier = np.empty(m)
    earlier[np.argsort(points, kind="stable")] = np.arange(m) - np.repeat(
        sizes.cumsum() - sizes, sizes
    )
    counted = value != counts.argmax()
    expected, found = np.sum((1 - (1 - chance) ** earlier)[counted]), np.sum(copy[counted])
    beyond = found > 3 * expected + 5 and found - expected > _FEWEST_COPIES * m
    return float(copy.mean()) if beyond else 0.0


class Spikes(NamedTuple):
    """Their share of the `rows`, or None if the excerpt has none, and of the sum of `squares`."""

    rows: float | None
    squares: float
    largest: float = 0.0


def spikes(residuals: Residuals) -> Spikes | None:
    """Residuals far beyond the usual, and beyond their neighbours' too, unlike a missed peak's."""
    values, m = residuals.values, len(residuals.values)
    sizes, usual = np.abs(values - np.median(values)), residuals.robust_spread
    if m <= 2 * _NEIGHBOURS or not usual > 1e-9 * values.std():
        return None
    # The median absolute deviation is worth 0.37 of its rows.
    limit = max(_SPIKE, -special.stdtrit(0.37 * m * (1 - residuals.leverage), 5e-4 / m))
    # Readings free of noise leave errors of approximation, which are uneven but do no harm.
    harmless = _HARMLESS * residuals.eta.std() * np.sqrt(residuals.information)
    far, total = np.flatnonzero(sizes > np.maximum(limit * usual, harmless)), sizes @ sizes
    if sizes[far] @ sizes[far] > _SHARE_IN_SPIKES * total:
        points = residuals.predictors
        near = KDTree(points).query(points[far], _NEIGHBOURS + 1)[1]
        far = far[sizes[far] > _ABOVE_NEIGHBOURS * 1.4826 * np.median(sizes[near], axis=1)]
        if (share := sizes[far] @ sizes[far] / total) > _SHARE_IN_SPIKES:
            return Spikes(len(far) / m, float(share), float(sizes[far].max() / usual))
    # The noise variance comes from all the rows, and the residuals are in its units.
    seen = float(values @ values) / m / (1 - residuals.leverage)
    if not residuals.complete and seen < _SEEN_SHARE:
        spread_out = codes_of(*residuals.predictors.T).max() > m / 8
        return Spikes(None, 1 - seen) if spread_out else None
    return None


def overdispersion(residuals: Residuals, structure: float) -> float | None:
    """Pearson's dispersion, if it is too high for chance and for `structure` to explain.

    That is the share of the residual variance which is known to be lack of fit.
    """
    trials, counts = residuals.excerpt.rows.trials, _observations(residuals)
    # A count with the mean μ gives r² the variance 2 + 1/μ, and the weights are its inverse.
    weights = 1 / (2 + counts / residuals.information)
    if residuals.estimate.family.takes_trials:  # One trial has no room to vary more.
        weights = weights * (trials is not None and trials > 1)
    if not (total := float(weights @ counts)) > 0:
        return None
    dispersion = float(weights @ residuals.values**2) / total / (1 - residuals.leverage)
    error = math.sqrt(weights @ counts**2 / (1 - residuals.leverage)) / total
    # Cells see only a part of the structure, hence the square.
    noise = dispersion * (1 - min(max(structure, 0), 1)) ** 2
    return dispersion if noise > _OVERDISPERSED and math.log(noise) > 4 * error else None
