"""Blocked cross-validation, at the whole fit's smoothing and other parameters.

A Gaussian fit needs no further pass, since each fold leaves the total less its own sums. Other
families iterate to the mode again without each fold.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from scalespline._errors import ScalesplineError
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.iteration.irls import Proposal, WorkingModel, iterate
from scalespline._estimate.iteration.likelihood import (
    deviance,
    linearise,
    log_likelihood,
    offset_of,
    row_weights,
    size_of,
)
from scalespline._estimate.least_squares import Centred
from scalespline._estimate.scores.gaps import gaps_between, held_out_gap
from scalespline._estimate.scores.quantile_residuals import sample_order
from scalespline._passes.accumulator import Accumulator
from scalespline._passes.sums import Sums, Weighted
from scalespline._posterior.posterior import Posterior, posterior_of
from scalespline._solvers.solver import Solver
from scalespline._solvers.solver_kinds import solved
from scalespline._survey.rows import Rows
from scalespline._survey.survey import Survey
from scalespline._terms.chart import Geography, earth_centred

_BLOCKS_PER_FOLD = 20
_MAX_FOLDS = 50
_GROWTH, _SIZES = 1.4, 24  # of the blocks that are compared with the gaps
_ITERATIONS = 25
_DRAWS = 199  # the fifth from each end then bounds a 95% interval

Witness = Callable[[int, Posterior], None]
"""It is shown the posterior without each fold, whose constant lacks a Gaussian fit's level."""


class FoldError(ScalesplineError):
    """The rows cannot be cross-validated in these blocks, though they may still be fitted."""


class Unasked(int):
    """A number of folds that is only a default. Where each is dear, the first stands for all."""


@dataclass(frozen=True)
class Blocks:
    """Square blocks dealt to the folds in staggered rows, so that neighbours differ."""

    axes: tuple[str, ...]
    corner: tuple[float, ...]
    side: float
    folds: int

    def __call__(self, rows: Rows) -> np.ndarray:
        return self.at([rows.variables[key] for key in self.axes])

    def at(self, columns: Any) -> np.ndarray:
        stagger, total = round(math.sqrt(self.folds)), np.zeros(len(columns[0]))
        for power, (values, low) in enumerate(zip(columns, self.corner, strict=True)):
            total += stagger**power * np.floor((values - low) / self.side)
        return total.astype(np.int64) % self.folds


def check_folds(folds: object, block: object) -> None:
    if not isinstance(folds, Integral) or not 2 <= int(folds) <= _MAX_FOLDS:
        raise ScalesplineError(
            f"folds must be a whole number from 2 to {_MAX_FOLDS}, not {folds!r}."
        )
    is_length = isinstance(block, Real) and 0 < float(block) < math.inf
    if not (is_length or block is None or (isinstance(block, str) and block == "gaps")):
        raise ScalesplineError(f'block must be a positive length or "gaps", not {block!r}.')


def make_blocks(survey: Survey, folds: int, block: float | str | None) -> Blocks:
    summary, coords = survey.scan.summary, survey.coords
    side = None if isinstance(block, str) else block
    axes = (
        coords
        if coords and set(coords) <= set(summary.sample)
        else next(iter(summary.candidates), None)
    )
    if axes is None:
        raise ScalesplineError(
            "Blocked cross-validation needs a smooth term, whose axes it blocks."
        )
    if side is None:  # by the bulk of the data, so that an outlier does not set the scale
        widths = np.ptp(np.quantile(summary.mesh(axes)[0], [0.01, 0.99], axis=0), axis=0)
        widths = widths[widths > 0]
        side = float((widths.prod() / (_BLOCKS_PER_FOLD * folds)) ** (1 / max(len(widths), 1)))
    blocks = Blocks(axes, tuple(summary.extremes[key][0] for key in axes), side, folds)
    if not isinstance(block, str):
        return blocks
    own = next((each for each in summary.candidates if sorted(each) == sorted(axes)), ())
    if len(own) != 2 or len(summary.candidates[own]) < 2:
        raise FoldError('block="gaps" needs a smooth of the two position columns alone.')
    points = summary.candidates[own][:, [own.index(key) for key in axes]]
    return _like_gaps(blocks, points, survey.geography if axes == coords else None)


def _like_gaps(largest: Blocks, points: np.ndarray, geography: Geography | None) -> Blocks:
    """The least blocks whose points lie as far from the other folds as a map's cells from data."""

    def embed(where: np.ndarray) -> np.ndarray:
        return earth_centred(where[:, 0], where[:, 1], geography.ellipsoid) if geography else where

    gap, ground = gaps_between(points, embed).mean, embed(points)
    length = gap / math.radians(geography.ellipsoid[0]) if geography else gap
    for side in length * _GROWTH ** np.arange(_SIZES):
        if side >= largest.side:
            break
        owners = (blocks := replace(largest, side=float(side))).at(points.T)
        # Points on a grid can fall in step with the blocks, and so miss some folds.
        fair = np.bincount(owners, minlength=blocks.folds).min() > len(points) / blocks.folds / 2
        if fair and _GROWTH**0.5 * held_out_gap(ground, owners == 0) >= gap:
            return blocks
    # Clusters may leave a fold without points, until the blocks are small enough to divide them.
    for side in largest.side / _GROWTH ** np.arange(_SIZES):
        blocks = replace(largest, side=float(side))
        if side > 0 and np.bincount(blocks.at(points.T), minlength=blocks.folds).all():
            return blocks
    raise FoldError(f"There are too few positions for {largest.folds} folds.")


def normal_crps(error: np.ndarray, spread: np.ndarray) -> np.ndarray:
    z = error / spread
    return spread * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-z * z / 2) - np.pi**-0.5)


def _solved_without(fold: int, sums: Sums, whole: Solver) -> Solver:
    try:
        with np.errstate(divide="raise", invalid="raise"):
            return solved(sums, whole.layout, whole.penalties, whole.resources)
    except (np.linalg.LinAlgError, FloatingPointError):
        raise FoldError(
            f"Without fold {fold}, the rows do not determine the unpenalised terms. "
            "Use a smaller block."
        ) from None


def _gaussian_fold(
    estimate: Estimate, fold: int, sums: Sums, rows: Rows, weigh: Centred, witness: Witness
) -> dict[str, float]:
    basis, whole = estimate.basis, estimate.system
    system = _solved_without(fold, whole.sums.minus(sums), whole)
    posterior = posterior_of(basis, system, estimate.family)
    system.release()
    witness(fold, posterior)
    mean, variance = posterior.at(basis.locate(rows.variables), len(rows), spread=True)
    local, target = basis.noise_weights(rows.variables), weigh(rows).target
    square = sums.residual_square(system.coefficients) / sums.n
    if local is not None:  # The sums are weighted by the fitted noise, and an error must not be.
        square = np.mean((target - mean) ** 2 * (1 if rows.weights is None else rows.weights))
    weights = rows.reweighted(local).weights
    noise = posterior.beyond_roughness(estimate.family.scale / (1 if weights is None else weights))
    spread = np.sqrt(variance + noise + 1e-300)
    return {
        "n": sums.n,
        "rmse": square,
        "crps": normal_crps(target - mean, spread).mean(),
        "coverage": np.mean(np.abs(target - mean) <= ndtri(0.975) * spread),
    }


@dataclass(frozen=True)
class _WithoutFold:
    """A working model in which one fold has no weight.

    Its totals are the others' log-likelihood; then that fold's rows, squared error and deviance.
    """

    model: WorkingModel
    blocks: Blocks
    fold: int

    def __call__(self, rows: Rows) -> Weighted:
        family, eta, kept = self.model.family, self.model.eta(rows), self.blocks(rows) != self.fold
        (weights, target, _), held = linearise(family, rows, eta), rows[~kept]
        error = held.response / size_of(held) - family.mean(eta[~kept])
        totals = [
            log_likelihood(family, rows[kept], eta[kept]),
            len(held),
            error @ (error if held.weights is None else error * held.weights),
            deviance(family, held, eta[~kept]),
        ]
        return Weighted(weights * kept, target * kept, np.array(totals))


def _scores_by_draws(posterior: Posterior, rows: Rows) -> dict[str, float]:
    family, generator = posterior.family, np.random.default_rng(0)
    mean, variance = posterior.at(posterior.basis.locate(rows.variables), len(rows), spread=True)
    order = sample_order(rows, mean)
    rows, size = rows[order], size_of(rows[order])
    eta = generator.normal(mean[order], np.sqrt(variance[order]), (_DRAWS, len(rows)))
    eta += offset_of(family, rows) - family.level
    draws = family.draw(family.mean(eta), size, row_weights(family, rows)[0], generator)
    draws, observed = np.sort(draws, axis=0) / size, rows.response / size
    # CRPS = E|Y − y| − E|Y − Y′|/2, and the second is a weighted sum of the order statistics.
    ranks = (2 * np.arange(_DRAWS) - _DRAWS + 1) / (_DRAWS * (_DRAWS - 1))
    return {
        "crps": np.mean(np.abs(draws - observed).mean(axis=0) - ranks @ draws),
        "coverage": np.mean((draws[4] <= observed) & (observed <= draws[-5])),
    }


def _general_fold(
    estimate: Estimate,
    fold: int,
    accumulator: Accumulator,
    blocks: Blocks,
    rows: Rows,
    witness: Witness,
) -> dict[str, float]:
    basis, whole = estimate.basis, estimate.system
    penalty = functools.partial(whole.layout.penalty, whole.penalties)

    def sums_at(model: WorkingModel) -> Sums:
        return accumulator.sums(basis, _WithoutFold(model, blocks, fold))

    def propose(model: WorkingModel, sums: Sums, iteration: int) -> Proposal:
        system = _solved_without(fold, sums, whole)
        step = system.coefficients - model.coefficients
        settled = iteration > 0 and step @ sums.times(step) + penalty(step) < 1e-5 * whole.edf
        slack = 1e-2 + 1e-10 * abs(sums.totals[0])
        return Proposal(
            replace(model, coefficients=system.coefficients), system, settled, penalty, slack
        )

    first = WorkingModel(estimate.family, basis, whole.coefficients)
    _, sums, last = iterate(first, sums_at(first), sums_at, propose, _ITERATIONS)
    _, n, square, own = sums.totals
    witness(fold, posterior := posterior_of(basis, last.system, estimate.family))
    drawn = _scores_by_draws(posterior, rows)
    return {"n": n, "rmse": square / n, **drawn, "deviance": own / n}


def cross_validate(
    estimate: Estimate,
    accumulator: Accumulator,
    blocks: Blocks,
    sample: Rows,
    weigh: Centred,
    witness: Witness | None = None,
) -> pd.DataFrame:
    """RMSE over all rows; CRPS and the coverage of 95% prediction intervals over the sample."""
    gaussian, owners, table = estimate.family.quadratic, blocks(sample), {}
    estimate.system.release()
    first_only = isinstance(blocks.folds, Unasked) and estimate.basis.tiled and not witness
    witness = witness or (lambda *_: None)
    for fold in range(1 if first_only else blocks.folds):
        rows = sample[owners == fold]
        if not len(rows):
            raise FoldError(f"Fold {fold} has no rows. Use fewer folds or a smaller block.")
        if gaussian:
            sums = accumulator.sums_of_fold(estimate.basis, weigh, fold)
            table[str(fold)] = _gaussian_fold(estimate, fold, sums, rows, weigh, witness)
        else:
            table[str(fold)] = _general_fold(estimate, fold, accumulator, blocks, rows, witness)
    frame = pd.DataFrame(table).T
    frame.loc["all"] = frame["n"] @ frame / frame["n"].sum()
    frame.loc["all", "n"] = estimate.system.sums.n
    return frame.assign(n=frame["n"].astype(int), rmse=np.sqrt(frame["rmse"]))
