"""Seeded posterior draws of the linear predictor, which are one function across all tiles."""

from collections.abc import Sequence

import numpy as np

from scalespline._basis.basis import Inputs
from scalespline._basis.evaluate import combine
from scalespline._cluster.memory import available_memory
from scalespline._estimate.posterior import Posterior

_COPIES = 3  # of the coefficients while they are drawn, and of the values on their way out
_BYTES_A_DRAW = 500  # of its column's name and objects


class Draws:
    """The coefficients are drawn once, each draw from one member of the mixture."""

    def __init__(self, posteriors: Sequence[Posterior], count: int, seed: int) -> None:
        self._count, basis = int(count), posteriors[0].basis
        self._require(basis.width + basis.levels, "", "Ask for fewer.")
        generator = np.random.default_rng(seed)
        owners = generator.choice(len(posteriors), count, p=[p.weight for p in posteriors])
        self._members = []
        for index, posterior in enumerate(posteriors):
            own, group = np.flatnonzero(owners == index), posterior.basis.group
            dense, by_level = posterior.sample(len(own), generator)
            spread = np.sqrt(posterior.uncertainty.prior[group.label]) if group else 0.0
            # The last row serves any new level, whose code is −1.
            by_level = np.vstack([by_level, generator.normal(0, spread, len(own))])
            if len(own):
                self._members.append((own, posterior.basis, dense, by_level))

    def _require(self, values: int, where: str, remedy: str) -> None:
        needed = self._count * (8 * _COPIES * values + _BYTES_A_DRAW)
        available_memory().require(f"{self._count:,} draws{where} would", remedy, process=needed)

    def check_room(self, n: int) -> None:
        """Refuse `n` rows whose draws would not fit in the process that makes them."""
        self._require(n, f" at {n:,} rows", "Ask for fewer, or take fewer rows or a smaller tile.")

    def at(self, inputs: Inputs, n: int) -> np.ndarray:
        """(draws, n)."""
        out = np.empty((self._count, n))
        for own, basis, dense, by_level in self._members:
            values = combine(basis, inputs, n, dense)
            if basis.group:
                values += by_level[inputs[basis.group.label]]
            out[own] = values.T
        return out
