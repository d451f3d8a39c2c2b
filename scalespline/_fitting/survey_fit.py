"""From a scanned survey to one fitted model: basis → sums → search → posterior → report."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from scalespline._basis.design import Design
from scalespline._estimate.constraints.constrained import constrain
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.iteration.likelihood import suited
from scalespline._estimate.least_squares import Centred
from scalespline._estimate.measuring.settling import Measuring
from scalespline._estimate.procedure import Outcome, Procedure
from scalespline._estimate.scores.deviances import deviances_by_pass
from scalespline._estimate.scores.even_weights import even_sums, needs_even_weights
from scalespline._estimate.scores.held_out import HeldOutFit, rescored
from scalespline._estimate.scores.validation import Blocks, cross_validate
from scalespline._estimate.smoothing.rule import SmoothingSpec, make_rule
from scalespline._families.family import Family
from scalespline._fitted.fitted import Fitted, Report
from scalespline._fitted.place import place_of
from scalespline._fitting.fit_plan import FitPlan
from scalespline._inference.methods import beyond_laplace
from scalespline._inference.settings import check_room
from scalespline._passes.accumulator import Accumulator
from scalespline._posterior.posterior import posterior_of
from scalespline._reports.data_warnings import (
    line_offsets,
    stray_positions,
    warnings_from,
    with_causes,
)
from scalespline._reports.fit_warnings import scan_notices
from scalespline._reports.report import make_report
from scalespline._survey.survey import Survey
from scalespline._terms.term import Choices


@dataclass(frozen=True)
class Controls:
    """What the user says of the terms and their smoothing, and the `blocks` of any folds."""

    choices: Choices
    alpha: float
    smoothing: Any
    start: Any
    blocks: Blocks | None
    scratch: str | None


def fit_survey(
    plan: FitPlan, survey: Survey, controls: Controls, held: HeldOutFit | None = None
) -> Fitted:
    """Any folds show their posteriors to `held`, by which the caller scores them in its own way."""
    scan, choices, blocks, own = survey.scan, controls.choices, controls.blocks, None
    if not held and blocks and scan.scored and plan.has_own_scale(scan.censored.total()):
        held = own = HeldOutFit.of(scan.scored, blocks(scan.scored), scan.scored.offset)
    design = Design(plan.formula, scan.summary, choices)
    if plan.goes_beyond_laplace:
        check_room(plan.method, plan.settings, design)
    basis, family = design.basis(), plan.family_for(scan.censored.total(), scan.summary.n)
    criterion = plan.criterion if family.quadratic else plan.iterated_criterion
    rule = make_rule(
        plan.formula, basis, criterion, controls.alpha, controls.smoothing, controls.start
    )
    rule = replace(rule, scale=plan.measurement.held_scale if family.quadratic else None)
    procedure = _procedure(plan, family, survey, rule, controls, basis.has_constant)
    with procedure.accumulator.shelf.cleared_on_failure():
        outcome = procedure.run(design, choices, scan.excerpt)
        fitted, estimate = _concluded(plan, survey, procedure, outcome, blocks, held)
    if plan.goes_beyond_laplace:
        fitted = beyond_laplace(
            plan.method, fitted, estimate, outcome.design, survey.source, plan.settings, plan.seed
        )
    return _scored_in_own_units(fitted, own, plan.seed) if own else fitted


def _scored_in_own_units(fitted: Fitted, held: HeldOutFit, seed: int) -> Fitted:
    predicted = held.predicted(fitted.family, fitted.noise, seed)
    table = rescored(fitted.report.cross_validation, held.rows, held.owners, *predicted)
    return replace(fitted, report=replace(fitted.report, cross_validation=table))


def _procedure(
    plan: FitPlan,
    family: Family,
    survey: Survey,
    rule: SmoothingSpec,
    controls: Controls,
    has_constant: bool,
) -> Procedure:
    """How the rows are summed and the smoothing is found. Gaussian sums are kept by fold."""
    scan, gaussian, blocks = survey.scan, family.quadratic, controls.blocks
    fold_of, folds = (blocks, blocks.folds) if blocks and gaussian else (None, 1)
    accumulator = Accumulator(survey.source, scan.summary.n, fold_of, folds, controls.scratch)
    measuring = Measuring(family, survey, controls.choices, rule.criterion != "ml")
    level, logged = scan.level, gaussian and family.link_name == "log"
    if scan.scored:
        sample = measuring.prepared(scan.scored)
        family = suited(family, sample, has_constant)
        if logged:
            level = float(
                (sample.response - (0 if sample.offset is None else sample.offset)).mean()
            )
    weigh = Centred(level if gaussian and has_constant else 0.0, logged)
    method = "laplace" if plan.goes_beyond_laplace else plan.method
    return Procedure(family, rule, method, plan.engine, accumulator, weigh, measuring)


def _concluded(
    plan: FitPlan,
    survey: Survey,
    procedure: Procedure,
    outcome: Outcome,
    blocks: Blocks | None,
    held: HeldOutFit | None,
) -> tuple[Fitted, Estimate]:
    """Constrain the estimate, and give it a posterior and a report."""
    scan, rule, weigh, measuring = survey.scan, procedure.rule, procedure.weigh, procedure.measuring
    place, accumulator = place_of(survey, outcome.design), procedure.accumulator
    free = outcome.checked.estimate
    measuring.use(free.noise, accumulator)  # A fit that was tried later may have moved it.
    free, sample = replace(free, family=measuring.family_of(free)), scan.excerpt.rows
    estimate, constraint = constrain(
        free, scan.encoder, plan.limits, sample, place.extent, weigh.level, accumulator
    )
    checked, system = replace(outcome.checked, estimate=estimate), estimate.system
    posterior = posterior_of(estimate.basis, system, estimate.family, weigh.level, estimate.shift)
    deviances = about = None
    scored = scan.scored and measuring.prepared(scan.scored)
    if scored and not estimate.family.quadratic:
        deviances = deviances_by_pass(estimate, scored, survey.source)
        if needs_even_weights(estimate.family, scored):
            about = partial(even_sums, accumulator, estimate, scored)
    dropped = scan.dropped.total
    report = make_report(plan.formula, rule, place, checked, posterior, dropped, deviances, about)
    report = _with_notices_of_the_data(report, survey, outcome._replace(checked=checked))
    if blocks and scored:
        witness = [partial(held.show, weigh.level)] if held else []
        table = cross_validate(estimate, accumulator, blocks, scored, weigh, *witness)
        report = replace(report, cross_validation=table)
    posterior.uncertainty.settle()
    fitted = Fitted(scan.encoder, rule, place, (posterior,), report, weigh.level, system.sums)
    # Constraints move the mode, and the other methods find the posterior mean for themselves.
    skew = None if constraint or plan.goes_beyond_laplace else estimate.skew
    return replace(fitted, constraint=constraint, noise=estimate.noise, skew=skew), estimate


def _with_notices_of_the_data(report: Report, survey: Survey, outcome: Outcome) -> Report:
    design, estimate = outcome.design, outcome.checked.estimate
    warnings, notes = scan_notices(survey.scan)
    warnings += survey.warnings
    warnings += stray_positions(design.formula, survey.scan.summary, estimate.basis)
    placed = [label for label, each in design.smooths.items() if each.placed_by_user]
    warnings += warnings_from(outcome.findings, design.formula, estimate, placed)
    if survey.line and outcome.findings.line_offsets:
        warnings.append(line_offsets(survey.line))
    return replace(
        report, warnings=with_causes(warnings, report.warnings), notes=(*notes, *report.notes)
    )
