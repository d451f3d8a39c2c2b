"""Residuals and leverages, row by row."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from scalespline._data.table import Kind
from scalespline._estimate.iteration.likelihood import information, size_of, working_residuals
from scalespline._estimate.measuring.noise_model import precision_of, with_noise
from scalespline._estimate.scores.quantile_residuals import randomised, score_limits
from scalespline._families.family import bounded_probit
from scalespline._fitted.fitted import Fitted
from scalespline._maps.surface import Layer
from scalespline._predict.predictor import Predictor
from scalespline._predict.product import Product
from scalespline._predict.request import Request
from scalespline._survey.rows import Rows

_LIMITS = ("lowest_score", "highest_score")


class Misfit(NamedTuple):
    """On the link scale. `weights` are relative for the Gaussian, whose noise is `scale`."""

    eta: np.ndarray
    variance: np.ndarray
    residual: np.ndarray
    weights: np.ndarray
    scale: float

    @property
    def leverage(self) -> np.ndarray:
        return np.minimum(self.weights * self.variance / self.scale, 1)

    @property
    def standardised(self) -> np.ndarray:
        return self.residual * np.sqrt(
            self.weights / self.scale / np.maximum(1 - self.leverage, 1e-12)
        )


class ResidualPredictor(Predictor):
    """A function of whole rows, the response included."""

    def __init__(self, fitted: Fitted) -> None:
        fitted.require_one_part("such residuals")
        super().__init__(fitted, Request(se=True), list(fitted.encoder.kinds))
        self.scale = max(fitted.family.scale, 1e-200)

    @property
    def inputs(self) -> Mapping[str, Kind]:
        return self.encoder.kinds

    @property
    def layers(self) -> Mapping[str, Layer]:
        return dict.fromkeys(("fitted", "residual", "standardised", "leverage", *_LIMITS), Layer())

    def weighted(self, rows: Rows) -> Rows:
        rows = with_noise(self.family, self.noise.model, rows)
        return rows.reweighted(self.posteriors[0].basis.noise_weights(rows.variables))

    def misfit(self, rows: Rows) -> Misfit:
        eta = self.linear_predictor(rows.variables, rows.offset, len(rows))
        weights = information(self.family, rows := self.weighted(rows), eta.mean) * self.scale
        return Misfit(
            eta.mean,
            np.maximum(eta.sd**2 - sum(p.weight * p.roughness for p in self.posteriors), 0),
            working_residuals(self.family, rows, eta.mean),
            weights,
            self.scale,
        )

    def _lift(self, rows: Rows) -> Any:
        if not (self.noise.lifts and self.noise.model):
            return 0.0
        local = self.noise.model.at(rows.variables, len(rows))
        return self.family.lift(precision_of(local, None, None))

    def __call__(
        self, frame: Mapping[str, Any], length: int | None = None
    ) -> dict[str, np.ndarray]:
        rows, _, kept = self.encoder.usable_rows(dict(frame))
        out = {name: np.full(len(kept), np.nan) for name in self.layers}
        if len(rows):
            misfit = self.misfit(rows)
            mean = self.family.mean(misfit.eta + self._lift(rows))
            out["fitted"][kept], out["residual"][kept] = mean, rows.response / size_of(rows) - mean
            out["standardised"][kept], out["leverage"][kept] = misfit.standardised, misfit.leverage
            for name, values in zip(
                _LIMITS, score_limits(self.family, self.weighted(rows), misfit.eta), strict=True
            ):
                out[name][kept] = values
        return out


class ProductResiduals(Product):
    """Those of a delta family. Leverages and standardised residuals belong to its parts."""

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted, Request(), list(fitted.encoder.kinds))
        self._presence, self._amount = map(ResidualPredictor, fitted.parts.values())

    @property
    def inputs(self) -> Mapping[str, Kind]:
        return self.encoder.kinds

    @property
    def layers(self) -> Mapping[str, Layer]:
        return dict.fromkeys(("fitted", "residual", *_LIMITS), Layer())

    def __call__(
        self, frame: Mapping[str, Any], length: int | None = None
    ) -> dict[str, np.ndarray]:
        chance, amount = self._presence(frame)["fitted"], self._amount(frame)
        fitted = chance * self.amount(frame)["estimate"]
        response = np.full(len(fitted), np.nan)
        rows, _, kept = self.encoder.usable_rows(dict(frame))
        response[kept] = rows.response
        # P(Y > y) is the chance of presence times that of a larger amount.
        high = -bounded_probit(chance * np.where(response > 0, ndtr(-amount[_LIMITS[1]]), 1))
        limits = np.where(response == 0, -np.inf, high), high
        return {
            "fitted": fitted,
            "residual": response - fitted,
            **dict(zip(_LIMITS, limits, strict=True)),
        }


def residuals_for(fitted: Fitted) -> Predictor:
    return (ProductResiduals if fitted.parts else ResidualPredictor)(fitted)


def _with_quantile(table: pd.DataFrame, places: Any, seed: int) -> pd.DataFrame:
    low, high = (table[name].to_numpy() for name in _LIMITS)
    quantile = randomised(low, high, np.asarray(places), seed)
    return table.drop(columns=list(_LIMITS)).assign(quantile=quantile)


def _ones(table: pd.DataFrame) -> pd.Series:
    return pd.Series(1, index=table.index, dtype=np.int64)


def with_quantile(table: Any, seed: int) -> Any:
    """From what `ResidualPredictor` gives for a whole table, which may be lazy.

    A row's random number follows its place in the table. So chunks do not matter, and rows with
    equal values still get numbers of their own.
    """
    if isinstance(table, pd.DataFrame):
        return _with_quantile(table, np.arange(1, len(table) + 1), seed)
    places = table.map_partitions(_ones, meta=_ones(table._meta)).cumsum()
    return table.map_partitions(_with_quantile, places, seed, meta=with_quantile(table._meta, seed))
