"""What a fit says of the smooths that have a copy for each step or level."""

from collections.abc import Iterator

from scalespline._basis.basis import Basis
from scalespline._errors import Notice
from scalespline._terms.copied_factor import CopiedFactor
from scalespline._terms.field.field_term import Field


def copy_warnings(basis: Basis) -> Iterator[Notice]:
    for label, each in basis.marginals.items():
        if isinstance(each, CopiedFactor) and each.random:
            yield Notice(
                "levels_as_random",
                f"{label} has too many levels ({each.size:,}) for each to have an unpenalised "
                "constant and slopes, so they are random effects with estimated variances.",
                "Write re() in its place to say so.",
                label,
            )
        if isinstance(each, Field) and each.cramped:
            yield Notice(
                "copies_coarse",
                f"{label} has so many copies that its cells were made wide for the gaps between "
                "the positions. It may blur them, or overshoot between them.",
                "Use matern() in its place, whose copies cost less, or set resolution=.",
                label,
            )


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
