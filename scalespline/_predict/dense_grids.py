"""A model rearranged for one big map: on a lattice that checks out, with a diagonal covariance."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Inputs
from scalespline._basis.lattice.far_field import neighbourhood
from scalespline._basis.lattice.lattice import PATCH_SIDE
from scalespline._basis.lattice.resolution import base_lattice, lattice_spline
from scalespline._basis.lattice.split import split_basis
from scalespline._data.options import ReadOptions
from scalespline._data.readers.dataset import DatasetSource, decoded
from scalespline._estimate.constraints.constraint import shapes_of
from scalespline._fitted.fitted import Fitted
from scalespline._fitted.place import Place
from scalespline._posterior.lattice_gap import interpolation_gap
from scalespline._posterior.posterior import Posterior
from scalespline._predict.request import Request
from scalespline._predict.rotation import diagonalised
from scalespline._terms.parametric import Linear
from scalespline._terms.splines.spline import Spline

_WORTH_IT = 4e11  # operations that the exact map would take
_FINE_ENOUGH = 0.04  # of the lattice's tolerance: 0.01 standard errors at worst
_CELLS_PER_NODE = 8  # from here on, the nodes cost little beside the pixels
_PLAIN_NODES_A_PIXEL = 0.5  # without a far field, a node costs a pixel, and has a halo besides
_TILE_CELLS = 2**20
_MOST_TRIALS = 12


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


def _widths(grid: xr.Dataset, axes: Sequence[str], place: Place) -> np.ndarray | None:
    """The grid's extent along a spline's axes; None if only computing the grid would tell."""
    spans: dict[str, np.ndarray] = {}
    conversion = DatasetSource(grid, ReadOptions()).conversion_to(place.coords, place.crs)
    sources = (
        dict(zip(conversion.coords, conversion.position.names, strict=True)) if conversion else {}
    )
    for axis in {*axes, *sources}:
        variable = grid.variables.get(sources.get(axis, axis))
        if variable is None or variable.chunks or variable.dtype.kind not in "fiuM":
            return None
        values = np.ravel(decoded(variable).values)
        if values.dtype.kind == "M":
            values = (values - np.datetime64(0, "s")) / np.timedelta64(1, "D")
        if not (values := values[np.isfinite(values)]).size:
            return None
        spans[axis] = np.linspace(values.min(), values.max(), 9)
    if conversion:
        x, y = conversion.coords
        spans[x], spans[y] = conversion.convert(*map(np.ravel, np.meshgrid(spans[x], spans[y])))
    known = all(np.isfinite(spans[axis]).all() for axis in axes)
    return np.array([np.ptp(spans[axis]) for axis in axes]) if known else None


def _nodes_a_pixel(basis: Basis, request: Request) -> float:
    """How many of the lattice's nodes cost as much as one pixel from the exact kernel."""
    assert basis.lattice is not None
    split, step = split_basis(basis), basis.lattice.step
    knots, half = split.spline.knots, PATCH_SIDE[2] / 2 * step
    patches = (
        neighbourhood(split.spline, knot - half, knot + half, step, PATCH_SIDE[2] ** 2)
        for knot in knots[:: len(knots) // 2]
    )
    if not request.needs_variance or not all(patches):
        return _PLAIN_NODES_A_PIXEL
    # These counts of operations are from profiles. A patch's far field costs O(k²), shared by its
    # nodes, and each node then has a few hundred local functions whatever k is.
    k, pairs = len(knots), len(split.pairs[0])
    by_node = 0.2 * k**2 + 100 * k + 5e5 + 2e5 * pairs
    return max(
        (2 * (basis.width - split.dense.width) ** 2 + 400 * k) / by_node, _PLAIN_NODES_A_PIXEL
    )


def _on_lattice(
    posterior: Posterior, request: Request, widths: np.ndarray, pixels: int
) -> Posterior:
    """On a lattice that meets the same tolerance as a fit's, if that is quicker than the kernel.

    It is refined beyond that tolerance only while its nodes cost little beside the pixels.
    """
    basis, spline = posterior.dense_part.basis, lattice_spline(posterior.basis)
    assert spline is not None
    lattice, chosen = base_lattice(spline.label, spline.chart, spline.knots), None
    typical = _typical_inputs(basis)
    for _ in range(_MOST_TRIALS):
        candidate = replace(basis, lattice=lattice)
        share = np.prod(widths / lattice.step + 8) / pixels
        if share >= 1 / _CELLS_PER_NODE and (chosen or share >= _nodes_a_pixel(candidate, request)):
            break
        gap = interpolation_gap(
            candidate, typical, posterior.dense_part.mean, posterior.dense_part.uncertainty
        )
        chosen = lattice if gap.excess <= 1 else chosen
        if gap.excess <= _FINE_ENOUGH:
            break
        # The gap falls about as the square of the step.
        lattice = lattice.scaled(0.75 if chosen else np.clip(0.95 * gap.excess**-0.5, 0.25, 0.9))
    return replace(posterior, basis=replace(posterior.basis, lattice=chosen))


def for_grid(fitted: Fitted, request: Request, grid: xr.Dataset) -> Fitted:
    if fitted.parts:
        parts: Any = {name: for_grid(each, request, grid) for name, each in fitted.parts.items()}
        return replace(fitted, **parts)
    pixels, posteriors = math.prod(grid.sizes.values()), fitted.posteriors
    if fitted.detail or 4.0 * pixels * fitted.basis.width**2 * len(posteriors) < _WORTH_IT:
        return fitted
    spline = None if fitted.basis.lattice else lattice_spline(fitted.basis)
    if spline and (widths := _widths(grid, spline.axes, fitted.place)) is not None:
        # Each tile makes its own nodes, so other dimensions share them only within a tile.
        own = {dim for axis in spline.axes if axis in grid.variables for dim in grid[axis].dims}
        plane = math.prod(grid.sizes[dim] for dim in own) if own else pixels
        sharing = min(pixels, max(plane, _TILE_CELLS))
        posteriors = tuple(_on_lattice(each, request, widths, sharing) for each in posteriors)
    drawn = request.draws or shapes_of(fitted.encoder.formula)
    if request.needs_variance and not drawn:  # seeded draws must not depend on the grid
        posteriors = tuple(map(diagonalised, posteriors))
    return replace(fitted, posteriors=posteriors)
