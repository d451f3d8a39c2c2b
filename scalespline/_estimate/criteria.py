"""GCV, REML and ML on the scale of −2·log-likelihood, with derivatives in ρ = log λ.

E_j picks subspace j, E = Σ E_j, and S = M⁻¹. The penalised RSS is D = RSS + v'Ev, and

    ∂D/∂ρ_j = v'E_j v        ∂RSS/∂ρ_j = 2·v'E S E_j v        ∂log|M|/∂ρ_j = tr(E_j S) − p_j
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scalespline._passes.sums import Sums
from scalespline._solvers.dense import Layout, System

CRITERIA = ("gcv", "reml", "ml")


class Slopes(NamedTuple):
    gradient: np.ndarray
    hessian: np.ndarray

    def of_log(self, value: float) -> "Slopes":
        gradient = self.gradient / value
        return Slopes(gradient, self.hessian / value - np.outer(gradient, gradient))

    def times(self, factor: float) -> "Slopes":
        return Slopes(factor * self.gradient, factor * self.hessian)

    def plus(self, other: "Slopes") -> "Slopes":
        return Slopes(self.gradient + other.gradient, self.hessian + other.hessian)


def floored(rss: Any, sums: Sums) -> Any:
    """A sum of squares found by subtraction is rounding noise below this floor."""
    return np.maximum(rss, 0) + 1e-14 * sums.square + 1e-200


@dataclass(frozen=True)
class Criterion:
    """`scale` is the noise variance where that is known; otherwise it is profiled out."""

    name: str
    alpha: float = 1.4
    scale: float | None = None

    @property
    def restricted(self) -> bool:
        return self.name != "ml"

    def degrees(self, n: int, layout: Layout) -> int:
        return n - layout.null if self.restricted else n

    def from_parts(
        self,
        sums: Sums,
        layout: Layout,
        penalised_rss: Any,
        penalty: Any,
        edf: Any,
        log_determinant: Any,
    ) -> Any:
        n = sums.n
        if self.name == "gcv":
            slack = n - self.alpha * edf
            rss = floored(penalised_rss - penalty, sums)
            return np.where(slack > 0, n * np.log(n * rss / np.maximum(slack, 1e-30) ** 2), np.inf)
        degrees, rss = self.degrees(n, layout), floored(penalised_rss, sums)
        scale = rss / degrees if self.scale is None else self.scale
        return rss / scale + degrees * np.log(2 * np.pi * scale) + log_determinant

    def value(self, system: System) -> float:
        gcv = self.name == "gcv"
        return float(
            self.from_parts(
                system.sums,
                system.layout,
                system.penalised_rss,
                system.penalty,
                system.edf if gcv else 0.0,
                0.0 if gcv else system.log_determinant(self.restricted),
            )
        )

    def noise_variance(self, system: System) -> float:
        n = system.sums.n
        if self.scale is not None:
            return self.scale
        if self.name == "gcv":
            return max(system.penalised_rss - system.penalty, 0) / max(n - system.edf, 1e-9)
        return max(system.penalised_rss, 0) / self.degrees(n, system.layout)

    def slopes(self, system: System) -> Slopes:
        sums, n = system.sums, system.sums.n
        penalised_rss, rss = _residual_slopes(system)
        if self.name == "gcv":
            slack = _edf_slopes(system).times(-self.alpha).of_log(n - self.alpha * system.edf)
            fit = rss.of_log(floored(system.penalised_rss - system.penalty, sums))
            return fit.times(n).plus(slack.times(-2 * n))
        if self.scale is None:
            fit = penalised_rss.of_log(floored(system.penalised_rss, sums))
            fit = fit.times(self.degrees(n, system.layout))
        else:
            fit = penalised_rss.times(1 / self.scale)
        inverse = system.inverse_for(self.restricted)
        traces = system.traces(inverse)
        hessian = np.diag(traces) - _squared_blocks(system, inverse)
        return fit.plus(Slopes(traces - system.layout.sizes, hessian))


def _residual_slopes(system: System) -> tuple[Slopes, Slopes]:
    """Of the penalised RSS, and of the RSS."""
    layout, p = system.layout, len(system.v)

    def by_subspace(vector: np.ndarray) -> np.ndarray:
        parts = np.zeros((len(vector), layout.count))
        parts[:p] = layout.members * vector[:p, None]
        parts[p:, -1] = vector[p:]
        return parts

    v = by_subspace(np.r_[system.v, system.v_group])
    u = np.vstack(system.apply_inverse(system.inverse, v[:p], v[p:]))
    w = by_subspace(u.sum(axis=1))
    u[: layout.null] = 0
    own, moved, crossed, mixed = (v * v).sum(axis=0), (w * v).sum(axis=0), v.T @ u, w.T @ u
    rss_hessian = np.diag(moved) + crossed - u.T @ u - mixed - mixed.T
    return Slopes(own, np.diag(own) - 2 * crossed), Slopes(2 * moved, 2 * rss_hessian)


def _with_group(dense: np.ndarray, edge: np.ndarray, corner: float) -> np.ndarray:
    dense[-1], dense[:, -1], dense[-1, -1] = edge, edge, corner
    return dense


def _squared_blocks(system: System, q: np.ndarray) -> np.ndarray:
    """tr(E_j S E_k S)."""
    members = system.layout.members
    dense = members.T @ (q * q) @ members
    if not system.layout.levels:
        return dense
    qs = q @ system.group_gram
    corner = system.scaled.delta @ system.scaled.delta + 2 * np.vdot(q, system.group_power(1))
    return _with_group(dense, (qs * q).sum(axis=1) @ members, corner + np.vdot(qs, qs.T))


def _cubed_blocks(system: System) -> np.ndarray:
    """tr(E_j S E_k S E S)."""
    q, members = system.inverse, system.layout.members
    tail = q[system.layout.null :]
    r = tail.T @ tail
    if not system.layout.levels:
        return members.T @ (q * r) @ members
    s0, s1, s2 = system.group_gram, system.group_power(1), system.group_power(2)
    qs0, qs1 = q @ s0, q @ s1
    r += qs0 @ q
    edge = (qs1 * q + qs0 * r).sum(axis=1) @ members
    corner = (system.scaled.delta**3).sum() + 3 * np.vdot(q, s2) + np.vdot(r, s1)
    corner += 2 * np.vdot(qs0, qs1.T) + np.vdot(qs0, s0 @ r)
    return _with_group(members.T @ (q * r) @ members, edge, corner)


def _edf_slopes(system: System) -> Slopes:
    """edf = p − tr(E S)."""
    squared = _squared_blocks(system, system.inverse)
    gradient = squared.sum(axis=1) - system.traces(system.inverse)
    return Slopes(gradient, np.diag(gradient) + 2 * squared - 2 * _cubed_blocks(system))
