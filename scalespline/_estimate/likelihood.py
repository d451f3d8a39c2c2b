"""A family's log-likelihood of some rows, and its quadratic approximation."""

from typing import Any

import numpy as np

from scalespline._families.family import Family
from scalespline._passes.rows import Rows


def size_of(rows: Rows) -> Any:
    return 1.0 if rows.trials is None else rows.trials


def _weighted(family: Family, rows: Rows) -> tuple[Any, np.ndarray | None]:
    """What multiplies each row's precision, and how many times it counts."""
    if rows.weights is None or family.discrete:
        return 1.0, rows.weights
    return rows.weights, None


def log_likelihood(family: Family, rows: Rows, eta: np.ndarray) -> Any:
    """Summed over η's last axis."""
    own, counts = _weighted(family, rows)
    each = family.log_density(rows.response, eta, size_of(rows), own)
    return each.sum(axis=-1) if counts is None else each @ counts


def scores(family: Family, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """Its gradient in η."""
    own, counts = _weighted(family, rows)
    score = family.derivatives(rows.response, eta, size_of(rows), own)[0]
    return score if counts is None else score * counts


def information(family: Family, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """Each row's expected working weight."""
    own, counts = _weighted(family, rows)
    each = family.information(eta, size_of(rows), own)
    return each if counts is None else each * counts


def linearise(
    family: Family, rows: Rows, eta: np.ndarray, expected: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The working weights w, the working response less the offset, and the observed dw/dη."""
    own, counts = _weighted(family, rows)
    score, weights, slope = family.derivatives(rows.response, eta, size_of(rows), own)
    weights = np.maximum(
        family.information(eta, size_of(rows), own) if expected else weights, 1e-12
    )
    target = eta + score / weights - (0 if rows.offset is None else rows.offset)
    if counts is not None:
        weights, slope = weights * counts, slope * counts
    return weights, target, slope
