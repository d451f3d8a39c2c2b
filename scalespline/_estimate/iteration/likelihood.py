"""A family's log-likelihood of some rows, and its quadratic approximation."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from scalespline._families.censoring import log_probability, tail_derivatives
from scalespline._families.family import Derivatives, Family
from scalespline._survey.rows import Rows

Curvature = Literal["observed", "expected", "bounding"]
"""The working weights: −l″, kept positive; Fisher's; or the family's `bounding_weights`."""


def size_of(rows: Rows) -> Any:
    return 1.0 if rows.trials is None else rows.trials


def offset_of(family: Family, rows: Rows) -> Any:
    """The part of η that the coefficients do not give."""
    return family.level if rows.offset is None else rows.offset + family.level


def starting_eta(family: Family, rows: Rows) -> np.ndarray:
    offset = 0.0 if rows.offset is None else rows.offset
    return family.starting_eta(rows.response, size_of(rows), offset)


def suited(family: Family, sample: Rows, centred: bool) -> Family:
    """At the units and starting values that a sample of the rows suggests."""
    offset = 0.0 if sample.offset is None else sample.offset
    return family.suited_to(sample.response, offset, row_weights(family, sample)[0], centred)


def row_weights(family: Family, rows: Rows) -> tuple[Any, np.ndarray | None]:
    """What multiplies each row's precision, and how many times it counts."""
    if rows.weights is None or family.discrete:
        return 1.0 if rows.precision is None else rows.precision, rows.weights
    return rows.weights, None


def _at_limits(
    function: Callable[..., Any], family: Family, rows: Rows, eta: np.ndarray
) -> tuple[np.ndarray, Any]:
    """The censored rows, and a function of `censoring` at those."""
    assert rows.censored is not None
    at, own = np.flatnonzero(rows.censored), row_weights(family, rows)[0]
    weight = own if np.isscalar(own) else own[at]
    return at, function(family, rows.response[at], rows.censored[at], eta[..., at], weight)


def log_densities(family: Family, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """Of each row, counted once."""
    each = family.log_density(rows.response, eta, size_of(rows), row_weights(family, rows)[0])
    if rows.censored is not None:
        at, each[..., at] = _at_limits(log_probability, family, rows, eta)
    return each


def _derivatives(family: Family, rows: Rows, eta: np.ndarray) -> Derivatives:
    """Of each row, counted once."""
    found = family.derivatives(rows.response, eta, size_of(rows), row_weights(family, rows)[0])
    if rows.censored is not None:
        at, tails = _at_limits(tail_derivatives, family, rows, eta)
        for whole, tail in zip(found, tails, strict=True):
            whole[at] = tail
    return found


def _limit_weights(family: Family, score: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """A censored row's weight is the observed one, kept positive where a heavy tail bends it."""
    return observed if family.concave else np.maximum(observed, score**2 / 4)


def log_likelihood(family: Family, rows: Rows, eta: np.ndarray) -> Any:
    """Summed over η's last axis."""
    each, counts = log_densities(family, rows, eta), row_weights(family, rows)[1]
    return each.sum(axis=-1) if counts is None else each @ counts


def deviance(family: Family, rows: Rows, eta: np.ndarray) -> float:
    own, counts = row_weights(family, rows)
    each = np.maximum(family.deviance(rows.response, eta, size_of(rows), own), 0)
    if rows.censored is not None:  # A perfect fit would give such a row the probability 1.
        at, log_p = _at_limits(log_probability, family, rows, eta)
        each[at] = -2 * family.deviance_scale * log_p
    return float(each.sum() if counts is None else each @ counts)


def derivatives(family: Family, rows: Rows, eta: np.ndarray) -> Derivatives:
    (a, b, c), counts = _derivatives(family, rows, eta), row_weights(family, rows)[1]
    return (a, b, c) if counts is None else (a * counts, b * counts, c * counts)


def scores(family: Family, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """The log-likelihood's gradient in η."""
    return derivatives(family, rows, eta)[0]


def information(family: Family, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """Each row's expected working weight."""
    own, counts = row_weights(family, rows)
    each = family.information(eta, size_of(rows), own)
    if rows.censored is not None:
        at, (score, observed, _) = _at_limits(tail_derivatives, family, rows, eta)
        each[at] = np.maximum(_limit_weights(family, score, observed), 1e-12 * each[at])
    return each if counts is None else each * counts


def working_residuals(family: Family, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """On the link's scale. A censored row's is Newton's step."""
    each = family.working_residuals(rows.response, eta, size_of(rows))
    if rows.censored is None:
        return each
    steps = scores(family, rows, eta) / information(family, rows, eta)
    return np.where(rows.censored == 0, each, steps)


def linearise(
    family: Family, rows: Rows, eta: np.ndarray, curvature: Curvature = "observed"
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The working weights w, the working response less the offset, and the observed dw/dη."""
    (own, counts), size = row_weights(family, rows), size_of(rows)
    score, weights, slope = _derivatives(family, rows, eta)
    observed = weights
    if curvature == "expected":
        weights = family.information(eta, size, own)
    elif curvature == "bounding" or not family.concave:
        bound = family.bounding_weights(rows.response, eta, size, own)
        weights = bound if curvature == "bounding" else np.maximum(weights, bound / 10)
    if rows.censored is not None and weights is not observed:
        weights = np.where(rows.censored == 0, weights, _limit_weights(family, score, observed))
    weights = np.maximum(weights, 1e-12 / family.link_noise**2)
    target = eta - offset_of(family, rows) + score / weights
    if counts is not None:
        weights, slope = weights * counts, slope * counts
    return weights, target, slope
