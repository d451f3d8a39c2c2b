"""A Gaussian model solved again from its kept sums, on the same basis."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.design import KernelParameters
from scalespline._cluster.runner import Runner
from scalespline._data.table import Table
from scalespline._errors import Notice, ScalesplineError
from scalespline._estimate.checks.findings import examine
from scalespline._estimate.constraints.constrained import constrain
from scalespline._estimate.engines import Checked
from scalespline._estimate.least_squares import Centred, estimate_gaussian
from scalespline._estimate.measuring.noise_model import Preparation
from scalespline._estimate.smoothing.rule import SmoothingSpec
from scalespline._fitted.fitted import Fitted
from scalespline._fitted.place import grown_footprint
from scalespline._passes.accumulator import Accumulator
from scalespline._passes.sums import Sums
from scalespline._posterior.lattice_gap import Gap
from scalespline._posterior.posterior import posterior_of
from scalespline._reports.data_warnings import FROM_ROWS, warnings_from, with_causes
from scalespline._reports.fit_warnings import scan_notices
from scalespline._reports.report import make_report
from scalespline._survey.excerpt import Excerpt
from scalespline._survey.row_source import RowSource
from scalespline._survey.scan import scan
from scalespline._survey.supports import find_supports


def kept_sums(fitted: Fitted, action: str) -> Sums:
    if fitted.sums is None or not fitted.family.quadratic:
        why = f"the {fitted.family_name} family"
        if fitted.detail:
            why = "the kriged detail of an earlier release"
        elif fitted.is_side:
            why = "several responses"
        elif fitted.family.normal and not fitted.parts:
            why = "censored rows"
        raise ScalesplineError(
            f"{action} works from the sums that a plain Gaussian fit keeps, and a fit with {why} "
            "has none. Make a new fit with the rows, terms or settings that you want."
        )
    return fitted.sums


def solve_again(
    fitted: Fitted, rule: SmoothingSpec, runner: Runner, added: Excerpt | None = None
) -> Fitted:
    """What was found in the old rows still stands, and rows that were `added` are checked too."""
    basis, sums, old = fitted.basis, kept_sums(fitted, "refit"), fitted.report

    def sums_at(_: KernelParameters) -> tuple[Basis, Sums]:
        return basis, sums

    rule = replace(rule, scale=fitted.rule.scale)
    gaussian, constraint = estimate_gaussian(sums_at, {}, rule, runner), fitted.constraint
    family = fitted.family.with_variance(gaussian.family.scale, rule.scale is not None)
    estimate = replace(gaussian, family=family, noise=fitted.noise)
    if constraint:
        where = added.rows if added else None, fitted.place.extent
        estimate, constraint = constrain(
            estimate, fitted.encoder, fitted.bounds, *where, fitted.level, None, constraint.anchors
        )
    posterior = posterior_of(basis, estimate.system, estimate.family, fitted.level, estimate.shift)
    checked = Checked(estimate, Gap(*old.lattice_gap) if old.lattice_gap else None)
    report = make_report(
        fitted.encoder.formula, rule, fitted.place, checked, posterior, old.dropped
    )
    found = [each for each in old.warnings if each.code in FROM_ROWS]
    if added and not fitted.encoder.support:
        added = replace(added, rows=Preparation(family, fitted.noise)(added.rows))
        findings = examine(
            replace(estimate, family=gaussian.family),
            added,
            fitted.level,
            fitted.place.full_rank,
            rule.smoothing,
        )
        found += warnings_from(findings, fitted.encoder.formula, estimate)
    latest = {(each.code, each.term): each for each in found}
    report = replace(report, warnings=with_causes([*latest.values()], report.warnings))
    posterior.uncertainty.settle()
    return replace(
        fitted,
        rule=rule,
        posteriors=(posterior,),
        report=report,
        former_identity=None,
        constraint=constraint,
    )


def add_rows(fitted: Fitted, table: Table, runner: Runner) -> Fitted:
    sums, encoder, basis = kept_sums(fitted, "update"), fitted.encoder, fitted.basis
    table = table.placed(fitted.place.coords, fitted.place.crs)
    partitions = table.partitions(encoder.kinds, runner.threads)
    family = fitted.family
    scanned = scan(partitions, encoder, family, 0, runner, recentre=False)
    if scanned.censored:
        raise ScalesplineError(
            f"update adds rows to sums, and {scanned.censored.total():,} of the new ones are "
            "censored, which sums cannot hold. Make a new fit with all the rows."
        )
    summary, place = scanned.summary, fitted.place
    supports, incomplete = find_supports(partitions, encoder, False, runner)
    accumulator = Accumulator(RowSource(partitions, encoder, runner, supports), summary.n)
    accumulator.source.prepare = Preparation(family, fitted.noise)
    extent = {
        key: (min(low, summary.extremes[key][0]), max(high, summary.extremes[key][1]))
        for key, (low, high) in place.extent.items()
    }
    footprints, full_rank = {}, []
    for label, old in place.footprints.items():
        new = summary.candidates[basis.marginals[label].axes]
        cells = grown_footprint(basis, label, new)
        footprints[label] = np.unique(np.vstack([old, cells]), axis=0)
        if label in place.full_rank:
            knots = basis.spline(label).knots
            full_rank += [label] * (len(np.unique(np.vstack([knots, new]), axis=0)) == len(knots))
    added = accumulator.sums(basis, Centred(fitted.level, family.link_name == "log"))
    grown = replace(
        fitted,
        # Supports may link steps, so the total takes the general form of their sums.
        sums=added.plus(sums) if supports else sums.plus(added),
        place=replace(place, extent=extent, footprints=footprints, full_rank=tuple(full_rank)),
        report=replace(fitted.report, dropped=fitted.report.dropped + scanned.dropped.total),
    )
    result = solve_again(grown, fitted.rule, runner, scanned.excerpt)
    warnings = [
        *scan_notices(scanned)[0],
        *incomplete,
        *_outside(place.extent, extent),
        *result.report.warnings,
    ]
    return replace(result, report=replace(result.report, warnings=tuple(warnings)))


def _outside(
    old: dict[str, tuple[float, float]], new: dict[str, tuple[float, float]]
) -> Iterable[Notice]:
    for key, (low, high) in old.items():
        if np.ptp(new[key]) > 1.1 * (high - low):
            yield Notice(
                "beyond_knots",
                f"The new rows reach well beyond the old range of {key}, and the knots stay "
                "where they were.",
                "Fit afresh to cover them.",
            )
