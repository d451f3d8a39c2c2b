"""Choose the engine, and refine the lattice until it passes its check."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Inputs
from scalespline._basis.design import Design, KernelParameters
from scalespline._basis.lattice.lattice import MAX_DIMENSION, Lattice
from scalespline._basis.lattice.resolution import (
    Cost,
    base_lattice,
    cost,
    lattice_spline,
    touched_nodes,
)
from scalespline._errors import ScalesplineError
from scalespline._estimate.estimate import Estimate
from scalespline._passes.accumulator import Accumulator
from scalespline._posterior.lattice_gap import Gap, interpolation_gap
from scalespline._posterior.posterior import posterior_of
from scalespline._survey.row_source import KEPT_FOR_ITERATION

ENGINES = ("auto", "exact", "lattice")
ALWAYS_EXACT_ROWS = 32_768
_AFFORDABLE = 1.5e12  # operations: about half a minute on two cores
_COMFORTABLE_BYTES, _MOST_BYTES = 120e6, 500e6  # of one task's moments
_KEPT_FOR_REFINEMENT = 100e6  # bytes of rows
_CHECKED_ROWS = 300
_REFINEMENTS = 3

Estimator = Callable[[Callable[[KernelParameters], Basis], Estimate | None], Estimate]
"""Estimates a model, given its basis by kernel and perhaps an estimate to start from."""


@dataclass(frozen=True)
class Checked:
    estimate: Estimate
    gap: Gap | None = None


def basis_on(design: Design, lattice: Lattice | None, kernel: KernelParameters) -> Basis:
    return replace(design.basis(kernel), lattice=lattice)


def lattice_for(design: Design, label: str) -> Lattice:
    smooth = design.smooths[label]
    return base_lattice(label, smooth.chart, smooth.knots)


def _typical_inputs(design: Design, basis: Basis) -> Inputs:
    """Rows like the data's, with every factor's levels in turn."""
    variables = {key: values[:_CHECKED_ROWS] for key, values in design.summary.sample.items()}
    count = min(len(design.summary.counts), _CHECKED_ROWS)
    return {label: each.typical(variables, count) for label, each in basis.marginals.items()}


class Engine:
    """`iterative` says that the estimator makes many passes whichever engine it gets.

    Nothing here makes a Gaussian fit on the lattice read its source a third time: the lattice is
    refined, or given up, only where the rows are few enough to have been kept.
    """

    def __init__(
        self, name: str, design: Design, accumulator: Accumulator, iterative: bool
    ) -> None:
        self.name, self.design = name, design
        self.accumulator, self.iterative = accumulator, iterative
        self._basis = design.basis()
        spline = lattice_spline(self._basis)
        self.lattice_label = spline.label if spline else None
        if name == "lattice" and spline is None:
            raise ScalesplineError(
                f'engine="lattice" needs a smooth of at most {MAX_DIMENSION} axes outside '
                'full-rank interactions, and no copies of one for each step. Use engine="auto".'
            )

    def _cost(self, lattice: Lattice) -> Cost:
        summary, axes = self.design.summary, self.design.smooths[lattice.marginal].atom.axes
        nodes = touched_nodes(lattice, summary.candidates[axes], summary.complete[axes])
        price = cost(self._basis, lattice, nodes, summary.n)
        return replace(price, memory=price.memory * self.accumulator.folds)

    def _within_memory(self, lattice: Lattice) -> Lattice:
        """Interactions and folds multiply the moments; up to a point, a coarser lattice pays."""
        excess = self._cost(lattice).memory / _COMFORTABLE_BYTES
        return lattice.scaled(float(np.clip(excess ** (1 / lattice.d), 1, 2.4)))

    def _first(self, anchor: Lattice | None) -> Lattice | None:
        small = self.design.summary.n <= ALWAYS_EXACT_ROWS
        if self.lattice_label is None or self.name == "exact" or (self.name == "auto" and small):
            return None
        lattice = self._within_memory(lattice_for(self.design, self.lattice_label))
        if anchor is not None:
            self.accumulator.finest = anchor = self._within_memory(anchor)
            lattice = anchor.scaled(
                2.0 ** max(round(math.log2(lattice.step[0] / anchor.step[0])), 0)
            )
        price = self._cost(lattice)
        if self.name == "lattice":
            if price.memory > min(8 * _MOST_BYTES, self.design.memory.one_task.size / 4):
                raise ScalesplineError(
                    f"The lattice of {lattice.marginal} would need {price.memory / 1e9:.1f} GB a "
                    'task. Lower the ranks of its interactions, or use engine="exact".'
                )
            return lattice
        # A model on the lattice also draws maps at O(1) a pixel, which is worth a slower fit.
        worth = 3 if lattice.d == 2 else 1
        return (
            lattice if price.lattice < worth * price.exact and price.memory < _MOST_BYTES else None
        )

    def run(self, estimator: Estimator, anchor: Lattice | None = None) -> Checked:
        """With `anchor`, lattices are multiples of it, so that several ranks share one pass."""
        design, source, lattice = self.design, self.accumulator.source, self._first(anchor)

        def on(chosen: Lattice | None, near: Estimate | None) -> Estimate:
            return estimator(functools.partial(basis_on, design, chosen), near)

        carried = self._basis.only((), self._basis.sparse_blocks).marginals
        repeats = self.iterative or any(
            lattice is None or k != lattice.marginal or k in carried for k, _ in design.free
        )
        repeats |= bool(self._basis.adaptive_fields)
        budget = KEPT_FOR_ITERATION if repeats else _KEPT_FOR_REFINEMENT * bool(lattice or anchor)
        may_pass_again = source.keep(design.summary.n, budget) or self.iterative
        if lattice is None:
            return Checked(estimator(functools.partial(basis_on, design, None), None))
        near = None
        if (self.iterative or design.free) and lattice.d > 1:  # search where steps are cheap
            if not self.iterative and anchor is None:
                self.accumulator.finest = lattice
            near = on(lattice.scaled(2), None)
        checked = self._check(on(lattice, near))
        return self._refined(checked, on) if may_pass_again else checked

    def _refined(
        self, checked: Checked, on: Callable[[Lattice | None, Estimate], Estimate]
    ) -> Checked:
        """On a finer lattice, or else exactly, as far as that is needed and affordable."""
        lattice = checked.estimate.basis.lattice
        assert lattice is not None
        exact_cost = self._cost(lattice).exact
        exact = self.name == "auto" and exact_cost < _AFFORDABLE
        most = (
            max(2 * exact_cost, _AFFORDABLE / 2) if exact else max(exact_cost / 10, 4 * _AFFORDABLE)
        )
        room = _MOST_BYTES if self.name == "lattice" else _COMFORTABLE_BYTES
        for attempt in range(_REFINEMENTS + 1):
            assert checked.gap is not None
            if checked.gap.excess <= 1 or checked.estimate.separated:
                return checked
            lattice = lattice.scaled(float(np.clip(0.9 * checked.gap.excess**-0.5, 0.25, 0.85)))
            price = self._cost(lattice)
            if attempt == _REFINEMENTS or price.lattice > most or price.memory > room:
                break
            checked = self._check(on(lattice, checked.estimate))
        return Checked(on(None, checked.estimate)) if exact else checked

    def _check(self, estimate: Estimate) -> Checked:
        posterior = posterior_of(estimate.basis, estimate.system, estimate.family).dense_part
        basis = posterior.basis
        typical = _typical_inputs(self.design, basis)
        here = self.accumulator.source.runner.call_here  # sending the covariance would cost more
        gap = interpolation_gap(basis, typical, posterior.mean, posterior.uncertainty, here)
        return Checked(estimate, gap)
