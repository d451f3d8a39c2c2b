"""Terms that give a smooth a copy for each step or level, and when they form one chain."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from scalespline._basis.blocks import Block, Piece, SparseBlock
from scalespline._terms.sparse_marginal import SparseMarginal
from scalespline._terms.term import Marginal

_NARROWEST = 24  # columns a step, below which the general sparse solver is quicker
_WIDEST_BORDER = 2500


def _chain_of(block: SparseBlock) -> tuple[str, int] | None:
    """What its steps or levels are read from, and their count."""
    first = block.marginals[0]
    lone = len(block.marginals) == 1 and first.is_chain
    return (first.label.partition("(")[2] or f"{first.label})", first.size) if lone else None


def is_stepwise(blocks: Sequence[SparseBlock]) -> bool:
    """Whether all are copies for the same steps, and wide enough to be handled step by step."""
    chains = set(map(_chain_of, blocks))
    wide = sum(block.carrier.width for block in blocks) >= _NARROWEST
    return wide and len(chains) == 1 and None not in chains


def with_one_chain(blocks: Sequence[SparseBlock]) -> tuple[list[Block], list[SparseBlock]]:
    """Dense blocks in place of the independent effects that cross a chain, and the sparse ones.

    An effect for each station meets every step's columns, so it has no zeros to save.
    """
    if not blocks:
        return [], []
    chain = _chain_of(max(blocks, key=lambda block: block.carrier.width))
    others = [block for block in blocks if _chain_of(block) != chain]
    own = [block for block in blocks if _chain_of(block) == chain]
    white = all(each.white for block in others for each in block.marginals)
    if not (white and is_stepwise(own) and sum(b.width for b in others) <= _WIDEST_BORDER):
        return [], list(blocks)

    def dense(block: SparseBlock) -> Block:
        effects = (Piece(each.label, "s", each.size) for each in block.marginals)
        return replace(block.carrier, pieces=(*effects, *block.carrier.pieces))

    return [*map(dense, others)], own


def sparse_form(block: Block, marginals: Mapping[str, Marginal]) -> SparseBlock | None:
    """The reverse, for a dense block that holds such effects."""
    effects = {
        piece: marginal
        for piece in block.pieces
        if piece.part == "s" and isinstance(marginal := marginals[piece.marginal], SparseMarginal)
    }
    carrier = replace(block, pieces=tuple(p for p in block.pieces if p not in effects))
    return SparseBlock.of(tuple(effects.values()), carrier) if effects else None
