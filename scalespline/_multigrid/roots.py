"""Noise whose covariance is a given matrix, from products with that matrix alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev


def root_times(
    times: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray, noise: np.ndarray, degree: int
) -> np.ndarray:
    """R·noise, where R·R' is a positive semidefinite matrix whose rows' |sums| are within `bounds`.

    Scaled by those, the matrix has its eigenvalues in [0, 1], where a Chebyshev series follows
    the square root. The variance errs by less than the bounds over ten times the squared degree.
    """
    roots = np.sqrt(bounds)
    inverses = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
    series: Any = chebyshev.chebinterpolate(lambda x: np.sqrt((x + 1) / 2), degree)

    def shifted(values: np.ndarray) -> np.ndarray:
        return 2 * inverses * times(inverses * values) - values

    before, term = noise, shifted(noise)
    total = series[0] * before + series[1] * term
    for coefficient in series[2:]:
        before, term = term, 2 * shifted(term) - before
        total += coefficient * term
    return roots * total
