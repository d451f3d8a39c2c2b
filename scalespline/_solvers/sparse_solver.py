"""The solver for models with sparse terms: a multifrontal factor, with the dense columns last.

Write M = [[D, B'], [B, A]], where A is sparse. With G = A⁻¹B and S = (D − B'G)⁻¹,

    M⁻¹ = diag(0, A⁻¹) + U·S·U',   U = [I; −G].

Traces need A⁻¹ only on the pattern of A, which selected inversion gives.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from scalespline._cholesky import Factor, factorise
from scalespline._covariance.conditional import SparsePrecision
from scalespline._covariance.uncertainty import SparseUncertainty, Uncertainty
from scalespline._passes.sums import Sums
from scalespline._solvers.assembly import Assembly, assembly_of
from scalespline._solvers.dense import DenseSolver
from scalespline._solvers.layout import Layout
from scalespline._solvers.path import Condensed, Eliminated, along_path
from scalespline._solvers.solver import Path, Resources, Solver

_INVERTED_WHOLE = 300  # sparse coefficients, or as many as there are dense ones
_SPARSE_SLOWNESS = 100  # an entry's handling, in operations of a matrix product


def _affordable(sums: Sums, layout: Layout, resources: Resources) -> Assembly:
    assembly = assembly_of(sums.sparse_gram, layout)
    # A search holds its best system while it tries the next.
    needed = assembly.analysis.peak_bytes + 8.0 * assembly.analysis.entries
    widths = sorted(((each.width, each.label) for each in layout.sparse), reverse=True)
    terms = " and ".join(label for width, label in widths if 10 * width >= widths[0][0])
    resources.memory.require(
        f"The sparse factor of {terms} would have {assembly.analysis.entries:,} entries and",
        "It fills in where the rows link levels that are far apart. Merge levels, or drop a term.",
        process=needed,
    )
    return assembly


class Elimination:
    """The factor of A; G; A⁻¹ of the sparse right-hand side; and what is left of the dense part."""

    def __init__(
        self, sums: Sums, layout: Layout, penalties: np.ndarray, resources: Resources
    ) -> None:
        self.layout, self._spread = layout, resources.spread
        self.held: Factor | None = None
        self.assembly = assembly = _affordable(sums, layout, resources)
        first = len(layout.widths)
        self.scale = np.repeat(np.sqrt(1 / penalties[first:]), layout.sizes[first:])
        self.values = np.zeros(len(assembly.rows))
        assembly.add(sums.sparse_gram, 0, self.values)
        self.values *= self.scale[assembly.rows]
        self.values *= np.repeat(self.scale, np.diff(assembly.starts))
        for penalty, where in zip(layout.sparse, layout.sparse_slices, strict=True):
            assembly.add(penalty.precision, where.start, self.values)

        self.condensed = dense = Condensed.of(sums, layout, penalties)
        right = np.column_stack([sums.sparse_cross * dense.scale, sums.sparse_moment])
        right *= self.scale[:, None]
        whitened = self.factor.whiten(right)
        taken = whitened.T @ whitened
        self.solved = self.factor.colour(whitened)
        dense.matrix -= taken[:-1, :-1]
        dense.right -= taken[-1, :-1]
        dense.square -= taken[-1, -1]
        priors = sum(each.log_determinant for each in layout.sparse)
        dense.log_determinant = self.factor.log_determinant - priors

    @property
    def factor(self) -> Factor:
        if self.held is None:
            self.held = factorise(self.assembly.analysis, self.values, self._spread)
        return self.held

    @property
    def coupling(self) -> np.ndarray:
        return self.solved[:, :-1]

    @cached_property
    def inverse(self) -> np.ndarray:
        """A⁻¹ on the pattern."""
        return self.factor.selected_inverse(self._spread)

    @cached_property
    def own_traces(self) -> np.ndarray:
        """tr(A⁻¹·Q_j)."""
        inverse, layout = self.inverse, self.layout
        pairs = zip(layout.sparse, layout.sparse_slices, strict=True)
        return np.array([self.assembly.inner(a.precision, at.start, inverse) for a, at in pairs])

    def conditional(self, variance: float) -> SparsePrecision:
        lower, order = self.assembly.lower(self.values), self.assembly.analysis.order
        return SparsePrecision(lower, np.sqrt(variance) * self.scale, order, self.inverse)

    def release(self) -> None:
        self.held = None
        for each in self.layout.sparse:
            each.release()

    def eliminated(self) -> Eliminated:
        pairs = zip(self.layout.sparse, self.layout.sparse_slices, strict=True)
        form: Any = sum(self.solved[at].T @ (a.precision @ self.solved[at]) for a, at in pairs)
        return Eliminated(len(self.scale) - self.own_traces.sum(), form)


class SparseSolver(Solver):
    def __init__(
        self, sums: Sums, layout: Layout, penalties: np.ndarray, resources: Resources
    ) -> None:
        super().__init__(sums, layout, penalties, resources)
        self.elimination = own = Elimination(sums, layout, penalties, resources)
        dense_layout, count = Layout(layout.null, layout.widths), len(layout.widths)
        self.dense = dense = DenseSolver(
            sums, dense_layout, penalties[:count], resources, own.condensed
        )
        self.scale = np.r_[dense.scale, own.scale]
        self.v = np.r_[dense.v, own.solved @ np.r_[-dense.v, 1]]
        self.penalised_rss = dense.penalised_rss
        small = len(own.scale) <= max(_INVERTED_WHOLE, layout.dense_width)
        self.exact_curvature = small and not layout.free
        self._traces: dict[bool, np.ndarray] = {}
        self._slopes: dict[bool, tuple[np.ndarray, np.ndarray]] = {}

    @classmethod
    def work(cls, sums: Sums, layout: Layout, resources: Resources) -> float:
        analysis, p = _affordable(sums, layout, resources).analysis, float(layout.dense_width)
        own = 3 * analysis.flops + (4 * p + _SPARSE_SLOWNESS) * analysis.entries
        return own + p**2 * (p + analysis.size / 2)

    @classmethod
    def path(
        cls,
        sums: Sums,
        layout: Layout,
        penalties: np.ndarray,
        resources: Resources,
        moving: np.ndarray,
        multipliers: np.ndarray,
        restricted: bool,
    ) -> Path:
        own = Elimination(sums, layout, penalties, resources)
        return along_path(own.condensed, layout, moving, multipliers, restricted, own.eliminated())

    def release(self) -> None:
        self.elimination.release()

    def solve(self, right: np.ndarray, restricted: bool = True) -> np.ndarray:
        p, own = self.layout.dense_width, self.elimination
        dense = self.dense.solve(right[:p] - own.coupling.T @ right[p:], restricted)
        return np.concatenate([dense, own.factor.solve(right[p:]) - own.coupling @ dense])

    def colour(self, noise: np.ndarray) -> np.ndarray:
        p, own = self.layout.dense_width, self.elimination
        dense = self.dense.colour(noise[:p])
        return np.concatenate([dense, own.factor.colour(noise[p:]) - own.coupling @ dense])

    def whiten(self, right: np.ndarray) -> np.ndarray:
        p, own = self.layout.dense_width, self.elimination
        dense = self.dense.whiten(right[:p] - own.coupling.T @ right[p:])
        return np.concatenate([dense, own.factor.whiten(right[p:])])

    def log_determinant(self, restricted: bool) -> float:
        return self.dense.log_determinant(restricted)

    def _through_dense(self, restricted: bool) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each sparse subspace's rows of G and of G·S."""
        coupling = np.ascontiguousarray(self.elimination.coupling)
        spread = coupling @ self.dense.whitened_inverse(restricted)
        return [(coupling[where], spread[where]) for where in self.layout.sparse_slices]

    def traces(self, restricted: bool) -> np.ndarray:
        if restricted not in self._traces:
            parts = zip(self.layout.sparse, self._through_dense(restricted), strict=True)
            added = [np.vdot(penalty.precision @ own, spread) for penalty, (own, spread) in parts]
            own_traces = self.elimination.own_traces + added
            self._traces[restricted] = np.r_[self.dense.traces(restricted), own_traces]
        return self._traces[restricted]

    def edf_by_coefficient(self) -> np.ndarray:
        shares, own = [self.dense.edf_by_coefficient()], self.elimination
        parts = self.layout.sparse, self.layout.sparse_slices, self._through_dense(True)
        for penalty, where, (rows, spread) in zip(*parts, strict=True):
            alone = own.assembly.row_inners(penalty.precision, where.start, own.inverse)
            shares.append(1 - alone - np.einsum("ij,ij->i", penalty.precision @ rows, spread))
        return np.concatenate(shares)

    def dependence_slopes(self, restricted: bool) -> tuple[np.ndarray, np.ndarray]:
        layout, assembly = self.layout, self.elimination.assembly
        if not layout.free:
            return super().dependence_slopes(restricted)
        if restricted not in self._slopes:
            p, inverse = layout.dense_width, self.elimination.inverse
            gradient: list[float] = []
            pulls = np.zeros((len(self.v), len(layout.free)))
            parts = layout.sparse, layout.sparse_slices, self._through_dense(restricted)
            for penalty, where, (own, spread) in zip(*parts, strict=True):
                for matrix, determinant in penalty.slopes():
                    pulls[p:][where, len(gradient)] = matrix @ self.v[p:][where]
                    trace = assembly.inner(matrix, where.start, inverse)
                    gradient.append(trace + np.vdot(matrix @ own, spread) - determinant)
            self._slopes[restricted] = np.array(gradient), pulls
        return self._slopes[restricted]

    def whitened_inverse(self, restricted: bool) -> np.ndarray:
        layout, own = self.layout, self.elimination
        root = linalg.block_diag(*(linalg.cholesky(a.precision.toarray()) for a in layout.sparse))
        dense, coupling = self.dense.whitened_inverse(restricted), root @ own.coupling
        edge, half = -coupling @ dense, own.factor.whiten(root.T)
        return np.block([[dense, edge.T], [edge, half.T @ half - edge @ coupling.T]])

    def uncertainty(self, variance: float, restricted: bool = True) -> Uncertainty:
        own, dense = self.elimination, self.dense.uncertainty(variance, restricted).covariance
        unit = np.where(self.dense.scale > 0, self.dense.scale, np.inf)
        conditional = own.conditional(variance)
        regression = -own.scale[:, None] * own.coupling / unit
        return Uncertainty(dense, {}, SparseUncertainty.of(regression, conditional, dense))
