"""Seeded posterior draws of the linear predictor, which are one function across all tiles."""

from collections.abc import Sequence

import numpy as np

from scalespline._basis.basis import consecutive
from scalespline._basis.blocks import Inputs
from scalespline._basis.evaluate import combine
from scalespline._cluster.memory import available_memory
from scalespline._estimate.posterior import Posterior

_COPIES = 3  # of the coefficients while they are drawn, and of the values on their way out
_BYTES_A_DRAW = 500  # of its column's name and objects


class Draws:
    """The coefficients are drawn once, each draw from one member of the mixture."""

    def __init__(self, posteriors: Sequence[Posterior], count: int, seed: int) -> None:
        self._count, basis = int(count), posteriors[0].basis
        self._require(basis.width + basis.sparse_width, "", "Ask for fewer.")
        generator = np.random.default_rng(seed)
        owners = generator.choice(len(posteriors), count, p=[p.weight for p in posteriors])
        self._members = []
        for index, posterior in enumerate(posteriors):
            own, prior = np.flatnonzero(owners == index), posterior.uncertainty.prior
            coefficients, blocks = (
                posterior.sample(len(own), generator),
                posterior.basis.sparse_blocks,
            )
            # One more draw of each carrier's coefficients serves every new level.
            spreads = np.sqrt(
                [prior[b.label] for b in blocks for _ in range(b.carrier.width)] or [0]
            )
            unseen = generator.normal(0, spreads[:, None], (len(spreads), len(own)))
            if len(own):
                self._members.append((own, posterior.basis, coefficients, unseen))

    def _require(self, values: int, where: str, remedy: str) -> None:
        needed = self._count * (8 * _COPIES * values + _BYTES_A_DRAW)
        available_memory().require(f"{self._count:,} draws{where} would", remedy, process=needed)

    def check_room(self, n: int) -> None:
        """Refuse `n` rows whose draws would not fit in the process that makes them."""
        self._require(n, f" at {n:,} rows", "Ask for fewer, or take fewer rows or a smaller tile.")

    def at(self, inputs: Inputs, n: int) -> np.ndarray:
        """(draws, n)."""
        out = np.empty((self._count, n))
        for own, basis, coefficients, unseen in self._members:
            values = combine(basis, inputs, n, coefficients)
            slices = consecutive([block.carrier.width for block in basis.sparse_blocks])
            for block, where in zip(basis.sparse_blocks, slices, strict=True):
                parts = [each.prior_variances(inputs[each.label]) for each in block.fitted]
                missed = np.prod(np.sum(parts, axis=1), axis=0) - np.prod(
                    [p[0] for p in parts], axis=0
                )
                if (rows := np.flatnonzero(missed > 0)).size:
                    features = basis.features({k: v[rows] for k, v in inputs.items()})
                    carried = block.carrier.columns(features, len(rows)) @ unseen[where]
                    values[rows] += np.sqrt(missed[rows, None]) * carried
            out[own] = values.T
        return out
