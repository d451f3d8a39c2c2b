"""The direct system in which a tiled level is replaced by its shadow.

The shadow's coefficients s lie on the lattice above, and stand for diag(taper)·P·s on the finest.
Its sums and penalty are exactly those of such surfaces.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from scalespline._basis.blocks import SparseBlock
from scalespline._multigrid.bands import scale_in_place
from scalespline._multigrid.nest import TileSums
from scalespline._multigrid.tile_steps import Fine, Operator
from scalespline._passes.sums import Sums
from scalespline._passes.tiled_sums import TiledSums
from scalespline._solvers.layout import Layout
from scalespline._terms.field.tiled_level import Shadow

_RIDGE = 1e-8  # B-splines that the taper cuts short can be all but linearly dependent.


def _of_tile(fine: Fine, tile: int, sums: TileSums) -> tuple[tuple[Any, ...], None]:
    own = Operator.of(fine, tile)
    lifted = tapered = sums.restricted(own.transfer)
    prior, beyond = own.prior.band(), None
    if own.taper is not None:
        scale_in_place(prior, own.taper)
        if sums.band[:, 0][own.taper < 1].any():
            tapered = sums.restricted(own.transfer, own.taper)
            beyond = sums.beyond_taper(own.transfer, own.taper)
    return (lifted.band, tapered, beyond, own.transfer.coarsened(prior)), None


class Shadowed(NamedTuple):
    """The shadow is the last `block`. `lifted` is the tiles' Z'WZ for the lattice above."""

    sums: Sums
    block: SparseBlock
    lifted: sparse.csr_array

    @classmethod
    def of(cls, sums: TiledSums, finest: Any) -> "Shadowed":
        """The sums remember it, since a search needs it before the solver does."""
        key = finest.marginals[0], finest.dependence
        if key not in sums.remembered:
            sums.remembered.clear()
            sums.remembered[key] = cls._made(sums, finest)
        return sums.remembered[key]

    @classmethod
    def _made(cls, sums: TiledSums, finest: Any) -> "Shadowed":
        nest, level = sums.nest, finest.fitted[0]
        fine = sums.shelf.hold(Fine(nest.grid, level, 1.0))
        calls = [(fine, *each) for each in enumerate(sums.tiles)]
        found = sums.shelf.run(_of_tile, calls, "coarsening")[0]
        bands, tapered, beyond, priors = zip(*found, strict=True)
        lifted, (right, crossed) = nest.matrix(bands), nest.crosses(tapered)
        edge = nest.lift.T @ (lifted - nest.general_matrix(beyond)) + crossed
        corner = nest.matrix(each.band for each in tapered)
        both = replace(
            sums.outline,
            sparse_moment=np.r_[sums.sparse_moment, right[:, -1]],
            sparse_cross=np.vstack([sums.sparse_cross, right[:, :-1]]),
            sparse_gram=sparse.block_array(
                [[sums.sparse_gram, edge], [edge.T, corner]], format="csr"
            ),
        )
        diagonal = (prior := nest.matrix(priors)).diagonal()
        prior += sparse.diags_array(np.where(diagonal > 0, _RIDGE * diagonal, 1))
        shadow = Shadow(level.label, level.part, level.axes, nest.above, 2, True, 0.0, matrix=prior)
        return cls(both, SparseBlock.of((shadow,), finest.carrier), lifted)

    def layout(self, whole: Layout) -> Layout:
        return replace(whole, sparse=(*whole.sparse[:-1], self.block))

    def alone(self) -> tuple[Sums, Layout]:
        """Given all other coefficients."""
        own, width = self.sums.of_columns(np.zeros(0, int)), self.block.width
        columns = sparse.eye_array(len(own.sparse_moment), format="csc")[:, -width:]
        return own.sparse_mapped(columns), Layout(0, (), (self.block,))
