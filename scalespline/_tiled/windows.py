"""The finest level's own system, A = θ·Z'WZ + Q, on one window at a time.

Its prior has a short range, so A⁻¹ dies away within the overlap. A window's solution then stands
for the whole level's on the tile's core.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scalespline._cholesky import Factor
from scalespline._tiled.bands import pattern_of, product_band, stencil_band
from scalespline._tiled.filed_bands import FiledBands
from scalespline._tiled.tile_grid import Box, Tile

_PROBES = 4


@dataclass(frozen=True, eq=False)
class FineSystem:
    """Q is the product of the operators with these two `stencils`. `scale` is θ^½."""

    bands: FiledBands
    stencils: np.ndarray
    scale: float


class Window:
    """`gram` is Z'WZ and `right` is Z'W[X, y]. `places` is −1 at nodes that the level lacks."""

    def __init__(self, system: FineSystem, box: Box) -> None:
        self.system, self.box, self.pattern = system, box, pattern_of(box.shape)
        self.gram, self.right = system.bands.read(box)
        self.places = system.bands.grid.places(box.nodes)
        self.kept = self.places >= 0

    @cached_property
    def values(self) -> np.ndarray:
        first, second = self.system.stencils
        prior = product_band(first, second, self.kept.reshape(self.box.shape))
        return self.system.scale**2 * self.gram + self.pattern.values(prior)

    @cached_property
    def factor(self) -> Factor:
        return self.pattern.factor(self.values, self.kept)

    def gram_times(self, columns: np.ndarray) -> np.ndarray:
        return self.pattern.times(self.gram, columns)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self.factor.solve(right * self.kept[:, None])

    def log_determinant(self) -> float:
        """log|A| − log|Q|."""
        narrow, total = pattern_of(self.box.shape, 1), self.factor.log_determinant
        for stencil in self.system.stencils:
            values = narrow.values(stencil_band(stencil, self.box.shape))
            total -= narrow.factor(values, self.kept).log_determinant
        return total

    def edf(self, chosen: np.ndarray, generator: np.random.Generator) -> float:
        """Girard's estimate of the trace of A⁻¹·θ·Z'WZ over some nodes, from random signs."""
        probes = generator.choice([-1.0, 1.0], (len(chosen), _PROBES)) * chosen[:, None]
        smoothed = self.solve(self.system.scale**2 * self.gram_times(probes))
        return float(np.vdot(probes, smoothed)) / _PROBES


class Swept(NamedTuple):
    """One core's share of a sweep.

    The level's coefficients v at these `places` explain so much of the columns' products. They
    add `pull` to the normal equations of the middle mesh's `pulled` nodes.
    """

    places: np.ndarray
    v: np.ndarray
    explained: np.ndarray
    pulled: np.ndarray
    pull: np.ndarray
    edf: float = 0.0
    log_determinant: float = 0.0


def sweep_tile(
    system: FineSystem, tile: Tile, units: np.ndarray, outline: np.ndarray, measured: bool
) -> Swept:
    """Fit the level to what the outline leaves of each column of [X, y]·`units`.

    `outline` holds the outline's fit to each, on the middle mesh.
    """
    grid = system.bands.grid
    window = Window(system, box := grid.window(tile))
    core, prolongation = grid.core(tile).holds(box.nodes), grid.prolongation(box)
    left = system.scale * (window.right * units - window.gram_times(prolongation @ outline))
    v, own = window.solve(left), core & window.kept
    pull = prolongation.T @ (window.gram_times(system.scale * v) * core[:, None])
    pulled = np.flatnonzero(pull.any(axis=1))
    swept = Swept(window.places[own], v[own], left[own].T @ v[own], pulled, pull[pulled])
    if not measured:
        return swept
    shared = sum(
        sign * Window(system, each).log_determinant() for each, sign in grid.overlaps(tile)
    )
    edf = window.edf(own, np.random.default_rng(tile))
    return swept._replace(edf=edf, log_determinant=window.log_determinant() + shared)


def draw_level(
    system: FineSystem, outline: np.ndarray, spread: float, generator: np.random.Generator
) -> np.ndarray:
    """Errors in v, given the `outline`'s. Each core is drawn given those that came before it."""
    grid = system.bands.grid
    draws, done = np.zeros((grid.size, outline.shape[1])), np.zeros(grid.size, bool)
    for tile in grid.tiles:
        window = Window(system, box := grid.window(tile))
        free = window.kept & ~done[window.places]
        known = draws[window.places] * window.kept[:, None]
        right = system.scale * window.gram_times(grid.prolongation(box) @ outline)
        right += window.pattern.times(window.values, known)
        factor = window.pattern.factor(window.values, free)
        noise = spread * generator.standard_normal(right.shape)[factor.analysis.order]
        drawn = factor.colour(noise - factor.whiten(right * free[:, None]))
        own = free & grid.core(tile).holds(box.nodes)
        draws[window.places[own]], done[window.places[own]] = drawn[own], True
    return draws
