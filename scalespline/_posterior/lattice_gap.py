"""How far a posterior on the lattice is from its exact kernel form."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Inputs
from scalespline._covariance.uncertainty import Uncertainty
from scalespline._posterior.evaluate import evaluator_for

_CHECKED_KNOTS, _CHECKED_VARIANCES = 2000, 12


class Gap(NamedTuple):
    """How far a fit on the lattice is from its exact kernel form.

    `rms` is over the data and `worst` includes the knots, both in standard errors. `se` is the
    relative gap between the standard errors themselves.
    """

    rms: float
    worst: float
    se: float

    @property
    def excess(self) -> float:
        """At most 1 within the tolerance. It falls about as the square of the step."""
        return max(self.rms / 0.05, self.worst / 0.25, self.se / 0.02)


def _in_turn(calls: Sequence[Callable[[], Any]]) -> list[Any]:
    return [call() for call in calls]


def interpolation_gap(
    basis: Basis,
    typical: Inputs,
    mean: np.ndarray,
    uncertainty: Uncertainty,
    results_of: Callable[[Sequence[Callable[[], Any]]], list[Any]] = _in_turn,
) -> Gap:
    """`typical` are rows like the data's. The knots borrow their other variables from them.

    `results_of` makes some calls, which may run side by side.
    """
    assert basis.lattice is not None
    label, on_lattice = basis.lattice.marginal, evaluator_for(basis)
    on_kernel = evaluator_for(replace(basis, lattice=None))
    knots, rows = basis.spline(label).knots[:_CHECKED_KNOTS], len(typical[label])
    n = rows + len(knots)
    inputs = {key: values[np.arange(n) % rows] for key, values in typical.items()}
    inputs[label] = np.vstack([typical[label], knots])
    (exact, variance), interpolated = results_of(
        [
            partial(on_kernel.mean_and_variance, inputs, n, mean, uncertainty),
            partial(on_lattice.values, inputs, n, mean[:, None]),
        ]
    )
    floor = 1e-24 * np.mean(exact**2) + 1e-300
    gap = np.abs(interpolated[:, 0] - exact)
    gap /= np.sqrt(np.maximum(variance, floor))
    worst = np.argsort(gap)[-_CHECKED_VARIANCES:]

    def interpolated_variance(rows: np.ndarray) -> np.ndarray:
        own = {key: values[rows] for key, values in inputs.items()}
        return on_lattice.mean_and_variance(own, len(rows), mean, uncertainty)[1]

    halves = [partial(interpolated_variance, each) for each in np.array_split(worst, 2)]
    near = np.concatenate(results_of(halves))
    ratio = np.sqrt(np.maximum(near, floor) / np.maximum(variance[worst], floor))
    rms = np.sqrt(np.mean(gap[:rows] ** 2))
    return Gap(float(rms), float(gap.max()), float(np.abs(ratio - 1).max()))
