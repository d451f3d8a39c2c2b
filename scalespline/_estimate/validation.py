"""Blocked cross-validation from the fit's own pass: each fold leaves the total less its sums."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from scalespline._errors import ScalesplineError
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.least_squares import Centred
from scalespline._estimate.posterior import posterior_of
from scalespline._passes.rows import Rows
from scalespline._passes.sums import Sums
from scalespline._solvers.solver_kinds import solved
from scalespline._terms.scan_summary import ScanSummary

_BLOCKS_PER_FOLD = 20
_MAX_FOLDS = 50


@dataclass(frozen=True)
class Blocks:
    """Square blocks dealt to the folds in staggered rows, so that neighbours differ."""

    axes: tuple[str, ...]
    corner: tuple[float, ...]
    side: float
    folds: int

    def __call__(self, rows: Rows) -> np.ndarray:
        stagger, total = round(math.sqrt(self.folds)), np.zeros(len(rows))
        for power, (key, low) in enumerate(zip(self.axes, self.corner, strict=True)):
            total += stagger**power * np.floor((rows.variables[key] - low) / self.side)
        return total.astype(np.int64) % self.folds


def check_folds(folds: object, block: object) -> None:
    if not isinstance(folds, Integral) or not 2 <= int(folds) <= _MAX_FOLDS:
        raise ScalesplineError(
            f"folds must be a whole number from 2 to {_MAX_FOLDS}, not {folds!r}."
        )
    if block is not None and not (isinstance(block, Real) and 0 < float(block) < math.inf):
        raise ScalesplineError(f"block must be a positive length, not {block!r}.")


def make_blocks(
    summary: ScanSummary, coords: tuple[str, str] | None, folds: int, side: float | None
) -> Blocks:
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
    return Blocks(axes, tuple(summary.extremes[key][0] for key in axes), side, folds)


def normal_crps(error: np.ndarray, spread: np.ndarray) -> np.ndarray:
    z = error / spread
    return spread * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-z * z / 2) - np.pi**-0.5)


def cross_validate(
    estimate: Estimate, by_fold: list[Sums], blocks: Blocks, sample: Rows, weigh: Centred
) -> pd.DataFrame:
    """RMSE over all rows; CRPS and the coverage of 95% prediction intervals over the sample."""
    whole, basis, owners, table = estimate.system, estimate.basis, blocks(sample), {}
    for fold, sums in enumerate(by_fold):
        rows = sample[owners == fold]
        if not len(rows):
            raise ScalesplineError(f"Fold {fold} has no rows. Use fewer folds or a smaller block.")
        try:
            with np.errstate(divide="raise", invalid="raise"):
                system = solved(
                    whole.sums.minus(sums), whole.layout, whole.penalties, whole.resources
                )
        except (np.linalg.LinAlgError, FloatingPointError):
            raise ScalesplineError(
                f"Without fold {fold}, the rows do not determine the unpenalised terms. "
                "Use a smaller block."
            ) from None
        posterior = posterior_of(basis, system, estimate.family)
        mean, variance = posterior.at(basis.locate(rows.variables), len(rows), spread=True)
        weights, target = rows.weights, weigh(rows).target
        noise = posterior.beyond_roughness(
            estimate.family.scale / (1 if weights is None else weights)
        )
        spread = np.sqrt(variance + noise + 1e-300)
        table[str(fold)] = {
            "n": sums.n,
            "rmse": sums.residual_square(system.coefficients) / sums.n,
            "crps": normal_crps(target - mean, spread).mean(),
            "coverage": np.mean(np.abs(target - mean) <= ndtri(0.975) * spread),
        }
    frame = pd.DataFrame(table).T
    frame.loc["all"] = frame["n"] @ frame / frame["n"].sum()
    frame.loc["all", "n"] = whole.sums.n
    return frame.assign(n=frame["n"].astype(int), rmse=np.sqrt(frame["rmse"]))
