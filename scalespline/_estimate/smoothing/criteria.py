"""GCV, REML and ML on the scale of −2·log-likelihood, with derivatives in ρ = log λ.

In the solvers' notation, S = M⁻¹ and the penalised RSS is D = RSS + v'Ev. Then

    ∂D/∂ρ_j = v'E_j v        ∂RSS/∂ρ_j = 2·v'E S E_j v        ∂log|M|/∂ρ_j = tr(E_j S) − p_j

and likewise for a dependence parameter ψ. Exact Hessians need the whole of S. Where that is too
large, the average information stands in for a likelihood's, and GCV takes differences.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scalespline._passes.sums import Sums
from scalespline._solvers.layout import Layout
from scalespline._solvers.solver import Solver

CRITERIA = ("gcv", "reml", "ml")
_DIFFERENCE = 1.2e-2  # wide, since the traces of an ill-conditioned prior lose five digits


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

    def padded(self, size: int) -> "Slopes":
        """With zeros for further parameters."""
        added = 0, size - len(self.gradient)
        return (
            Slopes(np.pad(self.gradient, added), np.pad(self.hessian, added)) if added[1] else self
        )

    def with_information(self, count: int) -> "Slopes":
        """The Hessian less what the logarithms of the first `count` variances add to it.

        A likelihood's is then its information, which is never negative.
        """
        of_logs = np.where(np.arange(len(self.gradient)) < count, self.gradient, 0)
        return Slopes(self.gradient, self.hessian + np.diag(of_logs))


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

    def value(self, system: Solver) -> float:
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

    def noise_variance(self, system: Solver) -> float:
        n = system.sums.n
        if self.scale is not None:
            return self.scale
        if self.name == "gcv":
            return max(system.penalised_rss - system.penalty, 0) / max(n - system.edf, 1e-9)
        return max(system.penalised_rss, 0) / self.degrees(n, system.layout)

    def slopes(self, system: Solver) -> Slopes:
        pulls = system.pulls(self.restricted)
        if system.exact_curvature:
            return self._exact_slopes(system, pulls, system.solve(pulls))
        if self.name == "gcv":
            gradient, hessian = self._differenced_gcv(system, pulls, system.solve(pulls))
            if not system.layout.free:  # Only the information knows how ψ trades against ρ.
                return Slopes(gradient, hessian)
        else:
            gradient = system.v @ pulls / self._variance(system)
            gradient += system.determinant_gradient(self.restricted)
        hessian = self._average_information(system, pulls)
        own = np.arange(system.layout.count)
        hessian[own, own] -= gradient[own]  # from the variances 1/λ to their logarithms
        return Slopes(gradient, hessian)

    def information(self, system: Solver) -> np.ndarray:
        """The likelihood's average information, which is never negative."""
        return self._average_information(system, system.pulls(self.restricted))

    def _variance(self, system: Solver) -> float:
        degrees = self.degrees(system.sums.n, system.layout)
        return self.scale or float(floored(system.penalised_rss, system.sums)) / degrees

    def _gcv_slopes(self, system: Solver, rss: Slopes, edf: Slopes) -> Slopes:
        n = system.sums.n
        slack = edf.times(-self.alpha).of_log(n - self.alpha * system.edf)
        fit = rss.of_log(floored(system.penalised_rss - system.penalty, system.sums))
        return fit.times(n).plus(slack.times(-2 * n))

    def _differenced_gcv(self, system: Solver, pulls: np.ndarray, solved: np.ndarray) -> Slopes:
        """edf = const − Σ_j ∂log|M|/∂ρ_j, so its gradient is minus the change in log|M|'s as all
        the λ grow together. The second difference gives the row sums of its Hessian, which stand
        for the diagonal. The Hessian holds among the ρ only."""
        far_down, down, up, far_up = (
            system.with_penalties(system.penalties * np.exp(h)).determinant_gradient(True)
            for h in _DIFFERENCE * np.array([-2, -1, 1, 2])
        )
        row_sums = (2 * system.determinant_gradient(True) - up - down) / _DIFFERENCE**2
        edf = Slopes((8 * (down - up) - far_down + far_up) / (12 * _DIFFERENCE), np.diag(row_sums))
        return self._gcv_slopes(system, _rss_slopes(system, pulls, solved), edf)

    def _average_information(self, system: Solver, pulls: np.ndarray) -> np.ndarray:
        """y'P V_j P V_k P y, where V_j is the derivative of the response's covariance."""
        layout, variance = system.layout, self._variance(system)
        unpulled = layout.members(len(system.v)) * system.v[:, None]
        unpulled = np.hstack([unpulled, layout.unpenalise(pulls[:, layout.count :])])
        whitened = system.whiten(pulls)
        information = (pulls.T @ unpulled - whitened.T @ whitened) / variance
        if self.scale is None:
            own = system.v @ pulls / variance
            information -= np.outer(own, own) / self.degrees(system.sums.n, layout)
        return (information + information.T) / 2

    def _exact_slopes(self, system: Solver, pulls: np.ndarray, solved: np.ndarray) -> Slopes:
        sums, n, layout = system.sums, system.sums.n, system.layout
        inverse, members = system.whitened_inverse(self.restricted), layout.members(len(system.v))
        squared = members.T @ (inverse * inverse) @ members  # tr(E_j S E_k S)
        traces, own, crossed = np.diag(inverse) @ members, system.v @ pulls, pulls.T @ solved
        if self.name == "gcv":
            tail, gradient = inverse[layout.null :], squared.sum(axis=1) - traces
            product = tail.T @ tail
            product *= inverse
            cubed = members.T @ product @ members  # tr(E_j S E_k S E S)
            edf = Slopes(gradient, np.diag(gradient) + 2 * squared - 2 * cubed)
            return self._gcv_slopes(system, _rss_slopes(system, pulls, solved), edf)
        fit = Slopes(own, np.diag(own) - 2 * crossed)
        if self.scale is None:
            fit = fit.of_log(floored(system.penalised_rss, sums)).times(self.degrees(n, layout))
        else:
            fit = fit.times(1 / self.scale)
        return fit.plus(Slopes(traces - layout.sizes, np.diag(traces) - squared))


def _rss_slopes(system: Solver, pulls: np.ndarray, solved: np.ndarray) -> Slopes:
    """The Hessian holds among the ρ only."""
    layout, total = system.layout, solved[:, : system.layout.count].sum(axis=1)
    pushed = np.zeros_like(pulls)
    pushed[:, : layout.count] = layout.members(len(total)) * layout.penalise(total)[:, None]
    moved, mixed = total @ pulls, pushed.T @ solved
    hessian = np.diag(moved) + (pulls - layout.penalise(solved)).T @ solved - mixed - mixed.T
    return Slopes(2 * moved, 2 * hessian)
