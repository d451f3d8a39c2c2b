"""A model's prediction as a pure, pointwise function of input columns."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from scalespline._basis.basis import INTERCEPT
from scalespline._basis.blocks import Inputs
from scalespline._data.columns import folded
from scalespline._data.covariates import Covariates
from scalespline._data.table import Kind
from scalespline._errors import Notice, ScalesplineError, warn
from scalespline._estimate.constraints.constraint import UNBOUNDED
from scalespline._families.gaussian import Gaussian
from scalespline._fitted.fitted import Fitted
from scalespline._formula.formula import find_label, term_label
from scalespline._maps.surface import Layer
from scalespline._posterior.evaluator import Pixels
from scalespline._predict.derivatives import Slope
from scalespline._predict.draws import Draws
from scalespline._predict.layers import Layers, Reading
from scalespline._predict.mixture import Mixture
from scalespline._predict.request import Request
from scalespline._predict.row_noise import RowNoise, absent_groupings, unseen_levels
from scalespline._predict.shaped import ShapedInterval, is_shaped, shaped_draws
from scalespline._store.models import fingerprint_of
from scalespline._survey.rows import take
from scalespline._terms.chart import EARTH, UNIT_SPHERE, mean_radius
from scalespline._terms.term import Variables
from scalespline._version import __version__

OFFSET = "offset"
_LIFT, _CHANCE = "\0lift", "\0chance"  # no variable's keys

_RUN = 8  # rows


class Predictor:
    """A `Surface`. `available` names the caller's columns, for the inputs that are optional.

    `rearranged` is the same model in a form that is faster to evaluate. `covariates` supply some
    of its columns from rasters. With `log_mean`, the link scale follows the mean even where that
    depends on a varying dispersion.
    """

    def __init__(
        self,
        fitted: Fitted,
        request: Request,
        available: Collection[object],
        rearranged: Fitted | None = None,
        covariates: Covariates | None = None,
        log_mean: bool = False,
    ) -> None:
        fitted.require_one_part("that")
        self._family_name = fitted.family_name
        self._covariates = covariates
        available = [*available, *(covariates.rasters if covariates else ())]
        self._identity: Any = fitted
        fitted = rearranged or fitted
        self.request, self.encoder, self.place = request, fitted.encoder, fitted.place
        self.family, formula = fitted.family, fitted.encoder.formula
        self.posteriors, self.with_offset = fitted.posteriors, bool(formula.offsets)
        if request.terms is not None or request.excluded:
            self._choose_terms(fitted)
        bounds = fitted.bounds if request.terms is None else UNBOUNDED
        cut = bounds if request.derivative is None else UNBOUNDED
        self._layers = Layers(request, self.family, self.posteriors, cut)
        basis, present = self.posteriors[0].basis, {folded(str(name)) for name in available}
        used = [atom for atom in formula.atoms if atom.label in basis.marginals]
        self.new_levels = absent_groupings(used, present) if request.terms is None else []
        self.atoms = [atom for atom in used if atom.label not in self.new_levels]
        self._slope = None
        if request.derivative is not None:
            scale = Gaussian() if self._layers.on_link else self.family
            self._slope = Slope(
                fitted,
                request.derivative,
                self.atoms,
                self.posteriors,
                scale,
                self.with_offset,
                bounds,
            )
        means = log_mean or not self._layers.on_link
        self.noise = RowNoise(fitted, present, request.interval == "prediction", means)
        if self.noise.lifts and self._slope:
            raise ScalesplineError(
                'With dispersion=, a lognormal model has slopes only for scale="link".'
            )
        self._draws, self._interval = self._sampled(self._identity)
        splines: list[Any] = [
            fitted.basis.marginals[atom.label]
            for atom in self.atoms
            if atom.label in self.place.footprints
        ]
        # Distance is measured in the smooth of the position columns, or else of the most axes.
        position = set(self.place.coords or ())
        spatial = max(splines, key=lambda s: (position == set(s.axes), len(s.axes)), default=None)
        if request.max_distance is not None and spatial is None:
            raise ScalesplineError("max_distance needs a smooth term to measure distance in.")
        self._spatial = (spatial.label, spatial.axes, spatial.chart) if spatial else None

    def _sampled(self, fitted: Fitted) -> tuple[Draws | None, ShapedInterval | None]:
        request, count, first = self.request, self.request.draws, self.posteriors[0]
        if not is_shaped(fitted, first):
            return Draws(self.posteriors, count, request.seed) if count else None, None
        confidence = request.interval == "confidence"
        return (
            shaped_draws(fitted, first, count, request.seed) if count else None,
            ShapedInterval(fitted, first, request.level) if confidence else None,
        )

    def _choose_terms(self, fitted: Fitted) -> None:
        formula, terms, basis = fitted.encoder.formula, self.request.terms, fitted.basis
        every = [INTERCEPT] * formula.intercept + [*map(term_label, formula.terms)]
        every += [OFFSET] * bool(formula.offsets)
        excluded = {find_label(each, every, "term") for each in self.request.excluded}
        asked = every if terms is None else [terms] if isinstance(terms, str) else list(terms)
        if not (asked := [each for each in asked if each not in excluded]):
            raise ScalesplineError(
                f"{'exclude must leave' if excluded else 'terms must name'} at least one term."
            )
        labels = {find_label(each, [*every, *basis.subspaces], "term") for each in asked}
        self.with_offset = OFFSET in labels
        self.posteriors = tuple(each.only(labels) for each in fitted.posteriors)

    @property
    def inputs(self) -> Mapping[str, Kind]:
        return self._covariates.reads(self._columns) if self._covariates else self._columns

    @property
    def _columns(self) -> Mapping[str, Kind]:
        columns = self.encoder.columns_of(self.atoms, self.with_offset)
        columns |= self._slope.inputs if self._slope else {}
        return columns | self.noise.inputs

    @property
    def layers(self) -> Mapping[str, Layer]:
        direction = self._slope.described if self._slope else None
        return self._layers.described(self.encoder.formula.response.text, direction)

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
            "family": self._family_name,
            "scalespline_version": __version__,
        }

    @property
    def fingerprint(self) -> str:
        rasters = self._covariates.rasters if self._covariates else {}
        inputs = {**self.inputs, **{name: each.fingerprint for name, each in rasters.items()}}
        return fingerprint_of(self._identity, self.request.identity, inputs)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_identity": None}  # workers need neither it nor its sums

    @cached_property
    def _footprint_tree(self) -> KDTree:
        assert self._spatial is not None
        return KDTree(
            self._spatial[2].embed(self.place.footprints[self._spatial[0]]), balanced_tree=False
        )

    def _far(self, variables: Variables) -> np.ndarray | None:
        """Which rows are beyond `max_distance`, if there is one."""
        if self._spatial is None or (limit := self.request.max_distance) is None:
            return None
        _, axes, chart = self._spatial
        # On the unit sphere of sphere(), distances are still given in metres.
        limit /= mean_radius(EARTH) if chart.ellipsoid == UNIT_SPHERE else 1.0
        points = chart.embed(np.column_stack([variables[k] for k in axes]))
        # Neighbouring rows are mostly close together, so one search settles a whole run of them.
        tree, firsts = self._footprint_tree, np.arange(len(points)) // _RUN * _RUN
        nearest = np.repeat(tree.query(points[::_RUN], distance_upper_bound=limit)[0], _RUN)
        moves = points - points[firsts]
        far = ~(nearest[: len(points)] + np.sqrt(np.einsum("ij,ij->i", moves, moves)) <= limit)
        far[far] = tree.query(points[far], distance_upper_bound=1.01 * limit)[0] > limit
        return far

    def __call__(
        self, frame: Mapping[str, Any], length: int | None = None
    ) -> dict[str, np.ndarray]:
        """`length` is needed only where the prediction reads no column."""
        return self.given_chance(frame, len(next(iter(frame.values()))) if frame else length or 0)

    def variables_of(
        self, frame: Mapping[str, Any], n: int
    ) -> tuple[Variables, np.ndarray | None, np.ndarray | None]:
        """As `Encoder.predictors`. The offset holds what a varying dispersion adds to the mean."""
        variables, offset, bad = self.encoder.predictors(dict(frame), self.atoms, self.with_offset)
        if not self.noise.lifts:
            return variables, offset, bad
        variables[_LIFT] = lift = self.noise.lift(frame, n)
        bad = np.isnan(lift) if bad is None else bad | np.isnan(lift)
        return variables, lift if offset is None else offset + lift, bad

    def given_chance(
        self, frame: Mapping[str, Any], n: int, chance: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """A new reading is zero, but with this `chance` follows the model."""
        if self._draws:
            self._draws.check_room(n)
        if self._covariates:
            frame = self._covariates.applied(frame, self._columns)
        variables, offset, bad = self.variables_of(frame, n)
        variables |= {} if chance is None else {_CHANCE: chance}
        if self._slope:
            variables, bad = self._slope.with_rates(frame, variables, bad)
        noise = self.noise.precision(frame, n)
        if bad is None and n:
            return self._predict(variables, offset, noise, n)
        good = np.zeros(0, bool) if bad is None else ~bad
        complete = ~np.logical_or.reduce([pd.isna(each) for each in frame.values()] or [good])
        for outside in self.encoder.outside(variables, self.atoms).values():
            complete &= ~outside
        if (complete & ~good).any():
            warn(
                Notice(
                    "inputs_not_finite",
                    "Some rows get NaN: an input is infinite, or outside its function's domain.",
                    "Correct those rows, or leave them out.",
                )
            )
        out = {
            name: np.full((layer.draws, n) if layer.draws else n, np.nan)
            for name, layer in self.layers.items()
        }
        if good.any():
            offset, noise = (None if each is None else each[good] for each in (offset, noise))
            found = self._predict(take(variables, good), offset, noise, int(good.sum()))
            for name, values in found.items():
                out[name][..., good] = values
        return out

    def crossed(
        self, down: Mapping[str, Any], across: Mapping[str, Any]
    ) -> dict[str, np.ndarray] | None:
        """Values at every pair of two columns' values, or None if that is no quicker."""
        if self._slope:
            return None
        request, own = self.request, {**down, **across}
        names = [each.column or "" for atom in self.atoms for each in atom.arguments]
        local_noise = self.posteriors[0].basis.adaptive_fields and request.interval == "prediction"
        by_pixel = self._draws or self._interval or self.encoder.domains or self.noise.by_row
        if by_pixel or local_noise or self.with_offset:
            return None
        if sorted(names) != sorted(own) or self._spatial is None:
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
            member = each.on_grid(Pixels(rows, columns, names[0] in across), request.needs_variance)
            if member is None:
                return None
            members.append(member)
        far = None
        if request.max_distance is not None:
            both = np.repeat(rows, len(columns)), np.tile(columns, len(rows))
            far = self._far(dict(zip((keys[name] for name in own), both, strict=True)))
        return self._layers.of(self._mixture(members), far=far)

    def _predict(
        self, variables: Variables, offset: np.ndarray | None, noise: np.ndarray | None, n: int
    ) -> dict[str, np.ndarray]:
        far, added = self._far(variables), 0 if offset is None else offset
        if self._slope:
            slope, rows = self._slope, (variables, self.locate(variables, n), offset)
            return self._layers.of(
                slope.at(*rows, self.request.needs_variance),
                draws=slope.drawn(self._draws, *rows) if self._draws else None,
                far=far,
                ends=slope.ends(self._interval, *rows) if self._interval else None,
            )
        draws, ends = (
            each.at(self.locate(variables, n), n) + added if each else None
            for each in (self._draws, self._interval)
        )
        if self.request.interval == "prediction":
            local = self.posteriors[0].basis.noise_weights(variables)
            noise = noise if local is None else local if noise is None else local * noise
        reading = Reading(noise, variables.get(_LIFT, 0.0), variables.get(_CHANCE))
        eta = self.linear_predictor(variables, offset, n)
        return self._layers.of(eta, reading, draws, far, ends)

    def locate(self, variables: Variables, n: int) -> Inputs:
        return self.posteriors[0].basis.locate(variables | unseen_levels(self.new_levels, n))

    def linear_predictor(self, variables: Variables, offset: np.ndarray | None, n: int) -> Mixture:
        inputs = self.locate(variables, n)
        members = [each.at(inputs, n, self.request.needs_variance) for each in self.posteriors]
        eta = self._mixture(members)
        return eta if offset is None else replace(eta, means=eta.means + offset)

    def _mixture(self, members: list[tuple[np.ndarray, np.ndarray]]) -> Mixture:
        means, variances = (
            np.stack(each) if len(each) > 1 else each[0][None]
            for each in zip(*members, strict=True)
        )
        return Mixture(np.array([each.weight for each in self.posteriors]), means, variances)
