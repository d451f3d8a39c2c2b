"""A model's prediction as a pure, pointwise function of input columns."""

from collections.abc import Collection, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from scalespline._basis.basis import INTERCEPT, Inputs
from scalespline._basis.chart import EARTH, UNIT_SPHERE, mean_radius
from scalespline._basis.evaluate import combine
from scalespline._basis.marginals import Variables
from scalespline._data.table import Kind
from scalespline._errors import ScalesplineError, warn
from scalespline._formula.terms import find_label, term_label
from scalespline._maps.surface import Layer
from scalespline._model.fitted import Fitted
from scalespline._predict.mixture import Mixture
from scalespline._predict.request import Request
from scalespline._scan.rows import take
from scalespline._solve.families import FAMILIES, Binomial, Gaussian
from scalespline._store.codec import fingerprint_of
from scalespline._version import __version__

OFFSET = "offset"
_NEW_LEVEL = "\0"


def _folded(name: object) -> str:
    return str(name).strip().casefold()


class Predictor:
    """A `Surface`. `available` names the caller's columns, for the inputs that are optional.

    `rearranged` is the same model in a form that is faster to evaluate.
    """

    def __init__(
        self,
        fitted: Fitted,
        request: Request,
        available: Collection[object],
        rearranged: Fitted | None = None,
    ) -> None:
        self._identity: Any = fitted
        fitted = rearranged or fitted
        self.request, self.encoder, self.place = request, fitted.encoder, fitted.place
        self.family, formula = FAMILIES[fitted.family], fitted.encoder.formula
        self.posteriors, self.with_offset = fitted.posteriors, bool(formula.offsets)
        self.detail, self.detail_shift = fitted.detail, 0.0
        if request.terms is not None or fitted.detail:
            self._choose_terms(fitted)
        self.on_link = request.scale == "link" or request.terms is not None
        self._check_request()
        basis, present = self.posteriors[0].basis, set(map(_folded, available))
        detailed = self.detail.term if self.detail else None
        used = [
            a
            for a in formula.atoms
            if a.label in (*basis.marginals, detailed)
            or (basis.group and a.label == basis.group.label)
        ]
        # Without its column, a random effect is that of a new level.
        self.new_levels = [
            atom.label
            for atom in used
            if atom.function == "re"
            and request.terms is None
            and not any(
                _folded(name) in present for each in atom.arguments for name in each.columns
            )
        ]
        self.atoms = [atom for atom in used if atom.label not in self.new_levels]
        discrete = self.family.discrete
        noise = self.encoder.trials if discrete else self.encoder.weights
        wanted = request.interval == "prediction" and (discrete or _folded(noise) in present)
        self.noise_column = noise if wanted else None
        self.draws = self._draw_coefficients() if request.draws else []
        splines = [fitted.basis.spline(atom.label) for atom in self.atoms if atom.is_smooth]
        # Distance is measured in the smooth of the position columns, or else of the most axes.
        position = set(self.place.coords or ())
        spatial = max(splines, key=lambda s: (position == set(s.axes), len(s.axes)), default=None)
        if request.max_distance is not None and spatial is None:
            raise ScalesplineError("max_distance needs a smooth term to measure distance in.")
        self._spatial = (spatial.label, spatial.axes, spatial.chart) if spatial else None
        self._detail_axes = fitted.basis.spline(detailed).axes if detailed else ()

    def _choose_terms(self, fitted: Fitted) -> None:
        formula, terms, basis = fitted.encoder.formula, self.request.terms, fitted.basis
        every = [INTERCEPT, *map(term_label, formula.terms), *[OFFSET] * bool(formula.offsets)]
        asked = every if terms is None else [terms] if isinstance(terms, str) else list(terms)
        if not asked:
            raise ScalesplineError("terms must name at least one term.")
        labels = {find_label(each, [*every, *basis.subspaces], "term") for each in asked}
        self.with_offset = OFFSET in labels
        if self.detail and self.detail.term in labels:  # the field holds the intercept too
            self.detail_shift = 0.0 if INTERCEPT in labels else -fitted.posteriors[0].mean[0]
            labels -= {self.detail.term, INTERCEPT}
        else:
            self.detail = None
        group = basis.group is not None and basis.group.label in labels
        self.posteriors = tuple(each.only(labels, group) for each in fitted.posteriors)

    def _check_request(self) -> None:
        request, gaussian = self.request, isinstance(self.family, Gaussian)
        if request.interval == "prediction" and self.on_link and not gaussian:
            raise ScalesplineError(
                'A prediction interval is for the response; use scale="response".'
            )
        if request.exceed is not None and not self.on_link and not gaussian:
            top = 1 if isinstance(self.family, Binomial) else np.inf
            if not 0 < request.exceed < top:
                raise ScalesplineError(
                    f"exceed must lie between 0 and {top} for the {self.family.name} family; "
                    f"it is {request.exceed:g}."
                )
        if request.draws and self.detail:
            raise ScalesplineError(
                "A model with detail=True gives no posterior draws of its field."
            )

    def _draw_coefficients(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """By member: which draws are its own, their coefficients, and a new level's effect."""
        generator = np.random.default_rng(self.request.seed)
        weights = [each.weight for each in self.posteriors]
        owners = generator.choice(len(weights), self.request.draws, p=weights)
        drawn = []
        for index, posterior in enumerate(self.posteriors):
            own, group = np.flatnonzero(owners == index), posterior.basis.group
            spread = np.sqrt(posterior.uncertainty.prior[group.label]) if group else 0.0
            drawn.append(
                (own, *posterior.sample(len(own), generator), generator.normal(0, spread, len(own)))
            )
        return drawn

    @property
    def inputs(self) -> Mapping[str, Kind]:
        columns = self.encoder.columns_of(self.atoms, self.with_offset)
        return columns | ({self.noise_column: "number"} if self.noise_column else {})

    @property
    def layers(self) -> Mapping[str, Layer]:
        request, subject = self.request, self.encoder.formula.response.text
        if self.on_link and not isinstance(self.family, Gaussian):
            subject = f"{self.family.link_name} of {subject}"
        if request.terms is not None:
            terms = [request.terms] if isinstance(request.terms, str) else request.terms
            subject = f"{' + '.join(terms)} in {subject}"
        names = {"estimate": f"estimate of {subject}"}
        if request.se:
            names["se"] = f"standard error of {subject}"
        if request.interval:
            for end in ("lower", "upper"):
                names[end] = (
                    f"{end} end of the {100 * request.level:g}% {request.interval} interval"
                )
        if request.exceed is not None:
            names["exceedance"] = f"probability that {subject} exceeds {request.exceed:g}"
        layers = {name: Layer({"long_name": text}) for name, text in names.items()}
        if request.draws:
            layers["draws"] = Layer({"long_name": f"posterior draws of {subject}"}, request.draws)
        return layers

    @property
    def position(self) -> tuple[str, str] | None:
        coords = self.place.coords
        return coords if coords and set(coords) <= set(self.inputs) else None

    @property
    def crs(self) -> str | None:
        return self.place.crs if self.position else None

    @property
    def attrs(self) -> Mapping[str, Any]:
        return {
            "formula": self.encoder.text,
            "family": self.family.name,
            "scalespline_version": __version__,
        }

    @property
    def fingerprint(self) -> str:
        return fingerprint_of((self._identity, asdict(self.request), dict(self.inputs)))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_identity": None}  # workers need neither it nor its sums

    def _distance(self, variables: Variables) -> np.ndarray:
        assert self._spatial is not None
        label, axes, chart = self._spatial
        # On the unit sphere of sphere(), distances are still given in metres.
        unit = mean_radius(EARTH) if chart.ellipsoid == UNIT_SPHERE else 1.0
        tree = KDTree(chart.embed(self.place.footprints[label]))
        return unit * tree.query(chart.embed(np.column_stack([variables[k] for k in axes])))[0]

    def __call__(
        self, frame: Mapping[str, Any], length: int | None = None
    ) -> dict[str, np.ndarray]:
        """`length` is needed only where the prediction reads no column."""
        n = len(next(iter(frame.values()))) if frame else length or 0
        variables, offset, bad = self.encoder.predictors(dict(frame), self.atoms, self.with_offset)
        noise = (
            frame[self.noise_column]
            if self.noise_column
            else np.ones(n * (self.request.interval == "prediction"))
        )
        if self.noise_column:
            unusable = ~(np.isfinite(noise) & (noise > 0))
            bad = unusable if bad is None else bad | unusable
        if bad is None and n:
            return self._predict(variables, offset, noise, n)
        good = np.zeros(0, bool) if bad is None else ~bad
        complete = ~np.logical_or.reduce([pd.isna(each) for each in frame.values()] or [good])
        if (complete & ~good).any():
            warn("Some rows get NaN: an input is infinite, or outside the domain of its function.")
        out = {
            name: np.full((layer.draws, n) if layer.draws else n, np.nan)
            for name, layer in self.layers.items()
        }
        if good.any():
            offset, noise = (
                None if offset is None else offset[good],
                noise[good] if len(noise) else noise,
            )
            for name, values in self._predict(
                take(variables, good), offset, noise, int(good.sum())
            ).items():
                out[name][..., good] = values
        return out

    def crossed(
        self, down: Mapping[str, Any], across: Mapping[str, Any]
    ) -> dict[str, np.ndarray] | None:
        """Values at every pair of two columns' values, or None if that is no quicker."""
        request, own = self.request, {**down, **across}
        names = [each.column or "" for atom in self.atoms for each in atom.arguments]
        by_pixel = self.detail or request.draws or request.max_distance is not None
        if by_pixel or self.with_offset or sorted(names) != sorted(own) or self._spatial is None:
            return None
        longest = max(map(len, own.values()))
        frame = {name: np.resize(values, longest) for name, values in own.items()}
        variables, _, bad = self.encoder.predictors(frame, self.atoms, False)
        if bad is not None or len(self._spatial[1]) != 2:
            return None
        keys = dict(zip(names, self._spatial[1], strict=True))
        rows, columns = (variables[keys[name]][: len(values)] for name, values in own.items())
        members = []
        for each in self.posteriors:
            if not (
                member := each.on_grid(rows, columns, names[0] in across, request.needs_variance)
            ):
                return None
            members.append(member)
        noise = np.ones(len(rows) * len(columns) * (request.interval == "prediction"))
        return self._masked(self._summaries(self._mixture(members), noise), None)

    def _predict(
        self, variables: Variables, offset: np.ndarray | None, noise: np.ndarray, n: int
    ) -> dict[str, np.ndarray]:
        out = self._summaries(self.linear_predictor(variables, offset, n), noise)
        if self.request.draws:
            draws = self._draws(self._locate(variables, n), n) + (0 if offset is None else offset)
            out["draws"] = draws if self.on_link else self.family.mean(draws)
        limit = self.request.max_distance
        return self._masked(out, None if limit is None else self._distance(variables) > limit)

    def _masked(self, out: dict[str, np.ndarray], doubtful: Any) -> dict[str, np.ndarray]:
        if self.request.max_se is not None:
            doubtful = (out["se"] > self.request.max_se) | (False if doubtful is None else doubtful)
        if doubtful is None:
            return out
        return {name: np.where(doubtful, np.nan, out[name]) for name in self.layers}

    def _summaries(self, eta: Mixture, noise: np.ndarray) -> dict[str, np.ndarray]:
        request, family = self.request, self.family
        linked = self.on_link or isinstance(family, Gaussian)
        to_scale = Gaussian().mean if linked else family.mean
        out = {"estimate": to_scale(eta.mean)}
        if request.se or request.max_se is not None:
            out["se"] = eta.sd if linked else eta.sd * family.mean_slope(eta.mean)
        for end, tail in (
            (("lower", -request.level), ("upper", request.level)) if request.interval else ()
        ):
            if request.interval == "confidence":
                out[end] = to_scale(eta.quantile((1 + tail) / 2))
            else:
                out[end] = self._new_response(eta, (1 + tail) / 2, noise)
        if request.exceed is not None:
            out["exceedance"] = eta.above(request.exceed if linked else family.link(request.exceed))
        return out

    def _locate(self, variables: Variables, n: int) -> Inputs:
        unseen = {
            k: pd.Categorical.from_codes(np.zeros(n, np.int8), [_NEW_LEVEL])
            for k in self.new_levels
        }
        return self.posteriors[0].basis.locate(variables | unseen)

    def linear_predictor(self, variables: Variables, offset: np.ndarray | None, n: int) -> Mixture:
        inputs = self._locate(variables, n)
        members = [each.at(inputs, n, self.request.needs_variance) for each in self.posteriors]
        eta = self._mixture(members)
        eta = eta if offset is None else replace(eta, means=eta.means + offset)
        return self._with_detail(eta, variables)

    def _mixture(self, members: list[tuple[np.ndarray, np.ndarray]]) -> Mixture:
        means, variances = (
            np.stack(each) if len(each) > 1 else each[0][None]
            for each in zip(*members, strict=True)
        )
        return Mixture(np.array([each.weight for each in self.posteriors]), means, variances)

    def _with_detail(self, eta: Mixture, variables: Variables) -> Mixture:
        """The other terms are centred, so their errors are taken as independent of the field's."""
        if self.detail is None:
            return eta
        points = self.detail.chart.embed(np.column_stack([variables[k] for k in self._detail_axes]))
        mean, variance = self.detail.field.predict(points, se=self.request.needs_variance)
        variances = eta.variances + (0 if variance is None else variance)
        return replace(eta, means=eta.means + (mean + self.detail_shift), variances=variances)

    def _new_response(self, eta: Mixture, probability: float, noise: np.ndarray) -> np.ndarray:
        """`noise` holds each row's weight (Gaussian, Gamma) or trials (binomial)."""
        if isinstance(self.family, Gaussian):
            added = [
                each.beyond_roughness(1 / (each.dispersion * noise)) for each in self.posteriors
            ]
            widened = eta.variances + np.array(added)
            return replace(eta, variances=widened).quantile(probability)
        dispersion = float(
            np.exp(eta.weights @ np.log([each.dispersion for each in self.posteriors]))
        )
        one = np.ones(len(noise))
        size, precision = (noise, one) if self.family.discrete else (one, noise)
        return eta.response_quantile(probability, self.family, size, dispersion * precision) / size

    def _draws(self, inputs: Inputs, n: int) -> np.ndarray:
        out = np.empty((self.request.draws or 0, n))
        for posterior, (own, dense, by_level, new_level) in zip(
            self.posteriors, self.draws, strict=True
        ):
            if len(own):
                values, group = combine(posterior.basis, inputs, n, dense), posterior.basis.group
                if group:
                    values += np.vstack([by_level, new_level])[inputs[group.label]]
                out[own] = values.T
        return out
