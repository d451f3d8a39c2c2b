"""The solver for a field whose finest level is too large for one factor. It takes linear time.

Conjugate gradients eliminate the sparse coefficients from each column of [X, y]. The edf and the
log-determinant have two parts. Small windows give the finest level's, with all else taken as
known, and the shadow's system gives what the errors of the rest add.
"""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from scalespline._covariance.tiled_conditional import TiledPrecision
from scalespline._covariance.uncertainty import SparseUncertainty, Uncertainty
from scalespline._multigrid import tile_steps, tile_variances
from scalespline._multigrid.nest import added_up
from scalespline._multigrid.system import Right, Solution, TiledSystem
from scalespline._multigrid.tile_steps import Fine
from scalespline._passes.sums import Sums
from scalespline._passes.tiled_sums import TiledSums
from scalespline._solvers.dense import DenseSolver
from scalespline._solvers.layout import Layout
from scalespline._solvers.path import Condensed
from scalespline._solvers.shadow import Shadowed
from scalespline._solvers.solver import Resources, Solver
from scalespline._solvers.sparse_solver import Elimination, SparseSolver

_DRAFT_TOLERANCE = 3e-2  # It need only show where the rows are rough.
_MEAN_TOLERANCE = 5e-6  # about the mean square of the error that is left, in standard errors
_PRECISION_TOLERANCE = 2e-4  # about the relative error in a dense coefficient's precision
_ROUNDING = 1e-14  # of a column's sum of squares
_STIFFEST = 1e12  # the finest level's nλ, over its rows' weight on a node, that stands for infinity
_WORK_A_NODE = 1e6


class Shadows:
    """The direct systems of the outline and the shadow `together`, and of the shadow `alone`."""

    def __init__(
        self, sums: TiledSums, layout: Layout, penalties: np.ndarray, resources: Resources
    ) -> None:
        *blocks, finest = layout.sparse
        shadowed, here = Shadowed.of(sums, finest), resources.here
        penalties = np.r_[penalties[:-1], min(penalties[-1], _STIFFEST * sums.trace / finest.width)]
        self.together = SparseSolver(shadowed.sums, shadowed.layout(layout), penalties, here)
        self.alone = Elimination(*shadowed.alone(), penalties[-1:], here)
        weights = np.nan_to_num(penalties[len(layout.widths) : -1], posinf=0)
        priors = [k * each.precision for k, each in zip(weights, blocks, strict=True)]
        self.prior = sparse.csr_array(sparse.block_diag(priors))
        fine = Fine(sums.nest.grid, finest.fitted[0], float(penalties[-1]))  # type: ignore[attr-defined]
        outline = sums.sparse_gram + self.prior
        self.system = TiledSystem(sums.nest, fine, sums.tiles, outline, shadowed.lifted, sums.shelf)

    def coarse(self, residual: np.ndarray) -> np.ndarray:
        own = self.together.elimination
        return own.scale * own.factor.solve((own.scale * residual)[:, None])[:, 0]

    def conditional(self, variance: float, local: Any = None) -> TiledPrecision:
        together, alone = self.together.elimination.conditional(1.0), self.alone.conditional(1.0)
        return TiledPrecision(self.system, together, alone, variance, local)


class TiledSolver(Solver):
    """It gives the fit, its criterion and its uncertainty. It has no further solves or slopes.

    The finest level's coefficients stay in their tiles, and are laid end to end when asked for.
    """

    takes = TiledSums
    direct = False
    exact_curvature = False

    def __init__(
        self, sums: TiledSums, layout: Layout, penalties: np.ndarray, resources: Resources
    ) -> None:
        super().__init__(sums, layout, penalties, resources)
        self._shadows = shadows = Shadows(sums, layout, penalties, resources)
        system, p, count = shadows.system, layout.dense_width, len(layout.widths)
        dense = Condensed.of(sums, layout, penalties)
        # A guess at X·β leaves y, so that the errors in X's own solutions hardly matter. And X is
        # whitened, so that they do not swamp the difference between two columns that are alike.
        mixtures, root = np.eye(p + 1), shadows.together.dense.colour(np.eye(p))
        mixtures[:p, :p] = np.where(dense.scale > 0, dense.scale, 1)[:, None] * root
        mixtures[:p, p] = -shadows.together.coefficients[:p]
        products = np.block([[sums.gram, sums.moment[:, None]], [sums.moment, sums.square]])
        products = mixtures.T @ products @ mixtures
        right = np.column_stack([sums.sparse_cross, sums.sparse_moment]) @ mixtures
        tolerances = [_PRECISION_TOLERANCE] * p
        mean = _DRAFT_TOLERANCE if resources.draft else _MEAN_TOLERANCE
        tolerances.append(mean * min(layout.sparse[-1].width / sums.n, 1))
        columns = zip(right.T, mixtures.T, np.diag(products), tolerances, strict=True)
        solutions = [self._solved(*each) for each in columns]
        system.release()
        self.iterations = [each.iterations for each in solutions]

        iterates = [list(each) for each in zip(*(k.tiles for k in solutions), strict=True)]
        crossed, left = np.sum(
            system.run(tile_steps.inner_products, sums.tiles, iterates)[0], axis=0
        )
        outline, residuals = (np.array([each[k] for each in solutions]) for k in (0, 1))
        # This form is a minimum at the solution, so its error is of the second order.
        left = products - (crossed @ mixtures + outline @ right).T - left - outline @ residuals.T
        back = np.linalg.inv(mixtures)
        left = back.T @ (left + left.T) @ back / 2 * np.outer(*[np.r_[dense.scale, 1]] * 2)
        dense.matrix, dense.right, dense.square = left[:-1, :-1].copy(), left[-1, :-1], left[-1, -1]
        dense_layout = Layout(layout.null, layout.widths)
        self._dense = DenseSolver(sums, dense_layout, penalties[:count], resources, dense)
        self.penalised_rss = self._dense.penalised_rss

        def mixed(mixture: np.ndarray) -> tuple[np.ndarray, Any]:
            return mixture @ outline, system.run(tile_steps.mixed, iterates, mixture)[1]

        self._fit = mixed(back @ np.r_[-self._dense.coefficients, 1])
        self._regressions = [mixed(-each) for each in back.T[:p]]

    def _solved(
        self, outline: np.ndarray, mixture: np.ndarray, square: float, tolerance: float
    ) -> Solution:
        def allowed(explained: float) -> float:
            return tolerance * max(square - explained, 0) + _ROUNDING * square

        system = self._shadows.system
        right = Right(outline, tile_steps.begin_with_columns, [mixture] * len(system.sums))
        return system.solve(right, self._shadows.coarse, allowed)

    @classmethod
    def work(cls, sums: Sums, layout: Layout, resources: Resources) -> float:
        return _WORK_A_NODE * layout.sparse[-1].width

    def _write(self, solution: tuple[np.ndarray, Any], out: np.ndarray) -> None:
        out[: len(solution[0])] = solution[0]
        self._shadows.system.write(solution[1], out[len(solution[0]) :])

    @property
    def coefficients(self) -> np.ndarray:
        out = np.empty(self.layout.null + self.layout.sizes.sum())
        out[: self.layout.dense_width] = self._dense.coefficients
        self._write(self._fit, out[self.layout.dense_width :])
        return out

    @property
    def scale(self) -> np.ndarray:  # type: ignore[override]
        own = np.repeat(self._shadows.together.penalties**-0.5, self.layout.sizes)
        return np.r_[self._dense.scale[: self.layout.null], own]

    @property
    def v(self) -> np.ndarray:  # type: ignore[override]
        return self.coefficients / np.where((scale := self.scale) > 0, scale, 1)

    @cached_property
    def _windows(self) -> tuple[Any, Any]:
        return TiledPrecision.windows_of(self._shadows.system, self.resources.draft)

    @cached_property
    def pooled_shares(self) -> np.ndarray:
        """The finest level's edf and penalty, on the mesh over which its roughness may vary."""
        system = self._shadows.system
        arguments = system.held_fine, list(range(len(system.sums))), self._fit[1]
        parts = (
            [k.edf for k in self._windows[0]],
            system.run(tile_variances.energies, *arguments)[0],
        )
        return np.column_stack([added_up(system.fine.level.mesh.windows, each) for each in parts])

    @property
    def penalty(self) -> float:
        outline = self._fit[0] @ self._shadows.prior @ self._fit[0]
        return float(self._dense.penalty + outline + self.pooled_shares[:, 1].sum())

    def log_determinant(self, restricted: bool) -> float:
        together, alone = self._shadows.together.elimination, self._shadows.alone
        own = sum(each.log_determinant for each in self._windows[0])
        own += together.condensed.log_determinant - alone.condensed.log_determinant
        return self._dense.log_determinant(restricted) + own

    def traces(self, restricted: bool) -> np.ndarray:
        own = self._shadows.together.traces(restricted)[len(self.layout.widths) :].copy()
        edf = sum(each.edf.values.sum() for each in self._windows[0])
        alone = self._shadows.alone
        # Windows miss what is wider than they are, so the shadow's own edf is a lower limit.
        beyond = max(edf - (len(alone.scale) - alone.own_traces[0]), 0)
        own[-1] += self.layout.sizes[-1] - len(alone.scale) - beyond
        return np.r_[self._dense.traces(restricted), own]

    def uncertainty(self, variance: float, restricted: bool = True) -> Uncertainty:
        dense = self._dense.uncertainty(variance, restricted).covariance
        regression = np.empty((self.layout.sizes[len(self.layout.widths) :].sum(), len(dense)))
        for solution, out in zip(self._regressions, regression.T, strict=True):
            self._write(solution, out)
        conditional = self._shadows.conditional(
            variance, None if self.resources.draft else self._windows
        )
        return Uncertainty(dense, {}, SparseUncertainty.of(regression, conditional, dense))

    def _needs_a_factor(*_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("a tiled system has no factor")

    path = solve = whitened_inverse = colour = whiten = _needs_a_factor
