"""Gaussian responses: one set of sums serves the whole search."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from scalespline._cluster.runner import Runner
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.null_space import check_null_space
from scalespline._estimate.smoothing.problem import position_of
from scalespline._estimate.smoothing.rule import SmoothingSpec
from scalespline._estimate.tuning import SCALE, SumsAt, Tuner
from scalespline._families.gaussian import Gaussian
from scalespline._parameter import Parameter
from scalespline._passes.sums import Weighted
from scalespline._solvers.layout import layout_of
from scalespline._survey.rows import Rows


@dataclass(frozen=True)
class Centred:
    """Subtracting the response's level first keeps the RSS from cancelling. Totals: Σ log w.

    Where the response is a logarithm, they add twice the log Jacobian, so that likelihoods are of
    the data as they came.
    """

    level: float
    logged: bool = False

    def __call__(self, rows: Rows) -> Weighted:
        totals = np.array([0.0 if rows.weights is None else np.log(rows.weights).sum()])
        if self.logged:
            totals -= 2 * rows.response.sum()
        if rows.offset is None:
            return Weighted(rows.weights, rows.response, totals, self.level)
        return Weighted(rows.weights, rows.response - self.level - rows.offset, totals)

    def of_members(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
        return np.ones(len(rows)), offset[:, None]

    def of_pooled(self, observations: Rows, values: np.ndarray) -> tuple[np.ndarray, Weighted]:
        return np.ones(len(values)), self(replace(observations, offset=values[:, 0]))


def _remembering(sums_at: SumsAt) -> SumsAt:
    """The last sums are asked for several times, and may have taken a pass."""
    cached = functools.lru_cache(maxsize=1)(lambda items: sums_at(dict(items)))
    return lambda kernel: cached(tuple(kernel.items()))


def estimate_gaussian(
    sums_at: SumsAt,
    free: dict[tuple[str, str], Parameter],
    rule: SmoothingSpec,
    runner: Runner,
    near: Estimate | None = None,
    draft: bool = False,
) -> Estimate:
    """`near` is the same model on a coarser lattice, whose kernel parameters stand.

    A `draft` only balances the λ of a field, and leaves its other parameters at their starts.
    """
    kernel = {key: each.start for key, each in free.items()} | (near.kernel if near else {})
    sums_at = _remembering(sums_at)
    basis, sums = sums_at({key: value for key, value in kernel.items() if key != SCALE})
    check_null_space(basis, sums)
    if rule.scale is None and (variances := rule.variances_in(basis)):
        total = max(sums.square / sums.n, 1e-12 * max(variances.values()))
        free = free | {SCALE: Parameter(total / 4, total * 1e-9, total * 4)}
        kernel = {SCALE: total / 4} | kernel
    if near and basis.lattice:
        free = {key: each for key, each in free.items() if key == SCALE}
    tuner = Tuner(sums_at, free, rule, runner, rule.scale, tolerance=math.inf if draft else 0.0)
    rho = position_of(near.system, layout_of(basis).strengths(sums)) if near else None
    tuned = tuner.tune(kernel, rho, nearby=bool(near)) if free else tuner.smooth(kernel, rho)
    system, criterion = tuned.system(), tuned.problem.criterion
    likelihood = replace(criterion, name="reml") if criterion.name == "gcv" else criterion
    widening = math.prod(each.widening for each in tuned.basis.fields.values())
    variance = criterion.noise_variance(system) * widening**2
    return Estimate(
        method="penalised least squares",
        basis=tuned.basis,
        kernel=tuned.kernel,
        system=system,
        family=Gaussian(variance, held=rule.scale is not None),
        value=criterion.value(system),
        log_likelihood=(system.sums.totals[0] - likelihood.value(system)) / 2,
        converged=(tuned.best.converged or not tuned.problem.searched) and tuned.kernel_converged,
        steps=(near.steps if near else []) + tuned.best.steps,
        minima=[each.without_system() for each in tuned.minima + (near.minima[1:] if near else [])],
        grid=near.grid if near else tuned.grid,
    )
