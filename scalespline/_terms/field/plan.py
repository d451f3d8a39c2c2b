"""Choose a field's meshes from where the rows lie, and from the memory."""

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
from scalespline._terms.field.tiled_level import SHADOWS_A_CELL, Tiling
from scalespline._terms.strays import within_bulk

MARGIN = 1.25  # of a level around the rows, in cells of the next coarser one
BYTES_A_NODE, _BYTES_A_REFINED_POINT = 9000, 15_000  # at the peak of a fit
_POINTS_A_SQUARE = 60
_WITH_FOLDS = 1.5  # times those, for the folds' own sums and systems
MOST_NODES = 200_000  # for one factor, where tiles could serve
FEWEST_CELLS = 40  # along the fine level's longer side
_COARSE_CELLS, _MOST_COARSE_CELLS = 64, 160
_LEAST_RATIO, _MOST_RATIO = 3, 8
_MOST_REFINEMENT = 4
_CROWDED, _FINEST_GAPS, _MOST_SHRINKING = 5.0, 1.6, 0.75
_ROOM, _ROOM_IF_TIED = 0.1, 0.5  # the coarse level's margin, as a share of the survey's side
_ROOM_IN_TILES, _TILED_RATIOS = 0.05, (8, 16, 32, 64, 128, 256)
_MOST_CELLS, _SPARSE_TILE = (
    2**19,
    128,
)  # along the survey, and along a tile that its cells hardly fill
_CHEAP_SHADOWS, _COST_OF_A_SHADOW = 20_000, 300  # nodes of the direct system; one, in tiled nodes
_BLOCK = 2  # nodes are kept or left out in squares of this side


@dataclass(frozen=True)
class Route:
    """Why a field has its cells.

    If they are wider than is wanted, what that costs and the remedy.
    """

    reason: str = ""
    shortfall: str = ""
    remedy: str = ""


@dataclass(frozen=True)
class MeshPlan:
    """The meshes from coarse to fine, any refinement, and how many points they leave out."""

    meshes: tuple[Any, ...]
    refinement: Any
    strays: int
    tiling: Tiling | None = None
    route: Route = Route()


class MeshOptions(NamedTuple):
    """An `obstacle` is what keeps a field from tiles. `gauge` finds the cell that the rows support.

    A field that is `tied` to a given covariance always has a refinement, and keeps its edges far
    off. One that is `validated` is also solved without each fold. One of several `responses` has a
    copy for each, and its factor grows with their square.
    """

    resolution: float | None
    fewest_cells: int
    tied: bool = False
    validated: bool = False
    responses: int = 1
    obstacle: str | None = None
    gauge: Callable[[np.ndarray, np.ndarray, float], float] | None = None
    disk: float = math.inf

    @property
    def burden(self) -> float:
        """What multiplies a fit's memory. It never changes the cells that a field chooses."""
        return _WITH_FOLDS if self.validated else 1.0


def _distinct_cells(cells: np.ndarray) -> np.ndarray:
    cells = np.floor(cells).astype(np.int64)
    low, height = cells.min(axis=0), np.ptp(cells[:, 1]) + 1
    keys = np.unique((cells[:, 0] - low[0]) * height + cells[:, 1] - low[1])
    return low + np.column_stack(np.divmod(keys, height))


def covered_area(occupied: Callable[[float], float], count: int, width: float, box: float) -> float:
    """Of the squares that `count` points occupy, at the side that gives them about 60 points each.

    `occupied` counts the squares of any side. The points lie in a `box` of this area and `width`.
    """
    side = width / 2
    while occupied(side / 1.3) * _POINTS_A_SQUARE < count and side > 1e-9 * width:
        side /= 1.3
    return float(min(occupied(side) * side**2, max(box, side**2)))


def _pixel(points: np.ndarray, count: int) -> np.ndarray | None:
    """The steps of a regular grid that holds the points, if `count` fill a fair share of it."""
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
    filled = count / np.prod(np.ptp(points, axis=0) / steps + 1)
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
    return lattice.with_nodes(kept)


def _union(a: np.ndarray, b: np.ndarray, size: int) -> np.ndarray:
    if size > 30 * (len(a) + len(b)):
        return np.union1d(a, b)
    marks = np.zeros(size, bool)
    marks[a] = marks[b] = True
    return np.flatnonzero(marks)


def _touched(points: np.ndarray, fine: Mesh, factor: int) -> Mesh:
    """Hats on a finer lattice, at only the nodes that the points touch."""
    shape = fine.shape[0] * factor, fine.shape[1] * factor
    cells = np.floor((points - fine.origin) / (fine.step / factor)).astype(np.int64)
    kept = np.unique((cells @ [shape[1], 1])[:, None] + [0, 1, shape[1], shape[1] + 1])
    return Mesh(fine.origin, fine.step / factor, fine.ground / factor, shape, 1).with_nodes(kept)


def cell_ratios(side: float) -> list[int]:
    """Of each level's cell to the next finer one's, from the coarsest."""
    ratio = int(np.clip(round(side / _COARSE_CELLS), _LEAST_RATIO, _MOST_RATIO))
    return [ratio] if side / ratio <= _MOST_COARSE_CELLS else [*cell_ratios(side / ratio), ratio]


def ratios_above(side: float, last: int) -> list[int]:
    """The same where the `last` is given."""
    return [last] if side / last <= _MOST_COARSE_CELLS else [*cell_ratios(side / last), last]


def _coarse(
    points: np.ndarray,
    step: np.ndarray,
    scale: np.ndarray,
    last: int | None = None,
    room: float = _ROOM,
) -> tuple[Mesh, list[int]]:
    """`last` asks that the level above the finest have cells of so many fine ones across."""
    low, sides = points.min(axis=0), np.ptp(points, axis=0) / step
    ratios = ratios_above(sides.max(), last) if last else cell_ratios(sides.max())
    factor = math.prod(ratios)
    margin = max(4, math.ceil(room * sides.max() / factor))
    width, height = (math.ceil(each / factor) + 2 * margin + 2 for each in sides)
    # Gridded points lie at the centres of the fine cells.
    origin = low - (margin * factor + 0.5) * step
    return Mesh(origin, step * factor, step * factor * scale, (width, height), 2), ratios


class Scatter(NamedTuple):
    """The `points` on a plane, without their `strays`. `rows` is None if they are all there are.

    `scale` is the distance on the ground that one unit of each column covers. `step` is that of the
    natural cell, which holds about one distinct position, and is the pixel of any that are
    `gridded`.
    """

    points: np.ndarray
    rows: int | None
    scale: np.ndarray
    step: np.ndarray
    strays: int
    gridded: bool = False

    @property
    def rounding(self) -> float:
        """By how much a mesh's step can differ from the one that is asked for."""
        return 1.0

    @property
    def ground(self) -> np.ndarray:
        return (self.points - self.points.min(axis=0)) * self.scale

    @property
    def sides(self) -> np.ndarray:
        return np.ptp(self.points, axis=0)

    def nodes(self, step: np.ndarray) -> float:
        """About as many as the meshes would have. A coarse one counts for its wider stencil."""
        coarse, ratios = _coarse(self.points, step, self.scale)
        if (across := max(coarse.shape) * math.prod(ratios)) > _MOST_CELLS:
            return float(across) ** 2
        total, moved = 3.0 * coarse.size, self.points - coarse.origin
        for k, ratio in enumerate(ratios, 1):
            reach = 2 * MARGIN * ratio
            total += len(_distinct_cells(moved / (step * reach * math.prod(ratios[k:])))) * reach**2
        return total

    def in_tiles(self, step: np.ndarray) -> tuple[float, int]:
        cells = self.points / step
        return tiled_size(
            lambda side: len(_distinct_cells(cells / side)) * side**2, np.ptp(cells, axis=0).max()
        )

    def supported_step(self, cell: float) -> np.ndarray:
        """Cells finer than a raster's own would add nothing."""
        return self.step * (max(cell, 1) if self.gridded else cell)

    def outline(self, step: np.ndarray, last: int) -> tuple[Mesh, list[int]]:
        """The coarse mesh of a field in tiles, and the ratios of its levels' cells."""
        return _coarse(self.points, step, self.scale, last, _ROOM_IN_TILES)

    def planned(self, step: np.ndarray, factor: int, wishes: MeshOptions) -> MeshPlan:
        """For one factor, with a fine level of this `step` that is refined by `factor`."""
        coarse, ratios = _coarse(
            self.points, step, self.scale, None, _ROOM_IF_TIED if wishes.tied else _ROOM
        )
        meshes = [coarse]
        for ratio in ratios:
            above = meshes[-1]
            shape = above.shape[0] * ratio, above.shape[1] * ratio
            lattice = Mesh(above.origin, above.step / ratio, above.ground / ratio, shape, 2)
            meshes.append(_around(self.points, lattice, MARGIN * ratio))
        refinement = _touched(self.points, meshes[-1], factor) if factor > 1 else None
        return MeshPlan(tuple(meshes), refinement, self.strays)


def tiled_size(occupied: Callable[[float], float], side: float) -> tuple[float, int]:
    """About how many cells a level's tiles have, and how many of those make one of the outline.

    `occupied` counts the cells in the squares of any side that hold points. A larger ratio makes
    the direct system smaller, but the margin about the rows wider.
    """
    if side > _MOST_CELLS:  # Even a list of the tiles would be too long.
        return side**2, _TILED_RATIOS[-1]
    options = []
    for ratio in _TILED_RATIOS:
        nodes = occupied(2 * MARGIN * ratio)
        shadow = nodes * (SHADOWS_A_CELL / ratio) ** 2
        options.append((max(shadow, MOST_NODES), nodes + _COST_OF_A_SHADOW * shadow, nodes, ratio))
        if shadow <= _CHEAP_SHADOWS:
            break
    nodes, ratio = min(options)[2:]
    return max(nodes, occupied(_SPARSE_TILE)), ratio


def refinement_factor(ratio: float) -> int:
    return int(np.clip(ratio + 1e-9, 1, _MOST_REFINEMENT))


def round_up(value: float) -> float:
    unit = 10.0 ** math.floor(math.log10(value) - 1)
    return math.ceil(value / unit) * unit


def scatter_of(
    label: str, points: np.ndarray, rows: int | None, scale: np.ndarray, fewest_cells: int
) -> Scatter:
    """`points` are all the distinct ones, or else a well-spread sample of so many `rows`."""
    inside = within_bulk(points)
    points = points[inside]
    ground = (points - points.min(axis=0)) * scale
    if len(points) < 4 or not (side := np.ptp(ground, axis=0).max()):
        raise ScalesplineError(f"{label} needs at least 4 distinct positions.")
    pixel = _pixel(points, rows or len(points))
    box = np.ptp(ground, axis=0).prod()
    area = covered_area(lambda each: len(_distinct_cells(ground / each)), len(points), side, box)
    natural = math.sqrt(area / (rows or len(points)))
    step = np.full(2, natural) / scale if pixel is None else pixel
    step = step / math.ceil(fewest_cells * np.sqrt((step * scale).prod()) / side)
    return Scatter(points, rows, scale, step, int((~inside).sum()), pixel is not None)


def settled_step(
    label: str, scatter: Any, memory: Memory, wishes: MeshOptions
) -> tuple[np.ndarray, int]:
    """The step of a fine level that one factor can take, and the factor of its refinement."""
    ground, sides, step, scale = scatter.ground, scatter.sides, scatter.step, scatter.scale
    rows, count = scatter.rows, scatter.nodes
    side, copied = (sides * scale).max(), wishes.responses**2
    room = memory.process.size / copied
    refining = _BYTES_A_REFINED_POINT * len(ground)
    if (resolution := wishes.resolution) is not None:

        def needed(finest: float) -> float:
            factor = refinement_factor(step.min() / finest)
            nodes = count(np.full(2, finest * factor))
            touched = min(refining, _BYTES_A_REFINED_POINT / 4 * factor**2 * nodes)
            return wishes.burden * (BYTES_A_NODE * nodes + touched * (factor > 1))

        fits = resolution
        while (excess := needed(fits) / room) > 1 and fits * scale.max() < side:
            fits = round_up(fits * max(excess**0.4, 1.05))
        what = f"At resolution={resolution:g}{', with folds' * wishes.validated}, {label} would"
        memory.require(what, f"A resolution of {fits:g} fits.", process=copied * needed(resolution))
        factor = refinement_factor(step.min() / resolution)
        return np.full(2, resolution * factor), factor
    # Along tracks a quarter of the rows have a neighbour well within a cell. The finest cells
    # should then be little wider than that gap, even if the fine ones must shrink for it.
    gap = cell = (step * scale).min()
    if not rows:
        gap = np.quantile(
            KDTree(ground).query(ground[:: 1 + len(ground) // 5000], 2)[0][:, 1], 0.25
        )
    gap = min(gap, cell / (2 * _CROWDED)) if wishes.tied else gap
    refined = not rows and cell > _CROWDED * gap and refining < room / 2
    finest = _FINEST_GAPS * gap if refined else math.inf
    step = step * np.clip(_MOST_REFINEMENT * finest / cell, _MOST_SHRINKING, 1)
    # A survey too large to list has the sums of many partitions in memory as well.
    most = MOST_NODES * (0.85 if rows else 1) / copied
    nodes = min((room - refining * refined) / BYTES_A_NODE, most)
    while (excess := count(step) / nodes) > 1 and (step * scale).max() < side:
        step = step * max(math.sqrt(excess), 1.05)
    return step, refinement_factor((step * scale).min() / finest + 0.5)
