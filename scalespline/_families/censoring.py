"""Rows whose true value is only known to lie below a limit (side −1), or above it (side 1).

Such a row's likelihood is the probability P of that side. In each family that takes limits, η
shifts the response on the link's scale, where its density is g. So with a = ±g/P, and with s and w
the score and weight of a reading at the limit itself, the derivatives of log P are

    l′ = a        −l″ = a·(a − s)        −l‴ = a·w + l″·(2a − s)
"""

from typing import Any

import numpy as np

from scalespline._families.family import Derivatives, Family

_REMOTE = -600.0  # a log P below which a tail is not told from its limit


def log_probability(
    family: Family, limit: np.ndarray, side: np.ndarray, eta: np.ndarray, weight: Any
) -> np.ndarray:
    with np.errstate(divide="ignore"):
        found = family.log_tail(limit, side, eta, weight)
    if (remote := found < _REMOTE).any():  # There P is g/|s|, which does not underflow.
        score = np.abs(family.derivatives(limit, eta, 1.0, weight)[0])
        tail = _log_density(family, limit, eta, weight) - np.log(np.maximum(score, 1e-300))
        return np.where(remote, tail, found)
    return found


def _log_density(family: Family, limit: np.ndarray, eta: np.ndarray, weight: Any) -> np.ndarray:
    """log g."""
    density = family.log_density(limit, eta, 1.0, weight)
    return density if family.link_name == "identity" else density + np.log(limit)


def tail_derivatives(
    family: Family, limit: np.ndarray, side: np.ndarray, eta: np.ndarray, weight: Any
) -> Derivatives:
    score, curvature, slope = family.derivatives(limit, eta, 1.0, weight)
    log_p = log_probability(family, limit, side, eta, weight)
    a = side * np.exp(_log_density(family, limit, eta, weight) - log_p)
    own, remote = a * (a - score), log_p < _REMOTE
    return (
        a,
        np.where(remote, curvature, own),
        np.where(remote, slope, a * curvature - own * (2 * a - score)),
    )
