"""Choose the meshes, tiles and sample of a field that is too fine for one factor."""

import math
from dataclasses import replace

import numpy as np

from scalespline._terms.field.field_mesh import as_runs, from_runs
from scalespline._terms.field.globe_plan import Cap
from scalespline._terms.field.mesh import Mesh
from scalespline._terms.field.plan import MARGIN, MeshPlan, Scatter
from scalespline._terms.field.tiled_level import Tiling

_LEAST_MIDDLE_MARGIN = 6  # cells, so that it has every node that reaches the finest level
TILE_SIDES = (512, 256, 128, 64)
_FEWEST_TILES, _MOST_ROWS_A_TILE, _LEAST_FILL = 4, 2e6, 0.5
SQUARES, SQUARE_SIDE = 24, 24


def spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """Some of the points: one from each of as many strips, by multiples of the golden ratio."""
    strips = np.array_split(
        points[np.argsort(points[:, 0], kind="stable")], min(count, len(points))
    )
    shares = np.arange(0.5, len(strips)) * (math.sqrt(5) - 1) / 2 % 1
    pairs = zip(strips, shares, strict=True)
    return np.array([k[np.argsort(k[:, 1], kind="stable")[int(at * len(k))]] for k, at in pairs])


def _merged(first: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The union of some runs, which are sorted by their `first`."""
    after = np.maximum.accumulate(after)
    breaks = np.flatnonzero(first[1:] > after[:-1])
    return np.array([first[np.r_[0, breaks + 1]], after[np.r_[breaks, -1]]])


def _near(lattice: Mesh, cells: np.ndarray, margin: float, block: int) -> Mesh:
    """The lattice's nodes within `margin` of some positions in cells, in square blocks."""
    blocks, radius = lattice.lattice(block), margin / block + 0.5
    reach = math.floor(radius)
    height = blocks.shape[1] + 2 * reach
    first, after = as_runs(np.unique((cells // block + 1 + reach).astype(np.int64) @ [height, 1]))
    disc = ((a, int(math.sqrt(radius**2 - a * a))) for a in range(-reach, reach + 1))
    runs = np.hstack([_merged(first - half, after + half) + a * height for a, half in disc])
    i, j = np.divmod(from_runs(*_merged(*runs[:, runs[0].argsort(kind="stable")])), height)
    places = blocks.places(i - reach, j - reach)
    i, j = blocks.nodes(np.unique(places[places >= 0]))
    lines, first, after = blocks.with_nodes(i * blocks.shape[1] + j).segments
    starts = ((lines[:, None] - 1) * block + 1 + np.arange(block)) * lattice.shape[1] + 1 - block
    runs = np.array([(starts + block * each[:, None]).ravel() for each in (first, after)])
    return replace(lattice, runs=runs[:, runs[0].argsort()])


def _tile_side(cells: np.ndarray, nodes: int, rows: int) -> int:
    """The largest that leaves a few tiles, which the nodes fill and whose rows suit one task."""
    for side in TILE_SIDES:
        extent = np.ptp(cells, axis=0) + 1
        sides = extent / np.ceil(extent / side)
        count = len(np.unique((cells - cells.min(axis=0)) // sides @ [2**26, 1]))
        filled = nodes >= _LEAST_FILL * count * sides.prod() or side <= 128
        if count >= _FEWEST_TILES and rows <= _MOST_ROWS_A_TILE * count and filled:
            break
    return side


def plan_tiles(scatter: Scatter | Cap, step: np.ndarray, ratio: int) -> MeshPlan:
    """For a finest level of this `step`, whose cells are `ratio` to one of the outline."""
    coarse, ratios = scatter.outline(step, ratio)
    lattice, meshes = coarse, [coarse]
    cells = np.column_stack(coarse.in_cells(scatter.points))
    for each in ratios[:-1]:
        lattice, cells = lattice.lattice(1 / each), cells * each
        meshes.append(_near(lattice, cells, max(MARGIN * each, _LEAST_MIDDLE_MARGIN), 1))
    cells *= ratio
    squares = np.unique(spread_out(cells, SQUARES) // SQUARE_SIDE, axis=0).astype(np.int64)
    tiling = Tiling(0, ratio, SQUARE_SIDE, squares)
    fine = _near(lattice.lattice(1 / ratio), cells, MARGIN * ratio + tiling.block, tiling.block)
    side = _tile_side(cells, fine.size, scatter.rows or len(cells))
    return MeshPlan((*meshes, fine), None, scatter.strays, replace(tiling, side=side))
