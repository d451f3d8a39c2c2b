"""What a fit says of the smooths that have a copy for each step or level."""

from collections.abc import Iterator

from scalespline._basis.basis import Basis
from scalespline._errors import Notice


def copy_notes(basis: Basis) -> Iterator[Notice]:
    for block in basis.sparse_blocks:
        smooth, (first, *others) = basis.main_smooth(block.carrier), block.marginals
        if smooth and first.is_chain and not others:
            rank, whole = block.carrier.width, smooth.width("s")
            yield Notice(
                "rank_of_copies",
                f"{block.term} has a copy of {smooth.label} for each of {first.size:,} "
                f"{'levels' if first.levels else 'steps'}, with "
                f"{'all' if rank == whole else f'the first {rank} of'} its {whole} functions.",
                "A k in the interaction sets another rank.",
                block.term,
            )
