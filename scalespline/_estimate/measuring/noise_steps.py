"""The noise model that best explains one fit's residuals.

With η and the leverages h held, a row adds l − h/2·log w to the restricted likelihood, where l is
its log-density and w its working weight. Both depend on its log dispersion u. Scoring in u is a
penalised regression, so the dispersion can have any term that a mean can.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scalespline._basis.basis import Basis, batches
from scalespline._basis.design import Design, KernelParameters
from scalespline._covariance.uncertainty import Uncertainty
from scalespline._errors import ScalesplineError
from scalespline._estimate.engines import Engine, basis_on
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.iteration.likelihood import (
    information,
    log_densities,
    offset_of,
    row_weights,
    size_of,
)
from scalespline._estimate.least_squares import estimate_gaussian
from scalespline._estimate.measuring.noise_model import NoiseModel, with_dispersion, with_noise
from scalespline._estimate.smoothing.rule import SmoothingSpec, fixed_variances
from scalespline._families.family import Family
from scalespline._passes.accumulator import Accumulator
from scalespline._passes.sums import Sums, Weighted
from scalespline._posterior.evaluate import combine
from scalespline._survey.row_source import RowSource
from scalespline._survey.rows import Rows
from scalespline._survey.scan import SAMPLE_SIZE

_ETA, _LEVERAGE = "\0eta", "\0leverage"  # no variable's keys
_FAINT_LEVERAGE, _PROBES = 0.005, 4
_NUDGE = 1e-2
LONGEST_STEP = 2.0  # in any row's log dispersion
_STEPS = 12
_LEAST_SHARE = 0.05


@dataclass(frozen=True)
class WithFit:
    """Adds η and the leverage to rows.

    The first of the `columns` are the coefficients. Leverages come exactly from an `uncertainty`,
    or without bias from draws of the coefficients' errors in further columns, or else are `even`.
    """

    family: Family
    noise: NoiseModel
    basis: Basis
    columns: np.ndarray
    level: float
    uncertainty: Uncertainty | None
    even: float

    @classmethod
    def of(
        cls, estimate: Estimate, family: Family, noise: NoiseModel, level: float, restricted: bool
    ) -> "WithFit":
        system, basis = estimate.system, estimate.basis
        columns, n, exact = system.coefficients[:, None], system.sums.n, None
        if n <= SAMPLE_SIZE and system.direct:
            exact = system.uncertainty(family.scale, restricted)
        elif system.edf > _FAINT_LEVERAGE * n:
            errors = system.uncertainty(family.scale).sample(_PROBES, np.random.default_rng(0))
            columns = np.hstack([columns, errors])
        return cls(family, noise, basis, columns, level, exact, system.edf / n)

    def _variances(self, inputs: Any, probes: np.ndarray) -> np.ndarray:
        if self.uncertainty is None:
            return np.mean(probes**2, axis=1)
        parts = batches(inputs, len(probes), self.basis.row_width)
        return np.concatenate(
            [self.uncertainty.variances(self.basis.matrix(part, n)) for _, part, n in parts]
        )

    def __call__(self, rows: Rows) -> Rows:
        inputs, family = self.basis.locate(rows.variables), self.family
        combined = combine(self.basis, inputs, len(rows), self.columns)
        eta = combined[:, 0] + self.level + offset_of(family, rows)
        leverage = np.full(len(rows), self.even)
        if self.uncertainty is not None or combined.shape[1] > 1:
            weights = information(family, with_noise(family, self.noise, rows), eta)
            leverage = weights * self._variances(inputs, combined[:, 1:])
        return replace(rows, variables=rows.variables | {_ETA: eta, _LEVERAGE: leverage})


def log_information(family: Family, rows: Rows, log_dispersion: np.ndarray) -> np.ndarray:
    """Of rows that have their fit. It is all that the mean's fit learns from the noise model."""
    weight = row_weights(family, with_dispersion(family, rows, log_dispersion))[0]
    found = family.information(np.asarray(rows.variables[_ETA]), size_of(rows), weight)
    return np.log(np.maximum(found, 1e-300))


def _heights(family: Family, rows: Rows, log_dispersion: np.ndarray) -> np.ndarray:
    weighted, eta = with_dispersion(family, rows, log_dispersion), np.asarray(rows.variables[_ETA])
    own, counts = log_densities(family, weighted, eta), row_weights(family, weighted)[1]
    weights = np.log(np.maximum(information(family, weighted, eta), 1e-300))
    return (own if counts is None else own * counts) - rows.variables[_LEVERAGE] * weights / 2


def _rough_information(family: Family, rows: Rows, log_dispersion: np.ndarray) -> np.ndarray:
    """Half the square of the share of a row's variance that its dispersion governs.

    Where that share vanishes, scoring would leap. The true curvature is then in proportion to it.
    """
    above, here = (log_information(family, rows, log_dispersion + h) for h in (_NUDGE, 0))
    share, counts = np.maximum((here - above) / _NUDGE, 1e-12), row_weights(family, rows)[1]
    return share * np.maximum(share, _LEAST_SHARE) / 2 * (1 if counts is None else counts)


@dataclass(frozen=True)
class _Scoring:
    """The working model about `noise`. `stiffness` takes the rough information to the observed."""

    family: Family
    noise: NoiseModel
    stiffness: float

    @classmethod
    def about(cls, family: Family, noise: NoiseModel, sample: Rows) -> "_Scoring":
        u = noise.at(sample.variables, len(sample))
        below, here, above = (_heights(family, sample, u + h).sum() for h in (-_NUDGE, 0, _NUDGE))
        ratio = (2 * here - below - above) / _NUDGE**2 / _rough_information(family, sample, u).sum()
        return cls(family, noise, float(np.clip(ratio, 0.25, 20)))

    def __call__(self, rows: Rows) -> Weighted:
        family, u = self.family, self.noise.at(rows.variables, len(rows))
        rise = _heights(family, rows, u + _NUDGE) - _heights(family, rows, u - _NUDGE)
        weights = self.stiffness * _rough_information(family, rows, u)
        return Weighted(weights, u + rise / (2 * _NUDGE) / weights, np.zeros(1))


def moved_towards(old: NoiseModel, new: NoiseModel, sample: Rows, share: float = 1.0) -> NoiseModel:
    """That share of the way, or as much of it as keeps every step within the longest."""
    assert new.basis is not None
    assert new.coefficients is not None
    if old.basis is None or old.coefficients is None or not old.basis.has_columns_of(new.basis):
        return new
    steps = new.at(sample.variables, len(sample)) - old.at(sample.variables, len(sample))
    share = min(share, LONGEST_STEP / max(np.abs(steps).max(), 1e-300))
    moved = old.coefficients + share * (new.coefficients - old.coefficients)
    return replace(new, coefficients=moved)


class NoiseRegression:
    """It keeps its last working `estimate`, whose λ and lattice the next one starts from."""

    def __init__(self, design: Design, restricted: bool) -> None:
        self.design = design
        self.estimate: Estimate | None = None
        criterion = "reml" if restricted else "ml"
        self._rule = SmoothingSpec(criterion, 1.0, {}, {}, fixed_variances(design.formula))

    def constant(self, level: float) -> NoiseModel:
        basis = self.design.basis()
        if not basis.has_constant:
            raise ScalesplineError("The formula of dispersion= needs an intercept or a factor.")
        coefficients = np.zeros(basis.width + basis.sparse_width)
        coefficients[basis.constant] = level
        return NoiseModel(level, basis, coefficients)

    def _solved(self, accumulator: Accumulator, scoring: _Scoring, tuned: bool) -> Estimate:
        """A step that may have to be shortened keeps its kernels, and so its columns."""
        design = self.design

        def estimator(
            basis_at: Callable[[KernelParameters], Basis], near: Estimate | None
        ) -> Estimate:
            def sums_at(kernel: KernelParameters) -> tuple[Basis, Sums]:
                return (basis := basis_at(kernel)), accumulator.sums(basis, scoring)

            free, runner = design.free if tuned else {}, accumulator.source.runner
            return estimate_gaussian(sums_at, free, self._rule, runner, near)

        try:
            if (last := self.estimate) is None:
                return Engine("auto", design, accumulator, False).run(estimator).estimate
            return estimator(functools.partial(basis_on, design, last.basis.lattice), last)
        except ScalesplineError as error:
            raise ScalesplineError(f"In the formula of dispersion=: {error}") from None

    def fitted(
        self, family: Family, noise: NoiseModel, source: RowSource, sample: Rows, enough: float
    ) -> NoiseModel:
        """From rows that have their fit. `enough` is a change in log information, as an rms."""
        change = np.inf
        for _ in range(_STEPS):
            accumulator = Accumulator(source, self.design.summary.n)
            found = self._solved(accumulator, _Scoring.about(family, noise, sample), change < 0.3)
            self.estimate, system = found, found.system
            basis = found.basis.with_dependence(each.dependence for each in system.layout.sparse)
            proposed = NoiseModel(noise.level, basis, system.coefficients)
            old, noise = noise, moved_towards(noise, proposed, sample)
            # The steps shrink so fast that the rest is far less than the last.
            if (change := distance(family, old, noise, sample)) < 10 * enough:
                break
        return noise


def distance(family: Family, first: NoiseModel, second: NoiseModel, sample: Rows) -> float:
    """The rms change in the log information of rows that have their fit."""
    a, b = (
        log_information(family, sample, each.at(sample.variables, len(sample)))
        for each in (first, second)
    )
    return float(np.sqrt(np.mean((a - b) ** 2)))
