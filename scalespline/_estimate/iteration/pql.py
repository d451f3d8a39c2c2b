"""Other families, out of core: IRLS with λ chosen on each working model (PQL)."""

import functools
import math
from collections.abc import Callable

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.design import KernelParameters
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.iteration.family_steps import moved_by, next_family
from scalespline._estimate.iteration.irls import (
    Proposal,
    WorkingModel,
    can_separate,
    is_separated,
    iterate,
    laplace_value,
)
from scalespline._estimate.iteration.likelihood import Curvature
from scalespline._estimate.null_space import check_null_space
from scalespline._estimate.smoothing.objective import ROUGH_TOLERANCE
from scalespline._estimate.smoothing.problem import MODERATE, position_of
from scalespline._estimate.smoothing.rule import SmoothingSpec
from scalespline._estimate.tuning import Tuned, Tuner
from scalespline._families.family import Family
from scalespline._parameter import Parameter, to_line
from scalespline._passes.accumulator import Accumulator
from scalespline._passes.sums import Sums
from scalespline._solvers.layout import layout_of
from scalespline._solvers.solver import Solver

_ITERATIONS, _ENOUGH_FOR_A_START = 60, 3


def _step_length(model: WorkingModel, basis: Basis, system: Solver) -> float:
    """Σ w·Δη², or infinity if the two bases differ by more than their lattices."""
    if model.basis is None or model.coefficients is None:
        return math.inf
    if not model.basis.has_columns_of(basis):
        return math.inf
    step = system.coefficients - model.coefficients
    # A diverging coefficient moves in large steps that cost almost no likelihood.
    diverging = can_separate(model.family) and (np.abs(step[: basis.null_width]) > 0.5).any()
    return math.inf if diverging else float(step @ system.sums.times(step))


class Pql:
    """One run of it. `near` is the same model on a coarser lattice, whose kernel parameters stand.

    `tolerance` bounds the last step's squared length in standard errors, for every 4 edf.
    """

    def __init__(
        self,
        basis_at: Callable[[KernelParameters], Basis],
        free: dict[tuple[str, str], Parameter],
        rule: SmoothingSpec,
        accumulator: Accumulator,
        tolerance: float,
        near: Estimate | None,
    ) -> None:
        self.basis_at, self.free, self.rule = basis_at, free, rule
        self.accumulator, self.tolerance, self.near = accumulator, tolerance, near
        self._kernel = near.kernel if near else {key: each.start for key, each in free.items()}
        self._basis = basis_at(self._kernel)
        self._tune_kernel = bool(free) and not (near and self._basis.lattice)
        self._kernel_passes, self._grid = int(near is not None), near.grid if near else None
        self._is_start = tolerance >= 1 and not free and not self._basis.sparse_blocks
        self._tuned: Tuned | None = None
        self._steps: list[tuple[np.ndarray, float]] = []
        self._separated, self._cooled_at = False, 0
        self._last_step: np.ndarray | None = None
        self._last_family_step: np.ndarray | None = None

    def _tuner(self, model: WorkingModel, sums: Sums) -> Tuner:
        def sums_at(wanted: KernelParameters) -> tuple[Basis, Sums]:
            if wanted == self._kernel:
                return self._basis, sums
            other = self.basis_at(wanted)
            return other, self.accumulator.sums(other, model)

        runner, rough = self.accumulator.source.runner, ROUGH_TOLERANCE * self._is_start
        return Tuner(sums_at, self.free, self.rule, runner, 1.0, brief=True, tolerance=rough)

    def _start(self, sums: Sums, iteration: int) -> np.ndarray | None:
        """The first working model is crude, so the second gets a grid of its own.

        So does the first after annealing, since until then wild rows can hide a fine signal.
        """
        if self._tuned:
            warm = (
                self.near
                or iteration not in (1, self._cooled_at)
                or self._tuned.problem.layout.has_parameter_priors
            )
            return self._tuned.best.rho if warm else None
        layout = layout_of(self._basis)
        if self.near:
            return position_of(self.near.system, layout.strengths(sums))
        # With several subspaces a grid is dear, and the first model is not worth one.
        plain = layout.count > 1 and not (layout.sparse or self.free or self.rule.start)
        return np.full(layout.count, MODERATE) if plain else None

    def _damped(self, model: WorkingModel, system: Solver) -> np.ndarray:
        """Fisher's weights overshoot where a row's own are much larger. So halve a step back."""
        last, self._last_step, new = self._last_step, None, system.coefficients
        if model.family.concave or model.basis is not self._basis or model.coefficients is None:
            return new
        step = new - model.coefficients
        if last is not None and last @ system.sums.times(step) < 0:
            step /= 2
        self._last_step = step
        return model.coefficients + step

    def _damped_family(self, old: Family, new: Family) -> Family:
        """Its parameters and the coefficients each answer the other's last values. Where the fit
        is supple, that can make two states alternate, which half a step back brings together."""
        free, last = old.free.values(), self._last_family_step
        step = to_line(free, new.values) - to_line(free, old.values)
        self._last_family_step = step
        return moved_by(old, step / 2) if last is not None and last @ step < 0 else new

    def _propose(self, model: WorkingModel, sums: Sums, iteration: int) -> Proposal:
        basis, tuner, family = self._basis, self._tuner(model, sums), model.family
        tuned = tuner.smooth(self._kernel, self._start(sums, iteration))
        self._grid, system = tuned.grid or self._grid, tuned.system()
        self._steps.append((system.penalties, tuned.best.value))
        distance = _step_length(model, basis, system)
        length, curvature, enough = 0.0, model.curvature, max(1, system.edf / 4)
        if model.basis is not None:
            integrated = system.edf - basis.null_width * (self.rule.criterion == "ml")
            family, length = next_family(family, sums.totals[0], sums.totals[2:], integrated)
            if family.multimodal:
                family = self._damped_family(model.family, family)
            self._separated = is_separated(family, sums, basis.null_width)
        settled = distance + length < self.tolerance * enough
        if self._is_start:
            # Laplace's own steps converge much faster from here.
            settled |= iteration >= _ENOUGH_FOR_A_START and distance + length < sums.n
        due = settled or (iteration == 2 and not self._kernel_passes)
        if curvature == "bounding":  # these weights only find the right maximum
            family, settled = model.family.annealed(family), False
            cooled = np.allclose(family.values, model.family.values, rtol=0.3, atol=0)
            due = (cooled and distance < 4 * enough) or iteration >= _ITERATIONS // 2
            if due:
                curvature, self._cooled_at = "expected", iteration + 1
        if self._tune_kernel and due and not self._separated:
            moved = tuner.tune(tuned.kernel, tuned.best.rho, nearby=self._kernel_passes > 0)
            self._kernel_passes += 1
            if tuned.best.value - moved.best.value > self.tolerance and self._kernel_passes < 10:
                tuned, system, settled = moved, moved.system(), False
        self._tuned, self._basis, self._kernel = tuned, tuned.basis, tuned.kernel
        # New parameters of the family shift the likelihood, so then only a gross loss counts.
        size = abs(2 * sums.totals[0]) if family.discrete else 4.0 * sums.n  # in any units
        slack = 1e-2 + size * (1e-10 if family == model.family else 0.5)
        return Proposal(
            WorkingModel(family, tuned.basis, self._damped(model, system), curvature),
            system,
            settled or self._separated,
            functools.partial(system.layout.penalty, system.penalties),
            slack,
        )

    def run(self, family: Family) -> Estimate:
        # GCV needs Pearson's residuals: with observed weights, a Gamma's can have no finite mean.
        gcv, near = self.rule.criterion == "gcv", self.near
        curvature: Curvature = "observed" if family.concave and not gcv else "expected"
        model = WorkingModel(family, curvature="bounding" if family.multimodal else curvature)
        if near is not None:
            model = WorkingModel(near.family, near.basis, near.system.coefficients, curvature)

        def sums_at(each: WorkingModel) -> Sums:
            return self.accumulator.sums(self._basis, each)

        check_null_space(self._basis, sums := sums_at(model))
        model, sums, last = iterate(model, sums, sums_at, self._propose, _ITERATIONS)
        assert self._tuned is not None
        assert model.coefficients is not None
        fit = -2 * sums.totals[0] + last.penalty(model.coefficients)
        value = laplace_value(last.system, fit, self.rule.criterion != "ml")
        separated = self._separated or sums.totals[1] == 0
        return Estimate(
            method="PQL",
            basis=self._basis,
            kernel=self._kernel,
            system=last.system,
            family=model.family,
            value=self._tuned.best.value if gcv else value,
            log_likelihood=-value / 2,
            converged=last.settled and not separated,
            steps=self._steps,
            grid=self._grid,
            separated=separated,
        )
