"""Cover the plane with overlapping patches, krige each, and blend them without seams.

The patches depend on the data alone, so a point's answer does not depend on its companions.
"""

import math
from collections.abc import Iterator

import numpy as np

from scalespline._detail.covariance import Covariance
from scalespline._detail.forest import Box, Forest
from scalespline._detail.kriging import krige
from scalespline._detail.tiles import Tiles

_NODES = 256  # that a patch is kriged from
_CROWD = 128  # a patch is halved while it and its margin hold more locations
_MARGIN = 0.45  # this and the next are fractions of the patch's side
_OVERLAP = 0.2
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
    for core, members in _patches(forest, root, places):
        nodes = forest.view_from(_widen(core, _OVERLAP), _NODES)
        weights = _taper(core, places[:, members])
        sums[:, members] += weights * krige(covariance, nodes, points[members], linear_trend, se)
        totals[members] += weights
    return sums / totals


def _patches(forest: Forest, root: Box, places: np.ndarray) -> Iterator[tuple[Box, np.ndarray]]:
    """Each patch that reaches any of the places, with the indices of those."""
    pending = [(root, np.arange(places.shape[1]), 0)]
    while pending:
        core, members, depth = pending.pop()
        axis = depth % 2
        middle = (core[axis] + core[axis + 2]) / 2
        divisible = depth < _MOST_HALVINGS and core[axis] < middle < core[axis + 2]
        if not (divisible and forest.is_crowded(_widen(core, _MARGIN), _CROWD)):
            yield core, members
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


def _widen(box: Box, fraction: float) -> Box:
    west, south, east, north = box
    dx, dy = fraction * (east - west), fraction * (north - south)
    if fraction == _MARGIN:
        dx = dy = math.sqrt(dx * dy)
    return west - dx, south - dy, east + dx, north + dy


def _taper(core: Box, places: np.ndarray) -> np.ndarray:
    """1 well inside the patch, ½ on its edge, 0 from the overlap's end; twice differentiable."""
    low, high = np.array(core).reshape(2, 2, 1)
    inward = np.minimum(places - low, high - places) / (high - low)
    u = np.clip(0.5 + inward / (2 * _OVERLAP), 0, 1)
    along_x, along_y = u * u * u * (10 + u * (6 * u - 15))
    return along_x * along_y
