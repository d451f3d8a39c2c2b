"""The covariance between rows of the prior variance that a model's columns do not span.

At one row it is what `PriorVariances` adds to a standard error. Each marginal's share is scaled to
agree with that, and keeps its correlations, so at full rank the posterior is exact.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Block, Inputs, Piece, SparseBlock
from scalespline._basis.lattice.nodes import split_prior, squares
from scalespline._posterior.prior_variances import smooth_pieces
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


class MissedPrior:
    """At some rows. `Posterior.roughness` is left out, unless it is asked for `with_roughness`."""

    def __init__(
        self, basis: Basis, prior: Mapping[str, float], inputs: Inputs, with_roughness: bool = False
    ) -> None:
        self.basis, self.prior, self.inputs = basis, prior, inputs
        self.with_roughness = with_roughness
        self._residuals: dict[str, _Residual] = {}
        self._unspanned: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        carriers = [block.carrier for block in basis.sparse_blocks]
        for label in {piece.marginal for piece in smooth_pieces([*basis.blocks, *carriers])}:
            if isinstance(marginal := basis.marginals[label], Spline):
                own = self._residuals[label] = _Residual.of(marginal, inputs[label])
                self._unspanned[label] = own.smooth, own.missed
            else:
                self._unspanned[label] = marginal.unspanned(inputs[label])
        self._features = basis.features(inputs, {k: v[0] for k, v in self._unspanned.items()})

    def matrix(self) -> np.ndarray | float:
        """Between every two of its rows."""
        return self._with(self, _EveryPair())

    def paired(self, other: "MissedPrior") -> np.ndarray | float:
        """Between each of its rows and the same row of the other."""
        return self._with(other, _RowByRow())

    def _scale(self, piece: Piece, block: Block | SparseBlock) -> np.ndarray:
        """What multiplies the part of a piece's prior that its columns miss."""
        missed = split_prior(*self._unspanned[piece.marginal], piece.width)[1]
        counted = self.basis.roughness(block)
        if counted and self.with_roughness:
            return np.ones(len(missed))
        carried = self.basis.marginals[piece.marginal].beyond_level(missed, piece.width, counted)
        return np.sqrt(np.maximum(carried, 0) / np.maximum(missed, 1e-300))

    def _with(self, other: "MissedPrior", pairs: "_EveryPair") -> np.ndarray | float:
        total: Any = 0.0
        for block in self.basis.penalised_blocks:
            dense, effects = (
                (block, ()) if isinstance(block, Block) else (block.carrier, block.fitted)
            )
            spreads = [
                [
                    np.sqrt(np.maximum(each.prior_variances(k.inputs[each.label]), 0))
                    for k in (self, other)
                ]
                for each in effects
            ]
            scales = {
                piece: (self._scale(piece, block), other._scale(piece, block))
                for piece in dense.all_pieces
                if piece.part == "s"
            }
            missing = [*(a[1] * b[1].any() for a, b in spreads), *(a for a, _ in scales.values())]
            if not self.prior[block.label] or not (dense.joint or any(map(np.any, missing))):
                continue
            whole, held = [], []
            for effect, (a, b) in zip(effects, spreads, strict=True):
                spanned: Any = 0.0  # it cancels, unless another factor misses something too
                if len(missing) > 1:
                    spanned = self._correlations(other, effect, pairs, False) * pairs.outer(
                        a[0], b[0]
                    )
                missed = self._correlations(other, effect, pairs, True) * pairs.outer(a[1], b[1])
                held.append(spanned)
                whole.append(spanned + missed)
            for piece in dense.all_pieces:
                whole.append(pairs.products(self._features(piece), other._features(piece)))
                held += [whole[-1]] * (piece in dense.pieces)
                if piece in scales:
                    missed = self._missed(other, piece, pairs) * pairs.outer(*scales[piece])
                    whole[-1] = whole[-1] + missed
            if dense.joint:
                held.append(
                    pairs.products(*(dense.joint.columns(k._features) for k in (self, other)))
                )
            total = total + self.prior[block.label] * (math.prod(whole) - math.prod(held))
        return total

    def _correlations(
        self, other: "MissedPrior", part: Marginal, pairs: "_EveryPair", missed: bool
    ) -> np.ndarray:
        chart, places = self.basis.marginals[part.label].chart, []
        for where in (self.inputs[part.label], other.inputs[part.label]):
            places.append(chart.embed(where) if chart else where.reshape(len(where), -1))
        return pairs.of(partial(part.correlations, missed=missed), *places)

    def _missed(self, other: "MissedPrior", piece: Piece, pairs: "_EveryPair") -> np.ndarray:
        label, marginal = piece.marginal, self.basis.marginals[piece.marginal]
        (first, own), (second, theirs) = self._unspanned[label], other._unspanned[label]
        if isinstance(marginal, Spline):
            a, b = self._residuals[label], other._residuals[label]
            missed = pairs.of(marginal.kernel.between, a.embedded, b.embedded)
            missed += pairs.products(a.left, b.right)
            missed *= pairs.outer(own > 0, theirs > 0)
        else:
            missed = self._correlations(other, marginal, pairs, True) * np.sqrt(
                pairs.outer(own, theirs)
            )
        return missed + pairs.products(first[:, piece.width :], second[:, piece.width :])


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
