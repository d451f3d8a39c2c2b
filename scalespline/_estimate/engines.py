"""Choose the engine, and refine the lattice until it passes its check."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from scalespline._basis.basis import Basis, Inputs
from scalespline._basis.design import Design, Shape
from scalespline._basis.lattice import MAX_DIMENSION, Lattice
from scalespline._basis.marginals import Factor, Linear, Random, axes_of
from scalespline._basis.resolution import (
    RMS_TOLERANCE,
    WORST_TOLERANCE,
    Cost,
    base_lattice,
    cost,
    interpolation_error,
    lattice_spline,
    occupied_cells,
)
from scalespline._errors import ScalesplineError
from scalespline._estimate.estimate import Estimate
from scalespline._model.posterior import posterior_of
from scalespline._sums.engine import Summer

ENGINES = ("auto", "exact", "lattice")
ALWAYS_EXACT_ROWS = 32_768
_AFFORDABLE = 2e12  # operations: about half a minute on two cores
_MOMENT_BYTES = 500e6
_SPARE_MOMENT_BYTES = 48e6
_KEPT_FOR_ITERATION, _KEPT_FOR_REFINEMENT = 500e6, 100e6
_CHECKED_ROWS = 600

Estimator = Callable[[Callable[[Shape], Basis], Estimate | None], Estimate]
"""Estimates a model, given its basis by shape and perhaps an estimate to start from."""


@dataclass(frozen=True)
class Checked:
    """`error` is the lattice's rms and worst interpolation error, in standard errors."""

    estimate: Estimate
    error: tuple[float, float] | None = None

    @property
    def passed(self) -> bool:
        return self.error is None or (
            self.error[0] <= RMS_TOLERANCE and self.error[1] <= WORST_TOLERANCE
        )


def basis_on(design: Design, lattice: Lattice | None, shape: Shape) -> Basis:
    return replace(design.basis(shape), lattice=lattice)


def lattice_for(design: Design, label: str) -> Lattice:
    smooth = design.smooths[label]
    return base_lattice(label, smooth.chart, smooth.knots)


def sample_inputs(design: Design, basis: Basis) -> tuple[Inputs, int]:
    """Rows like the data's, with every factor's levels in turn."""
    variables = {key: values[:_CHECKED_ROWS] for key, values in design.census.sample.items()}
    n = min(len(design.census.counts), _CHECKED_ROWS)
    inputs = {}
    for label, marginal in basis.marginals.items():
        if isinstance(marginal, Factor | Random):
            inputs[label] = np.arange(n) % len(marginal.levels)
        else:
            inputs[label] = (
                variables[label] if isinstance(marginal, Linear) else marginal.locate(variables)
            )
    return inputs, n


class Engine:
    """`iterative` says that the estimator makes many passes whichever engine it gets."""

    def __init__(self, name: str, design: Design, summer: Summer, iterative: bool) -> None:
        self.name, self.design, self.summer, self.iterative = name, design, summer, iterative
        self._basis = design.basis()
        self._spline = lattice_spline(self._basis)
        if name == "lattice" and self._spline is None:
            raise ScalesplineError(
                f'engine="lattice" needs a smooth of at most {MAX_DIMENSION} axes outside '
                'full-rank interactions. Use engine="auto".'
            )

    @property
    def lattice_label(self) -> str | None:
        return self._spline.label if self._spline else None

    def _cost(self, lattice: Lattice) -> Cost:
        census, axes = self.design.census, axes_of(self.design.smooths[lattice.marginal].atom)
        cells = occupied_cells(lattice, census.candidates[axes], census.complete[axes])
        return cost(self._basis, lattice, min(cells, census.n), census.n)

    def _first(self, anchor: Lattice | None) -> Lattice | None:
        n = self.design.census.n
        if (
            self._spline is None
            or self.name == "exact"
            or (self.name == "auto" and n <= ALWAYS_EXACT_ROWS)
        ):
            return None
        lattice = lattice_for(self.design, self._spline.label)
        if anchor is not None and anchor.marginal == lattice.marginal:
            lattice = anchor.scaled(2.0 ** np.round(np.log2(lattice.step[0] / anchor.step[0])))
        price = self._cost(lattice)
        if self.name == "lattice":
            if price.memory > min(8 * _MOMENT_BYTES, self.design.memory / 8):
                raise ScalesplineError(
                    f"The lattice of {lattice.marginal} would need {price.memory / 1e9:.1f} GB a "
                    'task. Lower the ranks of its interactions, or use engine="exact".'
                )
            return lattice
        # A model on the lattice also draws maps at O(1) a pixel, which is worth a slower fit.
        worth = 3 if lattice.d > 1 else 1
        return (
            lattice
            if price.lattice < worth * price.exact and price.memory < _MOMENT_BYTES
            else None
        )

    def _ladder(self, lattice: Lattice | None, anchor: Lattice | None) -> Iterator[Lattice | None]:
        """Lattices to try, and None for the exact engine. No step makes a Gaussian fit read again."""
        source, n = self.summer.source, self.design.census.n
        if lattice is None:
            if self.iterative or self.design.free:
                source.keep(n, _KEPT_FOR_ITERATION)
            yield None
            return
        repeats = self.iterative or any(label != lattice.marginal for label, _ in self.design.free)
        kept = source.keep(n, _KEPT_FOR_ITERATION if repeats else _KEPT_FOR_REFINEMENT)
        finest = lattice.scaled(0.5)
        if anchor is not None and self._cost(anchor).memory * self.summer.folds < _MOMENT_BYTES:
            self.summer.finest = anchor
        elif (
            not kept
            and not self.iterative
            and self._cost(finest).memory * self.summer.folds < _SPARE_MOMENT_BYTES
        ):
            self.summer.finest = finest
        yield lattice
        for _ in range(3):
            lattice, held = lattice.scaled(0.5), self.summer.finest
            price = self._cost(lattice)
            if not (
                kept or self.iterative or (held is not None and lattice.step[0] >= held.step[0])
            ):
                return
            too_dear = price.memory > _MOMENT_BYTES or price.lattice > max(
                _AFFORDABLE, price.exact / 10
            )
            if too_dear or (self.name == "auto" and price.lattice > 3 * price.exact):
                break
            yield lattice
        if self.name == "auto" and (kept or self.iterative) and price.exact < _AFFORDABLE:
            yield None

    def run(self, estimator: Estimator, anchor: Lattice | None = None) -> Checked:
        """With `anchor`, lattices are multiples of it, so that several ranks share one pass."""
        checked = None
        for lattice in self._ladder(self._first(anchor), anchor):
            basis_at = functools.partial(basis_on, self.design, lattice)
            checked = self._check(estimator(basis_at, checked.estimate if checked else None))
            if checked.passed or checked.estimate.separated:
                break
        assert checked is not None
        return checked

    def _check(self, estimate: Estimate) -> Checked:
        if estimate.basis.lattice is None:
            return Checked(estimate)
        posterior = posterior_of(
            estimate.basis, estimate.system, estimate.scale, estimate.dispersion
        )
        basis = replace(estimate.basis, group=None)
        inputs, n = sample_inputs(self.design, basis)
        return Checked(
            estimate, interpolation_error(basis, inputs, n, posterior.mean, posterior.uncertainty)
        )
