"""From the linear predictor's posterior to the layers that a request asks for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from scalespline._errors import ScalesplineError
from scalespline._estimate.constraints.constraint import UNBOUNDED, Bounds, on_link_scale
from scalespline._families.family import Family
from scalespline._families.gaussian import Gaussian
from scalespline._maps.surface import Layer
from scalespline._posterior.posterior import Posterior
from scalespline._predict.mixture import Mixture
from scalespline._predict.request import Request

Values = dict[str, np.ndarray]


class Reading(NamedTuple):
    """A new one at each row: its precision or trials if not 1, the part of η that only lifts the
    mean, and the chance that it is not simply zero."""

    noise: np.ndarray | None = None
    lift: Any = 0.0
    chance: Any = None


_PLAIN = Reading()


@dataclass(frozen=True)
class Layers:
    """`bounds` are on the mean."""

    request: Request
    family: Family
    posteriors: Sequence[Posterior]
    bounds: Bounds = UNBOUNDED

    def __post_init__(self) -> None:
        request = self.request
        if not self.transformed or request.derivative is not None:
            return
        if request.interval == "prediction" and self.on_link:
            raise ScalesplineError(
                'A prediction interval is for the response; use scale="response".'
            )
        low, top = self.family.mean_limits
        if request.exceed is not None and not self.on_link and not low < request.exceed < top:
            raise ScalesplineError(
                f"exceed must lie between {low} and {top} for the {self.family.name} family; "
                f"it is {request.exceed:g}."
            )

    @property
    def on_link(self) -> bool:
        return self.request.scale == "link" or self.request.terms is not None

    @property
    def transformed(self) -> bool:
        return self.family.link_name != "identity"

    @property
    def scale(self) -> Family:
        """The family whose link leads from the layers' scale to the predictor's."""
        return Gaussian() if self.on_link or self.request.derivative is not None else self.family

    def described(self, response: str, direction: str | None = None) -> dict[str, Layer]:
        request, subject = self.request, response
        if self.on_link and self.transformed:
            subject = f"{self.family.link_name} of {subject}"
        if request.terms is not None:
            terms = [request.terms] if isinstance(request.terms, str) else request.terms
            subject = f"{' + '.join(terms)} in {subject}"
        subject = f"the slope of {subject} {direction}" if direction else subject
        names = {"estimate": f"estimate of {subject}"}
        if request.se:
            names["se"] = f"standard error of {subject}"
        if request.interval:
            interval = f"{100 * request.level:g}% {request.interval} interval"
            names |= {end: f"{end} end of the {interval}" for end in ("lower", "upper")}
        if request.exceed is not None:
            names["exceedance"] = f"probability that {subject} exceeds {request.exceed:g}"
        layers = {name: Layer({"long_name": text}) for name, text in names.items()}
        if request.draws:
            layers["draws"] = Layer({"long_name": f"posterior draws of {subject}"}, request.draws)
        return layers

    def of(
        self,
        eta: Mixture,
        reading: Reading = _PLAIN,
        draws: np.ndarray | None = None,
        far: np.ndarray | None = None,
        ends: np.ndarray | None = None,
    ) -> Values:
        """Rows that are `far` are masked.

        `ends` are those of the confidence interval on the link scale, if it is not the normal one.
        """
        request, scale, bounded = self.request, self.scale, self.bounds != UNBOUNDED
        if bounded:
            eta = replace(eta, means=np.clip(eta.means, *on_link_scale(self.bounds, self.family)))
        out = {"estimate": scale.mean(eta.mean)}
        if request.se or request.max_se is not None:
            se = eta.sd if scale.link_name == "identity" else eta.sd * scale.mean_slope(eta.mean)
            out |= {"se": se} if request.se else {}
            if request.max_se is not None:
                far = (se > request.max_se) | (False if far is None else far)
        if ends is not None:
            out["lower"] = scale.mean(np.minimum(ends[0], eta.mean))
            out["upper"] = scale.mean(np.maximum(ends[1], eta.mean))
        elif request.interval:
            out["lower"] = self._end(eta, (1 - request.level) / 2, reading)
            out["upper"] = self._end(eta, (1 + request.level) / 2, reading)
        if request.exceed is not None:
            out["exceedance"] = eta.above(scale.link(request.exceed))
        if draws is not None:
            out["draws"] = scale.mean(draws)
        if bounded:
            out |= self._within_bounds(out)
        return out if far is None else {k: np.where(far, np.nan, v) for k, v in out.items()}

    def _within_bounds(self, out: Values) -> Values:
        """The posterior's mass beyond a bound moves onto it. A new response may lie outside."""
        low, high = on_link_scale(self.bounds, self.family) if self.on_link else self.bounds
        names = {"estimate", "draws", *("lower", "upper") * (self.request.interval == "confidence")}
        cut = {name: np.clip(out[name], low, high) for name in names & out.keys()}
        if (value := self.request.exceed) is not None and not low <= value < high:
            cut["exceedance"] = np.full_like(out["exceedance"], value < low)
        return cut

    def _end(self, eta: Mixture, probability: Any, reading: Reading) -> np.ndarray:
        if self.request.interval == "confidence":
            return self.scale.mean(eta.quantile(probability))
        noise, zero = np.ones(len(eta.mean)) if reading.noise is None else reading.noise, False
        if reading.chance is not None:
            probability = 1 - (1 - probability) / np.maximum(reading.chance, 1e-300)
            probability = np.where(zero := probability <= 0, 0.5, probability)
        known, eta = noise > 0, replace(eta, means=eta.means - reading.lift)
        found = self._new_response(eta, probability, np.where(known, noise, 1))
        return np.where(known, np.where(zero, 0.0, found), np.nan)

    def _new_response(self, eta: Mixture, probability: Any, noise: np.ndarray) -> np.ndarray:
        family, one = self.family, np.ones(len(noise))
        if family.normal:
            added = [k.beyond_roughness(k.family.deviance_scale / noise) for k in self.posteriors]
            noisy = replace(eta, variances=eta.variances + np.array(added))
            return family.from_normal(noisy.quantile(probability))
        size, precision = (noise, one) if family.takes_trials else (one, noise)
        return eta.response_quantile(probability * one, family, size, precision) / size
