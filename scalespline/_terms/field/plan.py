"""Choose a field's meshes from where the rows lie, and from the memory."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from scalespline._cluster.memory import Memory
from scalespline._errors import ScalesplineError
from scalespline._terms.field.mesh import Mesh
from scalespline._terms.field.tiled_level import Tiling

MARGIN = 1.25  # of a level around the rows, in cells of the next coarser one
_BYTES_A_NODE, _BYTES_A_REFINED_POINT = 9000, 15_000  # at the peak of a fit
_MOST_NODES = 200_000  # of the fine level, unless the user asks for more
FEWEST_CELLS, _MOST_CELLS = 40, 12_000  # along the fine level's longer side
_COARSE_CELLS, _MOST_COARSE_CELLS = 64, 160
_LEAST_RATIO, _MOST_RATIO = 3, 8
_MOST_REFINEMENT = 4
_CROWDED, _FINEST_GAPS, _MOST_SHRINKING = 5.0, 1.6, 0.75
_MOST_DIRECT_NODES = 600_000  # beyond which tiles are quicker
_BYTES_A_TILED_NODE, _BYTES_FOR_TILES = 150, 600e6
_MOST_TILED_NODES_A_ROW, _MOST_UNASKED_NODES = 16, 4096**2
_OUTLINE_NODES, _LEAST_TILED_RATIO = 30_000, 6  # of the middle level; its cell, in fine ones
_TILE_SIDE = 256
_SAMPLED_CELLS, _SQUARE_CELLS, _WIDEST_SQUARE = 70_000, 6, 84  # in fine, middle and fine cells
_ROOM, _ROOM_IF_TIED = 0.1, 0.5  # the coarse level's margin, as a share of the survey's side
_BLOCK = 2  # nodes are kept or left out in squares of this side


@dataclass(frozen=True)
class Plan:
    """The meshes from coarse to fine, any refinement, and how many points they leave out."""

    meshes: tuple[Any, ...]
    refinement: Any
    strays: int
    tiling: Tiling | None = None


class Wishes(NamedTuple):
    """With no `resolution`, a `full` field goes to tiles for every position, not to wider cells.

    One that is `tied` to a given covariance always has a refinement, and keeps its edges far off.
    """

    resolution: float | None
    fewest_cells: int
    may_tile: bool = False
    full: bool = False
    tied: bool = False


def within_bulk(points: np.ndarray) -> np.ndarray:
    """False for the odd point that lies farther from the rest than they reach across."""
    spared = math.ceil(len(points) / 1000) if len(points) >= 20 else 0
    low, high = np.sort(points, axis=0)[[spared, -1 - spared]]
    reach = np.where(high > low, high - low, math.inf)
    return ((points >= low - reach) & (points <= high + reach)).all(axis=1)


def _distinct_cells(cells: np.ndarray) -> np.ndarray:
    cells = np.floor(cells).astype(np.int64)
    low, height = cells.min(axis=0), np.ptp(cells[:, 1]) + 1
    keys = np.unique((cells[:, 0] - low[0]) * height + cells[:, 1] - low[1])
    return low + np.column_stack(np.divmod(keys, height))


def _covered_area(ground: np.ndarray) -> float:
    """Of the occupied squares, at the size that gives them about 60 points each."""
    side = np.ptp(ground, axis=0).max() / 2
    while len(_distinct_cells(ground / (side / 1.3))) * 60 < len(ground) and side > 1e-9 * np.ptp(
        ground
    ):
        side /= 1.3
    return float(
        min(
            len(_distinct_cells(ground / side)) * side**2,
            max(np.ptp(ground, axis=0).prod(), side**2),
        )
    )


def _pixel(points: np.ndarray) -> np.ndarray | None:
    """The steps of the regular grid that the points fill a fair share of, if there is one."""
    steps = []
    for values in points.T:
        distinct = np.unique(values)
        if not 3 <= len(distinct) <= len(points) / 3:
            return None
        counts = np.round(np.diff(distinct) / np.median(np.diff(distinct)))
        steps.append(np.ptp(distinct) / counts.sum())
        places = (distinct - distinct[0]) / steps[-1]
        if np.abs(places - np.round(places)).max() > 0.05:
            return None
    filled = len(points) / np.prod(np.ptp(points, axis=0) / steps + 1)
    return np.array(steps) if filled > 0.2 else None


def _around(points: np.ndarray, lattice: Mesh, margin: float) -> Mesh:
    """The lattice's nodes within about `margin` cells of the points."""
    reach = margin / _BLOCK
    line = range(-math.ceil(reach), math.ceil(reach) + 1)
    blocks = _distinct_cells(((points - lattice.origin) / lattice.step + 1) / _BLOCK)
    height = lattice.shape[1]
    disc = [
        a * height + b for a, b in itertools.product(line, line) if math.hypot(a, b) <= reach + 0.5
    ]
    keys, reached = blocks @ [height, 1], np.zeros(0, np.int64)
    for part in np.array_split(np.array(disc), 1 + len(disc) * len(keys) // 2**24):
        reached = _union(reached, (keys[:, None] + part).ravel(), math.prod(lattice.shape))
    inner = [a * height + b for a, b in itertools.product(range(_BLOCK), repeat=2)]
    kept = np.sort((_BLOCK * reached[:, None] + inner).ravel())
    return Mesh(lattice.origin, lattice.step, lattice.ground, lattice.shape, 2, kept)


def _union(a: np.ndarray, b: np.ndarray, size: int) -> np.ndarray:
    marks = np.zeros(size, bool)
    marks[a] = marks[b] = True
    return np.flatnonzero(marks)


def _touched(points: np.ndarray, fine: Mesh, factor: int) -> Mesh:
    """Hats on a finer lattice, at only the nodes that the points touch."""
    shape = fine.shape[0] * factor, fine.shape[1] * factor
    cells = np.floor((points - fine.origin) / (fine.step / factor)).astype(np.int64)
    kept = np.unique((cells @ [shape[1], 1])[:, None] + [0, 1, shape[1], shape[1] + 1])
    return Mesh(fine.origin, fine.step / factor, fine.ground / factor, shape, 1, kept)


def cell_ratios(side: float) -> list[int]:
    """Of each level's cell to the next finer one's, from the coarsest."""
    ratio = int(np.clip(round(side / _COARSE_CELLS), _LEAST_RATIO, _MOST_RATIO))
    if side / ratio <= _MOST_COARSE_CELLS:
        return [ratio]
    return [int(np.clip(round(side / ratio / _COARSE_CELLS), _LEAST_RATIO, _MOST_RATIO)), ratio]


def _coarse(
    points: np.ndarray,
    step: np.ndarray,
    scale: np.ndarray,
    last: int | None = None,
    room: float = _ROOM,
) -> tuple[Mesh, list[int]]:
    """`last` asks for a middle level, whose cells are so many fine ones across."""
    low, sides = points.min(axis=0), np.ptp(points, axis=0) / step
    ratios = [cell_ratios(sides.max() / last)[-1], last] if last else cell_ratios(sides.max())
    factor = math.prod(ratios)
    margin = max(4, math.ceil(room * sides.max() / factor))
    width, height = (math.ceil(each / factor) + 2 * margin + 2 for each in sides)
    # Gridded points lie at the centres of the fine cells.
    origin = low - (margin * factor + 0.5) * step
    return Mesh(origin, step * factor, step * factor * scale, (width, height), 2), ratios


def _meshes(
    points: np.ndarray,
    step: np.ndarray,
    scale: np.ndarray,
    last: int | None = None,
    room: float = _ROOM,
) -> list[Mesh]:
    coarse, ratios = _coarse(points, step, scale, last, room)
    meshes = [coarse]
    for ratio in ratios:
        above = meshes[-1]
        shape = above.shape[0] * ratio, above.shape[1] * ratio
        lattice = Mesh(above.origin, above.step / ratio, above.ground / ratio, shape, 2)
        meshes.append(_around(points, lattice, MARGIN * ratio))
    return meshes


def _nodes(points: np.ndarray, step: np.ndarray, scale: np.ndarray) -> float:
    """About as many as the meshes would have, where a coarse node counts for its wider stencil."""
    coarse, ratios = _coarse(points, step, scale)
    if max(coarse.shape) > 10 * _MOST_COARSE_CELLS:
        return 3.0 * coarse.size * math.prod(ratios)
    reach = 2 * MARGIN * ratios[-1]
    cells = _distinct_cells((points - coarse.origin) / (step * reach))
    return 3.0 * coarse.size + len(cells) * reach**2


def _refinement(ratio: float) -> int:
    return int(np.clip(ratio + 1e-9, 1, _MOST_REFINEMENT))


def _round_up(value: float) -> float:
    unit = 10.0 ** math.floor(math.log10(value) - 1)
    return math.ceil(value / unit) * unit


def _tiled_plan(points: np.ndarray, step: np.ndarray, scale: np.ndarray, strays: int) -> Plan:
    side = (np.ptp(points, axis=0) / step).max()
    ratio = max(
        round(math.sqrt(_nodes(points, step, scale) / _OUTLINE_NODES)),
        math.ceil(side / (_MOST_RATIO * _MOST_COARSE_CELLS)),
        _LEAST_TILED_RATIO,
    )
    meshes = _meshes(points, step, scale, ratio)
    width = min(_SQUARE_CELLS * ratio, _WIDEST_SQUARE)
    squares = meshes[-1].blocks(points, width).astype(np.int64)
    squares = squares[np.lexsort(squares.T)]
    # Multiples of the golden ratio spread the sample evenly over the points.
    chosen = (
        np.arange(0.5, _SAMPLED_CELLS / width**2) * (math.sqrt(5) - 1) / 2 % 1 * len(squares)
    ).astype(int)
    tiling = Tiling(_TILE_SIDE, width, np.unique(squares[chosen], axis=0))
    return Plan(tuple(meshes), None, strays, tiling)


def _suits_tiles(sides: np.ndarray, nodes: float, rows: int, memory: Memory) -> bool:
    fits = _BYTES_FOR_TILES + _BYTES_A_TILED_NODE * nodes <= memory.process.size
    return fits and sides.max() <= _MOST_CELLS and nodes <= _MOST_TILED_NODES_A_ROW * rows


def plan_meshes(
    label: str,
    points: np.ndarray,
    rows: int | None,
    scale: np.ndarray,
    memory: Memory,
    wishes: Wishes,
) -> Plan:
    """`points` are all the distinct ones, or else a well-spread sample of so many `rows`.

    `scale` is the distance on the ground that one unit of each column covers.
    """
    inside = within_bulk(points)
    points = points[inside]
    ground = (points - points.min(axis=0)) * scale
    if len(points) < 4 or not (side := np.ptp(ground, axis=0).max()):
        raise ScalesplineError(f"{label} needs at least 4 distinct positions.")
    # The natural cell holds about one distinct position.
    pixel = None if rows else _pixel(points)
    natural = math.sqrt(_covered_area(ground) / (rows or len(points)))
    step = np.full(2, natural) / scale if pixel is None else pixel
    step = step / math.ceil(wishes.fewest_cells * np.sqrt((step * scale).prod()) / side)
    count, sides = functools.partial(_nodes, points, scale=scale), np.ptp(points, axis=0)
    if wishes.may_tile and (wishes.resolution or (wishes.full and rows)):
        if wishes.resolution:
            asked, most = np.full(2, wishes.resolution), _MOST_DIRECT_NODES
        else:
            asked, most = step * max(1, math.sqrt(count(step) / _MOST_UNASKED_NODES)), _MOST_NODES
        # A refinement lies where the points do, so it needs all of them.
        factor = 1 if rows else _refinement(step.min() / asked[0])
        too_many = count(asked * factor) > min(memory.process.size / _BYTES_A_NODE, most)
        if too_many and _suits_tiles(sides / asked, count(asked), rows or len(points), memory):
            return _tiled_plan(points, asked, scale, int((~inside).sum()))
    step, factor = settled_step(label, ground, sides, step, scale, rows, count, memory, wishes)
    meshes = _meshes(points, step, scale, None, _ROOM_IF_TIED if wishes.tied else _ROOM)
    refinement = _touched(points, meshes[-1], factor) if factor > 1 else None
    return Plan(tuple(meshes), refinement, int((~inside).sum()))


def settled_step(
    label: str,
    ground: np.ndarray,
    sides: np.ndarray,
    step: np.ndarray,
    scale: np.ndarray,
    rows: int | None,
    count: Callable[[np.ndarray], float],
    memory: Memory,
    wishes: Wishes,
) -> tuple[np.ndarray, int]:
    """The fine level's step and the factor of its refinement, from the natural `step`.

    `count` gives the nodes that a step needs, and `sides` is the survey's extent in its columns.
    """
    side, room = (sides * scale).max(), memory.process.size
    refining = _BYTES_A_REFINED_POINT * len(ground)
    if (resolution := wishes.resolution) is not None:

        def needed(finest: float) -> float:
            factor = _refinement(step.min() / finest)
            nodes = count(np.full(2, finest * factor))
            touched = min(refining, _BYTES_A_REFINED_POINT / 4 * factor**2 * nodes)
            return _BYTES_A_NODE * nodes + touched * (factor > 1)

        fits = max(resolution, sides.max() / (_MOST_CELLS * _MOST_REFINEMENT))
        while (excess := needed(fits) / room) > 1 and fits * scale.max() < side:
            fits = _round_up(fits * max(excess**0.4, 1.05))
        what, remedy = (
            f"At resolution={resolution:g}, {label} would",
            f"A resolution of {fits:g} fits.",
        )
        memory.require(what, remedy, process=needed(resolution))
        factor = _refinement(step.min() / resolution)
        return np.full(2, resolution * factor), factor
    # Along tracks a quarter of the rows have a neighbour well within a cell. The finest cells
    # should then be little wider than that gap, even if the fine ones must shrink for it.
    nearest = KDTree(ground).query(ground[:: 1 + len(ground) // 5000], 2)[0][:, 1]
    gap, cell = np.quantile(nearest, 0.25), (step * scale).min()
    gap = min(gap, cell / (2 * _CROWDED)) if wishes.tied else gap
    refined = not rows and cell > _CROWDED * gap and refining < room / 2
    finest = _FINEST_GAPS * gap if refined else math.inf
    step = step * np.clip(_MOST_REFINEMENT * finest / cell, _MOST_SHRINKING, 1)
    step = step * max(1, (sides / step).max() / _MOST_CELLS)
    # A survey too large to list has the sums of many partitions in memory as well.
    nodes = min((room - refining * refined) / _BYTES_A_NODE, _MOST_NODES * (0.85 if rows else 1))
    while (excess := count(step) / nodes) > 1 and (step * scale).max() < side:
        step = step * max(math.sqrt(excess), 1.05)
    return step, _refinement((step * scale).min() / finest + 0.5)
