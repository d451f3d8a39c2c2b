"""Rotate the widest smooth so that its posterior covariance is diagonal.

Its prior is spherical, so nothing changes but the cost: x'Vx no longer needs a k × k product.
"""

from dataclasses import replace

import numpy as np

from scalespline._basis.unwhitened import lone_spline
from scalespline._estimate.posterior import Posterior


def diagonalised(posterior: Posterior) -> Posterior:
    basis, old = posterior.basis, posterior.uncertainty
    if (found := lone_spline(basis)) is None:
        return posterior
    spline, at = found
    values, rotation = np.linalg.eigh(old.covariance[at, at])
    mean, covariance, cross = (
        posterior.mean.copy(),
        old.covariance.copy(),
        old.group_covariance.copy(),
    )
    others = np.r_[: at.start, at.stop : basis.width]
    mean[at], cross[:, at] = mean[at] @ rotation, cross[:, at] @ rotation
    covariance[others, at] = covariance[others, at] @ rotation
    covariance[at, others] = covariance[others, at].T
    covariance[at, at] = np.diag(values)
    spline = replace(
        spline,
        whitening=spline.whitening @ rotation,
        centring=spline.centring @ rotation,
        unbiased_centring=spline.unbiased_centring @ rotation,
    )
    return replace(
        posterior,
        basis=replace(basis, marginals=basis.marginals | {spline.label: spline}),
        mean=mean,
        uncertainty=replace(old, covariance=covariance, group_covariance=cross),
    )
