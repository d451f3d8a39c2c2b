"""One response's side of a joint model, which is an ordinary `Fitted`.

Its posterior draws on every response. Its tests and checks are those of its own readings, whose
distribution is that of an ordinary model at its own variances.
"""

from dataclasses import replace

import numpy as np

from scalespline._basis.coding import parametric_coding
from scalespline._covariance.response_copies import one_copy
from scalespline._estimate.checks.findings import Findings, examine
from scalespline._estimate.engines import Checked
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.responses.cokriging import Cokriging
from scalespline._estimate.scores.deviances import gaussian_deviances
from scalespline._estimate.smoothing.rule import SmoothingSpec
from scalespline._families.gaussian import Gaussian
from scalespline._fitted.fitted import JOINT_METHOD, Fitted, Report
from scalespline._fitted.place import Place
from scalespline._fitted.term_tests import edf_by_term
from scalespline._posterior.posterior import Posterior
from scalespline._reports.data_warnings import warnings_from, with_causes
from scalespline._reports.joint_notices import with_joint_remedies
from scalespline._reports.report import make_report
from scalespline._solvers.layout import layout_of
from scalespline._solvers.solver_kinds import solved
from scalespline._survey.census import excerpt_for
from scalespline._survey.encoder import Encoder
from scalespline._survey.scan import Scan

_FEWEST_CHECKED = 30  # rows of the excerpt, of which a scarce response may have hardly any


def side_of(found: Cokriging, r: int, scan: Scan, rule: SmoothingSpec, place: Place) -> Fitted:
    system, basis, level = found.system, found.system.basis, float(found.levels[r])
    encoder, alone = _encoder_of(scan.encoder, r), _alone(found, r)
    prior = dict(zip(basis.subspaces, system.covariances[:-1, r, r].tolist(), strict=True))
    mean = system.coefficients[:, r].copy()
    deviances = gaussian_deviances(basis, alone.system, mean - alone.system.coefficients)
    mean[basis.constant] += level
    uncertainty = one_copy(system.uncertainty, r, system.count, prior)
    posterior = Posterior(1.0, basis, mean, uncertainty, alone.family)
    lacking = scan.summary.n + scan.dropped.total - alone.system.sums.n
    report = make_report(
        encoder.formula, rule, place, Checked(alone, found.gap), posterior, lacking, deviances
    )
    excerpt, findings = excerpt_for(scan.excerpt, r, system.count), Findings()
    if excerpt.scattered.sum() >= min(_FEWEST_CHECKED, report.n):
        findings = examine(alone, excerpt, level, place.full_rank, ())
    causes = list(warnings_from(findings, encoder.formula, alone))
    report = replace(
        _with_edf(report, np.maximum(system.edf[:, r], 0), encoder, posterior),
        warnings=with_joint_remedies(with_causes(causes, report.warnings)),
        notes=with_joint_remedies(report.notes),
    )
    return Fitted(encoder, rule, place, (posterior,), report, level)


def _alone(found: Cokriging, r: int) -> Estimate:
    """The fit to the response's own readings at the joint variances, with the joint likelihood."""
    system, basis = found.system, found.system.basis
    *variances, noise = system.covariances[:, r, r].tolist()
    solver = solved(system.sums.of_response(r), layout_of(basis), noise / np.array(variances))
    # The report takes REML's flat prior to the users' coding for one response, and this the others.
    coding = (system.count - 1) * parametric_coding(basis).log_determinant
    scores = system.value, coding - system.value / 2
    return Estimate(
        JOINT_METHOD, basis, found.kernel, solver, Gaussian(noise), *scores, found.converged, []
    )


def _with_edf(report: Report, edf: np.ndarray, encoder: Encoder, posterior: Posterior) -> Report:
    assert report.choice is not None
    aic = report.choice.aic + 2 * (edf.sum() - report.edf.sum())
    anova = report.choice.anova.assign(edf=edf_by_term(encoder.formula, posterior.basis, edf))
    return replace(report, edf=edf, choice=replace(report.choice, aic=aic, anova=anova))


def _encoder_of(joint: Encoder, r: int) -> Encoder:
    """It reads no other response's columns."""
    formula = joint.formula
    used = {*formula.responses[r].columns, *formula.inputs, joint.weights}
    kinds = {name: kind for name, kind in joint.kinds.items() if name in used}
    return replace(joint, text=formula.text_for(formula.responses[r]), kinds=kinds)
