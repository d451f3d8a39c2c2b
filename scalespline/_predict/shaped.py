"""Draws and confidence intervals of a model whose curves have shapes."""

import numpy as np

from scalespline._basis.basis import batches
from scalespline._basis.blocks import Inputs
from scalespline._estimate.constraints.constraint import shapes_of
from scalespline._fitted.fitted import INTERVAL_DRAWS, Fitted
from scalespline._posterior.missed_prior import MissedPrior
from scalespline._posterior.posterior import Posterior
from scalespline._predict.draws import Draws


def _columns(fitted: Fitted, component: Posterior) -> np.ndarray:
    basis = component.basis
    return fitted.heaviest.columns_of({block.label for block in basis.blocks} | {*basis.subspaces})


def is_shaped(fitted: Fitted, component: Posterior) -> bool:
    shapes = shapes_of(fitted.encoder.formula)
    return any(atom.label in component.basis.marginals for atom, _ in shapes)


def shaped_draws(fitted: Fitted, component: Posterior, count: int, seed: int) -> Draws:
    columns = _columns(fitted, component)
    return Draws([component], count, seed, lambda: fitted.shaped_sample(count, seed)[columns])


class ShapedInterval:
    """Its ends are quantiles of fixed draws. Those of monotone curves are monotone themselves."""

    def __init__(self, fitted: Fitted, component: Posterior, level: float) -> None:
        columns, basis = _columns(fitted, component), component.basis
        self.draws = Draws([component], INTERVAL_DRAWS, 0, lambda: fitted.interval_sample[columns])
        self.levels, self._component = [(1 - level) / 2, (1 + level) / 2], component
        shaped = {atom.label for atom, _ in shapes_of(fitted.encoder.formula)}
        self._others = basis.only(
            [b for b in basis.blocks if not shaped & {piece.marginal for piece in b.all_pieces}]
        )

    def at(self, inputs: Inputs, n: int) -> np.ndarray:
        """(2, n). The other terms add the variance that their knots do not span, as always."""
        ends, own = np.empty((2, n)), self._component
        noise = np.random.default_rng(1).standard_normal((INTERVAL_DRAWS, 1))
        for rows, part, count in batches(inputs, n, INTERVAL_DRAWS + own.basis.row_width):
            missed = MissedPrior(self._others, part).variances(own.uncertainty.prior)
            values = self.draws.at(part, count) + noise * np.sqrt(missed + own.roughness)
            ends[:, rows] = np.quantile(values, self.levels, axis=0, method="median_unbiased")
        return ends
