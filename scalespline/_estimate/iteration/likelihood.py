"""A family's log-likelihood of some rows, and its quadratic approximation."""

from typing import Any, Literal

import numpy as np

from scalespline._families.family import Derivatives, Family
from scalespline._passes.rows import Rows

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
        return 1.0, rows.weights
    return rows.weights, None


def log_likelihood(family: Family, rows: Rows, eta: np.ndarray) -> Any:
    """Summed over η's last axis."""
    own, counts = row_weights(family, rows)
    each = family.log_density(rows.response, eta, size_of(rows), own)
    return each.sum(axis=-1) if counts is None else each @ counts


def deviance(family: Family, rows: Rows, eta: np.ndarray) -> float:
    own, counts = row_weights(family, rows)
    each = np.maximum(family.deviance(rows.response, eta, size_of(rows), own), 0)
    return float(each.sum() if counts is None else each @ counts)


def derivatives(family: Family, rows: Rows, eta: np.ndarray) -> Derivatives:
    own, counts = row_weights(family, rows)
    a, b, c = family.derivatives(rows.response, eta, size_of(rows), own)
    return (a, b, c) if counts is None else (a * counts, b * counts, c * counts)


def scores(family: Family, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """The log-likelihood's gradient in η."""
    return derivatives(family, rows, eta)[0]


def information(family: Family, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """Each row's expected working weight."""
    own, counts = row_weights(family, rows)
    each = family.information(eta, size_of(rows), own)
    return each if counts is None else each * counts


def linearise(
    family: Family, rows: Rows, eta: np.ndarray, curvature: Curvature = "observed"
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The working weights w, the working response less the offset, and the observed dw/dη."""
    (own, counts), size = row_weights(family, rows), size_of(rows)
    score, weights, slope = family.derivatives(rows.response, eta, size, own)
    if curvature == "expected":
        weights = family.information(eta, size, own)
    elif curvature == "bounding" or not family.concave:
        bound = family.bounding_weights(rows.response, eta, size, own)
        weights = bound if curvature == "bounding" else np.maximum(weights, bound / 10)
    weights = np.maximum(weights, 1e-12 / family.link_noise**2)
    target = eta - offset_of(family, rows) + score / weights
    if counts is not None:
        weights, slope = weights * counts, slope * counts
    return weights, target, slope
