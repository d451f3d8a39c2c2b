"""The solver for models whose columns are all dense: one Cholesky factor of the p × p system."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from scalespline._covariance.uncertainty import Uncertainty
from scalespline._passes.sums import Sums
from scalespline._solvers.layout import Layout
from scalespline._solvers.path import Condensed, along_path
from scalespline._solvers.solver import Path, Resources, Solver


class DenseSolver(Solver):
    """With `condensed`, it solves what is left once other coefficients have been eliminated."""

    exact_curvature = True

    def __init__(
        self,
        sums: Sums,
        layout: Layout,
        penalties: np.ndarray,
        resources: Resources,
        condensed: Condensed | None = None,
    ) -> None:
        super().__init__(sums, layout, penalties, resources)
        own = condensed or Condensed.of(sums, layout, penalties)
        self.scale, self._eliminated = own.scale, own.log_determinant
        penalised = np.arange(layout.null, len(own.scale))
        own.matrix[penalised, penalised] += 1
        self._factor, failed = lapack.dpotrf(own.matrix.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the penalised system is not positive definite")
        self.v = self._solved(own.right)
        self.penalised_rss = own.square - float(self.v @ own.right)

    @classmethod
    def serves(cls, sums: Sums, layout: Layout, resources: Resources) -> bool:
        return not layout.sparse

    @classmethod
    def work(cls, sums: Sums, layout: Layout, resources: Resources) -> float:
        return float(layout.dense_width) ** 3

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
        condensed = Condensed.of(sums, layout, penalties)
        return along_path(condensed, layout, moving, multipliers, restricted)

    def _solved(self, right: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self._factor, right, lower=True)[0] if len(right) else right

    @cached_property
    def _edge(self) -> np.ndarray:
        """The unpenalised columns of M⁻¹."""
        return self._solved(np.eye(len(self.v), self.layout.null))

    def solve(self, right: np.ndarray, restricted: bool = True) -> np.ndarray:
        solved, null = self._solved(right), self.layout.null
        if restricted:
            return solved
        return solved - self._edge @ np.linalg.solve(self._edge[:null], solved[:null])

    def colour(self, noise: np.ndarray) -> np.ndarray:
        return (
            lapack.dtrtrs(self._factor, noise, lower=True, trans=True)[0] if len(noise) else noise
        )

    def whiten(self, right: np.ndarray) -> np.ndarray:
        return lapack.dtrtrs(self._factor, right, lower=True)[0] if len(right) else right

    def log_determinant(self, restricted: bool) -> float:
        whole, null = self._eliminated + 2 * np.log(np.diag(self._factor)).sum(), self.layout.null
        if restricted:
            return float(whole - 2 * np.log(self.scale[:null]).sum())
        return float(whole + np.linalg.slogdet(self._edge[:null])[1])

    @cached_property
    def _inverse(self) -> np.ndarray:
        lower = lapack.dpotri(self._factor, lower=True)[0] if len(self.v) else np.zeros((0, 0))
        whole = lower + lower.T
        np.fill_diagonal(whole, lower.diagonal())
        return np.ascontiguousarray(whole)

    def whitened_inverse(self, restricted: bool) -> np.ndarray:
        if restricted:
            return self._inverse
        edge = self._inverse[: self.layout.null]
        return self._inverse - edge.T @ np.linalg.solve(edge[:, : self.layout.null], edge)

    def traces(self, restricted: bool) -> np.ndarray:
        return self.layout.totals(np.diag(self.whitened_inverse(restricted)))

    def uncertainty(self, variance: float, restricted: bool = True) -> Uncertainty:
        covariance = self.whitened_inverse(restricted) * self.scale * self.scale[:, None]
        return Uncertainty(variance * covariance, {})
