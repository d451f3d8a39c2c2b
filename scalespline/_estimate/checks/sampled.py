"""A fit's residuals at the rows of an excerpt."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from scalespline._basis.blocks import Block, Inputs, SparseBlock
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.iteration.likelihood import information, offset_of, scores
from scalespline._posterior.evaluate import combine
from scalespline._survey.excerpt import Excerpt

_FAINT_LEVERAGE = 0.005
_ROUNDING = 1e-6  # of the response's spread
INTERPOLATING = 0.75  # edf for each row


@dataclass(frozen=True)
class Residuals:
    """`values` are the scores over √`information`, which mostly are Pearson's residuals.

    The fit leaves rows i and j a covariance of −√(w_i·w_j)·mean(g_i·g_j), where w is the
    information and g are `probes`: draws of the error in η, one a column. They need only a few
    solves, however many coefficients the model has. A fit of faint leverage gets none.
    """

    estimate: Estimate
    excerpt: Excerpt
    inputs: Inputs
    eta: np.ndarray
    values: np.ndarray
    information: np.ndarray
    probes: np.ndarray

    @property
    def n(self) -> int:
        return self.estimate.system.sums.n

    @property
    def complete(self) -> bool:
        return len(self.values) == self.n

    @cached_property
    def leverage(self) -> float:
        """The mean."""
        return self.estimate.system.edf / self.n

    @cached_property
    def informative(self) -> bool:
        """Not if the fit interpolates, or leaves only rounding error."""
        if self.leverage > INTERPOLATING:
            return False
        root = np.sqrt(self.information)
        floor = _ROUNDING * self.eta.std() + 1e-12 * np.abs(self.eta).max()
        return bool(np.linalg.norm(self.values) > floor * np.linalg.norm(root))

    @cached_property
    def robust_spread(self) -> float:
        """The standard deviation that the median absolute deviation implies."""
        return 1.4826 * float(np.median(np.abs(self.values - np.median(self.values))))

    @cached_property
    def predictors(self) -> np.ndarray:
        """A column for each variable: numbers over their spread, or the codes of levels."""
        columns = [
            each.codes if isinstance(each, pd.Categorical) else each / (each.std() or 1.0)
            for each in self.excerpt.rows.variables.values()
        ]
        return np.array(columns or [np.zeros(len(self.values))], dtype=float).T

    def partial(self, terms: Collection[str]) -> np.ndarray:
        """The working residuals, with the fitted values of some terms added back."""
        basis = replace(self.estimate.basis, lattice=None)
        blocks: list[Block | SparseBlock] = [*basis.blocks, *basis.sparse_blocks]
        own = np.repeat([each.term in terms for each in blocks], [each.width for each in blocks])
        coefficients = (self.estimate.system.coefficients * own)[:, None]
        fitted = combine(basis, self.inputs, len(self.values), coefficients)[:, 0]
        return fitted + self.values / np.sqrt(self.information)


def residuals_of(estimate: Estimate, excerpt: Excerpt, level: float, probed: bool) -> Residuals:
    """`level` was subtracted from the response. Only tests of pairs need it to be `probed`."""
    # So few rows cost less by the kernel itself than by the nodes of a lattice.
    system, basis, rows = estimate.system, replace(estimate.basis, lattice=None), excerpt.rows
    leverage, m = system.edf / system.sums.n, len(rows)
    columns = system.coefficients[:, None]
    if probed and system.direct and _FAINT_LEVERAGE < leverage <= INTERPOLATING:
        noise = np.random.default_rng(0).standard_normal((len(columns), 8 if m < 4096 else 4))
        columns = np.hstack([columns, system.scale[:, None] * system.colour(noise)])
    inputs = basis.locate(rows.variables)
    rows = rows.reweighted(basis.noise_weights(rows.variables))
    combined = combine(basis, inputs, m, columns)
    eta = combined[:, 0] + level + offset_of(estimate.family, rows)
    weights = np.maximum(information(estimate.family, rows, eta), 1e-100)
    values = scores(estimate.family, rows, eta) / np.sqrt(weights)
    widening = math.prod(each.widening for each in basis.fields.values())
    values, weights = values * widening, weights * widening**2
    # The leverages sum to the edf, which fixes the probes' scale and removes most of their noise.
    probes = combined[:, 1:]
    if probes.size:
        probes = probes * np.sqrt(leverage * m / np.mean(weights @ probes**2))
    return Residuals(estimate, excerpt, inputs, eta, values, weights, probes)
