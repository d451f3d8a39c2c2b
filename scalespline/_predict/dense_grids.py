"""A model rearranged for one big map: on a lattice that checks out, with a diagonal covariance."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from scalespline._basis.basis import Basis, Inputs
from scalespline._basis.resolution import base_lattice, interpolation_gap, lattice_spline
from scalespline._estimate.posterior import Posterior
from scalespline._posterior.fitted import Fitted
from scalespline._predict.request import Request
from scalespline._predict.rotation import diagonalised
from scalespline._terms.splines.spline import Spline
from scalespline._terms.term import Linear

_WORTH_IT = 4e11  # operations that the exact map would take
_FINE_ENOUGH = 0.04  # of the lattice's tolerance: 0.01 standard errors at worst
_CELLS_PER_NODE = 8


def _typical_inputs(basis: Basis, count: int = 100) -> Inputs:
    """Between pairs of knots, with every factor's levels in turn."""
    turn = np.arange(count)
    inputs: Inputs = {}
    for label, marginal in basis.marginals.items():
        if isinstance(marginal, Spline):
            knots = marginal.knots
            inputs[label] = 0.9 * knots[turn % len(knots)] + 0.1 * knots[(turn + 1) % len(knots)]
        elif isinstance(marginal, Linear):
            inputs[label] = np.full(count, marginal.centre + marginal.scale)
        else:
            inputs[label] = turn % len(marginal.levels)
    return inputs


def _on_lattice(posterior: Posterior, grid: xr.Dataset, pixels: int) -> Posterior:
    """The finest lattice that still pays, if it meets the same tolerance as a fit's."""
    basis, spline = replace(posterior.basis, group=None), lattice_spline(posterior.basis)
    if basis.lattice or spline is None or not all(axis in grid.indexes for axis in spline.axes):
        return posterior
    if any(grid[axis].dtype.kind not in "fiu" for axis in spline.axes):
        return posterior
    widths = np.array([np.ptp(grid[axis].values) for axis in spline.axes], dtype=float)
    lattice, chosen = base_lattice(spline.label, spline.chart, spline.knots), None
    while np.prod(widths / lattice.step + 8) < pixels / _CELLS_PER_NODE:
        candidate = replace(basis, lattice=lattice)
        gap = interpolation_gap(
            candidate, _typical_inputs(basis), posterior.mean, posterior.uncertainty
        )
        chosen = lattice if gap.excess <= 1 else chosen
        if gap.excess <= _FINE_ENOUGH:
            break
        lattice = lattice.scaled(0.75)
    return replace(posterior, basis=replace(posterior.basis, lattice=chosen))


def for_grid(fitted: Fitted, request: Request, grid: xr.Dataset) -> Fitted:
    pixels, posteriors = math.prod(grid.sizes.values()), fitted.posteriors
    if fitted.detail or 4.0 * pixels * fitted.basis.width**2 * len(posteriors) < _WORTH_IT:
        return fitted
    posteriors = tuple(_on_lattice(each, grid, pixels) for each in posteriors)
    if request.needs_variance and not request.draws:  # seeded draws must not depend on the grid
        posteriors = tuple(map(diagonalised, posteriors))
    return replace(fitted, posteriors=posteriors)
