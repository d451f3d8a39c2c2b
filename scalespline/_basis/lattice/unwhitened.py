"""Sum a main effect's raw kernel columns, and whiten the p × p result afterwards.

That saves most of the arithmetic but squares the kernel's condition number, so it is done only
where it pays and the rounding error stays small.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from scalespline._basis.basis import Basis, batches
from scalespline._basis.blocks import Piece
from scalespline._terms.splines.spline import Spline

_WORTH_IT = 2e10  # evaluations × k²
_TOLERATED_ERROR = 2e-5  # of ε·k·κ²; there, estimates move by about 0.002 standard errors


@dataclass(frozen=True)
class _RawSpline(Spline):
    """Its smooth part is [t(x), e(x)]."""

    def width(self, part: str) -> int:
        return len(self.centring) + len(self.knots) if part == "s" else super().width(part)

    def features(self, points: np.ndarray, part: str) -> np.ndarray:
        if part != "s":
            return super().features(points, part)
        embedded, order = self.chart.embed(points), len(self.centring)
        matrix = np.empty((len(points), self.width(part)))
        matrix[:, :order] = self.kernel.null(embedded)
        # Not in blocks that fit the cache: on dask's workers, their page faults double the time.
        for rows, _, _ in batches({}, len(points), len(self.knots)):
            matrix[rows, order:] = self.kernel.cross(embedded[rows], self.embedded_knots)
        return matrix


def _is_well_conditioned(spline: Spline) -> bool:
    largest = np.abs(spline.raw(spline.knots[:: 1 + len(spline.knots) // 50])[1]).max()
    condition = largest * (spline.whitening**2).sum(axis=0).max()
    return bool(np.finfo(float).eps * len(spline.knots) * condition**2 < _TOLERATED_ERROR)


def lone_spline(basis: Basis) -> tuple[Spline, slice] | None:
    """The widest block and its columns, if it is a main effect that no interaction draws on."""
    block = max(basis.blocks, key=lambda each: each.width, default=None)
    if block is None or not block.penalised or block.term not in basis.splines:
        return None
    pieces = (piece for each in basis.all_blocks for piece in each.carrier.all_pieces)
    uses = sum((piece.marginal, piece.part) == (block.term, "s") for piece in pieces)
    at = basis.slices[basis.blocks.index(block)]
    return (basis.splines[block.term], at) if uses == 1 else None


def unwhitened(basis: Basis, evaluations: int) -> tuple[Basis, np.ndarray | None]:
    """A cheaper basis and the matrix from its columns to the basis's; or the basis and None."""
    if (found := lone_spline(basis)) is None:
        return basis, None
    spline, block = found[0], basis.blocks[basis.slices.index(found[1])]
    if evaluations * block.width**2 < _WORTH_IT or not _is_well_conditioned(spline):
        return basis, None
    raw = _RawSpline(*(getattr(spline, each.name) for each in fields(spline)))
    raw_block = replace(block, pieces=(Piece(spline.label, "s", raw.width("s")),))
    cheaper = replace(
        basis,
        marginals=basis.marginals | {spline.label: raw},
        blocks=tuple(raw_block if each is block else each for each in basis.blocks),
    )
    matrix = np.zeros((cheaper.width, basis.width))
    for each, rows, columns in zip(basis.blocks, cheaper.slices, basis.slices, strict=True):
        whitening = np.vstack([spline.centring, spline.whitening])
        matrix[rows, columns] = whitening if each is block else np.eye(each.width)
    return cheaper, matrix
