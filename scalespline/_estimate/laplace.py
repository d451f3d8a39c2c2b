"""Other families, in memory: optimise the Laplace approximation itself.

With u the penalised coefficients and β the others, −2·log L ≈ −2·l + Σ nλ‖u‖² + log|M| at the
mode. REML integrates over β too. ML maximises over β, and since log|M| depends on β through the
weights, that maximum is not the joint mode.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from scalespline._basis.basis import Basis
from scalespline._basis.design import Shape
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.likelihood import linearise, log_likelihood
from scalespline._estimate.newton import HIGHEST, LOWEST
from scalespline._estimate.pql import (
    DISPERSION_BOUNDS,
    Working,
    is_separated,
    laplace_value,
)
from scalespline._estimate.rule import Rule, layout_of
from scalespline._families.family import Family
from scalespline._passes.rows import Rows
from scalespline._passes.sums import Sums
from scalespline._solvers.dense import System
from scalespline._terms.splines.smooths import Free

_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class Matrix:
    """A basis at the rows. `strengths` are the units of nλ at this shape."""

    shape: Shape
    basis: Basis
    columns: np.ndarray
    codes: np.ndarray | None
    strengths: np.ndarray

    def times(self, dense: np.ndarray, group: np.ndarray) -> np.ndarray:
        return self.columns @ dense + (0 if self.codes is None else group[self.codes])

    def transposed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_level = (
            np.zeros(0)
            if self.codes is None
            else np.bincount(self.codes, values, self.basis.levels)
        )
        return values @ self.columns, by_level

    def sums(self, weights: np.ndarray, target: np.ndarray) -> Sums:
        sums = Sums.zeros(self.columns.shape[1], self.basis.levels)
        sums.add_rows(self.columns, self.codes, weights, target)
        return sums


@dataclass(frozen=True)
class Mode:
    """`slope` is dw/dη at the mode."""

    matrix: Matrix
    dispersion: float
    system: System
    eta: np.ndarray
    slope: np.ndarray
    value: float
    converged: bool


class Laplace:
    """The criterion as a function of x = (free ρ, log kernel parameters, log dispersion)."""

    def __init__(
        self,
        rows: Rows,
        basis_at: Callable[[Shape], Basis],
        free: dict[tuple[str, str], Free],
        family: Family,
        rule: Rule,
        start: Estimate,
    ) -> None:
        self.rows, self.basis_at, self.free, self.family = rows, basis_at, free, family
        self.restricted = rule.criterion != "ml"
        self.pinned = rule.pinned(start.basis, len(rows), 1.0)
        self.moving = np.isnan(self.pinned)
        coefficients = start.system.coefficients, start.system.group_effects
        self._eta = Working(family, start.dispersion, start.basis, *coefficients).eta(rows)
        self._unit_weights = linearise(family, rows, self._eta, start.dispersion)[0]
        self._tilt = np.zeros(start.basis.null_width)
        self._matrix: Matrix | None = None
        rho = np.log(start.system.penalties / self.matrix(start.shape).strengths)[self.moving]
        dispersion = [start.dispersion] * bool(family.dispersion_name)
        if (
            family.discrete
        ):  # the likelihood is flat towards the Poisson limit, as it is towards λ = ∞
            dispersion = [min(each, 30.0) for each in dispersion]
        self.start = np.r_[
            np.minimum(rho, 0), np.log([*(start.shape[k] for k in free), *dispersion])
        ]
        limits = [(each.low, each.high) for each in free.values()] + [DISPERSION_BOUNDS] * len(
            dispersion
        )
        self.bounds = [(LOWEST, HIGHEST)] * len(rho) + [tuple(np.log(each)) for each in limits]

    def matrix(self, shape: Shape) -> Matrix:
        if self._matrix is None or self._matrix.shape != shape:
            basis = self.basis_at(shape)
            inputs = basis.locate(self.rows.variables)
            codes = inputs[basis.group.label] if basis.group else None
            matrix = Matrix(shape, basis, basis.columns(inputs, len(self.rows)), codes, np.zeros(0))
            sums = matrix.sums(self._unit_weights, self._eta)
            self._matrix = replace(matrix, strengths=layout_of(basis).strengths(sums))
        return self._matrix

    def unpack(self, x: np.ndarray) -> tuple[Matrix, np.ndarray, float]:
        """The model matrix, nλ and the dispersion."""
        count = int(self.moving.sum())
        matrix = self.matrix(dict(zip(self.free, np.exp(x[count:]).tolist(), strict=False)))
        return matrix, *self.penalties_and_dispersion(x, matrix)

    def penalties_and_dispersion(self, x: np.ndarray, matrix: Matrix) -> tuple[np.ndarray, float]:
        penalties = self.pinned.copy()
        penalties[self.moving] = matrix.strengths[self.moving] * np.exp(x[: self.moving.sum()])
        return penalties, math.exp(x[-1]) if self.family.dispersion_name else 1.0

    @property
    def total_weight(self) -> float:
        return float(self._unit_weights.sum())

    def mode(self, matrix: Matrix, penalties: np.ndarray, dispersion: float) -> Mode:
        """Newton's method with step halving, from the last mode's η."""
        rows, family, layout = self.rows, self.family, layout_of(matrix.basis)
        offset = 0.0 if rows.offset is None else rows.offset
        eta, tilt, current, moved = self._eta, self._tilt, None, math.inf

        def at(working: Working) -> tuple[np.ndarray, float]:
            assert working.coefficients is not None and working.group_effects is not None  # noqa: PT018
            eta = matrix.times(working.coefficients, working.group_effects) + offset
            fit = working.penalty(penalties) - 2 * log_likelihood(family, rows, eta, dispersion)
            return eta, fit + 2 * tilt @ working.coefficients[: layout.null]

        for _ in range(100):
            weights, target, slope = linearise(family, rows, eta, dispersion)
            sums = matrix.sums(weights, target)
            sums.moment[: layout.null] -= tilt
            system = System(sums, layout, penalties)
            new = Working(
                family, dispersion, matrix.basis, system.coefficients, system.group_effects
            )
            if moved < 1e-5:  # the weights are now exact to second order
                break
            previous, (eta, objective) = eta, at(new)
            if current is not None:
                limit = at(current)[1]
                for _ in range(30):
                    if objective <= limit + 1e-9 * (1 + abs(limit)):
                        break
                    new = current.towards(new, 0.5)
                    eta, objective = at(new)
            current, moved = new, float(np.abs(eta - previous).max())
            if not self.restricted:
                tilt = self._determinant_slopes(matrix, system, slope)[1]
                moved *= 100  # the tilt converges only linearly
        eta, objective = at(new)
        fit = objective - 2 * tilt @ system.coefficients[: layout.null]
        self._eta, self._tilt = eta, tilt
        value = laplace_value(system, fit, self.restricted)
        return Mode(matrix, dispersion, system, eta, slope, value, moved < 1e-5)

    def _skew(self, matrix: Matrix, system: System, slope: np.ndarray) -> tuple[np.ndarray, ...]:
        """a = X'(h·w′)/2, with h each row's variance of η; and M⁻¹·a, scaled, in its two parts."""
        scaled, inverse = system.scaled, system.inverse_for(self.restricted)
        reduced, leverage = matrix.columns * scaled.scale, 0.0
        if matrix.codes is not None:
            reduced -= scaled.group_scale * scaled.coupling[matrix.codes]
            leverage = scaled.group_scale**2 * scaled.delta[matrix.codes]
        leverage = leverage + np.einsum("ij,ij->i", reduced @ inverse, reduced)
        pull, group_pull = matrix.transposed(leverage * slope / 2)
        dense, group = system.apply_inverse(
            inverse, scaled.scale * pull, scaled.group_scale * group_pull
        )
        return pull, dense, group

    def skew_shift(self, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean less the mode, to first order."""
        _, dense, group = self._skew(mode.matrix, mode.system, mode.slope)
        return -mode.system.scaled.scale * dense, -mode.system.scaled.group_scale * group

    def _determinant_slopes(
        self, matrix: Matrix, system: System, slope: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How ½·log|M| changes through the weights, as the mode follows ρ and as it follows β."""
        scaled, (pull, dense, group) = system.scaled, self._skew(matrix, system, slope)
        by_rho = -(dense * system.v) @ system.layout.members
        if system.layout.levels:
            by_rho[-1] = -group @ system.v_group
        null, sums = system.layout.null, system.sums
        followed = sums.gram[:null] @ (scaled.scale * dense)
        followed += (scaled.group_scale * group) @ sums.group_cross[:, :null]
        return by_rho, pull[:null] - followed

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Analytic in ρ; central differences in the few other parameters."""
        mode = self.mode(*self.unpack(x))
        system, layout = mode.system, mode.system.layout
        squares = system.v**2 @ layout.members
        if layout.levels:
            squares[-1] = system.v_group @ system.v_group
        by_rho = squares + system.traces(system.inverse_for(self.restricted)) - layout.sizes
        by_rho += 2 * self._determinant_slopes(mode.matrix, system, mode.slope)[0]
        others = []
        for step in _DIFFERENCE * np.eye(len(x))[self.moving.sum() :]:
            ends = [self.mode(*self.unpack(x + sign * step)).value for sign in (1, -1)]
            others.append((ends[0] - ends[1]) / (2 * _DIFFERENCE))
        return mode.value, np.r_[by_rho[self.moving], others]

    def optimise(self) -> tuple[np.ndarray, bool, list[tuple[np.ndarray, float]]]:
        """The best x, whether it is a minimum, and the nλ and score of each improvement."""
        if not len(self.start):
            return self.start, True, []
        steps: list[tuple[np.ndarray, float]] = []

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            saved, penalties = (self._eta, self._tilt), self.unpack(x)[1]
            try:
                value, gradient = self.value_and_gradient(x)
            except np.linalg.LinAlgError:
                if not steps:
                    raise
                value, gradient = math.inf, np.zeros(len(x))
            if not steps or value < steps[-1][1]:
                steps.append((penalties, value))
            elif not value < steps[-1][1] + 100:  # a wild trial is no place to start the next from
                self._eta, self._tilt = saved
            return min(value - steps[0][1], 1e6), gradient

        options = {"ftol": 1e-8, "gtol": 2e-4, "maxiter": 200, "maxls": 12}
        result = optimize.minimize(
            objective, self.start, jac=True, method="L-BFGS-B", bounds=self.bounds, options=options
        )
        downhill = np.clip(result.x - result.jac, *np.transpose(self.bounds)) - result.x
        return result.x, bool(np.abs(downhill).max() < 0.1), steps

    def without_faint(self, mode: Mode) -> Mode:
        """Set λ = ∞ for the subspaces that the criterion does not miss."""
        for j in np.flatnonzero(self.moving & (mode.system.edf_by_subspace < 0.05)):
            penalties = mode.system.penalties.copy()
            penalties[j] = np.inf
            dropped = self.mode(mode.matrix, penalties, mode.dispersion)
            mode = dropped if dropped.value < mode.value + 1e-6 else mode
        return mode


def estimate_laplace(
    rows: Rows,
    basis_at: Callable[[Shape], Basis],
    free: dict[tuple[str, str], Free],
    family: Family,
    rule: Rule,
    start: Estimate,
) -> Estimate:
    laplace = Laplace(rows, basis_at, free, family, rule, start)
    x, converged, steps = laplace.optimise()
    mode = laplace.without_faint(laplace.mode(*laplace.unpack(x)))
    separated = is_separated(mode.system.sums, mode.system.layout.null)
    return replace(
        start,
        method="Laplace",
        basis=mode.matrix.basis,
        shape=mode.matrix.shape,
        system=mode.system,
        dispersion=mode.dispersion,
        value=mode.value,
        log_likelihood=-mode.value / 2,
        converged=converged and mode.converged and not separated,
        steps=steps or [(mode.system.penalties, mode.value)],
        separated=separated,
    )
