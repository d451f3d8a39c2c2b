"""Other families, in memory: optimise the Laplace approximation itself.

With u the penalised coefficients and β the others, −2·log L ≈ −2·l + Σ nλ·J(u) + log|M| at the
mode. REML integrates over β too. ML maximises over β, and since log|M| depends on β through the
weights, that maximum is not the joint mode.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import block_diag

from scalespline._basis.basis import Basis, consecutive
from scalespline._basis.design import Shape
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._errors import Notice
from scalespline._estimate.criteria import Criterion
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.family_steps import by_pearson, family_totals, moved_by
from scalespline._estimate.irls import Proposal, WorkingModel, is_separated, iterate, laplace_value
from scalespline._estimate.likelihood import derivatives, linearise, log_likelihood, offset_of
from scalespline._estimate.newton import HIGHEST, LOWEST, tolerance_for
from scalespline._estimate.rule import Rule
from scalespline._estimate.trust_region import Point, descend
from scalespline._families.family import Family
from scalespline._parameter import Parameter, from_line, restraint, to_line
from scalespline._passes.rows import Rows
from scalespline._passes.step_sums import sums_of
from scalespline._passes.sums import Sums
from scalespline._solvers.layout import Layout, layout_of
from scalespline._solvers.solver import Solver
from scalespline._solvers.solver_kinds import solved

_DIFFERENCE, _WIDE = 1e-4, 0.05
_FAINT = 9.0  # a ρ at which a subspace's edf and gradient are within the tolerance
_ROUGHLY, _SHAPE_CURVATURE = 0.03, 10.0
_SETTLED = 1e-5  # a change in η after which the weights are exact to second order
_MOST_LEVERAGE = 0.25  # edf / n, beyond which single rows decide between modes
_KEPT_PQL = Notice(
    "expected_curvature",
    "Some coefficients rest on too few rows for the Laplace approximation with this family's "
    "observed curvature, so the fit uses the expected curvature (PQL).",
)


@dataclass(frozen=True)
class BasisAtRows:
    """`strengths` are the units of nλ at this shape."""

    shape: Shape
    basis: Basis
    columns: ModelMatrix
    strengths: np.ndarray


class Hyperparameters(NamedTuple):
    """Those that leave the columns as they are: nλ, the sparse terms' ψ, and the family's."""

    penalties: np.ndarray
    dependence: np.ndarray
    family: Family


@dataclass(frozen=True)
class Mode:
    """`slope` is dw/dη at the mode."""

    matrix: BasisAtRows
    given: Hyperparameters
    system: Solver
    eta: np.ndarray
    slope: np.ndarray
    value: float
    converged: bool


class Laplace:
    """The criterion as a function of x: the free ρ, then the `others`, each on its line.

    Those are the dependence parameters, the kernels' and the family's.
    """

    def __init__(
        self,
        rows: Rows,
        basis_at: Callable[[Shape], Basis],
        free: dict[tuple[str, str], Parameter],
        rule: Rule,
        start: Estimate,
    ) -> None:
        self.rows, self.basis_at, self.free = rows, basis_at, free
        self.family, self.resources = start.family.away_from_limits(), start.system.resources
        self.restricted = rule.criterion != "ml"
        self.pinned = rule.pinned(start.basis, len(rows), 1.0)
        self.moving = np.isnan(self.pinned)
        self._eta = WorkingModel(start.family, start.basis, start.system.coefficients).eta(rows)
        self._unit_weights = linearise(start.family, rows, self._eta)[0]
        self._tilt = np.zeros(start.basis.null_width)
        self._matrix: BasisAtRows | None = None
        layout = start.system.layout
        rho = np.log(start.system.penalties / self.matrix(start.shape).strengths)[self.moving]
        self.others = [*layout.free, *free.values(), *self.family.free.values()]
        counts = [len(rho), len(layout.free), len(free), len(self.family.free)]
        self.at_rho, self.at_dependence, self.at_shape, self.at_family = consecutive(counts)
        self.start = np.r_[
            np.minimum(rho, 0),
            layout.dependence,
            to_line(free.values(), (start.shape[key] for key in free)),
            to_line(self.family.free.values(), self.family.values),
        ]
        self._dropped = np.flatnonzero(rho > _FAINT)
        self.bounds = [(LOWEST, HIGHEST)] * len(rho) + [each.bounds for each in self.others]
        self._restrained = layout.restrained
        # Its steps are judged by whole units of the criterion, unless differences need more.
        self._settled = _ROUGHLY if layout.restrained and not free else _SETTLED
        self._analytic = np.r_[self.moving, np.ones(len(layout.free), bool)]

    def matrix(self, shape: Shape) -> BasisAtRows:
        if self._matrix is None or self._matrix.shape != shape:
            basis = self.basis_at(shape)
            columns = basis.matrix(basis.locate(self.rows.variables), len(self.rows))
            strengths = layout_of(basis).strengths(sums_of(columns, self._unit_weights, self._eta))
            self._matrix = BasisAtRows(shape, basis, columns, strengths)
        return self._matrix

    def shape_at(self, x: np.ndarray) -> Shape:
        return dict(zip(self.free, from_line(self.free.values(), x[self.at_shape]), strict=True))

    def unpack(self, x: np.ndarray) -> tuple[BasisAtRows, Hyperparameters]:
        matrix = self.matrix(self.shape_at(x))
        return matrix, self.hyperparameters(x, matrix)

    def hyperparameters(self, x: np.ndarray, matrix: BasisAtRows) -> Hyperparameters:
        penalties = self.pinned.copy()
        penalties[self.moving] = matrix.strengths[self.moving] * np.exp(x[self.at_rho])
        family = self.family.at(from_line(self.family.free.values(), x[self.at_family]))
        return Hyperparameters(penalties, x[self.at_dependence], family)

    @property
    def total_weight(self) -> float:
        return float(self._unit_weights.sum())

    def mode(self, matrix: BasisAtRows, given: Hyperparameters) -> Mode:
        """By IRLS, from the last mode's η."""
        rows, family, layout = self.rows, given.family, layout_of(matrix.basis).at(given.dependence)
        offset = offset_of(family, rows)
        eta, slope, tilt, previous = self._eta, self._eta, self._tilt, self._eta + math.inf
        weights, exact = self._unit_weights, True

        def sums_at(model: WorkingModel) -> Sums:
            nonlocal eta, slope, weights
            if model.coefficients is not None:
                eta = matrix.columns.times(model.coefficients) + offset
            weights, target, slope = linearise(family, rows, eta)
            totals = np.array([log_likelihood(family, rows, eta)])
            return replace(sums_of(matrix.columns, weights, target), totals=totals)

        def propose(model: WorkingModel, sums: Sums, _: int) -> Proposal:
            nonlocal tilt, previous, exact
            pushed = np.pad(used := tilt, (0, len(sums.moment) - layout.null))
            tilted = replace(sums, moment=sums.moment - pushed)
            newton = None
            if not family.concave and model.coefficients is not None:
                newton = self._observed(matrix, given, layout, tilted, eta, weights)
            exact = family.concave or newton is not None
            system = newton or solved(tilted, layout, given.penalties, self.resources)
            # Under ML the tilt converges only linearly.
            moved = np.abs(eta - previous).max() / family.link_noise
            settled = moved < self._settled / (1 if self.restricted else 100)
            if not (self.restricted or settled):
                tilt = self._tilt_at(matrix, system, slope)
            previous = eta
            return Proposal(
                WorkingModel(family, matrix.basis, system.coefficients),
                system,
                bool(settled),
                lambda b: layout.penalty(given.penalties, b) + 2 * used @ b[: layout.null],
                1e-9 * (1 + abs(2 * sums.totals[0])),
            )

        first = WorkingModel(family)
        last = iterate(first, sums_at(first), sums_at, propose, 100)[2]
        system = last.system
        self._eta, self._tilt = matrix.columns.times(system.coefficients) + offset, tilt
        fit = system.penalty - 2 * log_likelihood(family, rows, self._eta)
        value = laplace_value(system, fit, self.restricted)
        return Mode(matrix, given, system, self._eta, slope, value, last.settled and exact)

    def _observed(
        self,
        matrix: BasisAtRows,
        given: Hyperparameters,
        layout: Layout,
        sums: Sums,
        eta: np.ndarray,
        weights: np.ndarray,
    ) -> Solver | None:
        """Newton's system, from `sums` whose `weights` were raised to be positive.

        None where the log-posterior is not concave at η.
        """
        excess = weights - derivatives(given.family, self.rows, eta)[1]
        part = matrix.columns.rows(raised := np.flatnonzero(excess > 0))
        target = (eta - offset_of(given.family, self.rows))[raised]
        sums = replace(sums.minus(sums_of(part, excess[raised], target)), n=sums.n)
        if (np.diag(sums.gram)[: layout.null] <= 0).any():
            return None
        try:
            return solved(sums, layout, given.penalties, self.resources)
        except np.linalg.LinAlgError:
            return None

    def _skew(
        self, matrix: BasisAtRows, system: Solver, slope: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """a = X'(h·w′)/2; M⁻¹·a in the solver's scaling; and h, each row's variance of η."""
        variances = system.uncertainty(1.0, self.restricted).variances(matrix.columns)
        pull = matrix.columns.transposed_times(variances * slope / 2)
        return pull, system.solve(system.scale * pull, self.restricted), variances

    def skew_shift(self, mode: Mode) -> np.ndarray:
        """The posterior mean less the mode, to first order."""
        return -mode.system.scale * self._skew(mode.matrix, mode.system, mode.slope)[1]

    def _tilt_at(self, matrix: BasisAtRows, system: Solver, slope: np.ndarray) -> np.ndarray:
        """How ½·log|M| changes through the weights, as the mode follows β."""
        pull, moved, _ = self._skew(matrix, system, slope)
        return (pull - system.sums.times(system.scale * moved))[: system.layout.null]

    def _family_gradient(self, mode: Mode, moved: np.ndarray, variances: np.ndarray) -> list[float]:
        """Through −2·l, through the weights in log|M|, and through those as the mode moves."""
        shift = mode.matrix.columns.times(mode.system.scale * moved)

        def part(step: np.ndarray) -> float:
            family = moved_by(mode.given.family, step)
            score, weights, _ = derivatives(family, self.rows, mode.eta)
            fit = -2 * log_likelihood(family, self.rows, mode.eta)
            return fit + variances @ weights + 2 * shift @ score

        steps = _DIFFERENCE * np.eye(len(self.family.free))
        return [(part(step) - part(-step)) / (2 * _DIFFERENCE) for step in steps]

    def _beside(self, x: np.ndarray, mode: Mode, variances: np.ndarray) -> float:
        """The criterion close to a mode, to first order and less a constant.

        One step of IRLS finds the new mode, and log|M| follows its weights through `variances`.
        """
        matrix, given = self.unpack(x)
        if not (self.restricted and given.family.concave):
            return self.mode(matrix, given).value
        weights, target, _ = linearise(given.family, self.rows, mode.eta)
        layout = layout_of(matrix.basis).at(given.dependence)
        sums = sums_of(matrix.columns, weights, target)
        system = solved(sums, layout, given.penalties, self.resources)
        eta = matrix.columns.times(system.coefficients) + offset_of(given.family, self.rows)
        fit = system.penalty - 2 * log_likelihood(given.family, self.rows, eta)
        return laplace_value(system, fit, True) + (variances * mode.slope) @ (eta - mode.eta)

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        mode = self.mode(*self.unpack(x))
        return mode.value, self._gradient(mode, x)

    def _gradient(self, mode: Mode, x: np.ndarray) -> np.ndarray:
        """Only the kernels' parameters need differences."""
        system = mode.system
        _, moved, variances = self._skew(mode.matrix, system, mode.slope)
        # The second part is log|M|'s change through the weights, as the mode moves.
        gradient = (system.v - 2 * moved) @ system.pulls(self.restricted)
        gradient = (gradient + system.determinant_gradient(self.restricted))[self._analytic]
        others = []
        for step in _DIFFERENCE * np.eye(len(x))[self.at_shape]:
            ends = [self._beside(x + sign * step, mode, variances) for sign in (1, -1)]
            others.append((ends[0] - ends[1]) / (2 * _DIFFERENCE))
        return np.r_[gradient, others, self._family_gradient(mode, moved, variances)]

    def _family_curvature(self) -> list[float]:
        """Of −2·l, at the last mode's η."""
        if not self.family.free:
            return []

        def fit(step: np.ndarray) -> float:
            return -2 * log_likelihood(moved_by(self.family, step), self.rows, self._eta)

        steps = 0.01 * np.eye(len(self.family.free))
        return [(fit(step) + fit(-step) - 2 * fit(0 * step)) / 0.01**2 for step in steps]

    def _shape_curvature(self, mode: Mode) -> np.ndarray:
        """It is found only where steps are dear enough to repay two more modes for each."""
        steps = _WIDE * np.eye(len(self.start))[self.at_shape]
        if tolerance_for(mode.system) < 1e-3:
            return np.ones(len(steps))
        ends = [[self.mode(*self.unpack(self.start + s * h)).value for s in (1, -1)] for h in steps]
        return (np.reshape(ends, (-1, 2)) - mode.value).sum(axis=1) / _WIDE**2

    def _units(self, mode: Mode) -> np.ndarray:
        """Of x, in which the working model's curvature is at most 1, as L-BFGS first assumes."""
        criterion = Criterion("reml" if self.restricted else "ml", scale=1.0)
        curvature = np.diag(criterion.slopes(mode.system).hessian)[self._analytic]
        of_family = self._family_curvature()
        every = np.r_[curvature, self._shape_curvature(mode), of_family]
        return np.maximum(every, 1) ** -0.5

    def _descend(self) -> tuple[np.ndarray, bool, list[tuple[np.ndarray, float]]]:
        """As `optimise`, by the working model's average information."""
        steps: list[tuple[np.ndarray, float]] = []
        criterion = Criterion("reml" if self.restricted else "ml", scale=1.0)
        count = self.at_rho.stop

        def evaluate(x: np.ndarray) -> Point:
            try:
                mode = self.mode(*self.unpack(x))
            except np.linalg.LinAlgError:
                return Point(x, math.inf, None)
            return Point(x, mode.value + restraint(self.others, x[count:])[0], mode)

        def slopes(point: Point) -> tuple[np.ndarray, np.ndarray]:
            system, (_, pull, held) = point.state.system, restraint(self.others, point.x[count:])
            own = criterion.information(system)[np.ix_(self._analytic, self._analytic)]
            others = np.diag([*[_SHAPE_CURVATURE] * len(self.free), *self._family_curvature()])
            hessian = block_diag(own, others) if others.size else own
            gradient = self._gradient(point.state, point.x) + np.pad(pull, (count, 0))
            return gradient, hessian + np.diag(np.pad(held, (count, 0)))

        best, converged = descend(
            evaluate(self.start),
            evaluate,
            slopes,
            np.transpose(self.bounds),
            lambda at: tolerance_for(at.state.system),
            lambda at: steps.append((at.state.system.penalties, at.value)),
        )
        self._eta, self._settled = best.state.eta if best.state else self._eta, _SETTLED
        return best.x, converged, steps

    def optimise(self) -> tuple[np.ndarray, bool, list[tuple[np.ndarray, float]]]:
        """The best x, whether it is a minimum, and the nλ and score of each improvement."""
        if not len(self.start):
            return self.start, True, []
        # The way to λ = ∞ takes a dozen steps. So what the start dropped is first left there, and
        # stays if the gradient does not call it back.
        if len(self._dropped) and len(self.others) == len(self.family.free):
            faint = self.start.copy()
            faint[self._dropped] = _FAINT
            x, converged, steps, gradient = self._descend(faint)
            if converged and (gradient[self._dropped] <= 0).all():
                return x, converged, steps
        return self._descend(self.start)[:3]

    def _descend(
        self, start: np.ndarray
    ) -> tuple[np.ndarray, bool, list[tuple[np.ndarray, float]], np.ndarray]:
        """As `optimise`, with the last gradient."""
        first = self.mode(*self.unpack(start))
        units, tolerance = self._units(first), tolerance_for(first.system)
        del first
        steps: list[tuple[np.ndarray, float]] = []

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            saved, penalties = (self._eta, self._tilt), self.unpack(units * z)[1].penalties
            try:
                value, gradient = self.value_and_gradient(units * z)
            except np.linalg.LinAlgError:
                if not steps:
                    raise
                value, gradient = math.inf, np.zeros(len(z))
            if not steps or value < steps[-1][1]:
                steps.append((penalties, value))
            elif not value < steps[-1][1] + 100:  # a wild trial is no place to start the next from
                self._eta, self._tilt = saved
            return min(value - steps[0][1], 1e6), units * gradient

        slope = max(math.sqrt(tolerance), 2e-4)
        options = {"ftol": 1e-8, "gtol": slope, "maxiter": 200, "maxls": 12}
        bounds = np.array(self.bounds) / units[:, None]
        result = optimize.minimize(
            objective,
            start / units,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
        downhill = np.clip(result.x - result.jac, *bounds.T) - result.x
        converged = bool(np.abs(downhill).max() < max(0.1, 2 * slope))
        return units * result.x, converged, steps, result.jac

    def without_faint(self, mode: Mode) -> Mode:
        """Set λ = ∞ for the subspaces that the criterion does not miss."""
        for j in np.flatnonzero(self.moving & (mode.system.edf_by_subspace < 0.05)):
            penalties = mode.system.penalties.copy()
            penalties[j] = np.inf
            dropped = self.mode(mode.matrix, mode.given._replace(penalties=penalties))
            mode = dropped if dropped.value < mode.value + 1e-6 else mode
        return mode

    def at_pearson(self, mode: Mode) -> Mode:
        """The same fit, at a quasi family's Pearson dispersion."""
        old = mode.given.family
        totals = family_totals(old, self.rows, mode.eta)
        family = by_pearson(old, totals, mode.system.edf)[0]
        ratio = np.where(self.moving, old.deviance_scale / family.deviance_scale, 1)
        given = mode.given._replace(penalties=mode.given.penalties * ratio, family=family)
        return replace(self.mode(mode.matrix, given), value=mode.value)

    def expected_system(self, mode: Mode) -> Solver:
        """The same coefficients with Fisher's weights, which are never negative."""
        weights, target, _ = linearise(mode.given.family, self.rows, mode.eta, "expected")
        sums, system = sums_of(mode.matrix.columns, weights, target), mode.system
        tilt = np.pad(self._tilt, (0, len(sums.moment) - system.layout.null))
        tilted = replace(sums, moment=sums.moment - tilt)
        return solved(tilted, system.layout, system.penalties, self.resources)


def estimate_laplace(
    rows: Rows,
    basis_at: Callable[[Shape], Basis],
    free: dict[tuple[str, str], Parameter],
    rule: Rule,
    start: Estimate,
) -> Estimate:
    """Where weights can be negative, log|M| can fall without end. Then the `start` stands."""
    concave, crowded = start.family.concave, start.system.edf > _MOST_LEVERAGE * len(rows)
    if start.family.multimodal and crowded:
        return replace(start, notes=(_KEPT_PQL,))
    laplace = Laplace(rows, basis_at, free, rule, start)
    x, converged, steps = laplace.optimise()
    mode = laplace.without_faint(laplace.mode(*laplace.unpack(x)))
    mode = laplace.at_pearson(mode) if start.family.quasi else mode
    converged &= mode.converged
    if not concave and not converged and start.converged:
        return replace(start, notes=(_KEPT_PQL,))
    system = mode.system if concave else laplace.expected_system(mode)
    separated = is_separated(mode.given.family, system.sums, system.layout.null)
    return replace(
        start,
        method="Laplace",
        basis=mode.matrix.basis,
        shape=mode.matrix.shape,
        system=system,
        family=mode.given.family,
        value=mode.value,
        log_likelihood=-mode.value / 2,
        converged=converged and not separated,
        steps=steps or [(system.penalties, mode.value)],
        separated=separated,
    )
