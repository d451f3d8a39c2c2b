"""Let the terms that can do so adapt their priors to a fit, where that pays."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from scalespline._basis.basis import Basis
from scalespline._basis.design import Design, Shape
from scalespline._basis.evaluate import combine
from scalespline._estimate.engines import basis_on
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.least_squares import Centred
from scalespline._estimate.posterior import posterior_of
from scalespline._families.gaussian import Gaussian
from scalespline._passes.exact import ExactCollector
from scalespline._passes.row_source import RowSource
from scalespline._passes.rows import Rows, concatenate
from scalespline._solvers.solver_kinds import solved
from scalespline._terms.term import Marginal

# Where nothing varies, adapting gains about 2 in −2·log-likelihood for each degree of freedom.
_GAIN_A_DEGREE, _LEAST_GAIN = 4.0, 10.0
_SCORED_ROWS = 20_000
_LEVEL = 0.95


def _shares(estimate: Estimate, label: str) -> dict[str, np.ndarray]:
    """By part of one marginal: each coefficient's edf and penalty, over all its copies."""
    basis, system = estimate.basis, estimate.system
    energy = system.v * system.layout.penalise(system.v) / max(estimate.family.scale, 1e-300)
    both = np.column_stack([system.edf_by_coefficient(), energy])[basis.width :]
    shares: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for block, where in zip(basis.sparse_blocks, basis.sparse_slices, strict=True):
        values = both[where].reshape(*(each.size for each in block.marginals), -1, 2)
        for axis, each in enumerate(block.marginals):
            if each.label == label:
                own = np.moveaxis(values, axis, 0).reshape(each.size, -1, 2).sum(axis=1)
                shares[each.part] = shares[each.part] + own
    return shares


def residuals_of_rows(
    rows: Rows, basis: Basis, coefficients: np.ndarray, weigh: Centred
) -> tuple[np.ndarray, np.ndarray]:
    """Those of a Gaussian fit, and their weights."""
    weighted = weigh(rows.reweighted(basis.noise_weights(rows.variables)))
    fitted = combine(basis, basis.locate(rows.variables), len(rows), coefficients[:, None])[:, 0]
    return weighted.target - fitted, np.ones(
        len(rows)
    ) if weighted.weights is None else weighted.weights


def _pooled(
    batches: Iterable[Rows], basis: Basis, coefficients: np.ndarray, weigh: Centred, label: str
) -> Any:
    total: Any = 0.0
    for rows in batches:
        residuals, weights = residuals_of_rows(rows, basis, coefficients, weigh)
        marginal, both = basis.marginals[label], [np.ones(len(rows)), weights * residuals**2]
        total += marginal.windows(marginal.locate(rows.variables)).T @ np.column_stack(both)
    return total


def added(*parts: Any) -> Any:
    return sum(parts)


def _misfit(estimate: Estimate, label: str, source: RowSource, weigh: Centred) -> np.ndarray | None:
    """None unless the fit is Gaussian and its rows are in memory, since this takes more passes.

    An observation over a support has no place at which its noise could differ.
    """
    if not (estimate.family.quadratic and source.kept) or source.supports:
        return None
    arguments = estimate.basis, estimate.system.coefficients, weigh, label
    totals = source.fold(_pooled, added, "pooling", *arguments)
    return totals / [1, max(estimate.family.scale, 1e-300)]


def _held_out(batches: Iterable[Rows], marginal: Marginal) -> list[Rows]:
    return [rows[marginal.held_out(marginal.locate(rows.variables))] for rows in batches]


def _joined(*parts: list[Rows]) -> list[Rows]:
    return [rows for part in parts for rows in part]


def _widening(estimate: Estimate, label: str, source: RowSource, weigh: Centred) -> float:
    """What makes prediction intervals cover in held-out blocks, if they clearly do not.

    Local variances come from few rows with heavy tails, and are too small more often than not.
    """
    basis, whole = estimate.basis, estimate.system
    rows = concatenate(source.fold(_held_out, _joined, "holding out", basis.marginals[label]))
    if len(rows) < 100:
        return 1.0
    rows, held = rows.reweighted(basis.noise_weights(rows.variables)), ExactCollector(basis)
    rest = whole.sums.minus(held.add(held.empty(), rows, weigh(rows)))
    whole.release()
    try:
        with np.errstate(divide="raise", invalid="raise"):
            system = solved(rest, whole.layout, whole.penalties, whole.resources)
    except (
        np.linalg.LinAlgError,
        FloatingPointError,
    ):  # The blocks hold a whole level of a factor.
        return 1.0
    posterior, rows = (
        posterior_of(basis, system, estimate.family),
        rows[:: 1 + len(rows) // _SCORED_ROWS],
    )
    mean, variance = posterior.at(basis.locate(rows.variables), len(rows), spread=True)
    variance += posterior.beyond_roughness(
        estimate.family.scale / (1 if rows.weights is None else rows.weights)
    )
    ratios = (
        np.abs(weigh(rows).target - mean) / np.sqrt(variance + 1e-300) / ndtri((1 + _LEVEL) / 2)
    )
    doubt = 3 * math.sqrt(_LEVEL * (1 - _LEVEL) / len(rows))
    return float(np.quantile(ratios, _LEVEL)) if np.mean(ratios < 1) < _LEVEL - doubt else 1.0


def adapted(
    design: Design,
    estimate: Estimate,
    estimator: Callable[[Design, Callable[[Shape], Basis], Estimate], Estimate],
    source: RowSource,
    weigh: Centred,
) -> Estimate:
    """Unless the user says, only a Gaussian fit tries it, since others would iterate again."""
    for label, marginal in estimate.basis.marginals.items():
        wanted = estimate.family.quadratic if marginal.adaptive is None else marginal.adaptive
        if not wanted or estimate.separated:
            continue
        misfit = _misfit(estimate, label, source, weigh)
        other, degrees = marginal.adapted(_shares(estimate, label), misfit)
        estimate.system.release()
        changed = design.with_marginals({label: other})
        trial = estimator(
            changed, functools.partial(basis_on, changed, estimate.basis.lattice), estimate
        )
        gain = 2 * (trial.log_likelihood - estimate.log_likelihood)
        if not marginal.adaptive and gain < _LEAST_GAIN + _GAIN_A_DEGREE * degrees:
            continue
        design, estimate = changed, trial
        if misfit is not None and (factor := _widening(estimate, label, source, weigh)) > 1:
            widened: Any = {label: replace(other, widening=factor)}  # type: ignore[call-arg]
            design = design.with_marginals(widened)
            basis = replace(estimate.basis, marginals=estimate.basis.marginals | widened)
            estimate = replace(
                estimate, basis=basis, family=Gaussian(estimate.family.scale * factor**2)
            )
    return estimate
