"""The data beside a curve: its rug, and its partial residuals."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from scalespline._diagnostics.residuals import ResidualPredictor
from scalespline._estimate.scores.quantile_residuals import sample_order
from scalespline._fitted.fitted import Fitted
from scalespline._predict.predictor import Predictor
from scalespline._survey.rows import Rows

_MOST_ROWS = 3000


class Marks:
    """Without a `sample` there is only a rug, from what the model keeps of its positions."""

    def __init__(self, fitted: Fitted, sample: Rows | None) -> None:
        self.fitted, self.rows = fitted, sample
        if sample is not None and len(sample) > _MOST_ROWS:
            self.rows = sample[sample_order(sample, sample.response)[:_MOST_ROWS]]

    @cached_property
    def _residuals(self) -> np.ndarray:
        assert self.rows is not None
        return ResidualPredictor(self.fitted).misfit(self.rows).residual

    def _places(self, key: str) -> np.ndarray:
        if self.rows is not None:
            return self.rows.variables[key]
        place, marginals = self.fitted.place, self.fitted.basis.marginals
        for label, cells in place.footprints.items():
            if marginals[label].axes == (key,):
                kept = self.fitted.basis.spline(label).knots if label in place.full_rank else cells
                return np.clip(kept[:, 0], *place.extent[key])
        return np.zeros(0)

    def rug(self, axes: Any, key: str) -> None:
        places, along = np.unique(self._places(key)), axes.get_xaxis_transform()
        style = {"color": "0.25", "linewidth": 0.5, "alpha": 0.6, "gid": "rug"}
        axes.vlines(places, 0, 0.025, transform=along, **style)

    def partial_residuals(
        self, axes: Any, component: Predictor, key: str, held: dict[str, Any], colour: Any
    ) -> None:
        """The component plus the working residual, for the rows at the levels that are `held`.

        A slice at some number has no rows of its own.
        """
        rows = self.rows
        if rows is None or not all(isinstance(rows.variables[k], pd.Categorical) for k in held):
            return
        own = np.ones(len(rows), bool)
        for label, level in held.items():
            own &= rows.variables[label] == level
        if not own.any():
            return
        rows, residuals = rows[own], self._residuals[own]
        values = component.linear_predictor(rows.variables, None, len(rows)).mean + residuals
        # A few wild rows must not flatten the curve, so they stay outside the limits.
        low, high = np.quantile(self._residuals, [0.05, 0.95])
        usual = np.abs(residuals - (low + high) / 2) <= 1.5 * (high - low)
        style = {"s": max(2, 10 - len(rows) / 300), "alpha": 0.4, "linewidths": 0, "zorder": 0}
        limits, x = axes.dataLim.frozen(), rows.variables[key]
        axes.scatter(x, values, color=colour, rasterized=True, gid="partial residuals", **style)
        axes.dataLim.set(limits)
        axes.update_datalim(np.column_stack([x, values])[usual])
