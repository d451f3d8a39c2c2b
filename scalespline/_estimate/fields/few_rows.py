"""Intervals that carry the uncertainty of a field's parameters, where rows are few.

With g the slope of a prediction in the parameters and Σ their covariance, its mean squared error
is about v + 2·g'Σg (Harville and Jeske, 1992). An estimated scale then makes the error Student's.
"""

import numpy as np
from scipy.special import ndtri, stdtrit

from scalespline._estimate.estimate import Estimate
from scalespline._estimate.smoothing.criteria import Criterion
from scalespline._parameter import restraint
from scalespline._posterior.evaluate import combine
from scalespline._posterior.posterior import posterior_of
from scalespline._terms.field.calibration import Calibration
from scalespline._terms.field.field_term import Field
from scalespline._terms.field.modulation import Modulation

_SMOOTHING_SPREAD = 2.0  # the most by which a log λ is taken to be in doubt


def _covariance(estimate: Estimate) -> np.ndarray:
    system, layout = estimate.system, estimate.system.layout
    own = restraint(layout.free, layout.dependence)[2]
    priors = np.r_[np.full(layout.count, 2 / _SMOOTHING_SPREAD**2), own]
    values, vectors = np.linalg.eigh(Criterion("reml").information(system))
    information = vectors * np.maximum(values, 0) @ vectors.T
    return 2 * np.linalg.pinv(information + np.diag(priors), hermitian=True)


def with_parameter_errors(estimate: Estimate, field: Field) -> Calibration | None:
    """None for a field that only multiplies other terms."""
    system, mesh = estimate.system, field.fine.windows
    posterior = posterior_of(estimate.basis, system, estimate.family)
    slopes = system.scale[:, None] * system.solve(system.pulls(True))
    # Only the constant and the field can be evaluated at a place alone.
    basis = estimate.basis
    labels = {block.label for block in basis.blocks if not block.all_pieces} | {
        block.label
        for block in basis.sparse_blocks
        if not block.carrier.all_pieces and all(k.label == field.label for k in block.marginals)
    }
    if field.label not in posterior.only(labels).basis.marginals:
        return None
    own, inputs = posterior.only(labels), {field.label: mesh.centres()}
    moved = combine(own.basis, inputs, mesh.size, slopes[posterior.columns_of(labels)])
    added = 2 * np.einsum("ij,ij->i", moved @ _covariance(estimate), moved)
    variances = own.at(inputs, mesh.size, spread=True)[1]
    # The noise and the field each have a scale, and share the degrees of freedom.
    degrees = max((system.sums.n - system.layout.null) / 2, 2)
    student = float(stdtrit(degrees, 0.975) / ndtri(0.975)) if estimate.family.parameters else 1.0
    logs = np.log1p(added / (variances + 1e-300)) / 2
    typical = float(np.median(logs))
    return Calibration(Modulation(mesh, logs - typical), student * np.exp(typical), student)
