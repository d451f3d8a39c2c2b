"""The prior variance that a model's columns do not span, which standard errors must add."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Block, Inputs, Piece
from scalespline._basis.lattice.nodes import split_prior, squares
from scalespline._basis.step_matrix import StepMatrix

Variances = tuple[np.ndarray, np.ndarray]
"""Of a marginal's prior at some rows: what its columns span, and what they miss."""


def smooth_pieces(blocks: Iterable[Block]) -> list[Piece]:
    every = (piece for block in blocks for piece in block.all_pieces)
    return list(dict.fromkeys(piece for piece in every if piece.part == "s"))


class PriorVariances:
    """At a batch of rows. `given` holds the pieces' that the caller has from the lattice."""

    def __init__(self, basis: Basis, inputs: Inputs, given: Mapping[Piece, Variances]) -> None:
        self.basis, self.inputs, self.variances = basis, inputs, dict(given)
        self.smooth: dict[str, np.ndarray] = {}
        missed: dict[str, np.ndarray] = {}
        carriers = [block.carrier for block in basis.sparse_blocks]
        for piece in smooth_pieces([*basis.blocks, *carriers]):
            if piece in given:
                continue
            if (label := piece.marginal) not in missed:
                self.smooth[label], missed[label] = basis.marginals[label].unspanned(inputs[label])
            self.variances[piece] = split_prior(self.smooth[label], missed[label], piece.width)
        self.features = basis.features(inputs, self.smooth)

    def _of_dense(self, prior: Mapping[str, float]) -> np.ndarray | float:
        total: np.ndarray | float = 0.0
        for block in self.basis.blocks:
            if block.penalised and prior[block.label]:
                missed = self._missed(block, (), self.basis.roughness(block))
                total = total + prior[block.label] * missed
        return total

    def unspanned(self, prior: Mapping[str, float]) -> np.ndarray | float:
        """Σ_β b_β·(R_β(x, x) − z_β'z_β), where R_β is the product of its marginals' kernels."""
        total = self._of_dense(prior)
        for other in self.basis.sparse_blocks:
            effects = [each.prior_variances(self.inputs[each.label]) for each in other.fitted]
            missed = self._missed(other.carrier, effects, self.basis.roughness(other))
            total = total + prior[other.label] * missed
        return total

    def unspanned_by_step(self, prior: Mapping[str, float], matrix: StepMatrix) -> np.ndarray:
        """The same at a matrix's rows, where these variances are at its sites."""
        one, zero = np.ones(len(matrix.local)), np.zeros(len(matrix.local))
        total = (zero + self._of_dense(prior))[matrix.sites]
        for block in self.basis.sparse_blocks:
            (marginal,), counted = block.fitted, self.basis.roughness(block)
            by_time = marginal.prior_variances(matrix.time_inputs[marginal.label])
            for share, effect in zip(by_time, [(one, zero), (zero, one)], strict=True):
                by_site = prior[block.label] * self._missed(block.carrier, [effect], counted)
                if share.any() and by_site.any():
                    total += share[matrix.times_at] * by_site[matrix.sites]
        return total

    def _missed(self, block: Block, effects: Sequence[Variances], counted: float) -> np.ndarray:
        spanned: dict[Piece, np.ndarray] = {}
        whole = [own + missed for own, missed in effects]
        for piece in block.all_pieces:
            if piece.part != "s":
                spanned[piece] = squares(self.features(piece))
                whole.append(spanned[piece])
                continue
            spanned[piece], missed = self.variances[piece]
            marginal = self.basis.marginals[piece.marginal]
            whole.append(spanned[piece] + marginal.beyond_level(missed, piece.width, counted))
        held = math.prod([*(spanned[piece] for piece in block.pieces), *(e[0] for e in effects)])
        if block.joint:
            held = held * squares(block.joint.columns(self.features))
        return np.maximum(math.prod(whole) - held, 0)
