"""The solver for copies of a field at each time step: a Kalman smoother in information form.

As in the sparse solver, M = [[D, B'], [B, A]] and G = A⁻¹B, but A is block tridiagonal with dense
blocks. Each Q is tridiagonal in time and an identity otherwise, so traces need only each
coefficient's variance and its covariance with its own successor. G is never held whole.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from scalespline._cholesky import ChainFactor
from scalespline._covariance.conditional import ChainPrecision
from scalespline._covariance.uncertainty import SparseUncertainty, Uncertainty
from scalespline._passes.step_sums import StepSums
from scalespline._solvers.dense import DenseSolver
from scalespline._solvers.layout import Layout
from scalespline._solvers.path import Condensed, Eliminated, along_path
from scalespline._solvers.solver import Path, Resources, Solver

_STEP_OVERHEAD = 1e7  # the interpreter's time for a step, in operations of a matrix product


def _bands(matrix: Any, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Of Q ⊗ I, by step: the diagonal, and the links to the next step."""
    return matrix.diagonal().reshape(-1, width), matrix.diagonal(width).reshape(-1, width)


def _row_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)


class _Chain:
    """The factor of A, and what is left of the dense part. B = B_J·`mixing`, with fewer columns."""

    def __init__(self, sums: StepSums, layout: Layout, penalties: np.ndarray) -> None:
        self.sums, m = sums, sum(sums.widths)
        self.scale = np.repeat(np.sqrt(1 / penalties[len(layout.widths) :]), sums.widths)
        pairs = zip(layout.sparse, sums.widths, strict=True)
        bands = zip(*(_bands(each.precision, width) for each, width in pairs), strict=True)
        self.diagonal, links = map(np.hstack, bands)
        square = np.outer(self.scale, self.scale)

        def blocks() -> Iterator[np.ndarray]:
            for block, diagonal in zip(sums.filled, self.diagonal, strict=True):
                own = block[:, :m] * square
                own.ravel()[:: m + 1] += diagonal
                yield own

        self.factor = ChainFactor.of(blocks(), links)
        self.condensed = dense = Condensed.of(sums, layout, penalties)
        self.mixing = sums.spanning[1] * dense.scale
        self.right = sums.sparse_moment[sums.places] * self.scale
        taken = np.zeros((len(self.mixing) + 1,) * 2)
        for each in self.factor.whiten(self._borders()):
            taken += each.T @ each
        dense.matrix -= self.mixing.T @ taken[:-1, :-1] @ self.mixing
        dense.right -= taken[-1, :-1] @ self.mixing
        dense.square -= taken[-1, -1]
        priors = sum(each.log_determinant for each in layout.sparse)
        dense.log_determinant = self.factor.log_determinant - priors

    def _borders(self) -> Iterator[np.ndarray]:
        """Each step's rows of B_J beside its right-hand side, in one array that is reused."""
        m, last = len(self.scale), None
        border, columns = np.empty((m, len(self.mixing) + 1)), m + self.sums.spanning[0]
        for block, right in zip(self.sums.filled, self.right, strict=True):
            if block is not last:
                np.multiply(block.take(columns, axis=1), self.scale[:, None], out=border[:, :-1])
            border[:, -1], last = right, block
            yield border

    def solved_borders(self) -> Iterable[tuple[int, np.ndarray]]:
        """From the last step back: its rows of G_J beside those of A⁻¹ of the right-hand side."""
        solved = self.factor.colour(self.factor.whiten(self._borders()))
        return zip(reversed(range(len(self.right))), solved, strict=True)

    @cached_property
    def own_moments(self) -> np.ndarray:
        """(2, steps, m): the diagonal of A⁻¹, and its entries for the same column's next step."""
        pairs = [(own.diagonal().copy(), lagged) for own, lagged in self.factor.inverse_blocks()]
        return np.array(pairs[::-1]).transpose(1, 0, 2)

    def eliminated(self) -> Eliminated:
        links = np.vstack([self.factor.links, np.zeros(len(self.scale))])
        form, last = np.zeros((len(self.mixing) + 1,) * 2), np.zeros(1)
        for t, each in self.solved_borders():
            form += each.T @ (self.diagonal[t, :, None] * each + 2 * links[t, :, None] * last)
            last = each
        mixing = linalg.block_diag(self.mixing, 1)
        trace = np.vdot(self.own_moments, [self.diagonal, 2 * links])
        return Eliminated(
            float(self.diagonal.size - trace), mixing.T @ (form + form.T) @ mixing / 2
        )


class ChainSolver(Solver):
    takes, exact_curvature = StepSums, False

    def __init__(
        self, sums: StepSums, layout: Layout, penalties: np.ndarray, resources: Resources
    ) -> None:
        super().__init__(sums, layout, penalties, resources)
        self._chain = chain = _Chain(sums, layout, penalties)
        dense_layout, count = Layout(layout.null, layout.widths), len(layout.widths)
        self._dense = dense = DenseSolver(
            sums, dense_layout, penalties[:count], resources, chain.condensed
        )
        in_order = chain.sums.in_order
        self.scale = np.r_[dense.scale, in_order(np.broadcast_to(chain.scale, chain.right.shape))]
        left = chain.right[..., None] - self._coupled(dense.v[:, None])
        self.v = np.r_[dense.v, in_order(chain.factor.solve(left)[..., 0])]
        self.penalised_rss = dense.penalised_rss
        self._moments: dict[bool, np.ndarray] = {}
        self._slopes: dict[bool, tuple[np.ndarray, np.ndarray]] = {}

    @classmethod
    def work(cls, sums: StepSums, layout: Layout, resources: Resources) -> float:
        m, q = float(sum(sums.widths)), float(len(sums.spanning[0]))
        by_step = 6 * m**3 + 6 * m**2 * q + 3 * m * q**2 + _STEP_OVERHEAD
        return len(sums.blocks) * by_step + float(layout.dense_width) ** 3

    @classmethod
    def path(
        cls,
        sums: StepSums,
        layout: Layout,
        penalties: np.ndarray,
        resources: Resources,
        moving: np.ndarray,
        multipliers: np.ndarray,
        restricted: bool,
    ) -> Path:
        own = _Chain(sums, layout, penalties)
        return along_path(own.condensed, layout, moving, multipliers, restricted, own.eliminated())

    def _coupled(self, dense: np.ndarray) -> np.ndarray:
        """B·dense, by step."""
        products = self._chain.sums.cross_times(self._dense.scale[:, None] * dense)
        return np.array(products) * self._chain.scale[:, None]

    def _reduced(self, dense: np.ndarray, by_step: np.ndarray) -> np.ndarray:
        """dense − G'·by_step."""
        chain = self._chain
        solved = chain.factor.solve(by_step) * chain.scale[:, None]
        return dense - self._dense.scale[:, None] * chain.sums.transposed_cross_times(solved)

    def _in_parts(
        self, values: np.ndarray, function: Callable[..., tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        """Apply a function of the dense rows and of the others by step, which gives the same."""
        columns, p, sums = values.reshape(len(values), -1), len(self._dense.v), self._chain.sums
        if not columns.size:
            return values
        dense, by_step = function(columns[:p], columns[p:][sums.places])
        return np.vstack([dense, sums.in_order(by_step)]).reshape(values.shape)

    def solve(self, right: np.ndarray, restricted: bool = True) -> np.ndarray:
        def parts(dense: np.ndarray, by_step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            dense = self._dense.solve(self._reduced(dense, by_step), restricted)
            return dense, self._chain.factor.solve(by_step - self._coupled(dense))

        return self._in_parts(right, parts)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        def parts(dense: np.ndarray, by_step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            dense, factor = self._dense.colour(dense), self._chain.factor
            moved = by_step - np.array(list(factor.whiten(self._coupled(dense))))
            return dense, np.array(list(factor.colour(moved)))[::-1]

        return self._in_parts(noise, parts)

    def whiten(self, right: np.ndarray) -> np.ndarray:
        def parts(dense: np.ndarray, by_step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own = np.array(list(self._chain.factor.whiten(by_step)))
            return self._dense.whiten(self._reduced(dense, by_step)), own

        return self._in_parts(right, parts)

    def log_determinant(self, restricted: bool) -> float:
        return self._dense.log_determinant(restricted)

    def _moments_of(self, restricted: bool) -> np.ndarray:
        """As `own_moments`, of M⁻¹."""
        if restricted not in self._moments:
            chain = self._chain
            dense = chain.mixing @ self._dense.whitened_inverse(restricted) @ chain.mixing.T
            moments, last = chain.own_moments.copy(), None
            for t, each in chain.solved_borders():
                spread = each[:, :-1] @ dense
                moments[0, t] += _row_products(spread, each[:, :-1])
                moments[1, t] += 0 if last is None else _row_products(spread, last[:, :-1])
                last = each
            self._moments[restricted] = moments
        return self._moments[restricted]

    def _shares(self, matrix: Any, subspace: int, restricted: bool) -> np.ndarray:
        """The diagonal of M⁻¹ times a subspace's Q or one of its slopes, by step."""
        widths = self._chain.sums.widths
        start, width = sum(widths[:subspace]), widths[subspace]
        variances, lagged = self._moments_of(restricted)[..., start : start + width]
        diagonal, links = _bands(matrix, width)
        shares, linked = diagonal * variances, links * lagged[:-1]
        shares[:-1] += linked
        shares[1:] += linked
        return shares

    def traces(self, restricted: bool) -> np.ndarray:
        penalties = enumerate(self.layout.sparse)
        own = [self._shares(each.precision, j, restricted).sum() for j, each in penalties]
        return np.r_[self._dense.traces(restricted), own]

    def edf_by_coefficient(self) -> np.ndarray:
        penalties = enumerate(self.layout.sparse)
        own = [1 - self._shares(each.precision, j, True).ravel() for j, each in penalties]
        return np.concatenate([self._dense.edf_by_coefficient(), *own])

    def dependence_slopes(self, restricted: bool) -> tuple[np.ndarray, np.ndarray]:
        layout, p = self.layout, self.layout.dense_width
        if restricted not in self._slopes:
            gradient: list[float] = []
            pulls = np.zeros((len(self.v), len(layout.free)))
            for j, where in enumerate(layout.sparse_slices):
                for matrix, determinant in layout.sparse[j].slopes():
                    pulls[p:][where, len(gradient)] = matrix @ self.v[p:][where]
                    gradient.append(self._shares(matrix, j, restricted).sum() - determinant)
            self._slopes[restricted] = np.array(gradient), pulls
        return self._slopes[restricted]

    def whitened_inverse(self, restricted: bool) -> np.ndarray:
        roots = (linalg.cholesky(each.precision.toarray()) for each in self.layout.sparse)
        root = linalg.block_diag(np.eye(self.layout.dense_width), *roots)
        return root @ self.solve(root.T, restricted)

    def uncertainty(self, variance: float, restricted: bool = True) -> Uncertainty:
        chain, dense = self._chain, self._dense.uncertainty(variance, restricted).covariance
        places, mixing = chain.sums.places, chain.sums.spanning[1]
        regression = np.empty((places.size, len(dense)))
        for t, each in chain.solved_borders():
            own = -chain.scale[:, None] * each[:, :-1]
            regression[places[t]] = own @ mixing if len(mixing) < len(dense) else own
        conditional = ChainPrecision(chain.factor, np.sqrt(variance) * chain.scale, places)
        return Uncertainty(dense, {}, SparseUncertainty.of(regression, conditional, dense))
