"""Cover the plane with overlapping patches, krige each, and blend them without seams.

The patches depend on the data alone, so a point's answer does not depend on its companions.
"""

from collections.abc import Iterator

import numpy as np

from scalespline._store.kriged.covariance import Covariance
from scalespline._store.kriged.forest import Box, Forest
from scalespline._store.kriged.kriging import krige
from scalespline._store.kriged.tiles import Tiles

_CROWD = 128  # a patch is halved while it and its overlap hold more locations
_CROWD_BESIDE_GAP = 320  # in a gap the surface is smooth, and small patches would show
_NODES = {_CROWD: 256, _CROWD_BESIDE_GAP: 512}  # that a patch is kriged from
_OVERLAP = 0.5  # of the patch's side, on each side
_MOST_HALVINGS = 90


def predict_field(
    tiles: Tiles, covariance: Covariance, points: np.ndarray, linear_trend: bool, se: bool
) -> np.ndarray:
    """Mean and, if `se`, variance of the field at finite points, as rows."""
    forest = Forest(tiles, covariance)
    west, south, east, north = tiles.box
    x, y, reach = (west + east) / 2, (south + north) / 2, 2 * tiles.extent
    root = (x - reach, y - reach, x + reach, y + reach)
    # A point beyond the outermost patches takes the blend of the nearest place on their edge.
    places = np.clip(points, root[:2], root[2:]).T.copy()
    sums, totals = np.zeros((1 + se, len(points))), np.zeros(len(points))
    for core, size, members in _patches(forest, root, places):
        nodes = forest.view_from(_widen(core), size)
        weights = _taper(core, places[:, members])
        sums[:, members] += weights * krige(covariance, nodes, points[members], linear_trend, se)
        totals[members] += weights
    return sums / totals


def _patches(
    forest: Forest, root: Box, places: np.ndarray
) -> Iterator[tuple[Box, int, np.ndarray]]:
    """Each patch that reaches any of the places, its number of nodes, and those places."""
    pending = [(root, np.arange(places.shape[1]), 0)]
    while pending:
        core, members, depth = pending.pop()
        axis = depth % 2
        middle = (core[axis] + core[axis + 2]) / 2
        divisible = depth < _MOST_HALVINGS and core[axis] < middle < core[axis + 2]
        size = _nodes_needed(forest, core) if divisible else _NODES[_CROWD]
        if size is not None:
            yield core, size, members
            continue
        west, south, east, north = core
        halves = (
            [(west, south, middle, north), (middle, south, east, north)]
            if axis == 0
            else [(west, south, east, middle), (west, middle, east, north)]
        )
        along = places[axis, members]
        overlap = _OVERLAP * (middle - core[axis])
        for half in halves:
            inside = members[(along >= half[axis] - overlap) & (along <= half[axis + 2] + overlap)]
            if len(inside):
                pending.append((half, inside, depth + 1))


def _nodes_needed(forest: Forest, core: Box) -> int | None:
    """None if the patch holds too many locations, and must be halved."""
    count = forest.count(_widen(core), _CROWD_BESIDE_GAP)
    if count <= _CROWD:
        return _NODES[_CROWD]
    # Among evenly spread data, the core would hold a quarter of them.
    if count <= _CROWD_BESIDE_GAP and forest.count(core, count) <= count / 12:
        return _NODES[_CROWD_BESIDE_GAP]
    return None


def _widen(box: Box) -> Box:
    west, south, east, north = box
    dx, dy = _OVERLAP * (east - west), _OVERLAP * (north - south)
    return west - dx, south - dy, east + dx, north + dy


def _taper(core: Box, places: np.ndarray) -> np.ndarray:
    """1 at the patch's centre, ½ on its edge, 0 from the overlap's end; its slope is continuous."""
    low, high = np.array(core).reshape(2, 2, 1)
    inward = np.minimum(places - low, high - places) / (high - low)
    u = np.clip(0.5 + inward / (2 * _OVERLAP), 0, 1)
    along_x, along_y = u * u * (3 - 2 * u)
    return along_x * along_y
