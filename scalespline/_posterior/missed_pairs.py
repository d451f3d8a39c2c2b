"""The covariance between rows of the prior variance that a model's columns do not span.

At one row it is what `MissedPrior` adds to a standard error. Each marginal's share is scaled to
agree with that, and keeps its correlations, so at full rank the posterior is exact.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Block, Inputs, Piece, SparseBlock
from scalespline._basis.lattice.nodes import squares
from scalespline._posterior.missed_prior import (
    MissedPrior,
    Shares,
    missed_by_product,
    smooth_pieces,
)
from scalespline._terms.splines.spline import Spline
from scalespline._terms.term import Marginal

_PAIRED_ROWS = 32


@dataclass(frozen=True)
class _Residual:
    """A spline's prior given its knots has the covariance R(x, x') + left(x)·right(x')."""

    embedded: np.ndarray
    left: np.ndarray
    right: np.ndarray
    smooth: np.ndarray
    missed: np.ndarray

    @classmethod
    def of(cls, spline: Spline, points: np.ndarray) -> "_Residual":
        null, cross = spline.raw(points)
        held, unbiased = cross @ spline.whitening, cross @ spline.unbiased
        held += null @ spline.unbiased_centring
        return cls(
            spline.chart.embed(points),
            np.hstack([null @ spline.unbiased_gram - unbiased, -null, -held]),
            np.hstack([null, unbiased, held]),
            held + null @ (spline.centring - spline.unbiased_centring),
            spline.missed(points, unbiased, squares(held)),
        )


class MissedPairs(MissedPrior):
    """At some rows. `Posterior.roughness` is left out, unless it is asked for `with_roughness`."""

    def __init__(
        self, basis: Basis, prior: Mapping[str, float], inputs: Inputs, with_roughness: bool = False
    ) -> None:
        self.prior, self.with_roughness = prior, with_roughness
        self._residuals: dict[str, _Residual] = {}
        super().__init__(basis, inputs)

    def _unspanned(self, label: str) -> tuple[np.ndarray, np.ndarray]:
        if (spline := self.basis.splines.get(label)) is None:
            return super()._unspanned(label)
        own = self._residuals[label] = _Residual.of(spline, self.inputs[label])
        return own.smooth, own.missed

    def matrix(self) -> np.ndarray | float:
        """Between every two of its rows."""
        return self._with(self, _EveryPair())

    def paired(self, other: Self) -> np.ndarray | float:
        """Between each of its rows and the same row of the other."""
        return self._with(other, _RowByRow())

    def _with(self, other: Self, pairs: "_EveryPair") -> np.ndarray | float:
        blocks = (block for block in self.basis.penalised_blocks if self.prior[block.label])
        return sum(self.prior[block.label] * self._between(other, block, pairs) for block in blocks)

    def _between(self, other: Self, block: Block | SparseBlock, pairs: "_EveryPair") -> Any:
        both, carrier = (self, other), block.carrier
        spreads = [
            [np.sqrt(np.maximum(each.prior_variances(k.inputs[each.label]), 0)) for k in both]
            for each in block.fitted
        ]
        scales = {p: [k._scale(p, block) for k in both] for p in smooth_pieces([block])}
        missing = [*(a[1] * b[1].any() for a, b in spreads), *(a for a, _ in scales.values())]
        if not (carrier.joint or any(map(np.any, missing))):
            return 0.0

        def of_effect(effect: Marginal, a: np.ndarray, b: np.ndarray) -> Shares:
            missed = self._correlations(other, effect, pairs, True) * pairs.outer(a[1], b[1])
            if len(missing) == 1:  # What is spanned cancels, as no other factor misses anything.
                return 0.0, missed
            return self._correlations(other, effect, pairs, False) * pairs.outer(a[0], b[0]), missed

        def of_piece(piece: Piece) -> Shares:
            spanned = pairs.products(self.features(piece), other.features(piece))
            if piece not in scales:
                return spanned, 0.0
            return spanned, self._missed(other, piece, pairs) * pairs.outer(*scales[piece])

        own = [of_effect(each, *ends) for each, ends in zip(block.fitted, spreads, strict=True)]
        own += map(of_piece, carrier.pieces)
        if (joint := carrier.joint) is None:
            return missed_by_product(own)
        jointly = pairs.products(joint.columns(self.features), joint.columns(other.features))
        return missed_by_product(own, [*map(of_piece, joint.pieces)], jointly)

    def _scale(self, piece: Piece, block: Block | SparseBlock) -> np.ndarray:
        """What multiplies the part of a piece's prior that its columns miss."""
        missed = self.shares[piece][1]
        if self.with_roughness and self.basis.roughness(block):
            return np.ones(len(missed))
        return np.sqrt(np.maximum(self._of_piece(piece, block)[1], 0) / np.maximum(missed, 1e-300))

    def _correlations(
        self, other: Self, part: Marginal, pairs: "_EveryPair", missed: bool
    ) -> np.ndarray:
        chart, places = self.basis.marginals[part.label].chart, []
        for where in (self.inputs[part.label], other.inputs[part.label]):
            places.append(chart.embed(where) if chart else where.reshape(len(where), -1))
        return pairs.of(partial(part.correlations, missed=missed), *places)

    def _missed(self, other: Self, piece: Piece, pairs: "_EveryPair") -> np.ndarray:
        label = piece.marginal
        own, theirs = self.missed[label], other.missed[label]
        if spline := self.basis.splines.get(label):
            a, b = self._residuals[label], other._residuals[label]
            missed = pairs.of(spline.kernel.between, a.embedded, b.embedded)
            missed += pairs.products(a.left, b.right)
            missed *= pairs.outer(own > 0, theirs > 0)
        else:
            missed = self._correlations(other, self.basis.marginals[label], pairs, True)
            missed = missed * np.sqrt(pairs.outer(own, theirs))
        return missed + pairs.products(*(k.smooth[label][:, piece.width :] for k in (self, other)))


class _EveryPair:
    def outer(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.outer(a, b)

    def products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a @ b.T

    def of(self, function: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return function(a, b)


class _RowByRow(_EveryPair):
    """The diagonals of the same matrices."""

    def outer(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a * b

    def products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", a, b)

    def of(self, function: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        runs = (slice(i, i + _PAIRED_ROWS) for i in range(0, len(a), _PAIRED_ROWS))
        return np.concatenate([function(a[rows], b[rows]).diagonal() for rows in runs])
