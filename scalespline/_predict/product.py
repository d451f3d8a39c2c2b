"""Predictions of a delta family: the chance of a positive response times the mean amount."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, ndtr, ndtri

from scalespline._data.covariates import Covariates
from scalespline._data.table import Kind
from scalespline._errors import ScalesplineError
from scalespline._families import logit_normal
from scalespline._families.gamma import Gamma
from scalespline._fitted.delta import of_a_part
from scalespline._fitted.fitted import Fitted
from scalespline._formula.formula import find_label, term_label
from scalespline._maps.surface import Layer
from scalespline._predict.layers import Layers, Values
from scalespline._predict.predictor import Predictor
from scalespline._predict.request import Request

_OTHER_STREAM = 2**40  # keeps the parts' draws independent
_FARTHEST, _BISECTIONS = 9.0, 40  # normal scores


def predictor_of(
    fitted: Fitted,
    request: Request,
    available: Collection[object],
    rearranged: Fitted | None = None,
    covariates: Covariates | None = None,
) -> Predictor:
    """The `Predictor` of any model."""
    kind = Product if fitted.parts else Predictor
    return kind(fitted, request, available, rearranged, covariates)


def _log_quantile(z: Any, logit: np.ndarray, sd: np.ndarray, relative: np.ndarray) -> np.ndarray:
    """Of log(p·m) about its estimate, at the normal score z. log m has the sd `relative`.

    Each part's own distance to its quantile is added in squares, which keeps the skew of log p.
    """
    return np.sign(z) * np.hypot(log_expit(logit + z * sd) - log_expit(logit), z * relative)


class Product(Predictor):
    def __init__(
        self,
        fitted: Fitted,
        request: Request,
        available: Collection[object],
        rearranged: Fitted | None = None,
        covariates: Covariates | None = None,
    ) -> None:
        if request.terms is not None or request.derivative is not None:
            raise of_a_part("terms" if request.terms is not None else "slopes")
        self._covariates, self._identity, self.request = covariates, fitted, request
        self.encoder, self.place = fitted.encoder, fitted.place
        self._family_name = fitted.family_name
        self._layers = Layers(request, Gamma(), ())  # it names them, and checks the request
        available = [*available, *(covariates.rasters if covariates else ())]
        presence, amount = (rearranged or fitted).parts.values()
        if request.max_distance is not None and not self.place.footprints:
            raise ScalesplineError("max_distance needs a smooth term to measure distance in.")
        # The distance is from all the rows, which only the presence has, if it has a place at all.
        axes = [
            max(map(len, map(np.transpose, each.place.footprints.values())), default=0)
            for each in (presence, amount)
        ]
        near, far = (request.max_distance, None)[:: 1 if axes[0] >= axes[1] else -1]
        both = Request(se=request.needs_variance, level=request.level, draws=request.draws)
        first = replace(both, scale="link", seed=request.seed, max_distance=near)
        second = replace(both, seed=request.seed + _OTHER_STREAM, max_distance=far)
        if request.interval == "prediction":
            second = replace(second, interval="prediction")
        own = [[*map(term_label, each.encoder.formula.terms)] for each in (presence, amount)]
        excluded = [find_label(each, [*own[0], *own[1]], "term") for each in request.excluded]
        first, second = (
            replace(each, exclude=[label for label in excluded if label in labels])
            for each, labels in zip((first, second), own, strict=True)
        )
        self.presence = Predictor(presence, first, available)
        self.amount = Predictor(amount, second, available)

    @property
    def _columns(self) -> Mapping[str, Kind]:
        return {**self.presence.inputs, **self.amount.inputs}

    @property
    def layers(self) -> Mapping[str, Layer]:
        return self._layers.described(self.encoder.formula.response.text)

    def __call__(self, frame: Mapping[str, Any], length: int | None = None) -> Values:
        if self._covariates:
            frame = self._covariates.applied(frame, self._columns)
        n = len(next(iter(frame.values()))) if frame else length or 0
        own = [{name: frame[name] for name in each.inputs} for each in (self.presence, self.amount)]
        presence, chance = self.presence(own[0], n), None
        if self.request.interval == "prediction":
            logit, sd = (np.nan_to_num(presence[name]) for name in ("estimate", "se"))
            chance = logit_normal.expected(logit, sd**2)[0]
        return self._multiplied(presence, self.amount.given_chance(own[1], n, chance))

    def crossed(self, down: Mapping[str, Any], across: Mapping[str, Any]) -> Values | None:
        if self.request.interval == "prediction":
            return None
        presence = self.presence.crossed(down, across)
        amount = presence and self.amount.crossed(down, across)
        return self._multiplied(presence, amount) if presence and amount else None

    def _multiplied(self, presence: Values, amount: Values) -> Values:
        request, logit = self.request, presence["estimate"]
        on_link, blank = request.scale == "link", np.isnan(logit + amount["estimate"])
        with np.errstate(invalid="ignore"):
            centre = log_expit(logit) + np.log(amount["estimate"])
            logs, out = {"estimate": centre}, {}
            if request.needs_variance:
                spreads = logit, presence["se"], amount["se"] / amount["estimate"]
                se = np.hypot(expit(-logit) * spreads[1], spreads[2])
                out["se"] = se if on_link else se * np.exp(centre)
                blank |= out["se"] > (request.max_se or np.inf)
            if request.interval == "confidence":
                z = ndtri((1 + request.level) / 2)
                logs["lower"] = centre + _log_quantile(-z, *spreads)
                logs["upper"] = centre + _log_quantile(z, *spreads)
            elif request.interval:
                out |= {end: amount[end] for end in ("lower", "upper")}
            if request.exceed is not None:
                gap = (request.exceed if on_link else np.log(request.exceed)) - centre
                out["exceedance"] = ndtr(-_score_of(gap, *spreads))
            if request.draws:
                logs["draws"] = log_expit(presence["draws"]) + np.log(amount["draws"])
        out |= logs if on_link else {name: np.exp(each) for name, each in logs.items()}
        return {name: np.where(blank, np.nan, out[name]) for name in self.layers}


def _score_of(gap: np.ndarray, *spreads: np.ndarray) -> np.ndarray:
    """The normal score at which `_log_quantile` is `gap`."""
    z, step = np.zeros(len(gap)), _FARTHEST / 2
    for _ in range(_BISECTIONS):
        z, step = z + np.where(_log_quantile(z, *spreads) < gap, step, -step), step / 2
    return z
