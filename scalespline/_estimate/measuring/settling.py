"""A fit and the model of its noise, each found in turn from the other until both stand still."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from scalespline._basis.basis import Basis
from scalespline._basis.design import Design, KernelParameters
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.measuring.noise_model import NoiseModel, Preparation
from scalespline._estimate.measuring.noise_steps import (
    NoiseRegression,
    WithFit,
    distance,
    moved_towards,
)
from scalespline._estimate.smoothing.objective import tolerance_for
from scalespline._families.family import Family
from scalespline._passes.accumulator import Accumulator
from scalespline._posterior.posterior import coefficient_table, posterior_of
from scalespline._survey.excerpt import Excerpt
from scalespline._survey.rows import Rows
from scalespline._survey.survey import Survey
from scalespline._terms.term import Choices

Estimator = Callable[[Design, Callable[[KernelParameters], Basis], Estimate | None], Estimate]

_ROUNDS = 30
_SETTLED = 2e-4  # an rms change in the rows' log weights
_AFRESH = 0.5  # likewise, beyond which the last smoothing is no guide to the next
_MOST_LEAP = 4.0  # times a round's own step
_PAIRED_ROWS = 4096


def _first_variance(sample: Rows) -> float:
    """A σ² beside known errors, from the differences between nearest neighbours.

    Those hold some signal too, so it is halved: a start that is too smooth could stay so.
    """
    assert sample.errors is not None
    columns = [
        each.codes * 1e3 if isinstance(each, pd.Categorical) else each / (each.std() or 1.0)
        for each in sample.variables.values()
    ]
    points = np.array([*columns, np.linspace(0, 1e-9, len(sample))], float).T
    first = np.arange(min(len(sample), _PAIRED_ROWS))
    second = KDTree(points).query(points[first], min(2, len(sample)))[1].reshape(len(first), -1)
    second = second[:, -1]
    values = sample.response - (0 if sample.offset is None else sample.offset)
    own = np.ones(len(sample)) if sample.weights is None else 1 / sample.weights
    squares, known = (values[first] - values[second]) ** 2, sample.errors**2
    largest = max(np.mean(squares / own[first]), np.median(known / own)) or 1.0
    trials = largest * np.logspace(0, -8, 65)
    variances = known[first] + known[second] + trials[:, None] * (own[first] + own[second])
    best = trials[(np.log(variances) + squares / variances).sum(axis=1).argmin()]
    return float(max(best / 2, np.median(known / own) / 10))


class Measuring:
    """It holds the current `noise`, by which the survey's source prepares its rows."""

    def __init__(self, family: Family, survey: Survey, choices: Choices, restricted: bool) -> None:
        encoder, self.source = survey.scan.encoder, survey.source
        self.family, self.restricted, self.sample = family, restricted, survey.scan.scored
        measurement, self.regression = encoder.measurement, None
        self.absolute, noise = bool(measurement.errors), None
        if self.absolute and (sigma := measurement.sigma) is not None:
            noise = NoiseModel(2 * math.log(sigma) if sigma else -math.inf)
        elif self.absolute or measurement.varies:
            assert self.sample is not None
            own = replace(
                choices, knots="farthest", mesh={}, obstacle="dispersion=", validated=False
            )
            design = Design(encoder.dispersion_formula, survey.scan.summary, own)
            self.regression = NoiseRegression(design, restricted)
            level = math.log(_first_variance(self.sample)) if self.absolute else 0.0
            noise = self.regression.constant(level)
        self.noise = noise
        if noise or measurement.sigma is not None or (family.normal and family.link_name == "log"):
            self.source.prepare = Preparation(family, noise)

    def prepared(self, rows: Rows) -> Rows:
        return Preparation(self.family, self.noise)(rows)

    def prepared_excerpt(self, excerpt: Excerpt, estimate: Estimate) -> Excerpt:
        return replace(excerpt, rows=Preparation(self.family, estimate.noise)(excerpt.rows))

    def use(self, noise: NoiseModel | None, accumulator: Accumulator) -> None:
        if noise and self.noise and noise.coefficients is not self.noise.coefficients:
            self.noise, self.source.prepare = noise, Preparation(self.family, noise)
            accumulator.forget()

    def family_of(self, estimate: Estimate) -> Family:
        """A fit from sums knows only a noise variance, and not whose it is."""
        if not self.family.quadratic:
            return estimate.family
        return self.family.with_variance(estimate.family.scale, not self.family.parameters)

    def around(self, accumulator: Accumulator, level: float, estimator: Estimator) -> Estimator:
        """The estimator, repeated as often as the noise needs. `level` is that of its response."""

        def settled(
            design: Design, basis_at: Callable[[KernelParameters], Basis], near: Estimate | None
        ) -> Estimate:
            estimate, last, steady = estimator(design, basis_at, near), None, True
            for rounds in range(1, _ROUNDS + 1 if self.regression else 0):
                if estimate.separated:
                    break
                assert self.noise is not None
                proposed, sample, change, steady = self._proposed(estimate, level)
                if steady or rounds == _ROUNDS:
                    break
                leap = _extrapolated(last, (self.noise, proposed), sample)
                last = (self.noise, proposed) if change < _AFRESH else None
                self.use(leap, accumulator)
                estimate.system.release()
                estimate = estimator(design, basis_at, estimate if change < _AFRESH else None)
            return replace(
                estimate, noise=self._described(estimate), converged=estimate.converged and steady
            )

        return settled if self.noise else estimator

    def _described(self, estimate: Estimate) -> NoiseModel | None:
        """The noise, with its coefficients and the standard errors of their last regression."""
        noise, found = self.noise, self.regression and self.regression.estimate
        if not (noise and found and noise.basis and noise.basis.has_columns_of(found.basis)):
            return noise
        mean = np.array(noise.coefficients)
        mean[found.basis.constant] += 0 if self.absolute else estimate.family.log_dispersion
        posterior = replace(posterior_of(found.basis, found.system, found.family), mean=mean)
        edf = found.system.edf - (not self.absolute)
        return replace(noise, table=coefficient_table([posterior]), edf=edf)

    def _proposed(self, estimate: Estimate, level: float) -> tuple[NoiseModel, Rows, float, bool]:
        """The next noise; the sample with its fit; how far the noise moved, and if that is none."""
        assert self.regression is not None
        assert self.noise is not None
        assert self.sample is not None
        family, system = self.family_of(estimate), estimate.system
        with_fit = WithFit.of(estimate, family, self.noise, level, self.restricted)
        source = self.source
        if source.kept and estimate.basis.lattice:  # Each batch evaluates the fit at its own nodes.
            source = source.unprepared.in_long_batches(system.sums.n)
        source = source.through(with_fit)
        whole = len(self.sample) == system.sums.n and source.kept
        sample = (
            source.runner.compute([source.gathered()], "noise")[0]
            if whole
            else with_fit(self.sample)
        )
        # A change d in the log variances of n rows is worth n·d²/2 in −2·log-likelihood.
        enough = max(_SETTLED, math.sqrt(10 * tolerance_for(system) / system.sums.n))
        found = self.regression.fitted(family, self.noise, source, sample, enough)
        typical = float(found.at(sample.variables, len(sample)).mean())
        if self.absolute:
            found = replace(found, level=typical)
        else:  # The constant is the family's own dispersion, which the fit itself estimates.
            assert found.basis is not None
            coefficients = np.array(found.coefficients)
            coefficients[found.basis.constant] -= typical
            found = replace(found, coefficients=coefficients)
        change = distance(family, self.noise, found, sample)
        return found, sample, change, change < enough


def _extrapolated(
    last: tuple[NoiseModel, NoiseModel] | None, now: tuple[NoiseModel, NoiseModel], sample: Rows
) -> NoiseModel:
    """The secant step from two rounds, each a noise and the one that its fit proposed.

    Where the noise trades against a supple term, the rounds alone converge only slowly.
    """
    if last is None:
        return now[1]
    (a, b), (c, d) = ([k.at(sample.variables, len(sample)) for k in each] for each in (last, now))
    step, bend = d - c, (d - c) - (b - a)
    leap = np.clip(-(step @ bend) / max(bend @ bend, 1e-300), -0.5, _MOST_LEAP)
    ahead = moved_towards(last[1], now[1], sample, 1 + float(leap))
    shift = ahead.at(sample.variables, len(sample)).mean() - d.mean()
    return replace(ahead, level=now[1].level + float(shift))
