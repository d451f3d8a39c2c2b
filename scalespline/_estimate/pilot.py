"""A long model through time, on a few short runs of its steps, where the search is cheap."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._survey.rows import Rows
from scalespline._terms.sparse_marginal import SparseMarginal

_RUNS, _RUN = 8, 10
_FEWEST_STEPS = 3 * _RUNS * _RUN


@dataclass(frozen=True)
class Pilot:
    """The steps at `places` among the `marginal`'s. As a fold, it gives their rows 0."""

    marginal: SparseMarginal
    places: np.ndarray

    @classmethod
    def of(cls, basis: Basis) -> Self | None:
        if not basis.stepwise or (size := basis.sparse_blocks[0].marginals[0].size) < _FEWEST_STEPS:
            return None
        # Multiples of the golden ratio fall in every season, whatever its length.
        starts = (np.arange(_RUNS) * (np.sqrt(5) - 1) / 2 % 1 * (size - _RUN)).astype(int)
        places = np.unique(starts[:, None] + np.arange(_RUN))
        marginals = [block.marginals[0] for block in basis.sparse_blocks]
        possible = all(each.thinned(places) is not None for each in marginals)
        return cls(marginals[0], places) if possible else None

    def __call__(self, rows: Rows) -> np.ndarray:
        steps = self.marginal.columns(self.marginal.locate(rows.variables)).indices
        return 1 - np.isin(steps, self.places)

    def thinned(self, basis: Basis) -> Basis:
        marginals, blocks = dict(basis.marginals), []
        for block in basis.sparse_blocks:
            own = block.marginals[0].thinned(self.places)
            assert own is not None
            marginals[own.label] = own
            blocks.append(replace(block, marginals=(own,)))
        return replace(basis, marginals=marginals, sparse_blocks=tuple(blocks))
