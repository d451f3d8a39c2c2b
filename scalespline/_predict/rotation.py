"""Rotate the widest smooth so that its posterior covariance is diagonal.

Its prior is spherical, so nothing changes but the cost: x'Vx no longer needs a k × k product.
"""

from dataclasses import replace

import numpy as np

from scalespline._basis.lattice.unwhitened import lone_spline
from scalespline._posterior.posterior import Posterior


def diagonalised(posterior: Posterior) -> Posterior:
    basis, old = posterior.basis, posterior.uncertainty
    if (found := lone_spline(basis)) is None:
        return posterior
    spline, at = found
    values, rotation = np.linalg.eigh(old.covariance[at, at])
    mean, covariance, sparse = posterior.mean.copy(), old.covariance.copy(), old.sparse
    others = np.r_[: at.start, at.stop : basis.width]
    mean[at] = mean[at] @ rotation
    covariance[others, at] = covariance[others, at] @ rotation
    covariance[at, others] = covariance[others, at].T
    covariance[at, at] = np.diag(values)
    if sparse:
        regression = sparse.regression.copy()
        regression[:, at] = regression[:, at] @ rotation
        sparse = replace(sparse, regression=regression, dense=covariance)
    spline = replace(
        spline,
        whitening=spline.whitening @ rotation,
        centring=spline.centring @ rotation,
    )
    return replace(
        posterior,
        basis=replace(basis, marginals=basis.marginals | {spline.label: spline}),
        mean=mean,
        uncertainty=replace(old, covariance=covariance, sparse=sparse),
    )
