"""How much of the outline's error the finest level leaves at a point, from a few probes.

A probe is the sum of some columns of a root of the outline's covariance, with random signs. Those
columns' nodes lie far apart, so a place feels little of any but the nearest. The probes' squares
therefore add up to a variance far more closely than those of as many draws would.
"""

import numpy as np

from scalespline._cholesky import Factor
from scalespline._compiled import compiled
from scalespline._tiled.tile_grid import TileGrid
from scalespline._tiled.windows import Window

_SPACING = 8  # in nodes, along each axis
_BATCHES = 4


def outline_probes(grid: TileGrid, shadowed: np.ndarray, together: Factor) -> np.ndarray:
    """One a column, from the factor of the outline and the shadow, and in that factor's units."""
    outline = np.vstack([grid.coarse.indices, grid.middle.indices])
    nodes = np.vstack([outline, outline[shadowed] + _SPACING // 2])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(nodes))
    noise = np.zeros((len(nodes), _SPACING**2))
    noise[np.arange(len(nodes)), nodes % _SPACING @ [_SPACING, 1]] = signs
    return together.colour(noise[together.analysis.order])[: len(outline)]


def cancelling(window: Window, probes: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The finest level's fit to each probe, as v at the `chosen` nodes of the window."""
    grid, scale = window.system.bands.grid, window.system.scale
    prolongation = grid.prolongation(window.box)
    fits = [
        window.solve(scale * window.gram_times(prolongation @ batch))[chosen].astype(np.float32)
        for batch in np.hsplit(grid.lift @ probes, _BATCHES)
    ]
    return np.hstack(fits)


@compiled
def shares_left(
    outline: tuple[np.ndarray, np.ndarray, np.ndarray],
    probes: np.ndarray,
    fine: tuple[np.ndarray, np.ndarray, np.ndarray],
    cancelled: np.ndarray,
) -> np.ndarray:
    """Of the probes' squares, at each row. The rows' two parts come as CSR arrays do."""
    (starts, columns, data), (own_starts, nodes, own_data) = outline, fine
    shares, values = np.empty(len(starts) - 1), np.empty(probes.shape[1])
    for row in range(len(shares)):
        values[:], whole, left = 0.0, 1e-300, 0.0
        for entry in range(starts[row], starts[row + 1]):
            line, weight = probes[columns[entry]], data[entry]
            for k in range(len(values)):
                values[k] += weight * line[k]
        for value in values:
            whole += value * value
        for entry in range(own_starts[row], own_starts[row + 1]):
            taken, weight = cancelled[nodes[entry]], own_data[entry]
            for k in range(len(values)):
                values[k] -= weight * taken[k]
        for value in values:
            left += value * value
        shares[row] = left / whole
    return shares
