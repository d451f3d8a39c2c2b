"""Whether a simpler form of a costly term leaves anything in the residuals for the rest of it."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.fields.adaptation import residuals_of_rows
from scalespline._estimate.least_squares import Centred
from scalespline._survey.row_source import RowSource, added
from scalespline._survey.rows import Rows
from scalespline._terms.field.field_term import Field

# Windows are quadratic B-splines. Their squared correlations with a window sum to the first figure,
# and a smooth degree of freedom takes at least about the second from their standardised squares.
_OVERLAP, _TAKEN_BY_EDF = 1.72, 2.5


def _scores(
    batches: Iterable[Rows],
    basis: Basis,
    coefficients: np.ndarray,
    weigh: Centred,
    whole: Field,
    windows_at: Callable[[np.ndarray], Any],
) -> Any:
    """By window: Σ b·w·r, and its variance Σ b²·w."""
    total: Any = 0.0
    for rows in batches:
        residuals, weights = residuals_of_rows(rows, basis, coefficients, weigh)
        windows = windows_at(whole.locate(rows.variables))
        total += np.array([(weights * residuals) @ windows, weights @ windows.power(2)])
    return total


def leaves_only_noise(estimate: Estimate, whole: Field, source: RowSource, weigh: Centred) -> bool:
    """By χ² tests of the residuals in the windows of `whole`, and in its finer parts' columns."""
    arguments, system = (
        (estimate.basis, estimate.system.coefficients, weigh, whole),
        estimate.system,
    )
    for windows_at in (whole.fine.windows.columns, *(each.columns for each in whole.parts[1:])):
        scores, variances = source.fold(_scores, added, "pooling", *arguments, windows_at)
        seen = variances > 1e-3 * variances.mean()
        squares, count = (scores[seen] ** 2 / variances[seen]).sum(), int(seen.sum())
        spread = math.sqrt(2 * count * (_OVERLAP + count / system.sums.n))
        if (
            squares / max(estimate.family.scale, 1e-300)
            > count - _TAKEN_BY_EDF * system.edf + 3 * spread
        ):
            return False
    return True
