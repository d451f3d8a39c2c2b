"""Give an exactly fitted model a lattice for one big map, where that is faster and checks out."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from scalespline._basis.basis import Basis, Inputs
from scalespline._basis.marginals import Linear
from scalespline._basis.resolution import base_lattice, lattice_spline
from scalespline._basis.spline import Spline
from scalespline._model.fitted import Fitted
from scalespline._model.posterior import Posterior

_WORTH_IT = 4e11  # operations that the exact map would take
_ESTIMATE_TOLERANCE = 0.01  # in standard errors, at worst
_SE_TOLERANCE = 0.005
_PROBES = 60


def _probes(basis: Basis, spline: Spline, step: np.ndarray) -> tuple[Inputs, int]:
    """At and beside knots, where kernels are least smooth."""
    knots = spline.knots[:: 1 + len(spline.knots) // _PROBES]
    points = np.vstack([knots, knots + 0.4 * step, knots - 1.3 * step])
    turn, inputs = np.arange(len(points)), {}
    for label, marginal in basis.marginals.items():
        if isinstance(marginal, Spline):
            inputs[label] = marginal.knots[turn % len(marginal.knots)]
        elif isinstance(marginal, Linear):
            inputs[label] = np.full(len(turn), marginal.centre + marginal.scale)
        else:
            inputs[label] = turn % len(marginal.levels)
    if basis.group:
        inputs[basis.group.label] = np.full(len(turn), -1)
    return inputs | {spline.label: points}, len(turn)


def _on_lattice(posterior: Posterior, grid: xr.Dataset, pixels: int) -> Posterior:
    basis, spline = posterior.basis, lattice_spline(posterior.basis)
    if basis.lattice or spline is None or not all(axis in grid.indexes for axis in spline.axes):
        return posterior
    if any(grid[axis].dtype.kind not in "fiu" for axis in spline.axes):
        return posterior
    widths = np.array([np.ptp(grid[axis].values) for axis in spline.axes], dtype=float)
    lattice = base_lattice(spline.label, spline.chart, spline.knots)
    while np.prod(widths / lattice.step + 8) < pixels / 4:
        inputs, n = _probes(basis, spline, lattice.step)
        candidate = replace(posterior, basis=replace(basis, lattice=lattice))
        (mean, variance), (near_mean, near_variance) = (
            p.at(inputs, n, True) for p in (posterior, candidate)
        )
        se = np.sqrt(variance)
        if (np.abs(near_mean - mean) <= _ESTIMATE_TOLERANCE * se).all() and (
            np.abs(np.sqrt(near_variance) - se) <= _SE_TOLERANCE * se
        ).all():
            return candidate
        lattice = lattice.scaled(2**-0.5)
    return posterior


def for_grid(fitted: Fitted, grid: xr.Dataset) -> Fitted:
    pixels = math.prod(grid.sizes.values())
    if 4.0 * pixels * fitted.basis.width**2 * len(fitted.posteriors) < _WORTH_IT:
        return fitted
    return replace(
        fitted, posteriors=tuple(_on_lattice(each, grid, pixels) for each in fitted.posteriors)
    )
