"""Seeded posterior draws of the linear predictor, which are one function across all tiles."""

import functools
import zlib
from collections.abc import Callable, Sequence

import numpy as np

from scalespline._basis.basis import Basis, batches, consecutive
from scalespline._basis.blocks import Inputs, SparseBlock, as_sparse, sparse_row_products
from scalespline._basis.copies import sparse_form
from scalespline._cluster.memory import available_memory
from scalespline._posterior.evaluate import combine
from scalespline._posterior.missed_prior import missed_by_product
from scalespline._posterior.posterior import Posterior

_COPIES = 3  # of the coefficients while they are drawn, and of the values on their way out
_BYTES_A_DRAW = 500  # of its column's name and objects


def _random_blocks(basis: Basis) -> list[SparseBlock]:
    dense = (sparse_form(block, basis.marginals) for block in basis.blocks)
    return [*basis.sparse_blocks, *filter(None, dense)]


def _add_departures(
    values: np.ndarray,
    basis: Basis,
    block: SparseBlock,
    inputs: Inputs,
    spread: float,
    seed: Sequence[int],
) -> None:
    """At steps without rows: a draw of all that the step's marginal multiplies, for each step."""
    if (own := next((each for each in block.fitted if each.draws_departures), None)) is None:
        return
    others = [each for each in block.fitted if each is not own]
    shape = *(each.size for each in others), block.carrier.width, values.shape[1]

    def noise(step: int) -> np.ndarray:
        drawn = np.random.default_rng([*seed, step % 2**64]).normal(0, spread, shape)
        for axis, each in enumerate(others):
            moved = np.moveaxis(drawn, axis, 0)
            coloured = each.prior_colour(moved.reshape(each.size, -1))
            drawn = np.moveaxis(coloured.reshape(moved.shape), 0, axis)
        return drawn.reshape(-1, shape[-1])

    for rows, drawn in own.departures(inputs[own.label], noise):
        here = {label: each[rows] for label, each in inputs.items()}
        for batch, part, count in batches(here, len(rows), basis.row_width):
            columns = block.carrier.columns(basis.features(part), count)
            if others:
                effects = (each.columns(part[each.label]) for each in others)
                columns = functools.reduce(sparse_row_products, [*effects, as_sparse(columns)])
            values[rows[batch]] += columns @ drawn


class Draws:
    """The coefficients are drawn once, each draw from one member of the mixture.

    `sample` gives those of a single member in place of its normal ones.
    """

    def __init__(
        self,
        posteriors: Sequence[Posterior],
        count: int,
        seed: int,
        sample: Callable[[], np.ndarray] | None = None,
    ) -> None:
        posteriors[0].require_columns("posterior draws")
        self._count, basis = int(count), posteriors[0].basis
        self._require(basis.width + basis.sparse_width, "", "Ask for fewer.")
        generator = np.random.default_rng(seed)
        owners = generator.choice(len(posteriors), count, p=[p.weight for p in posteriors])
        self._seed, self._members = seed, []
        for index, posterior in enumerate(posteriors):
            own, prior = np.flatnonzero(owners == index), posterior.uncertainty.prior
            coefficients = sample() if sample else posterior.sample(len(own), generator)
            blocks = _random_blocks(posterior.basis)
            # One more draw of each carrier's coefficients serves every new level.
            spreads = np.sqrt(
                [prior[b.label] for b in blocks for _ in range(b.carrier.width)] or [0]
            )
            unseen = generator.normal(0, spreads[:, None], (len(spreads), len(own)))
            if len(own):
                centre = None if sample else posterior.mean[:, None]
                self._members.append((own, posterior.basis, prior, centre, coefficients, unseen))

    def _require(self, values: int, where: str, remedy: str) -> None:
        needed = self._count * (8 * _COPIES * values + _BYTES_A_DRAW)
        available_memory().require(f"{self._count:,} draws{where} would", remedy, process=needed)

    def check_room(self, n: int) -> None:
        """Refuse `n` rows whose draws would not fit in the process that makes them."""
        self._require(n, f" at {n:,} rows", "Ask for fewer, or take fewer rows or a smaller tile.")

    def at(self, inputs: Inputs, n: int) -> np.ndarray:
        """(draws, n)."""
        out = np.empty((self._count, n))
        for own, basis, prior, centre, coefficients, unseen in self._members:
            values, blocks = combine(basis, inputs, n, coefficients), _random_blocks(basis)
            slices = consecutive([block.carrier.width for block in blocks])
            for block, where in zip(blocks, slices, strict=True):
                seed = self._seed, int(own[0]), zlib.crc32(block.label.encode())
                _add_departures(values, basis, block, inputs, np.sqrt(prior[block.label]), seed)
                shares = [each.prior_variances(inputs[each.label]) for each in block.fitted]
                for i in [i for i, each in enumerate(block.fitted) if each.draws_departures][:1]:
                    shares[i] = shares[i][0] + shares[i][1], np.zeros(n)  # It has been drawn whole.
                missed = missed_by_product(shares)
                if (rows := np.flatnonzero(missed > 0)).size:
                    features = basis.features({k: v[rows] for k, v in inputs.items()})
                    carried = block.carrier.columns(features, len(rows)) @ unseen[where]
                    values[rows] += np.sqrt(missed[rows, None]) * carried
            if centre is not None and (factors := basis.error_factors(inputs)) is not None:
                mean = combine(basis, inputs, n, centre)
                values = mean + factors[:, None] * (values - mean)
            out[own] = values.T
        return out
