"""Let the terms that can do so adapt their priors to a fit, where that pays."""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.design import Design, KernelParameters
from scalespline._estimate.engines import Checked, basis_on
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.fields.calibrating import Calibrator
from scalespline._estimate.fields.few_rows import with_parameter_errors
from scalespline._estimate.fields.following import following_the_grain
from scalespline._estimate.fields.trial import UNSOLVABLE, first_attempt
from scalespline._estimate.least_squares import Centred
from scalespline._estimate.smoothing.criteria import Criterion
from scalespline._estimate.smoothing.trust_region import first_promise
from scalespline._estimate.tuning import UnscorableError
from scalespline._posterior.evaluate import combine
from scalespline._solvers.solver import Solver
from scalespline._solvers.tiled_solver import TiledSolver
from scalespline._survey.row_source import RowSource, added
from scalespline._survey.rows import Rows
from scalespline._terms.field.field_term import Field

# Where nothing varies, adapting gains about 2 in −2·log-likelihood for each degree of freedom.
_GAIN_A_DEGREE, _LEAST_GAIN, _BEYOND_DOUBT = 4.0, 10.0, 1.5
_BEYOND_SEARCH = 3.0  # times a step's promise, from which a draft will do to adapt to
_COSTLY_WIDTH = 50_000  # sparse columns
_MOST_DRAFTED_ROWS = 1_000_000  # beyond which a draft's own passes and sums are too dear
_FEW_FOR_A_TENTH, _FEW_FOR_PARAMETERS, _FEWEST_CHECKED = 5000, 300, 200  # rows
_MOST_CHECKED_IN_TILES = 1_000_000  # rows, beyond which one more solve must be asked for

Estimator = Callable[[Design, Callable[[KernelParameters], Basis], Estimate | None], Estimate]


@dataclass(frozen=True)
class HeldOut:
    """As a fold, it gives 0 to the rows that an adaptive field does not hold out."""

    field: Field
    one_in: int = 10

    @classmethod
    def of(cls, basis: Basis) -> "HeldOut":
        return cls(basis.adaptive_fields[0])

    def __call__(self, rows: Rows) -> np.ndarray:
        return self.field.held_out(self.field.locate(rows.variables), self.one_in)


def _shares(estimate: Estimate, label: str) -> dict[str, np.ndarray]:
    """By part of one marginal: each coefficient's edf and penalty, over all its copies."""
    basis, system = estimate.basis, estimate.system
    if isinstance(system, TiledSolver):  # Its shares come pooled.
        return {"fine": system.pooled_shares / [1, max(estimate.family.scale, 1e-300)]}
    energy = system.v * system.layout.penalise(system.v) / max(estimate.family.scale, 1e-300)
    both = np.column_stack([system.edf_by_coefficient(), energy])[basis.width :]
    shares: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for block, where in zip(basis.sparse_blocks, basis.sparse_slices, strict=True):
        values = both[where].reshape(*(each.size for each in block.marginals), -1, 2)
        for axis, each in enumerate(block.marginals):
            if each.label == label:
                own = np.moveaxis(values, axis, 0).reshape(each.size, -1, 2).sum(axis=1)
                shares[each.part] = shares[each.part] + own
    return shares


def residuals_of_rows(
    rows: Rows, basis: Basis, coefficients: np.ndarray, weigh: Centred
) -> tuple[np.ndarray, np.ndarray]:
    """Those of a Gaussian fit, and their weights."""
    weighted = weigh(rows.reweighted(basis.noise_weights(rows.variables)))
    fitted = combine(basis, basis.locate(rows.variables), len(rows), coefficients[:, None])[:, 0]
    return weighted.target - fitted, np.ones(
        len(rows)
    ) if weighted.weights is None else weighted.weights


def _pooled(
    batches: Iterable[Rows],
    basis: Basis,
    coefficients: np.ndarray,
    weigh: Centred,
    label: str,
    whole: bool,
) -> Any:
    total: Any = 0.0
    for batch in batches:
        rows = batch if whole else batch[~HeldOut(basis.fields[label])(batch)]
        residuals, weights = residuals_of_rows(rows, basis, coefficients, weigh)
        marginal, both = basis.fields[label], [np.ones(len(rows)), weights * residuals**2]
        points = marginal.locate(rows.variables)
        total += marginal.fine.windows.totals(points, np.column_stack(both))
    return total


def _has_plain_rows(estimate: Estimate, source: RowSource) -> bool:
    return estimate.family.quadratic and source.kept and not source.supports


def _misfit(
    estimate: Estimate, label: str, source: RowSource, weigh: Centred, n: int
) -> np.ndarray | None:
    """None unless the fit is Gaussian and its rows are in memory, since this takes more passes.

    An observation over a support has no place at which its noise could differ, and rows that are
    prepared have a model of their noise already.
    It is of the rows that were fitted, which are all `n` or those that are not held out.
    """
    if not _has_plain_rows(estimate, source) or source.prepare:
        return None
    arguments = (
        estimate.basis,
        estimate.system.coefficients,
        weigh,
        label,
        estimate.system.sums.n == n,
    )
    totals = source.fold(_pooled, added, "pooling", *arguments)
    return totals / [1, max(estimate.family.scale, 1e-300)]


def _checked_on_held_out_rows(
    estimate: Estimate, label: str, source: RowSource, weigh: Centred
) -> Estimate:
    """With the grain, if that pays, and with calibrated intervals."""
    field = estimate.basis.fields[label]
    n, direct, calibration = estimate.system.sums.n, estimate.system.direct, None
    able = _has_plain_rows(estimate, source) and not estimate.noise
    affordable = direct or n <= _MOST_CHECKED_IN_TILES or field.adaptive
    if not (able and affordable):
        return estimate
    calibrator = Calibrator(field, source)
    # Small blocks are there to judge the grain, which tiles do not take.
    small = HeldOut(field, 5 if n < _FEW_FOR_A_TENTH else 10) if direct else None
    choices = calibrator.choices(small) if n >= _FEWEST_CHECKED else []
    if found := first_attempt(choices, estimate, source, weigh):
        trial, attempt = found
        with contextlib.suppress(*UNSOLVABLE):  # Rows without noise can take it beyond rounding.
            estimate, attempt = following_the_grain(trial, attempt, label)
        calibration = calibrator.calibration(trial, attempt)
    if direct and n < _FEW_FOR_PARAMETERS and not (calibration and calibration.relative):
        calibration = with_parameter_errors(estimate, field)
    changed = estimate.basis.fields[label]
    marginals = {**estimate.basis.marginals, label: replace(changed, calibration=calibration)}
    return replace(estimate, basis=replace(estimate.basis, marginals=marginals))


def starts_from_draft(design: Design) -> bool:
    """Whether a search is so dear that it should wait until the priors have adapted."""
    basis = design.basis()
    adaptive = basis.adaptive_fields
    dear = basis.sparse_width > _COSTLY_WIDTH and design.summary.n <= _MOST_DRAFTED_ROWS
    return len(adaptive) == 1 and not (design.free or basis.stepwise) and (dear or basis.tiled)


class _Proposal(NamedTuple):
    """It is kept if it gains at `least` so much."""

    design: Design
    least: float
    promise: float

    @property
    def certain(self) -> bool:
        return self.promise > _BEYOND_DOUBT * max(self.least, 0)


def _is_urgent(proposal: _Proposal, system: Solver) -> bool:
    """Whether the variation matters so much more than the search that it should come first."""
    if not proposal.certain:
        return False
    slopes = Criterion("reml").slopes(system).with_information(system.layout.count)
    return proposal.promise > _BEYOND_SEARCH * first_promise(*slopes)


@dataclass(frozen=True)
class Adaptation:
    """With a `drafter`, the first estimate is a draft, and the search may come after adapting.

    Such a survey then gets a second round, which costs only one more system.
    """

    estimator: Estimator
    drafter: Estimator | None
    source: RowSource
    weigh: Centred

    def _evidence(self, design: Design, estimate: Estimate, label: str) -> tuple[Any, Any]:
        misfit = _misfit(estimate, label, self.source, self.weigh, design.summary.n)
        return _shares(estimate, label), misfit

    def _proposed(
        self, design: Design, estimate: Estimate, label: str, evidence: Any = None
    ) -> _Proposal:
        marginal = estimate.basis.fields[label]
        other, degrees, promise = marginal.adapted(
            *(evidence or self._evidence(design, estimate, label))
        )
        least = _LEAST_GAIN + _GAIN_A_DEGREE * degrees
        return _Proposal(
            design.with_marginals({label: other}),
            -math.inf if marginal.adaptive else least,
            promise,
        )

    def _in_tiles(
        self, drafter: Estimator, design: Design, estimate: Estimate, label: str
    ) -> Estimate:
        """They can afford no trial and no second round. But their sample may have to be widened."""
        evidence = self._evidence(design, estimate, label)
        if resampled := estimate.basis.fields[label].resampled(*evidence):
            design = design.with_marginals({label: resampled})
            estimate = drafter(design, functools.partial(basis_on, design, None), None)
            evidence = self._evidence(design, estimate, label)
        proposal = self._proposed(design, estimate, label, evidence)
        if proposal.certain or estimate.system.resources.draft:
            return _again(self.estimator, proposal.design if proposal.certain else design, estimate)
        return estimate

    def run(self, design: Design, checked: Checked) -> Checked:
        """Unless the user says, only a Gaussian fit tries it, since others would iterate again."""
        estimate, gap = checked.estimate, checked.gap
        del checked
        adapted = []
        for label, marginal in estimate.basis.fields.items():
            wanted = estimate.family.quadratic if marginal.adaptive is None else marginal.adaptive
            if not wanted or estimate.separated:
                continue
            if self.drafter and estimate.basis.tiled:
                estimate = self._in_tiles(self.drafter, design, estimate, label)
                adapted.append(label)
                continue
            proposal = self._proposed(design, estimate, label)
            if self.drafter and _is_urgent(proposal, estimate.system):
                estimate = _again(self.drafter, proposal.design, estimate)
                second = self._proposed(proposal.design, estimate, label)
                proposal = (second if second.certain else proposal)._replace(least=-math.inf)
            elif self.drafter:
                estimate = _again(self.estimator, design, estimate)
                proposal = self._proposed(design, estimate, label)
            try:
                trial = _again(self.estimator, proposal.design, estimate)
            except UnscorableError:  # Rows without noise can take the trial beyond rounding.
                if proposal.least == -math.inf:
                    raise
                continue
            if 2 * (trial.log_likelihood - estimate.log_likelihood) >= proposal.least:
                estimate = trial
                design = design.with_marginals({label: estimate.basis.marginals[label]})
            del trial
            adapted.append(label)
        for label in adapted[-1:]:  # Two fields would each calibrate the same errors.
            estimate = _checked_on_held_out_rows(estimate, label, self.source, self.weigh)
        return Checked(estimate, gap)


def _again(estimator: Estimator, design: Design, near: Estimate) -> Estimate:
    near.system.release()
    return estimator(design, functools.partial(basis_on, design, near.basis.lattice), near)
