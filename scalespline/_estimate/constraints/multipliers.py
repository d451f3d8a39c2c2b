"""The nearest point that meets some linear inequalities, by way of their Lagrange multipliers.

With V the covariance of the free solution b, the nearest β with C·β ≥ c is b + V·C'·μ, where μ ≥ 0
minimises ½·μ'Kμ − r'μ for K = C·V·C' and r = c − C·b. Rows are scaled to give K a unit diagonal.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

_RIDGE = 1e-11  # Neighbouring inequalities are nearly the same one.
_MOST_STEPS, _MOST_PRODUCTS = 2000, 300


def _as_equalities(gram: np.ndarray, shortfall: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The multipliers with which the `held` inequalities are all just met."""
    index, multipliers = np.flatnonzero(held), np.zeros(len(held))
    for ridge in _RIDGE * 100.0 ** np.arange(6 if len(index) else 0):
        block = gram[index][:, index]
        block.flat[:: len(index) + 1] += ridge
        _, multipliers[index], failed = lapack.dposv(block.T, shortfall[index], overwrite_a=True)
        if not failed:
            break
    return multipliers


def _by_dropping(gram: np.ndarray, shortfall: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Let go of every inequality that pulls the wrong way, until none does."""
    while ((trial := _as_equalities(gram, shortfall, held)) < 0).any():
        held = trial > 0
    return trial


def _by_stepping(
    gram: np.ndarray, shortfall: np.ndarray, held: np.ndarray, current: np.ndarray
) -> np.ndarray:
    """Lawson and Hanson's step, which lets go of them in turn and never loses ground."""
    held = held.copy()
    while (wrong := np.flatnonzero((trial := _as_equalities(gram, shortfall, held)) < 0)).size:
        shares = current[wrong] / (current[wrong] - trial[wrong])
        current = np.maximum(current + shares.min() * (trial - current), 0)
        held[wrong[shares == shares.min()]] = False
    return trial


def least_multipliers(
    gram: np.ndarray, shortfall: np.ndarray, start: np.ndarray, tolerance: float | np.ndarray
) -> np.ndarray:
    """μ, from those of an earlier problem. Each inequality is met to within `tolerance`."""
    current = _by_dropping(gram, shortfall, start > 0)
    for _ in range(_MOST_STEPS):
        left = shortfall - gram @ current
        if not (broken := (left > tolerance) & (current == 0)).any():
            break
        held = broken | (current > 0)
        trial = _by_dropping(gram, shortfall, held)
        # At each of these solutions the objective is −½·r'μ.
        if shortfall @ (trial - current) <= 0:
            trial = _by_stepping(gram, shortfall, held, current)
            if shortfall @ (trial - current) <= 0:
                break
        current = trial
    return current


def rough_multipliers(
    times_gram: Callable[[np.ndarray], np.ndarray],
    shortfall: np.ndarray,
    start: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """The same from products with K alone, for inequalities too many to factorise it."""

    def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        product = times_gram(scaled)
        return scaled @ (product / 2 - wanted), product - wanted

    # The optimiser's first step has length 1, so the problem is scaled to suit that.
    unit = 100 * tolerance
    wanted, options = shortfall / unit, {"ftol": 0, "gtol": 0.01, "maxfun": _MOST_PRODUCTS}
    bounds = optimize.Bounds(0, np.inf)
    found = optimize.minimize(
        objective, start / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return unit * found.x
