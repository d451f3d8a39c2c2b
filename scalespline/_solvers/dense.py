"""The penalised least-squares system at given smoothing parameters.

Coefficients are rescaled by θ^½ = (nλ)^(−½), so that the penalty is ‖v‖², λ = ∞ is θ = 0, and
the matrix M = θ^½·X'WX·θ^½ + I is well conditioned. The group's block of M is diagonal, and is
eliminated first: with Δ its inverse and T = Δ·M_group,dense, the whole inverse is

    M⁻¹ = diag(0, Δ) + U·Q·U',   U = [I; −T],   Q = (M_dense − M_dense,group·T)⁻¹.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from scalespline._passes.sums import Sums


@dataclass(frozen=True)
class Layout:
    """Unpenalised columns come first, then each subspace's. The group is the last subspace."""

    null: int
    widths: tuple[int, ...]
    levels: int

    @property
    def count(self) -> int:
        return len(self.widths) + bool(self.levels)

    @property
    def sizes(self) -> np.ndarray:
        return np.array([*self.widths, self.levels][: self.count], dtype=float)

    @cached_property
    def members(self) -> np.ndarray:
        """(p, count): which dense columns belong to each subspace."""
        owners = np.repeat(np.arange(-1, len(self.widths)), [self.null, *self.widths])
        return (owners[:, None] == np.arange(self.count)).astype(float)

    def strengths(self, sums: Sums) -> np.ndarray:
        """A natural unit for each nλ: the trace of what the null space leaves of the subspace."""
        null, diagonal = self.null, np.diag(sums.gram)
        cross = sums.gram[:null]
        left = diagonal - (cross * np.linalg.solve(cross[:, :null], cross)).sum(axis=0)
        traces = np.maximum(left, 1e-12 * diagonal) @ self.members
        if self.levels:
            traces[-1] = sums.group_weight.sum()
        return np.where(traces > 0, traces, 1.0)


class Scaled:
    """M and its right-hand side, with the group eliminated and no penalty on the dense part yet."""

    def __init__(self, sums: Sums, layout: Layout, penalties: np.ndarray) -> None:
        theta = 1 / penalties
        self.scale = layout.members @ np.sqrt(theta)
        self.scale[: layout.null] = np.diag(sums.gram)[: layout.null] ** -0.5
        self.penalised = layout.members.sum(axis=1)
        self.matrix = sums.gram * self.scale
        self.matrix *= self.scale[:, None]
        self.right = self.scale * sums.moment
        self.group_scale = float(np.sqrt(theta[-1])) if layout.levels else 0.0
        self.delta = 1 / (1 + self.group_scale**2 * sums.group_weight)
        self.coupling = sums.group_cross * self.scale * (self.group_scale * self.delta)[:, None]
        group_right = self.group_scale * sums.group_moment
        self.group_alone = self.delta * group_right
        self.square = sums.square - float(self.group_alone @ group_right)
        if layout.levels:
            root = self.coupling / np.sqrt(self.delta)[:, None]
            self.matrix -= root.T @ root
            self.right = self.right - group_right @ self.coupling
        # log|M| for unit null columns, less the dense factor's own share.
        self.log_determinant = -np.log(self.delta).sum()
        self.null_log_scale = float(np.log(self.scale[: layout.null]).sum())


class System:
    """Raises LinAlgError where rounding has left M without a Cholesky factor."""

    def __init__(self, sums: Sums, layout: Layout, penalties: np.ndarray) -> None:
        self.sums, self.layout, self.penalties = sums, layout, penalties
        self.scaled = scaled = Scaled(sums, layout, penalties)
        scaled.matrix[np.diag_indices_from(scaled.matrix)] += scaled.penalised
        self._factor, failed = lapack.dpotrf(scaled.matrix.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the penalised system is not positive definite")
        self.v = self.solve_reduced(scaled.right)
        self.v_group = scaled.group_alone - scaled.coupling @ self.v
        self.penalty = float(scaled.penalised @ self.v**2 + self.v_group @ self.v_group)
        self.penalised_rss = scaled.square - float(self.v @ scaled.right)

    def solve_reduced(self, right: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self._factor, right, lower=True)[0] if len(right) else right

    def solve_root(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        """With the Cholesky factor L of Q⁻¹, or with L'."""
        if not len(right):
            return right
        return lapack.dtrtrs(self._factor, right, lower=True, trans=transposed)[0]

    @property
    def coefficients(self) -> np.ndarray:
        return self.scaled.scale * self.v

    @property
    def group_effects(self) -> np.ndarray:
        return self.scaled.group_scale * self.v_group

    def log_determinant(self, restricted: bool) -> float:
        """log|M| over every coefficient, or over the penalised ones alone."""
        whole = self.scaled.log_determinant + 2 * np.log(np.diag(self._factor)).sum()
        if restricted:
            return float(whole - 2 * self.scaled.null_log_scale)
        null = self.layout.null
        return float(
            whole + np.linalg.slogdet(self.solve_reduced(np.eye(len(self.v), null))[:null])[1]
        )

    @cached_property
    def inverse(self) -> np.ndarray:
        """Q."""
        lower = lapack.dpotri(self._factor, lower=True)[0]
        whole = lower + lower.T
        whole[np.diag_indices_from(whole)] /= 2
        return np.ascontiguousarray(whole)

    def inverse_for(self, restricted: bool) -> np.ndarray:
        """Q, or for ML its counterpart with the unpenalised coefficients held fixed."""
        if restricted:
            return self.inverse
        edge = self.inverse[: self.layout.null]
        return self.inverse - edge.T @ np.linalg.solve(edge[:, : self.layout.null], edge)

    def group_power(self, power: int) -> np.ndarray:
        """T'·Δ^power·T."""
        root = self.scaled.coupling * self.scaled.delta[:, None] ** (power / 2)
        return root.T @ root

    @cached_property
    def group_gram(self) -> np.ndarray:
        return self.group_power(0)

    def traces(self, inverse: np.ndarray) -> np.ndarray:
        """The trace of each subspace's diagonal block of M⁻¹."""
        traces = np.diag(inverse) @ self.layout.members
        if self.layout.levels:
            traces[-1] = self.scaled.delta.sum() + np.vdot(inverse, self.group_gram)
        return traces

    @cached_property
    def edf_by_subspace(self) -> np.ndarray:
        return self.layout.sizes - self.traces(self.inverse)

    @property
    def edf(self) -> float:
        return float(self.layout.null + self.edf_by_subspace.sum())

    def apply_inverse(
        self, inverse: np.ndarray, dense: np.ndarray, group: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """M⁻¹ times a vector or matrix, given and returned in its dense and group parts."""
        solved = inverse @ (dense - self.scaled.coupling.T @ group)
        return solved, (self.scaled.delta * group.T).T - self.scaled.coupling @ solved

    def covariances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For unit noise: the dense covariance, the group's variances, and the cross covariance."""
        scaled = self.scaled
        spread = scaled.coupling @ self.inverse
        variances = scaled.delta + np.einsum("ij,ij->i", spread, scaled.coupling)
        return (
            self.inverse * scaled.scale * scaled.scale[:, None],
            scaled.group_scale**2 * variances,
            -scaled.group_scale * spread * scaled.scale,
        )
