"""The solver for a field whose finest level is too large for one factor. It takes linear time.

The coarser levels, which are its outline, are few. Given them, the finest level is solved tile by
tile in a sweep. The outline then takes a step towards the joint solution, from a direct system in
which the finest level's shadow stands in for it. Sweeps and steps alternate until they agree.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from scalespline._basis.blocks import SparseBlock
from scalespline._basis.tiled_conditional import TiledPrecision
from scalespline._errors import ScalesplineError
from scalespline._passes.sums import Sums
from scalespline._passes.tiled_sums import TiledSums
from scalespline._solvers.layout import Layout
from scalespline._solvers.path import Condensed
from scalespline._solvers.solver import Resources
from scalespline._solvers.sparse_solver import Elimination, SparseSolver
from scalespline._terms.field.tiled_level import TiledLevel
from scalespline._tiled.probes import outline_probes
from scalespline._tiled.tile_grid import TileGrid
from scalespline._tiled.windows import FineSystem, Swept, sweep_tile

_MOST_SWEEPS = 40
_MEAN_TOLERANCE = 1e-4  # the mean square of the error that is left, in standard errors
_PRECISION_TOLERANCE = 1e-3  # the relative error in a dense coefficient's precision
_MOST_WEIGHT = 100.0  # of the rows on a middle node, over that of the shadow's prior
_WORK_A_NODE = 1e6


class Outline:
    """The direct systems in which the shadow stands in for the finest level.

    That level can cancel a B-spline on just the sliver that lies among rows, but the shadow must
    cancel all of it. At full weight, the rows at a gap's edge would therefore seem to fix the
    outline far better than they do. They get less weight in every system but the first guess's.
    """

    def __init__(
        self, sums: TiledSums, layout: Layout, penalties: np.ndarray, resources: Resources
    ) -> None:
        *self.blocks, finest = layout.sparse
        assert isinstance(finest, SparseBlock)
        grid, level = sums.bands.grid, finest.fitted[0]
        assert isinstance(level, TiledLevel)
        self.size, shadow = grid.lift.shape[1], level.shadow(grid.middle)
        self.shadowed = grid.coarse.size + np.searchsorted(grid.middle.keys, shadow.mesh.keys)
        self.fine = FineSystem(sums.bands, level.stencils, float(penalties[-1] ** -0.5))
        self._sums, self._penalties, self._resources = sums.outline, penalties, resources
        self._lighter = _lightened(sums.outline, grid, shadow.stencil[2, 2] * penalties[-1])
        block = SparseBlock.of((shadow,), finest.carrier)
        self._layout = replace(layout, sparse=(*self.blocks, block))
        self._both = np.r_[np.arange(self.size), self.shadowed]

    def first_guess(self) -> SparseSolver:
        sums = _of_columns(self._sums, self._both)
        return SparseSolver(sums, self._layout, self._penalties, self._resources)

    @cached_property
    def together(self) -> Elimination:
        """Of the outline and the shadow."""
        sums = _of_columns(self._lighter, self._both)
        return Elimination(sums, self._layout, self._penalties, self._resources)

    def shadow(self) -> Elimination:
        """Of the shadow, given the outline."""
        layout = replace(self._layout, sparse=self._layout.sparse[-1:])
        penalties = np.r_[self._penalties[: len(layout.widths)], self._penalties[-1]]
        sums = _of_columns(self._lighter, self.shadowed)
        return Elimination(sums, layout, penalties, self._resources)

    def conditional(self, variance: float) -> TiledPrecision:
        own, grid = self.together, self.fine.bands.grid
        probes = own.scale[: self.size, None] * outline_probes(grid, self.shadowed, own.factor)
        together = own.conditional(variance)
        own.release()
        return TiledPrecision(self.fine, variance**0.5, together, probes)


def _of_columns(sums: Sums, columns: np.ndarray) -> Sums:
    return replace(
        sums,
        sparse_moment=sums.sparse_moment[columns],
        sparse_gram=sums.sparse_gram[columns][:, columns],
        sparse_cross=sums.sparse_cross[columns],
    )


def _lightened(sums: Sums, grid: TileGrid, stiffness: float) -> Sums:
    """Only their Z'WZ is of use. `stiffness` is the diagonal of the shadow's penalty."""
    gram = sums.sparse_gram[grid.coarse.size :, grid.coarse.size :]
    heaviest, filled = np.zeros(grid.middle.size), np.diff(gram.indptr) > 0
    heaviest[filled] = np.maximum.reduceat(gram.diagonal()[gram.indices], gram.indptr[:-1][filled])
    lighter = sparse.diags_array((1 + heaviest / (_MOST_WEIGHT * stiffness)) ** -0.5)
    change = grid.lift.T @ (lighter @ gram @ lighter - gram) @ grid.lift
    return replace(sums, sparse_gram=sparse.csr_array(sums.sparse_gram + change))


class _Iterate(NamedTuple):
    """The outline's coefficients for each column, their equations' residuals, and the next step."""

    v: np.ndarray
    residuals: np.ndarray
    step: np.ndarray


def _extrapolated(iterates: list[_Iterate]) -> np.ndarray:
    """Anderson's method: for each column, step from the mixture with the least residual."""
    v, residuals, steps = (np.array(each) for each in zip(*iterates, strict=True))
    moved = np.empty_like(v[0])
    for k in range(moved.shape[1]):
        changes, turns = (each[:-1, :, k] - each[-1, :, k] for each in (residuals, steps))
        shares = np.linalg.lstsq(turns @ changes.T, -turns @ residuals[-1, :, k])[0]
        moved[:, k] = np.r_[shares, 1 - shares.sum()] @ (v[:, :, k] + steps[:, :, k])
    return moved


class TiledElimination:
    """As `Elimination`, for the columns of [X, y], but with no factor of the whole."""

    def __init__(
        self, sums: TiledSums, layout: Layout, penalties: np.ndarray, resources: Resources
    ) -> None:
        self._sums, self._resources = sums, resources
        self._outline = outline = Outline(sums, layout, penalties, resources.here)
        grid = sums.bands.grid
        self.condensed = dense = Condensed.of(sums, layout, penalties)
        self._units = np.r_[dense.scale, 1]
        self._products = np.block(
            [[dense.matrix, dense.right[:, None]], [dense.right, dense.square]]
        )

        guess, iterates = outline.first_guess(), list[_Iterate]()
        v = guess.elimination.solved[: outline.size]
        self._mixture = np.r_[-guess.v[: len(dense.scale)], 1]
        del guess
        shadow = outline.shadow()
        shadow_trace, shadow_determinant = shadow.own_traces[0], shadow.condensed.log_determinant
        del shadow
        together = outline.together
        self._scale = together.scale[: outline.size, None]
        self.own_traces = together.own_traces.copy()
        self._rough_edf = layout.null + len(together.scale) - self.own_traces.sum()
        measured = swept = self._sweep(v, measured=True)
        edf, determinant = (
            sum(getattr(t, k) for t in measured) for k in ("edf", "log_determinant")
        )
        del measured
        while True:
            residuals, left = self._residuals(v, swept)
            step = together.factor.solve(np.pad(residuals, ((0, len(outline.shadowed)), (0, 0))))
            iterates.append(_Iterate(v, residuals, step[: outline.size]))
            if self._settled(iterates[-1], left):
                break
            if len(iterates) == _MOST_SWEEPS:
                raise ScalesplineError(
                    f"The tiles of {layout.sparse[-1].label} did not come to agree in "
                    f"{_MOST_SWEEPS} sweeps. Use a coarser resolution."
                )
            del swept
            swept = self._sweep(v := _extrapolated(iterates), measured=False)

        self.scale = np.r_[self._scale[:, 0], np.full(grid.size, outline.fine.scale)]
        self.solved = np.empty((len(self.scale), len(left)))
        self.solved[: outline.size] = v
        for each in swept:
            self.solved[outline.size + each.places] = each.v
        dense.matrix, dense.right, dense.square = left[:-1, :-1].copy(), left[-1, :-1], left[-1, -1]
        # The tiles take the outline as known, and the shadow shows what that leaves out.
        dense.log_determinant = determinant - shadow_determinant
        dense.log_determinant += together.condensed.log_determinant
        self.own_traces[-1] += grid.size - edf - shadow_trace
        together.release()

    def _sweep(self, v: np.ndarray, measured: bool) -> list[Swept]:
        grid, spread = self._sums.bands.grid, self._resources.spread
        surface = grid.lift @ (self._scale * v)
        calls = [(self._outline.fine, tile, self._units, surface, measured) for tile in grid.tiles]
        return spread(sweep_tile, calls) if spread else [sweep_tile(*each) for each in calls]

    def _residuals(self, v: np.ndarray, swept: list[Swept]) -> tuple[np.ndarray, np.ndarray]:
        """Of the outline's equations; and what the field leaves of the columns' products."""
        sums, grid = self._sums, self._sums.bands.grid
        right = self._scale * np.column_stack([sums.sparse_cross, sums.sparse_moment]) * self._units
        prior: Any = sparse.block_diag([each.precision for each in self._outline.blocks], "csr")
        alone = right - self._scale * (sums.sparse_gram @ (self._scale * v)) - prior @ v
        pull = np.zeros((grid.middle.size, v.shape[1]))
        for each in swept:
            pull[each.pulled] += each.pull
        # This form is a minimum at the solution, so its error is of the second order.
        left = self._products - right.T @ v - v.T @ alone - sum(each.explained for each in swept)
        return alone - self._scale * (grid.lift.T @ pull), (left + left.T) / 2

    def _settled(self, iterate: _Iterate, left: np.ndarray) -> bool:
        mixture, gains = self._mixture, iterate.residuals.T @ iterate.step
        floor = 1e-13 * np.diag(self._products)
        noise = (mixture @ left @ mixture + floor[-1]) / self._sums.n
        precise = np.diag(gains) <= _PRECISION_TOLERANCE * np.abs(np.diag(left)) + floor
        allowed = _MEAN_TOLERANCE * self._rough_edf * noise + floor[-1] / 100
        return bool(precise.all() and mixture @ gains @ mixture <= allowed)

    @property
    def coupling(self) -> np.ndarray:
        return self.solved[:, :-1]

    def conditional(self, variance: float) -> TiledPrecision:
        return self._outline.conditional(variance)

    def release(self) -> None:
        """It holds no factor."""


class TiledSolver(SparseSolver):
    """It gives the fit, its criterion and its uncertainty. It has no further solves or slopes."""

    direct = False
    eliminate: Any = TiledElimination

    @classmethod
    def serves(cls, sums: Sums, layout: Layout, resources: Resources) -> bool:
        return isinstance(sums, TiledSums)

    @classmethod
    def work(cls, sums: Sums, layout: Layout, resources: Resources) -> float:
        return _WORK_A_NODE * layout.sparse[-1].width
