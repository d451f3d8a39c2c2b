"""Noise that is not as the family has it: copied rows, and too much variance."""

import math
from collections.abc import Collection

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from scalespline._estimate.checks.pairs import codes_of
from scalespline._estimate.checks.sampled import Residuals
from scalespline._estimate.iteration.likelihood import row_weights, size_of
from scalespline._estimate.smoothing.criteria import Criterion
from scalespline._estimate.smoothing.newton import minimise
from scalespline._estimate.smoothing.problem import Problem, position_of
from scalespline._survey.sampling import hash_points

_FEWEST_COPIES = 0.05  # of the rows
_OVERDISPERSED = 1.3
_SUPPLE = 0.15  # edf for each row, from which smooths can absorb overdispersion
_WORTH_A_DISPERSION = 6.0  # on the scale of −2·log-likelihood
_AFFORDABLE = 2e10  # operations for one system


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
    # value found in most places is left out, since it may be zero or a limit of detection.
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
    places = np.bincount(value[~copy])
    counted = places[value] < max(places.max(), 2)
    expected, found = np.sum((1 - (1 - chance) ** earlier)[counted]), np.sum(copy[counted])
    beyond = found > 3 * expected + 5 and found - expected > _FEWEST_COPIES * m
    return float(copy.mean()) if beyond else 0.0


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


def _models_the_excess(residuals: Residuals, label: str) -> bool:
    """A random field is meant to, unless its range is too short to link neighbouring rows."""
    spline = residuals.estimate.basis.splines.get(label)
    if not (spline and spline.kernel.stationary):
        return False
    points = np.unique(spline.chart.embed(residuals.inputs[label]), axis=0)
    spacing = np.median(KDTree(points).query(points, 2)[0][:, 1])
    return residuals.estimate.kernel.get((label, "range"), math.inf) > spacing


def absorbed_dispersion(residuals: Residuals, smooths: Collection[str]) -> float | None:
    """The dispersion, where some `smooths` have followed it so closely that Pearson's seems fine.

    The last working model then has a much higher restricted likelihood once its scale is free.
    """
    estimate = residuals.estimate
    system, rows = estimate.system, residuals.excerpt.rows
    own = [block.term in smooths for block in estimate.basis.penalised_blocks]
    if system.edf_by_subspace[own].sum() < max(_SUPPLE * residuals.n, system.edf / 2):
        return None
    if any(_models_the_excess(residuals, label) for label in smooths):
        return None
    binary = estimate.family.takes_trials and np.max(size_of(rows)) <= 1
    if binary or rows.weights is not None or not system.direct:
        return None
    if system.work(system.sums, system.layout, system.resources) > _AFFORDABLE:
        return None

    def best(criterion: Criterion) -> tuple[float, float]:
        problem = Problem(
            system.sums, system.layout, criterion, np.full(len(own), np.nan), system.resources
        )
        found = minimise(problem, position_of(system, problem.strengths))
        return found.value, criterion.noise_variance(found.system or problem.system(found.rho))

    free, dispersion = best(Criterion("reml"))
    if dispersion < _OVERDISPERSED:
        return None
    return (
        dispersion if best(Criterion("reml", scale=1.0))[0] - free > _WORTH_A_DISPERSION else None
    )
