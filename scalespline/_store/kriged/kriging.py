"""Universal kriging from a few hundred nodes."""

import numpy as np

from scalespline._store.kriged.covariance import Covariance
from scalespline._store.kriged.lapack import whiten
from scalespline._store.kriged.tree import VALUE, X, Y

_BATCH = 256  # points at a time, so that their covariances stay in the cache


def differences(nodes: np.ndarray, linear_trend: bool) -> np.ndarray:
    """The value, then the trend's columns, each less the first node's."""
    columns = nodes.take([VALUE, X, Y] if linear_trend else [VALUE], axis=1)
    return columns[1:] - columns[0]


def krige(
    covariance: Covariance, nodes: np.ndarray, points: np.ndarray, linear_trend: bool, se: bool
) -> np.ndarray:
    """Mean and, if `se`, variance of the field, as rows. The first node should be a near one."""
    origin = nodes[0, :2]
    blurs, errors = covariance.blurs(nodes, origin)
    factor, first = covariance.factor(blurs, errors)
    data = differences(nodes, linear_trend)
    whiten(factor, data)
    residual = data[:, 0]
    if linear_trend:
        basis, triangle = np.linalg.qr(data[:, 1:])
        to_basis = np.linalg.inv(triangle)
        slopes = basis.T @ residual
        residual = residual - basis @ slopes

    out = np.empty((1 + se, len(points)))
    for start in range(0, len(points), _BATCH):
        batch = slice(start, start + _BATCH)
        offsets = points[batch] - origin
        gamma = covariance.between(blurs, covariance.points(offsets))
        cross = gamma[1:]
        np.subtract(gamma[0], cross, out=cross)
        cross += (first[1:] - first[0])[:, None]
        whiten(factor, cross)
        out[0, batch] = nodes[0, VALUE] + residual @ cross
        if linear_trend:
            out[0, batch] += offsets @ (to_basis @ slopes)
        if se:
            variance = 2 * gamma[0] - first[0] - np.einsum("ij,ij->j", cross, cross)
            if linear_trend:
                variance += np.square(offsets @ to_basis - cross.T @ basis).sum(axis=1)
            out[1, batch] = np.maximum(variance, 0)
    return out
