"""Cross-validation in the response's own units, where the fit's working scale or weights differ.

The folds predict a sample of the rows, and every score comes from that sample.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scalespline._estimate.iteration.likelihood import row_weights
from scalespline._estimate.measuring.noise_model import NoiseModel, precision_of, with_noise
from scalespline._families.family import Family
from scalespline._posterior.posterior import Posterior
from scalespline._survey.rows import Rows

_DRAWS = 199  # the fifth from each end then bounds a 95% interval


@dataclass
class HeldOutFit:
    """η's `mean` and `variance` at each of the `rows`, from the fit without its fold."""

    rows: Rows
    owners: np.ndarray
    offset: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, rows: Rows, owners: np.ndarray, offset: np.ndarray | None) -> "HeldOutFit":
        zeros = np.zeros((3, len(rows)))
        return cls(rows, owners, zeros[0] if offset is None else offset, zeros[1], zeros[2])

    def show(self, level: float, fold: int, posterior: Posterior) -> None:
        """`level` was subtracted from the response."""
        if not len(rows := self.rows[own := self.owners == fold]):
            return
        mean, variance = posterior.at(posterior.basis.locate(rows.variables), len(rows), True)
        self.mean[own] = mean + level + self.offset[own]
        # A noise variance holds the roughness between knots already.
        self.variance[own] = np.maximum(variance - posterior.roughness * posterior.family.normal, 0)

    def predicted(
        self, family: Family, noise: NoiseModel | None, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's estimate, and draws of a new reading there."""
        rows, generator = self.rows, np.random.default_rng(seed)
        eta = generator.normal(self.mean, np.sqrt(self.variance), (_DRAWS, len(rows)))
        weight = row_weights(family, with_noise(family, noise, rows))[0]
        local = precision_of(noise.at(rows.variables, len(rows)), None, None) if noise else 1.0
        lift = family.lift(local) if rows.errors is None else 0.0
        return family.mean(self.mean + lift), family.draw(family.mean(eta), 1.0, weight, generator)


def rescored(
    table: Any, rows: Rows, owners: np.ndarray, estimate: np.ndarray, draws: np.ndarray
) -> pd.DataFrame:
    """A censored row cannot tell apart the values beyond its limit, so those count as the limit."""
    y = rows.response
    if rows.censored is not None:
        low, high = np.where(rows.censored < 0, y, -np.inf), np.where(rows.censored > 0, y, np.inf)
        estimate, draws = np.clip(estimate, low, high), np.clip(draws, low, high)
    draws = np.sort(draws, axis=0)
    # CRPS = E|Y − y| − E|Y − Y′|/2, and the second is a weighted sum of the order statistics.
    ranks = (2 * np.arange(_DRAWS) - _DRAWS + 1) / (_DRAWS * (_DRAWS - 1))
    by_row = pd.DataFrame(
        {
            "rmse": (y - estimate) ** 2 * (1 if rows.weights is None else rows.weights),
            "crps": np.abs(draws - y).mean(axis=0) - ranks @ draws,
            "coverage": (draws[4] <= y) & (y <= draws[-5]),
        }
    )
    scores = by_row.groupby(owners).mean().rename(index=str)
    scores.loc["all"] = table["n"][scores.index] @ scores / table["n"][scores.index].sum()
    return table.assign(**scores.assign(rmse=np.sqrt(scores["rmse"])))
