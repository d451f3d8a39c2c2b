"""The prior variance that a model's columns do not span, which standard errors must add."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Block, Inputs, Piece, SparseBlock
from scalespline._basis.lattice.nodes import split_prior, squares

Shares = tuple[Any, Any]
"""Of a marginal's prior at some rows, or pairs of rows: what its columns span, and what is left."""


def missed_by_product(
    factors: Sequence[Shares], joined: Sequence[Shares] = (), spanned_jointly: Any = 1.0
) -> Any:
    """A product's kernel is the product of its marginals', and its columns span that of theirs.

    The `joined` marginals have their columns together, as in `Joint`.
    """
    whole = math.prod(spanned + missed for spanned, missed in (*factors, *joined))
    return whole - math.prod(spanned for spanned, _ in factors) * spanned_jointly


def smooth_pieces(blocks: Iterable[Block | SparseBlock]) -> list[Piece]:
    every = (piece for block in blocks for piece in block.carrier.all_pieces)
    return list(dict.fromkeys(piece for piece in every if piece.part == "s"))


class MissedPrior:
    """At a batch of rows. `given` holds the pieces' shares that the caller has from the lattice.

    It evaluates the `features` on its way, and the caller may use them too.
    """

    def __init__(
        self, basis: Basis, inputs: Inputs, given: Mapping[Piece, Shares] | None = None
    ) -> None:
        self.basis, self.inputs, self.shares = basis, inputs, dict(given or {})
        self.smooth: dict[str, np.ndarray] = {}
        self.missed: dict[str, np.ndarray] = {}
        for piece in smooth_pieces(basis.all_blocks):
            if piece in self.shares:
                continue
            if (label := piece.marginal) not in self.missed:
                self.smooth[label], self.missed[label] = self._unspanned(label)
            self.shares[piece] = split_prior(self.smooth[label], self.missed[label], piece.width)
        self.features = basis.features(inputs, self.smooth)

    def _unspanned(self, label: str) -> tuple[np.ndarray, np.ndarray]:
        return self.basis.marginals[label].unspanned(self.inputs[label])

    def variances(
        self, prior: Mapping[str, float], blocks: Iterable[Block | SparseBlock] | None = None
    ) -> np.ndarray | float:
        """Σ_β b_β·(R_β(x, x) − z_β'z_β), over all the subspaces β or those among some `blocks`."""
        total: np.ndarray | float = 0.0
        for block in self.basis.all_blocks if blocks is None else blocks:
            if block.penalised and prior[block.label]:
                effects = [each.prior_variances(self.inputs[each.label]) for each in block.fitted]
                total = total + prior[block.label] * self.of_block(block, effects)
        return total

    def of_block(self, block: Block | SparseBlock, effects: Sequence[Shares]) -> np.ndarray:
        """In units of its variance b, where its sparse marginals have the shares `effects`."""
        own = [*(self._of_piece(piece, block) for piece in block.carrier.pieces), *effects]
        if (joint := block.carrier.joint) is None:
            return np.maximum(missed_by_product(own), 0)
        joined = [self._of_piece(piece, block) for piece in joint.pieces]
        return np.maximum(missed_by_product(own, joined, squares(joint.columns(self.features))), 0)

    def _of_piece(self, piece: Piece, block: Block | SparseBlock) -> Shares:
        """With only as much missed as a standard error should carry."""
        if piece.part != "s":
            return squares(self.features(piece)), 0.0
        (spanned, missed), marginal = self.shares[piece], self.basis.marginals[piece.marginal]
        return spanned, marginal.beyond_level(missed, piece.width, self.basis.roughness(block))
