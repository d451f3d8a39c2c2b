"""The deviance of a fit, and of the null model: a constant, the offset, and the same family."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.iteration.irls import WorkingModel, can_separate
from scalespline._estimate.iteration.likelihood import (
    deviance,
    linearise,
    log_likelihood,
    offset_of,
    starting_eta,
)
from scalespline._families.family import Family
from scalespline._passes.pooling import pooled_values
from scalespline._solvers.solver import Solver
from scalespline._survey.row_source import RowSource, added
from scalespline._survey.rows import Rows

_LONGEST_STEP = 3.0
_LEFT_TO_NEWTON = 1e-3  # the share of the null deviance that the last step may predict


class Deviances(NamedTuple):
    """`log_likelihood` is conditional on the fitted coefficients."""

    fit: float
    null: float
    log_likelihood: float


def gaussian_deviances(
    basis: Basis, system: Solver, shift: np.ndarray | None = None, scale: float | None = None
) -> Deviances:
    """From the sums alone. As in R, the likelihood takes the variance as RSS/n, if not `scale`."""
    sums, constant = system.sums, basis.constant
    rss, total = (
        max(system.penalised_rss - system.penalty, 0.0),
        sums.gram[constant, constant].sum(),
    )
    if shift is not None:
        rss = sums.residual_square(system.coefficients + shift)
    null = sums.square - (sums.moment[constant].sum() ** 2 / total if total else 0.0)
    own = sums.n * math.log(2 * math.pi * (scale or max(rss / sums.n, 1e-300)))
    own += rss / scale if scale else sums.n
    return Deviances(rss, float(max(null, 0)), float(sums.totals[0] - own) / 2)


def _totals(
    batches: Iterable[Rows], family: Family, constant: float, model: WorkingModel | None
) -> np.ndarray:
    """The null deviance, its score and its weight; then the model's deviance and likelihood."""
    totals = np.zeros(5)
    for rows in batches:
        eta = np.full(len(rows), constant) + offset_of(family, rows)
        weights, target, _ = linearise(family, rows, eta)
        totals[:3] += deviance(family, rows, eta), weights @ (target - constant), weights.sum()
        if model is not None:
            eta = model.eta(rows)
            totals[3:] += deviance(family, rows, eta), log_likelihood(family, rows, eta)
    return totals


def _null_fit(
    family: Family,
    totals_at: Callable[[float], np.ndarray],
    constant: float,
    totals: np.ndarray,
    tolerance: float,
) -> tuple[float, float]:
    """The best constant and its deviance, by Newton's method with step halving."""
    longest = _LONGEST_STEP if can_separate(family) else math.inf
    for _ in range(60):
        value, score, weight = totals[:3]
        step = float(np.clip(score / weight, -longest, longest))
        if (gain := family.deviance_scale * score * step) <= tolerance * value:
            return constant + step, float(value - gain)
        if (trial := totals_at(constant + step))[0] < value:
            constant, totals = constant + step, trial
        else:
            longest = abs(step) / 2
    return constant, float(totals[0])


def _of_supports(source: RowSource, model: WorkingModel) -> tuple[list[Rows], np.ndarray]:
    """Their observations with the null model's offsets, and the model's part of the totals."""
    if source.supports is None:
        return [], np.zeros(5)
    family, observations = model.family, source.supports.observations
    null = WorkingModel(family)
    bare = null.linearised(observations, pooled_values(source, null))[0]
    rows, eta = model.linearised(observations, pooled_values(source, model))
    return [bare], np.r_[0, 0, 0, deviance(family, rows, eta), log_likelihood(family, rows, eta)]


def deviances_by_pass(estimate: Estimate, sample: Rows, source: RowSource) -> Deviances:
    """The sample finds the null model so nearly that one pass is usually enough, or none."""
    family, basis = estimate.family, estimate.basis
    whole = len(sample) == estimate.system.sums.n and source.supports is None
    fitted = WorkingModel(family, basis, estimate.coefficients)
    pooled, pooled_fit = _of_supports(source, fitted)

    def of_sample(constant: float, model: WorkingModel | None = None) -> np.ndarray:
        return _totals(pooled or [sample], family, constant, model)

    def of_all(constant: float, model: WorkingModel | None = None) -> np.ndarray:
        if whole:
            return of_sample(constant, model)
        points = source.fold(_totals, added, "deviance", family, constant, model)
        return points + _totals(pooled, family, constant, None)

    constant = 0.0
    if basis.has_constant:
        start = float(np.median(starting_eta(family, sample) - offset_of(family, sample)))
        constant = _null_fit(family, of_sample, start, of_sample(start), 1e-10)[0]
    totals = of_all(constant, fitted) + pooled_fit
    null = float(totals[0])
    if basis.has_constant:
        null = _null_fit(family, of_all, constant, totals, _LEFT_TO_NEWTON)[1]
    return Deviances(float(totals[3]), null, float(totals[4]))
