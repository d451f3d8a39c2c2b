"""Seeded posterior draws of the linear predictor, which are one function across all tiles."""

from collections.abc import Sequence

import numpy as np

from scalespline._basis.basis import Inputs
from scalespline._basis.evaluate import combine
from scalespline._estimate.posterior import Posterior


class Draws:
    """The coefficients are drawn once, each draw from one member of the mixture."""

    def __init__(self, posteriors: Sequence[Posterior], count: int, seed: int) -> None:
        generator = np.random.default_rng(seed)
        owners = generator.choice(len(posteriors), count, p=[p.weight for p in posteriors])
        self._count, self._members = count, []
        for index, posterior in enumerate(posteriors):
            own, group = np.flatnonzero(owners == index), posterior.basis.group
            dense, by_level = posterior.sample(len(own), generator)
            spread = np.sqrt(posterior.uncertainty.prior[group.label]) if group else 0.0
            # The last row serves any new level, whose code is −1.
            by_level = np.vstack([by_level, generator.normal(0, spread, len(own))])
            if len(own):
                self._members.append((own, posterior.basis, dense, by_level))

    def at(self, inputs: Inputs, n: int) -> np.ndarray:
        """(draws, n)."""
        out = np.empty((self._count, n))
        for own, basis, dense, by_level in self._members:
            values = combine(basis, inputs, n, dense)
            if basis.group:
                values += by_level[inputs[basis.group.label]]
            out[own] = values.T
        return out
