"""Other families, out of core: penalised IRLS, with λ chosen on each working model (PQL)."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.design import Shape
from scalespline._basis.evaluate import combine
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.likelihood import information, linearise, log_likelihood, size_of
from scalespline._estimate.rule import Rule, layout_of
from scalespline._estimate.tuning import Tuned, Tuner, check_null_space
from scalespline._families.family import Binomial, Family
from scalespline._passes.accumulator import Accumulator
from scalespline._passes.rows import Rows
from scalespline._passes.sums import Sums, Weighted
from scalespline._solvers.dense import System
from scalespline._terms.splines.smooths import Free

DISPERSION_BOUNDS = (1e-3, 1e7)
_NUDGE = 1e-2
_ITERATIONS = 60


@dataclass(frozen=True)
class Working:
    """The working model about some coefficients; without a basis, about the data themselves.

    Totals: the log-likelihood at the dispersion and a nudge either side; the misfitted rows; and
    Σ √w and Σ √w·∂log w/∂log dispersion. With `expected`, the weights w are Fisher's.
    """

    family: Family
    dispersion: float
    basis: Basis | None = None
    coefficients: np.ndarray | None = None
    group_effects: np.ndarray | None = None
    expected: bool = False

    def eta(self, rows: Rows) -> np.ndarray:
        if self.basis is None or self.coefficients is None or self.group_effects is None:
            return self.family.link(self.family.starting_mean(rows.response, size_of(rows)))
        inputs = self.basis.locate(rows.variables)
        eta = combine(self.basis, inputs, len(rows), self.coefficients[:, None])[:, 0]
        if self.basis.group:
            eta += self.group_effects[inputs[self.basis.group.label]]
        return eta if rows.offset is None else eta + rows.offset

    def __call__(self, rows: Rows) -> Weighted:
        family, eta = self.family, self.eta(rows)
        nudges = (0, -_NUDGE, _NUDGE) if family.dispersion_name else (0,)
        totals = np.zeros(6)
        for i, nudge in enumerate(nudges):
            totals[i] = log_likelihood(family, rows, eta, self.dispersion * math.exp(nudge))
        binomial = isinstance(family, Binomial)
        totals[3] = np.count_nonzero(rows.response != size_of(rows) * (eta > 0)) if binomial else 1
        if family.dispersion_name:
            here, nudged = (
                information(family, rows, eta, self.dispersion * math.exp(h)) for h in (0, _NUDGE)
            )
            totals[4:] = np.sqrt(here).sum(), np.sqrt(here) @ np.log(nudged / here) / _NUDGE
        return Weighted(*linearise(family, rows, eta, self.dispersion, self.expected)[:2], totals)

    def penalty(self, penalties: np.ndarray) -> float:
        """Σ nλ·‖u‖², leaving out any subspace that the penalties have just dropped."""
        assert self.basis and self.coefficients is not None and self.group_effects is not None  # noqa: PT018
        squares = self.coefficients**2 @ layout_of(self.basis).members
        if self.basis.group:
            squares[-1] = self.group_effects @ self.group_effects
        return float(np.where(np.isinf(penalties), 0, penalties) @ squares)

    def towards(self, other: "Working", share: float) -> "Working":
        ends: Any = (
            (self.coefficients, other.coefficients),
            (self.group_effects, other.group_effects),
        )
        dense, group = (a + share * (b - a) for a, b in ends)
        return replace(other, coefficients=dense, group_effects=group)


def _dispersion_slope(totals: np.ndarray, edf: float) -> float:
    """Of the Laplace approximation, in the log dispersion.

    Its determinant adds −½·Σ h·∂log w. The leverages h sum to the edf, and are taken to go as √w.
    """
    return float(
        (totals[2] - totals[1]) / (2 * _NUDGE) - edf * totals[5] / max(totals[4], 1e-300) / 2
    )


def _next_dispersion(working: Working, totals: np.ndarray, slope: float) -> float:
    """A Newton step in its logarithm, at the current means."""
    if not working.family.dispersion_name or working.basis is None:
        return working.dispersion
    middle, below, above = totals[:3]
    step = slope / max((2 * middle - above - below) / _NUDGE**2, abs(slope) / 2, 1e-6)
    return float(np.clip(working.dispersion * math.exp(step), *DISPERSION_BOUNDS))


def _same_columns(a: Basis, b: Basis) -> bool:
    """Whether two bases differ by their lattices at most."""
    return all(a.marginals[label] is each for label, each in b.marginals.items())


def is_separated(sums: Sums, null: int) -> bool:
    """Whether an unpenalised direction has lost all information: its estimate is infinite."""
    return bool(np.linalg.eigvalsh(sums.gram[:null, :null])[0] < 1e-5)


def laplace_value(system: System, fit: float, restricted: bool) -> float:
    """−2 × the Laplace approximation, given `fit` = −2·l + the penalty."""
    integrated = system.layout.null * math.log(2 * math.pi) if restricted else 0.0
    return fit + system.log_determinant(restricted) - integrated


class Pql:
    """`tolerance` bounds the last step's squared length in standard errors, for every 4 edf."""

    def __init__(
        self,
        basis_at: Callable[[Shape], Basis],
        free: dict[tuple[str, str], Free],
        family: Family,
        rule: Rule,
        accumulator: Accumulator,
        tolerance: float = 1e-2,
    ) -> None:
        self.basis_at, self.free, self.family = basis_at, free, family
        self.rule, self.accumulator, self.tolerance = rule, accumulator, tolerance

    def _tuner(self, working: Working, basis: Basis, shape: Shape, sums: Sums) -> Tuner:
        def sums_at(wanted: Shape) -> tuple[Basis, Sums]:
            if wanted == shape:
                return basis, sums
            other = self.basis_at(wanted)
            return other, self.accumulator.sums(other, working)

        return Tuner(sums_at, self.free, self.rule, self.accumulator.source.runner, scale=1.0)

    def _step(
        self, old: Working, old_fit: float, new: Working, penalties: np.ndarray
    ) -> tuple[Working, Sums]:
        """Move towards `new`, halving the step while the penalised likelihood is worse."""
        assert new.basis is not None
        comparable = old.basis is new.basis and old.dispersion == new.dispersion
        for halvings in range(12):
            trial = old.towards(new, 0.5**halvings) if halvings else new
            sums = self.accumulator.sums(new.basis, trial)
            if old.basis is not new.basis:
                break
            # A moved dispersion shifts the likelihood, so then only a gross loss counts.
            slack = 1e-2 + abs(old_fit) * (1e-10 if comparable else 0.5)
            before = old_fit + old.penalty(penalties)
            if -2 * sums.totals[0] + trial.penalty(penalties) <= before + slack:
                break
        return trial, sums

    def run(self, near: Estimate | None = None) -> Estimate:
        """`near` is the same model on a coarser lattice, whose kernel parameters stand."""
        # GCV needs Pearson's residuals: with observed weights, a Gamma's can have no finite mean.
        model = functools.partial(Working, self.family, expected=self.rule.criterion == "gcv")
        working, shape = model(1.0), {key: each.start for key, each in self.free.items()}
        if near is not None:
            coefficients = near.system.coefficients, near.system.group_effects
            working, shape = model(near.dispersion, near.basis, *coefficients), near.shape
        basis = self.basis_at(shape)
        sums = self.accumulator.sums(basis, working)
        check_null_space(basis, sums)
        tuned: Tuned | None = None
        grid, steps, shape_passes = near.grid if near else None, [], int(near is not None)
        tune_shape = bool(self.free) and not (near and basis.lattice)
        for iteration in range(_ITERATIONS):
            tuner = self._tuner(working, basis, shape, sums)
            # The first working model is crude, so the second gets a grid of its own.
            rho = tuned.best.rho if tuned and (near or iteration > 1) else None
            if near and not tuned:
                rho = np.log(near.system.penalties / layout_of(basis).strengths(sums))
            tuned = tuner.smooth(shape, rho)
            grid, system = tuned.grid or grid, tuned.system()
            steps.append((system.penalties, tuned.best.value))
            integrated = system.edf - basis.null_width * (self.rule.criterion == "ml")
            slope = _dispersion_slope(sums.totals, integrated)
            dispersion = _next_dispersion(working, sums.totals, slope)
            distance = self._distance(working, basis, system)
            distance += abs(slope * math.log(dispersion / working.dispersion))
            separated = working.basis is not None and is_separated(sums, basis.null_width)
            settled = distance < self.tolerance * max(1, system.edf / 4)
            if tune_shape and not separated and (settled or (iteration == 2 and not shape_passes)):
                moved = tuner.tune(tuned, nearby=shape_passes > 0)
                shape_passes += 1
                if tuned.best.value - moved.best.value > self.tolerance and shape_passes < 10:
                    tuned, system, settled = moved, moved.system(), False
            if settled or separated or iteration == _ITERATIONS - 1:
                break
            basis, shape = tuned.basis, tuned.shape
            new = model(dispersion, basis, system.coefficients, system.group_effects)
            working, sums = self._step(working, -2 * sums.totals[0], new, system.penalties)
        assert tuned is not None
        fit = -2 * sums.totals[0] + working.penalty(system.penalties)
        value = laplace_value(system, fit, self.rule.criterion != "ml")
        separated = separated or sums.totals[3] == 0
        return Estimate(
            method="PQL",
            basis=tuned.basis,
            shape=tuned.shape,
            system=system,
            scale=1.0,
            dispersion=working.dispersion,
            value=tuned.best.value if self.rule.criterion == "gcv" else value,
            log_likelihood=-value / 2,
            converged=settled and not separated,
            steps=steps,
            grid=grid,
            separated=separated,
        )

    def _distance(self, working: Working, basis: Basis, system: System) -> float:
        """The step's squared length, Σ w·Δη²."""
        if (
            working.basis is None
            or working.coefficients is None
            or not _same_columns(working.basis, basis)
        ):
            return math.inf
        sums = system.sums
        dense = system.coefficients - working.coefficients
        group = system.group_effects - working.group_effects
        length = dense @ sums.gram @ dense + group @ (
            sums.group_weight * group + 2 * sums.group_cross @ dense
        )
        # A diverging coefficient moves in large steps that cost almost no likelihood.
        return math.inf if np.abs(dense[: basis.null_width]).max() > 0.5 else float(length)
