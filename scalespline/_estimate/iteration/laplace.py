"""Other families, in memory: the Laplace approximation and its gradient.

With u the penalised coefficients and β the others, −2·log L ≈ −2·l + Σ nλ·J(u) + log|M| at the
mode. REML integrates over β too. ML maximises over β, and since log|M| depends on β through the
weights, that maximum is not the joint mode.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scalespline._basis.basis import Basis, consecutive
from scalespline._basis.design import KernelParameters
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.iteration.family_steps import by_pearson, family_totals, moved_by
from scalespline._estimate.iteration.irls import Proposal, WorkingModel, iterate, laplace_value
from scalespline._estimate.iteration.likelihood import (
    derivatives,
    linearise,
    log_likelihood,
    offset_of,
    scores,
)
from scalespline._estimate.smoothing.objective import tolerance_for
from scalespline._estimate.smoothing.problem import HIGHEST, LOWEST
from scalespline._estimate.smoothing.rule import SmoothingSpec
from scalespline._families.family import Family
from scalespline._parameter import Parameter, bounds_of, from_line, point_of, to_line, values_at
from scalespline._passes.step_sums import sums_of
from scalespline._passes.sums import Sums
from scalespline._solvers.layout import Layout, layout_of
from scalespline._solvers.solver import Solver
from scalespline._solvers.solver_kinds import solved
from scalespline._survey.rows import Rows

_DIFFERENCE, _WIDER = 1e-4, 1e-3  # in a family's parameters, and in a kernel's
_ROUGHLY = 0.03
_SETTLED = 1e-5  # a change in η after which the weights are exact to second order
_EXACT = 1e-8  # an error in η that the weights may keep
_CONTRACTION = 0.4


@dataclass(frozen=True)
class BasisAtRows:
    kernel: KernelParameters
    basis: Basis
    columns: ModelMatrix
    weights: np.ndarray

    @cached_property
    def strengths(self) -> np.ndarray:
        """The units of nλ at this kernel."""
        return layout_of(self.basis).strengths(sums_of(self.columns, self.weights, self.weights))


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

    def is_at(self, matrix: BasisAtRows, given: Hyperparameters) -> bool:
        own = self.given
        return (
            matrix is self.matrix
            and given.family == own.family
            and np.array_equal(given.penalties, own.penalties)
            and np.array_equal(given.dependence, own.dependence)
        )


def _tilted(sums: Sums, tilt: np.ndarray) -> Sums:
    moment = sums.moment.copy()
    moment[: len(tilt)] -= tilt
    return replace(sums, moment=moment)


class Laplace:
    """The criterion as a function of x: the free ρ, then the `others`, each on its line.

    Those are the dependence parameters, the kernels' and the family's.
    """

    def __init__(
        self,
        rows: Rows,
        basis_at: Callable[[KernelParameters], Basis],
        free: dict[tuple[str, str], Parameter],
        rule: SmoothingSpec,
        start: Estimate,
    ) -> None:
        self.rows, self.basis_at, self.free = rows, basis_at, free
        self.family, self.resources = start.family.away_from_limits(), start.system.resources
        self.restricted = rule.criterion != "ml"
        self.pinned = rule.pinned(start.basis, len(rows), 1.0)
        self.moving = np.isnan(self.pinned)
        self.eta = WorkingModel(start.family, start.basis, start.system.coefficients).eta(rows)
        self._unit_weights = linearise(start.family, rows, self.eta)[0]
        self.tilt = np.zeros(start.basis.null_width)
        self._matrix: BasisAtRows | None = None
        self._last: Mode | None = None
        layout, subspaces = start.system.layout, int(self.moving.sum())
        self.others = [*layout.free, *free.values(), *self.family.free.values()]
        counts = [subspaces, len(layout.free), len(free), len(self.family.free)]
        self.at_rho, self.at_dependence, self.at_kernel, self.at_family = consecutive(counts)
        self._first_penalties, self._first_kernel = start.system.penalties, start.kernel
        self._first_others = np.r_[
            layout.dependence,
            point_of(free, start.kernel),
            to_line(self.family.free.values(), self.family.values),
        ]
        self.bounds = np.hstack(
            [np.outer([LOWEST, HIGHEST], np.ones(subspaces)), bounds_of(self.others)]
        )
        self.tolerance = tolerance_for(start.system)
        self.rough = False
        """Whether modes need be found only roughly."""
        self.analytic = np.r_[self.moving, np.ones(len(layout.free), bool)]

    @cached_property
    def start(self) -> np.ndarray:
        rho = np.log(self._first_penalties / self.matrix(self._first_kernel).strengths)[self.moving]
        return self.within_bounds(np.r_[np.minimum(rho, 0), self._first_others])

    def matrix(self, kernel: KernelParameters) -> BasisAtRows:
        if self._matrix is None or self._matrix.kernel != kernel:
            basis = self.basis_at(kernel)
            columns = basis.matrix(basis.locate(self.rows.variables), len(self.rows))
            self._matrix = BasisAtRows(kernel, basis, columns, self._unit_weights)
        return self._matrix

    def within_bounds(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, *self.bounds)

    def kernel_at(self, x: np.ndarray) -> KernelParameters:
        return values_at(self.free, x[self.at_kernel])

    def unpack(self, x: np.ndarray) -> tuple[BasisAtRows, Hyperparameters]:
        matrix = self.matrix(self.kernel_at(x))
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
        if self._last and self._last.is_at(matrix, given) and self._last.eta is self.eta:
            return self._last
        self._last = None
        rows, family, layout = self.rows, given.family, layout_of(matrix.basis).at(given.dependence)
        offset = offset_of(family, rows)
        eta, slope, tilt, previous = self.eta, self.eta, self.tilt, self.eta + math.inf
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
            tilted = _tilted(sums, used := tilt)
            newton = None
            if not family.concave and model.coefficients is not None:
                newton = self._observed(matrix, given, layout, tilted, eta, weights)
            exact = family.concave or newton is not None
            system = newton or solved(tilted, layout, given.penalties, self.resources)
            # Under ML the tilt converges only linearly.
            moved = np.abs(eta - previous).max() / family.link_noise
            settled = moved < (_ROUGHLY if self.rough else _SETTLED) / (
                1 if self.restricted else 100
            )
            if not (self.restricted or settled):
                tilt = self._tilt_at(matrix, system, slope)
            previous, coefficients = eta, system.coefficients
            if self.restricted and exact and not settled:
                coefficients, settled = self._refined(matrix, family, system, eta, weights)
            return Proposal(
                WorkingModel(family, matrix.basis, coefficients),
                system,
                bool(settled),
                lambda b: layout.penalty(given.penalties, b) + 2 * used @ b[: layout.null],
                1e-9 * (1 + abs(2 * sums.totals[0])),
            )

        first = WorkingModel(family)
        last = iterate(first, sums_at(first), sums_at, propose, 100)[2]
        system = last.system
        self.eta, self.tilt = matrix.columns.times(system.coefficients) + offset, tilt
        fit = system.penalty - 2 * log_likelihood(family, rows, self.eta)
        value = laplace_value(system, fit, self.restricted)
        mode = Mode(matrix, given, system, self.eta, slope, value, last.settled and exact)
        self._last = None if self.rough else mode
        return mode

    def _refined(
        self,
        matrix: BasisAtRows,
        family: Family,
        system: Solver,
        eta: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[np.ndarray, bool]:
        """Coefficients nearer the mode than those of Newton's system at η, and whether η was there.

        Further steps with the same factor cost O(p) a row, where a new one costs O(p²). They go on
        while each is much shorter than the last, so that their sum still leads downhill.
        """
        columns, offset, v = matrix.columns, offset_of(family, self.rows), system.v
        exact = family.link_noise * (_ROUGHLY**2 if self.rough else _EXACT)
        eta, change = (new := columns.times(system.coefficients) + offset), new - eta
        if np.abs(change).max() < exact:
            return system.coefficients, True
        length = weights @ change**2
        while np.abs(change).max() > exact:
            pull = system.scale * columns.transposed_times(scores(family, self.rows, eta))
            step = system.solve(pull := pull - system.layout.penalise(v))
            if not 0 < step @ pull < _CONTRACTION**2 * length:
                break
            change, length = columns.times(system.scale * step), step @ pull
            v, eta = v + step, eta + change
        return system.scale * v, False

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

    def skew_under_link(self, mode: Mode) -> np.ndarray | None:
        """Without a link a total is the sum of its map, so it needs no `skew_shift`."""
        return None if self.family.link_name == "identity" else self.skew_shift(mode)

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

    def gradient(self, mode: Mode) -> np.ndarray:
        """With zeros for the kernels' parameters, which need differences."""
        system = mode.system
        _, moved, variances = self._skew(mode.matrix, system, mode.slope)
        # The second part is log|M|'s change through the weights, as the mode moves.
        gradient = (system.v - 2 * moved) @ system.pulls(self.restricted)
        gradient = (gradient + system.determinant_gradient(self.restricted))[self.analytic]
        return np.r_[
            gradient, np.zeros(len(self.free)), self._family_gradient(mode, moved, variances)
        ]

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        mode = self.mode(*self.unpack(x))
        gradient = self.gradient(mode)
        for step in np.eye(len(x))[self.at_kernel]:
            up, down = (self.mode(*self.unpack(x + h * step)).value for h in (_WIDER, -_WIDER))
            gradient += step * (up - down) / (2 * _WIDER)
        return mode.value, gradient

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
        return solved(_tilted(sums, self.tilt), system.layout, system.penalties, self.resources)
