"""Choose the meshes, tiles and sample of a field that is too fine for one factor."""

import math

import numpy as np

from scalespline._cluster.memory import Memory
from scalespline._terms.field.mesh import Mesh
from scalespline._terms.field.plan import (
    BYTES_A_NODE,
    MOST_CELLS,
    MOST_MIDDLE_CELLS,
    MOST_NODES,
    Plan,
    Scatter,
    Wishes,
    nested_meshes,
    refinement_factor,
)
from scalespline._terms.field.tiled_level import Tiling

_MOST_DIRECT_NODES = 600_000  # beyond which tiles are quicker
_BYTES_A_TILED_NODE, _BYTES_FOR_TILES = 150, 600e6
_MOST_NODES_A_ROW, _MOST_UNASKED_NODES = 16, 4096**2
_OUTLINE_NODES, _LEAST_RATIO = 30_000, 6  # of the middle level; its cell, in fine ones
_TILE_SIDE = 256
_SAMPLED_CELLS, _SQUARE_CELLS, _WIDEST_SQUARE = 70_000, 6, 84  # in fine, middle and fine cells


def _step_too_fine(scatter: Scatter, memory: Memory, wishes: Wishes) -> np.ndarray | None:
    """The step that is asked for, if one factor should not take it."""
    if wishes.resolution:
        step, most = np.full(2, wishes.resolution), _MOST_DIRECT_NODES
    elif wishes.full and scatter.rows:
        widening = max(1, math.sqrt(scatter.nodes(scatter.step) / _MOST_UNASKED_NODES))
        step, most = scatter.step * widening, MOST_NODES
    else:
        return None
    # A refinement lies where the points do, so it needs all of them.
    factor = 1 if scatter.rows else refinement_factor(scatter.step.min() / step[0])
    affordable = memory.process.size / (wishes.burden * BYTES_A_NODE)
    return step if scatter.nodes(step * factor) > min(affordable, most) else None


def _tiling(fine: Mesh, points: np.ndarray, ratio: int) -> Tiling:
    width = min(_SQUARE_CELLS * ratio, _WIDEST_SQUARE)
    squares = fine.blocks(points, width).astype(np.int64)
    squares = squares[np.lexsort(squares.T)]
    # Multiples of the golden ratio spread the sample evenly over the points.
    shares = np.arange(0.5, _SAMPLED_CELLS / width**2) * (math.sqrt(5) - 1) / 2 % 1
    chosen = squares[(shares * len(squares)).astype(int)]
    return Tiling(_TILE_SIDE, width, np.unique(chosen, axis=0))


def plan_tiles(scatter: Scatter, memory: Memory, wishes: Wishes) -> Plan | None:
    """None where one factor will do, and where tiles will not do either."""
    if (step := _step_too_fine(scatter, memory, wishes)) is None:
        return None
    nodes, side = scatter.nodes(step), (scatter.sides / step).max()
    fits = _BYTES_FOR_TILES + _BYTES_A_TILED_NODE * nodes <= memory.process.size
    filled = nodes <= _MOST_NODES_A_ROW * (scatter.rows or len(scatter.points))
    if not (fits and filled and side <= MOST_CELLS):
        return None
    ratio = max(
        round(math.sqrt(nodes / _OUTLINE_NODES)), math.ceil(side / MOST_MIDDLE_CELLS), _LEAST_RATIO
    )
    meshes = nested_meshes(scatter.points, step, scatter.scale, ratio)
    return Plan(tuple(meshes), None, scatter.strays, _tiling(meshes[-1], scatter.points, ratio))
